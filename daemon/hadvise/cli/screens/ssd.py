"""The SSD tier's lines in `status` and `top`."""

from collections.abc import Iterator

from rich.console import RenderableType

from hadvise.api.status import DriveStatus, SsdStatus, Status
from hadvise.cli.screens.parts import prose, table
from hadvise.common.units import format_size


def ssd_warnings(status: Status) -> Iterator[str]:
    for drive in status.ssd.drives if status.ssd else ():
        if drive.error:
            yield f"the SSD at {drive.path} is not used: {drive.error}"
    if status.ssd and not status.plugin.connected:
        yield "the DataNode's plug-in is not heard from, so no read is served from SSD"


def _drive_row(drive: DriveStatus) -> list[str]:
    regions, budget = drive.regions, drive.daily_budget_bytes
    room = regions.localized_bytes + regions.lent_bytes
    return [
        drive.path,
        format_size(drive.size_bytes),
        f"{drive.copies}: {format_size(drive.copied_bytes)}",
        f"{format_size(drive.temporary_bytes)} of {format_size(room)}" if room else "-",
        f"{drive.written_last_day_bytes / budget:.0%}" if budget else "-",
    ]


def ssd_lines(ssd: SsdStatus, served_bytes_per_s: float | None = None) -> Iterator[RenderableType]:
    headings = ("SSD", "Size", "Copies", "Temporary", "Day's writes")
    yield from ("", table(headings, map(_drive_row, ssd.drives)))
    reads = ssd.hits + ssd.misses + ssd.direct_reads
    line = f"{ssd.hits:,} of {reads:,} reads hit the SSD: {format_size(ssd.served_bytes)}"
    if served_bytes_per_s is not None:
        line += f", now {format_size(int(served_bytes_per_s))}/s"
    yield prose(line + (f". Bad copies: {ssd.bad_copies}" if ssd.bad_copies else ""))
