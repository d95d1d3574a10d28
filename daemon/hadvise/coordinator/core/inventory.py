"""What is cached, by file and in totals. A snapshot, so that sorting it takes no lock."""

import heapq
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple

from msgspec import Meta, Struct
from msgspec.structs import asdict

from hadvise.api.cache import (
    By,
    CacheTotal,
    FileGroup,
    FileListing,
    FileRow,
    GroupListing,
    ListedPin,
    TotalOfGroups,
)
from hadvise.coordinator.core.catalog import HdfsFile
from hadvise.coordinator.core.core import Core
from hadvise.coordinator.core.paths import is_within

MAX_ROWS = 1000
UNKNOWN = "(unknown)"
Sort = Literal["size", "cached", "share", "name"]


class InventoryQuery(Struct, frozen=True):
    path: str | None = None
    filter: Annotated[str, Meta(max_length=1000, pattern=r"\A[^\ud800-\udfff]*\Z")] = ""
    """Text that a file's path, or its reader's user or queue, must hold."""
    sort: Sort | None = None
    limit: Annotated[int, Meta(ge=0, le=MAX_ROWS)] = MAX_ROWS
    by: By = "table"


class Scope(NamedTuple):
    """The part of a table that a query is about."""

    table: str
    top: str
    text: str
    """What the paths of its unread files must hold."""


class TableSize(NamedTuple):
    files: int
    size_bytes: int
    gone: frozenset[HdfsFile]
    """Known files that it no longer has."""


SizesOf = Callable[[Mapping[Scope, Sequence[HdfsFile]]], Mapping[Scope, TableSize]]


def _scope(table: str, query: InventoryQuery) -> Scope:
    top = query.path if query.path and is_within(query.path, table) else table
    text = query.filter.casefold()
    return Scope(table, top, "" if text in top.casefold() else text)


def _name(file: HdfsFile, by: By) -> str:
    return (file.table if by == "table" else file.reader and getattr(file.reader, by)) or UNKNOWN


def _sort_key(sort: Sort, name: str, size: int, cached_bytes: int) -> Any:
    if sort == "name":
        return name
    return -{"size": size, "cached": cached_bytes, "share": cached_bytes / size}[sort], name


