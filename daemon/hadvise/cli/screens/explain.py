"""`hadvise explain`."""

from collections.abc import Iterator

from rich.console import RenderableType
from rich.text import Text

from hadvise.api.replies import BlockTable, ExplainedFile, ExplainedPath, FileResidency
from hadvise.api.status import ShuffleStatus
from hadvise.cli.screens.parts import action_of, class_name, prose, short_name, table
from hadvise.cli.screens.shuffles import shuffle_sentence, window_lines
from hadvise.common.text import MARKS
from hadvise.common.units import format_age, format_size

SHOWN_DECISIONS = 10
FORMATS = {"parquet": "Parquet", "orc": "ORC"}
_COPY_STATES = {
    "none": "no copy",
    "wanted": "to be copied when it leaves memory, or else when its disk is idle",
    "copying": "being copied",
    "copied": "hits: {hits}, in {path}",
    "partly_copied": "{size} of its extents; hits: {hits}, in {path}",
}


def _residency(residency: FileResidency, shuffle: ShuffleStatus | None) -> Iterator[RenderableType]:
    cached, size = format_size(residency.cached_bytes), format_size(residency.size_bytes)
    dirty = "unknown" if residency.dirty_bytes is None else format_size(residency.dirty_bytes)
    yield f"Cached: {cached} of {size}; not yet written: {dirty}"
    if residency.cells:
        yield Text.assemble("  [", *(MARKS[cell] for cell in residency.cells), "]")
        yield from window_lines(shuffle, residency.cell_bytes) if shuffle else ()
        legend = "# cached  + partly  w not yet written  . absent"
        yield f"  Each mark is {format_size(residency.cell_bytes)}:  {legend}"


def _columns(found: BlockTable) -> Iterator[RenderableType]:
    rows = [
        [
            column.name,
            format_size(column.size_bytes),
            f"{share:.0%}" if (share := column.cached_bytes / column.size_bytes) > 0.01 else "-",
        ]
        for column in found.columns
    ]
    yield from ("", f"Table:  {found.id}, in {FORMATS[found.format]}")
    yield table(("Column", "Size", "Cached"), rows)


def explain_screen(file: ExplainedFile) -> Iterator[RenderableType]:
    yield file.path
    if not file.kind:
        yield prose(f"No class: {file.note}")
        return
    yield f"Class:  {class_name(file.kind)}, on {file.disk or 'no known disk'}"
    if file.tracked:
        times = {0: "not read", 1: "read once"}.get(file.reads, f"read {file.reads} times")
        yield f"Use:    {times} while tracked; {'open' if file.open else 'not open'} now"
    else:
        yield "Use:    not tracked until it is next opened"
    if shuffle := file.shuffle:
        yield shuffle_sentence(shuffle)
    if file.residency:
        yield from _residency(file.residency, shuffle)
        yield from [prose(f"Note:   {file.note}")] if file.note else ()
    else:
        yield prose(f"Cached: unknown: {file.note}")
    if copy := file.ssd:
        size = format_size(copy.copied_bytes)
        yield "SSD:    " + _COPY_STATES[copy.state].format(
            size=size, hits=copy.hits, path=copy.path
        )
    yield from _columns(file.table) if file.table else ()
    rows = [
        [
            f"{format_age(decision.age_s)} ago",
            action_of(decision),
            f"{format_size(decision.start)} to {format_size(decision.end)}",
            decision.reason,
        ]
        for decision in file.decisions[-SHOWN_DECISIONS:]
    ]
    yield ""
    yield table(("When", "Action", "Range", "Why"), rows, left=4) if rows else "No recent decisions"


def _replica_row(replica: ExplainedFile) -> list[str]:
    residency, decisions = replica.residency, replica.decisions
    known = (residency.size_bytes, residency.cached_bytes) if residency else ()
    sizes = list(map(format_size, known)) or ["unknown"] * 2
    last = (
        f"{action_of(decisions[-1])}, {format_age(decisions[-1].age_s)} ago"
        if decisions
        else "none"
    )
    return [short_name(replica.path), replica.disk or "", last, *sizes, str(replica.reads)]


def hdfs_screen(file: ExplainedPath) -> Iterator[RenderableType]:
    replicas = file.replicas
    yield f"hdfs:{file.hdfs_path}" + f" ({file.files:,} files)" * (file.files > 1)
    yield f"Blocks: {len(replicas)} of {file.blocks} are on this node"
    yield f"Cached: {format_size(file.cached_bytes)} of {format_size(file.size_bytes)}, here"
    if replicas:
        headings = "Block", "Disk", "Last advice", "Size", "Cached", "Reads"
        yield from ("", table(headings, map(_replica_row, replicas), left=3))
