"""`hadvise top`: rates from two samples, and the files that hold most cache."""

from collections.abc import Iterator, Mapping
from typing import Any

from rich.console import RenderableType

from hadvise.api.keys import ADVICE_KEYS
from hadvise.cli.screens.parts import class_name, headline, memory_line, prose, short_name, table
from hadvise.cli.screens.shuffles import SHOWN_SHUFFLES, shuffle_lines
from hadvise.cli.screens.ssd import ssd_lines
from hadvise.common.units import MIB, format_size

NAME_COLUMNS, GROUP_FIGURES_COLUMNS, COLUMN_FIGURES_COLUMNS = 34, 38, 46
LINES_BESIDE_ROWS, LINES_BESIDE_SSDS, LINES_BESIDE_SHUFFLES = 7, 3, 2


def frame(before: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    """The status of `now`, with each disk's rates since `before`."""
    elapsed_s = now["uptime_s"] - before["uptime_s"] if now["pid"] == before["pid"] else 0

    def rate(new: Mapping[str, float] | None, old: Mapping[str, float], key: str) -> float | None:
        return max(0, new[key] - old[key]) / elapsed_s if new and old and elapsed_s > 0 else None

    rates = {}
    for name, disk in now["disks"].items():
        old = before["disks"].get(name, disk)
        rates[name] = {
            "busy_share": rate(disk["device"], old["device"], "busy_s"),
            "device_read_bytes_per_s": rate(disk["device"], old["device"], "read_bytes"),
            "device_written_bytes_per_s": rate(disk["device"], old["device"], "written_bytes"),
            **{f"{key}_per_s": rate(disk, old, key) for key in ADVICE_KEYS.values()},
        }
    served = rate(now.get("ssd"), before.get("ssd") or {}, "served_bytes")
    return {**now, "rates": rates, "ssd_served_bytes_per_s": served}


def _disk_row(name: str, rates: Mapping[str, float | None], *, hung: bool) -> list[str]:
    busy, *flows = rates.values()
    state = "hung" if hung else "-" if busy is None else f"{min(busy, 1):.0%}"
    return [name, state, *("-" if flow is None else f"{flow / MIB:.1f}" for flow in flows)]


def _ending(name: str, columns: int) -> str:
    return name if len(name) <= columns else f"...{name[3 - columns :]}"


def _groups(view: Mapping[str, Any], count: int, name_columns: int) -> Iterator[RenderableType]:
    total_bytes = sum(group["cached_bytes"] for group in view["groups"])
    rows = [
        [
            _ending(group["name"], name_columns),
            f"{group['files']:,}",
            format_size(group["cached_bytes"]),
            f"{group['cached_bytes'] / total_bytes:.0%}",
            format_size(group["dirty_bytes"]) if view["sees_dirty"] else "unknown",
        ]
        for group in view["groups"][: count - 2 * bool(view["note"])]
    ]
    yield table((view["by"].capitalize(), "Files", "Cached", "Share", "Dirty"), rows)
    if view["note"]:
        yield prose(f"Note: {view['note']}", "yellow")


def _columns(view: Mapping[str, Any], count: int, name_columns: int) -> RenderableType:
    rows = [
        [
            _ending(column["name"], name_columns),
            column["table"],
            f"{column['files']:,}",
            *(format_size(column[key]) for key in ("read_bytes", "cached_bytes")),
        ]
        for column in view["groups"][:count]
    ]
    headings = "Column", "Table", "Blocks", "Read", "Cached"
    return (
        table(headings, rows, left=2) if rows else "No column of a Parquet or ORC block is cached"
    )


def _file_row(file: Mapping[str, Any], *, sees_dirty: bool, name_columns: int) -> list[str]:
    return [
        _ending(short_name(file["path"]) + "*" * file["open"], name_columns),
        class_name(file["class"]),
        *(format_size(file[key]) for key in ("size_bytes", "cached_bytes")),
        format_size(file["dirty_bytes"]) if sees_dirty else "unknown",
    ]


def top_screen(view: Mapping[str, Any], width: int, height: int) -> Iterator[RenderableType]:
    yield from (prose(headline(view), "bold"), prose(memory_line(view)), "")
    disks = [_disk_row(n, r, hung=view["disks"][n]["hung"]) for n, r in view["rates"].items()]
    yield table(("Disk, MiB/s", "Busy", "Read", "Written", "Ahead", "Flushed", "Evicted"), disks)
    if ssd := view.get("ssd"):
        yield from ssd_lines(ssd, view["ssd_served_bytes_per_s"])
        height -= len(ssd["drives"]) + LINES_BESIDE_SSDS
    if shuffles := view.get("shuffles", [])[:SHOWN_SHUFFLES]:
        yield from shuffle_lines(shuffles)
        height -= len(shuffles) + LINES_BESIDE_SHUFFLES
    count = max(3, height - len(disks) - LINES_BESIDE_ROWS)
    yield ""
    if view.get("by") == "column":
        yield _columns(view, count, max(12, width - COLUMN_FIGURES_COLUMNS))
        return
    if "groups" in view:
        yield from _groups(view, count, max(12, width - GROUP_FIGURES_COLUMNS))
        return
    columns = max(12, NAME_COLUMNS + width - 80)
    files = view["files"][:count]
    rows = [_file_row(f, sees_dirty=view["sees_dirty"], name_columns=columns) for f in files]
    yield table(("File (* open)", "Class", "Size", "Cached", "Dirty"), rows, left=2)