class Inventory:
    def __init__(self, core: Core, now: float) -> None:
        """The caller holds the core's lock, for this call only."""
        placement, self._now = core.placement, now
        self._planned = [tier.planned_bytes.copy() for tier in placement.tiers]
        self._awaited = [tier.awaited_bytes.copy() for tier in placement.tiers]
        self._repeated = placement.repeated_bytes()
        self._pins = dict(core.pins.by_file)
        self._directories = list(core.pins.directories.values())
        self._stored, self._unlocated = core.pins.stored, core.pins.unlocated_paths()
        self._known = list(core.catalog.files.values())

    def _sizes(self) -> tuple[Counter[HdfsFile], Counter[HdfsFile]]:
        """Each file's bytes that are cached, and those that are being fetched."""
        cached: Counter[HdfsFile] = Counter(dict.fromkeys(self._pins, 0))
        fetching: Counter[HdfsFile] = Counter()
        for planned, awaited in zip(self._planned, self._awaited, strict=True):
            cached.update(planned)
            cached.subtract(awaited)
            fetching.update(awaited)
        cached.subtract(self._repeated)
        return cached, fetching

    def _matching(self, files: Iterable[HdfsFile], query: InventoryQuery) -> list[HdfsFile]:
        if path := query.path:
            files = (file for file in files if file.path and is_within(file.path, path))
        if text := query.filter.casefold():
            files = (
                file
                for file in files
                if text in (file.path or "").casefold()
                or (file.reader and text in f"{file.reader.user}\n{file.reader.queue}".casefold())
            )
        return list(files)

    def total(self, files: Iterable[HdfsFile]) -> CacheTotal:
        return _total(list(files), *self._sizes())

    def files(
        self, query: InventoryQuery, describe: Callable[[list[HdfsFile]], list[tuple[str, int]]]
    ) -> FileListing:
        """`describe` gives the first block and the count of nodes of the files that are shown."""
        cached, fetching = self._sizes()
        files = self._matching(cached, query)

        def order(file: HdfsFile) -> Any:
            if not query.sort:
                return file not in self._pins, -file.size
            return _sort_key(query.sort, file.path or "", file.size, cached[file])

        shown = heapq.nsmallest(query.limit, files, key=order)
        rows = [
            FileRow(
                path=file.path,
                size_bytes=file.size,
                wanted_bytes=file.cost_bytes,
                cached_bytes=cached[file],
                cached_share=cached[file] / file.size,
                ssd_bytes=self._planned[-1][file] - self._awaited[-1][file],
                fetching_bytes=fetching[file],
                pinned_for_s=self._left_s(pin.terms.until) if pin else None,
                block=block,
                nodes=nodes,
            )
            for file, (block, nodes) in zip(shown, describe(shown), strict=True)
            for pin in [self._pins.get(file)]
        ]
        total = _total(files, cached, fetching)
        return FileListing(*self._pinned(query), rows, total)

    def totals(self, query: InventoryQuery, sizes_of: SizesOf) -> GroupListing:
        """Each group with something cached or pinned, with its files that have nothing cached."""
        cached, fetching = self._sizes()
        named: dict[str, list[HdfsFile]] = {}
        for file in self._matching(self._known, query):
            named.setdefault(_name(file, query.by), []).append(file)
        # A block whose file is unknown is no part of anything once it has left the cache.
        named[UNKNOWN] = [file for file in named.get(UNKNOWN, ()) if file.path or file in cached]
        named = {name: files for name, files in named.items() if any(f in cached for f in files)}
        tables = [name for name in named if query.by == "table" and name != UNKNOWN]
        tables.sort(key=lambda name: -sum(cached.get(file, 0) for file in named[name]))
        sizes = sizes_of({_scope(name, query): named[name] for name in tables})
        rows = []
        for name, files in named.items():
            size = sizes.get(_scope(name, query))
            present = [file for file in files if not (size and file in size.gone)]
            if any(file in cached for file in present):
                is_known = bool(size) or query.by != "table" or name == UNKNOWN
                total = _group_total(present, size, cached, fetching)
                pinned_bytes = sum(file.cost_bytes for file in present if file in self._pins)
                # Without the table's size the share is an upper bound, and 100% says nothing.
                share = total.cached_bytes / total.size_bytes
                shown_share = share if is_known or share < 1 else None
                rows.append(
                    FileGroup(
                        **asdict(total),
                        name=name,
                        pinned_bytes=pinned_bytes,
                        size_known=is_known,
                        cached_share=shown_share,
                    )
                )
        shown = heapq.nsmallest(
            query.limit,
            rows,
            key=lambda row: _sort_key(
                query.sort or "cached", row.name, row.size_bytes, row.cached_bytes
            ),
        )
        sums = {key: sum(getattr(row, key) for row in rows) for key in CacheTotal.__struct_fields__}
        of_groups = TotalOfGroups(**sums, groups=len(rows))
        return GroupListing(*self._pinned(query), query.by, shown, of_groups)

    def _left_s(self, until: float) -> int:
        return max(0, round(until - self._now))

    def _pinned(self, query: InventoryQuery) -> tuple[list[ListedPin], int]:
        """Those that need attention come first, since the list is cut short."""
        path = query.path
        related = (
            d
            for d in self._directories
            if not path or is_within(d.path, path) or is_within(path, d.path)
        )
        shown = heapq.nsmallest(
            MAX_ROWS, related, lambda d: (not (d.problem or d.left_out), d.path)
        )
        directories = [
            ListedPin(
                path=directory.path,
                pinned_for_s=self._left_s(pin.until),
                left_out=directory.left_out,
                columns=pin.columns,
                last_partitions=pin.last or None,
                unpinned_paths=len(pin.excluded),
                problem=directory.problem,
            )
            for directory in shown
            for pin in [self._stored.directories[directory.path]]
        ]
        unlocated = sum(1 for at in self._unlocated if not path or is_within(at, path))
        return directories, unlocated


def _total(
    files: list[HdfsFile], cached: Counter[HdfsFile], fetching: Counter[HdfsFile]
) -> CacheTotal:
    return CacheTotal(
        count=len(files),
        size_bytes=sum(file.size for file in files),
        wanted_bytes=sum(file.cost_bytes for file in files),
        cached_bytes=sum(cached.get(file, 0) for file in files),
        fetching_bytes=sum(fetching.get(file, 0) for file in files) if fetching else 0,
    )


def _group_total(
    files: list[HdfsFile],
    size: TableSize | None,
    cached: Counter[HdfsFile],
    fetching: Counter[HdfsFile],
) -> CacheTotal:
    # Other known files may have been overwritten. Cached ones may be newer than the listing.
    total = _total([file for file in files if not size or file in cached], cached, fetching)
    if size:
        total.count = max(total.count, size.files)
        total.size_bytes = max(total.size_bytes, size.size_bytes)
    return total
