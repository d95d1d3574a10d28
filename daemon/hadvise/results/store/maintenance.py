"""What a store holds, when each item was used, and keeping it within its settings."""

import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress

from hadvise.results.drafts import ABANDONED_AFTER_S
from hadvise.results.errors import DamagedError, trying
from hadvise.results.files import entries_if_any
from hadvise.results.store import table_items
from hadvise.results.store.checksummed import expecting_damage, read_checksummed
from hadvise.results.store.erasure import erase
from hadvise.results.store.items import describe, item_entries
from hadvise.results.store.lifetime import ItemUsage, to_remove
from hadvise.results.store.listings import CollectedGarbage, ItemOrigin, ListedItem, StoreListing
from hadvise.results.store.store import DRAFTS, INPUTS, SOURCES, USAGE, Store

MAX_ITEMS, MAX_INPUTS = 100_000, 256
USAGE_BYTES_PER_ITEM, SETTINGS_BYTES = 120, 240


def _usage(store: Store) -> dict[str, tuple[int, float]]:
    """Two jobs that end at once may lose each other's counts, which costs an item its rank."""
    with suppress(DamagedError), expecting_damage():
        return {
            name: (int(n), float(at))
            for name, (n, at) in read_checksummed(store.url(USAGE)).items()
        }
    return {}


def _name(url: str) -> str:
    return url.rpartition("/")[2]


def _items(store: Store) -> Iterator[ItemUsage]:
    usage = _usage(store)
    for entry in item_entries(store):
        files = entries_if_any(entry.url) if entry.is_dir else [entry]
        made_at = max((file.modified_at for file in files), default=0)
        uses, used_at = usage.get(entry.name, (0, made_at))
        yield ItemUsage(entry.url, sum(file.size for file in files), made_at, used_at, uses)


def _with_work(items: list[ItemUsage]) -> Iterator[ItemUsage]:
    for item in items:
        with suppress(DamagedError):
            item = item._replace(work_s=describe(item.url).work_s)
        yield item


def enforce_limits(
    store: Store, used: Collection[str] = (), newest: Collection[str | None] = ()
) -> list[ItemUsage]:
    """Count a use of some items, and return those that had to go. Raises OSError."""
    now, settings = time.time(), store.settings
    # A job's result outranks what it was made from.
    items = [
        item._replace(uses=item.uses + 1, used_at=now)
        if item.url in used
        else item._replace(used_at=now + 0.01 if item.url in newest else item.used_at)
        for item in _items(store)
    ]
    if settings.lifetime == "utility":
        items = list(_with_work(items))
    inputs = sorted(entries_if_any(store.url(INPUTS)), key=lambda entry: -entry.modified_at)
    inputs[:0] = sightings = [e for e in entries_if_any(store.root) if e.name == SOURCES]
    most = MAX_INPUTS + len(sightings)
    overhead = SETTINGS_BYTES + sum(entry.size for entry in inputs[:most])
    items.sort(key=lambda item: -item.used_at)
    charged = [item._replace(size=item.size + USAGE_BYTES_PER_ITEM) for item in items[:MAX_ITEMS]]
    removed = {
        item.url for item in to_remove(charged, settings, settings.quota_bytes - overhead, now)
    }
    removed.update(item.url for item in items[MAX_ITEMS:])
    kept = [item for item in items if item.url not in removed]
    strays = [e for e in entries_if_any(store.url(DRAFTS)) if not e.is_dir]
    unwanted = inputs[most if kept else 0 :]
    unwanted += [entry for entry in strays if now - entry.modified_at > ABANDONED_AFTER_S]
    for url in (*removed, *(entry.url for entry in unwanted)):
        store.remove(url)
    counted = [item for item in kept if item.used_at != item.made_at]
    with suppress(OSError):  # Removing must work on a full disk.
        usage = {_name(item.url): (item.uses, round(item.used_at, 3)) for item in counted}
        store.write(store.url(USAGE), usage)
    return [item for item in items if item.url in removed]


def _is_usable(url: str) -> bool:
    with suppress(DamagedError):
        return not (table := describe(url).table) or table.version >= table_items.VERSION
    return False


def collect(store: Store, purged: Sequence[str] = ()) -> CollectedGarbage:
    """`hadvise results gc`, or with files and directories `purge`."""
    store.must_exist()
    with store.writing() as access, trying("clean the store", store.given):
        before = list(_items(store))
        for item in before:
            if not _is_usable(item.url):
                store.remove(item.url)
        erase(store, purged)
        enforce_limits(store)
        left = list(_items(store))
    if access.fault:
        with store.writing():  # There may now be room to keep the settings.
            pass
    kept = {item.url for item in left}
    removed = [item for item in before if item.url not in kept]
    return {
        "removed_items": len(removed),
        "removed_bytes": sum(item.size for item in removed),
        "kept_items": len(left),
        "size_bytes": sum(item.size for item in left),
        "settings": store.settings,
    }


def contents(store: Store) -> StoreListing:
    """`hadvise results ls`. The most recently used come first."""
    store.must_exist()
    with trying("read the store", store.given):
        items = sorted(_items(store), key=lambda item: -item.used_at)
    rows, damaged = list[ListedItem](), 0
    for item in items:
        try:
            described = describe(item.url)
        except DamagedError:
            damaged += 1
            continue
        origin = [
            ItemOrigin(file=s.url, offset=s.offset or 0, size=s.size) for s in described.sources
        ]
        rows.append(
            ListedItem(
                name=_name(item.url),
                kind=described.kind,
                operations=described.operations,
                parts=described.parts,
                output=described.output,
                size_bytes=item.size,
                work_s=described.work_s,
                uses=item.uses,
                idle_s=max(0, round(time.time() - item.used_at)),
                origin=origin,
            )
        )
    size, settings = sum(item.size for item in items), store.settings
    return {"items": rows, "damaged_items": damaged, "size_bytes": size, "settings": settings}
