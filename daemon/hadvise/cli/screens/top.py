"""`hadvise top`: rates from two samples, and the files that hold most cache."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from msgspec.structs import asdict, astuple
from rich.console import RenderableType

from hadvise.api.replies import CachedFile, DiskRates, TopFrame, TopSample
from hadvise.api.status import Status
from hadvise.cli.screens.parts import class_name, headline, memory_line, prose, short_name, table
from hadvise.cli.screens.shuffles import SHOWN_SHUFFLES, shuffle_lines
from hadvise.cli.screens.ssd import ssd_lines
from hadvise.common.units import MIB, format_size

T = TypeVar("T")
NAME_COLUMNS, GROUP_FIGURES_COLUMNS, COLUMN_FIGURES_COLUMNS = 34, 38, 46
LINES_BESIDE_ROWS, LINES_BESIDE_SSDS, LINES_BESIDE_SHUFFLES = 7, 3, 2


def frame(before: Status, sample: TopSample) -> TopFrame:
    """With each disk's rates since `before`."""
    now = sample.status
    elapsed_s = max(0, now.uptime_s - before.uptime_s) if now.pid == before.pid else 0

    def rate(new: T | None, old: T | None, counter: Callable[[T], float]) -> float | None:
        return (
            max(0, counter(new) - counter(old)) / elapsed_s if new and old and elapsed_s else None
        )

    rates = {}
    for name, disk in now.disks.items():
        old = before.disks.get(name, disk)
        rates[name] = DiskRates(
            rate(disk.device, old.device, lambda device: device.busy_s),
            rate(disk.device, old.device, lambda device: device.read_bytes),
            rate(disk.device, old.device, lambda device: device.written_bytes),
            rate(disk, old, lambda each: each.read_bytes),
            rate(disk, old, lambda each: each.flushed_bytes),
            rate(disk, old, lambda each: each.evicted_bytes),
        )
    served = rate(now.ssd, before.ssd, lambda ssd: ssd.served_bytes)
    return TopFrame(**asdict(now), rates=rates, ssd_served_bytes_per_s=served, files=sample.files)


def _disk_row(name: str, rates: DiskRates, *, hung: bool) -> list[str]:
    busy, *flows = astuple(rates)
    state = "hung" if hung else "-" if busy is None else f"{min(busy, 1):.0%}"
    return [name, state, *("-" if flow is None else f"{flow / MIB:.1f}" for flow in flows)]


def _ending(name: str, columns: int) -> str:
    return name if len(name) <= columns else f"...{name[3 - columns :]}"


def _groups(view: TopFrame, count: int, name_columns: int) -> Iterator[RenderableType]:
    groups = view.groups or []
    total_bytes = sum(group.cached_bytes for group in groups)
    rows = [
        [
            _ending(group.name, name_columns),
            f"{group.files:,}",
            format_size(group.cached_bytes),
            f"{group.cached_bytes / total_bytes:.0%}",
            format_size(group.dirty_bytes) if view.sees_dirty else "unknown",
        ]
        for group in groups[: count - 2 * bool(view.note)]
    ]
    yield table((str(view.by).capitalize(), "Files", "Cached", "Share", "Dirty"), rows)
    if view.note:
        yield prose(f"Note: {view.note}", "yellow")


def _columns(view: TopFrame, count: int, name_columns: int) -> RenderableType:
    rows = [
        [
            _ending(column.name, name_columns),
            column.table or "",
            f"{column.files:,}",
            *map(format_size, (column.read_bytes or 0, column.cached_bytes)),
        ]
        for column in (view.groups or [])[:count]
    ]
    headings = "Column", "Table", "Blocks", "Read", "Cached"
    return (
        table(headings, rows, left=2) if rows else "No column of a Parquet or ORC block is cached"
    )


def _file_row(file: CachedFile, *, sees_dirty: bool, name_columns: int) -> list[str]:
    return [
        _ending(short_name(file.path) + "*" * file.open, name_columns),
        class_name(file.kind),
        *map(format_size, (file.size_bytes, file.cached_bytes)),
        format_size(file.dirty_bytes) if sees_dirty else "unknown",
    ]


def top_screen(view: TopFrame, width: int, height: int) -> Iterator[RenderableType]:
    yield from (prose(headline(view), "bold"), prose(memory_line(view)), "")
    disks = [_disk_row(n, r, hung=view.disks[n].hung) for n, r in view.rates.items()]
    yield table(("Disk, MiB/s", "Busy", "Read", "Written", "Ahead", "Flushed", "Evicted"), disks)
    if ssd := view.ssd:
        yield from ssd_lines(ssd, view.ssd_served_bytes_per_s)
        height -= len(ssd.drives) + LINES_BESIDE_SSDS
    if shuffles := view.shuffles[:SHOWN_SHUFFLES]:
        yield from shuffle_lines(shuffles)
        height -= len(shuffles) + LINES_BESIDE_SHUFFLES
    count = max(3, height - len(disks) - LINES_BESIDE_ROWS)
    yield ""
    if view.by == "column":
        yield _columns(view, count, max(12, width - COLUMN_FIGURES_COLUMNS))
        return
    if view.by:
        yield from _groups(view, count, max(12, width - GROUP_FIGURES_COLUMNS))
        return
    columns = max(12, NAME_COLUMNS + width - 80)
    files = view.files[:count]
    rows = [_file_row(f, sees_dirty=view.sees_dirty, name_columns=columns) for f in files]
    yield table(("File (* open)", "Class", "Size", "Cached", "Dirty"), rows, left=2)
