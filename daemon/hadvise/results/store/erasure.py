"""Taking out of the store what was computed from files that are gone, changed or purged."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from math import inf

from hadvise.common.units import MIB
from hadvise.results.errors import DamagedError
from hadvise.results.files import entries_if_any, on_hdfs, resolved
from hadvise.results.store.checksummed import expecting_damage, read_checksummed
from hadvise.results.store.items import Described, describe, item_entries
from hadvise.results.store.sources import Source, Sources
from hadvise.results.store.store import INPUTS, Store
from hadvise.results.store.table_items import TableItem, partners_in

# A job reads this much of other jobs' changed input, to tell appends from rewrites.
MAX_HASHED_BYTES = 256 * MIB
MAX_TRIMMED_ITEMS, THREADS = 256, 8
Trim = Callable[[TableItem, set[str]], None]
"""Stores a copy of an item that has only the rows of the files with those identities."""


def _described(url: str) -> Described | None:
    with suppress(DamagedError):
        return describe(url)
    return None


def _spellings(url: str) -> set[str]:
    """A link, or another name of the NameNode, must not hide a file from a purge."""
    return {f"hdfs:/{url.split('/', 3)[3]}"} if on_hdfs(url) else {url, resolved(url)}


def _beneath(paths: Sequence[str]) -> Callable[[str], bool]:
    starts = tuple(f"{text.rstrip('/')}/" for path in paths for text in _spellings(path))
    return lambda url: bool(starts) and any(f"{s}/".startswith(starts) for s in _spellings(url))


def _erase(store: Store, sources: Sources, trim: Trim | None, purged: Sequence[str]) -> None:
    entries = sorted(item_entries(store), key=lambda entry: -entry.modified_at)
    is_purged, trims_left = _beneath(purged), MAX_TRIMMED_ITEMS

    def are_there(some: Iterable[Source], made_at: float) -> bool:
        if purged and any(is_purged(p.url) for s in some for p in (s, *sources.sightings(s))):
            return False
        return all(sources.is_there(source, made_at) for source in some)

    with ThreadPoolExecutor(THREADS) as threads:
        # Threads hide HDFS's latency, and would only slow local reads.
        each = threads.map if on_hdfs(store.root) else map
        for entry, item in zip(entries, each(_described, [e.url for e in entries]), strict=True):
            if not item:
                continue
            table, made_at = item.table, entry.modified_at
            if are_there(item.sources, made_at) and (not table or table.all_final):
                continue
            files = table.files if table and are_there(table.joined, made_at) else {}
            partners = table.partners if table else {}
            whole = {name for name in partners if are_there(partners[name], made_at)}
            kept = {i for i in files if partners_in(i) <= whole and are_there(files[i], made_at)}
            if trim and table and kept and trims_left:
                trims_left -= 1
                trim(table, kept)
            store.remove(entry.url)
    with suppress(OSError):
        sources.save()


def erase_after_job(store: Store, seen: Iterable[Source], trim: Trim | None = None) -> None:
    """`seen` is the job's input. Without `trim`, a table item goes whole. Raises OSError."""
    _erase(store, Sources(store, seen, MAX_HASHED_BYTES), trim, ())


def erase(store: Store, purged: Sequence[str]) -> None:
    """Also what is from the purged files or directories, and their names. Raises OSError."""
    _erase(store, Sources(store, (), inf), None, purged)
    is_purged = _beneath(purged)
    for entry in entries_if_any(store.url(INPUTS)) if purged else ():
        with suppress(DamagedError), expecting_damage():
            hints = read_checksummed(entry.url)
            if not any(map(is_purged, hints if isinstance(hints, dict) else [h[0] for h in hints])):
                continue
        store.remove(entry.url)
