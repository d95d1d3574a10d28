"""Telling the formats apart by their first lines."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing
from functools import partial
from itertools import chain
from pathlib import Path

from hadvise.common.errors import SettingsError
from hadvise.policy.grouping import table_of
from hadvise.simulate.trace import Trace
from hadvise.simulate.traces.audit import trace_of
from hadvise.simulate.traces.audit_lines import is_audit_log
from hadvise.simulate.traces.audit_log import read_audit_log
from hadvise.simulate.traces.block_paths import read_block_paths
from hadvise.simulate.traces.clienttrace import is_datanode_log, read_clienttrace
from hadvise.simulate.traces.files import STDIN, Files
from hadvise.simulate.traces.lines import TraceError, TraceFile
from hadvise.simulate.traces.listing import check_listing, read_listing
from hadvise.simulate.traces.recording import is_recording, read_recording
from hadvise.simulate.traces.swim import is_swim, read_swim

MAX_NOTES_ON_FILES = 8


def _check_early(listings: Sequence[Path]) -> None:
    if STDIN not in listings and not (listed := Files(listings)).has_pipe:
        with closing(listed.sources(lambda _: None)) as sources:
            for source in sources:
                check_listing(source)


def _kind_of(first: TraceFile, *, is_joined: bool) -> str:
    if is_recording(first):
        return "recording"
    if is_audit_log(first):
        return "audit"
    if is_datanode_log(first):
        return "clienttrace"
    if first.head[0].strip() in ("[", "{") and first.named:
        raise TraceError(f"{first.name} must have one object of JSON a line, as from jq -c")
    return "audit" if (is_joined or not first.named) and not is_swim(first) else "swim"


def _name_tables(trace: Trace, listings: Iterable[TraceFile]) -> None:
    paths = read_block_paths(listings, {each.block for each in trace.extents.values() if each})
    trace.table_paths = {block: table_of(path) for block, path in paths.items()}


def load_trace(
    paths: Sequence[Path],
    listings: Sequence[Path] | None,
    split_bytes: int | None,
    report: Callable[[float | None], None],
    sample_share: float | None = None,
) -> Trace:
    """`report` is told the share that has been read, or None where a pipe hides that."""
    files, listed = Files(paths), Files(listings or ())
    name, total_bytes = ", ".join(map(str, paths)), max(files.size_bytes + listed.size_bytes, 1)

    def on_read(done_bytes: int) -> None:
        report(None if files.has_pipe or listed.has_pipe else done_bytes / total_bytes)

    with ExitStack() as undo:
        rest = undo.enter_context(closing(files.sources(on_read)))
        listing = undo.enter_context(
            closing(listed.sources(lambda n: on_read(files.size_bytes + n)))
        )
        sources = (source for source in rest if source.head)
        if not (first := next(sources, None)):
            raise TraceError(f"{name} is empty")
        kind = _kind_of(first, is_joined=bool(listings) or len(paths) > 1)
        if listings and kind not in ("audit", "recording"):
            raise SettingsError(
                f"--listing goes with an audit log or a recording, and {first.name} is neither"
            )
        if kind == "audit":
            _check_early(listings or ())
            log = read_audit_log(chain([first], sources), sample_share)
            trace = trace_of(log, partial(read_listing, listing) if listings else None, split_bytes)
        elif kind == "clienttrace":
            trace = read_clienttrace(chain([first], sources), sample_share)
        else:
            trace = (read_recording if kind == "recording" else read_swim)(first, first.lines())
            if other := next(sources, None):
                raise SettingsError(
                    f"only logs can be joined. Give {first.name} without {other.name}"
                )
            _name_tables(trace, listing)
    on_files = files.notes + listed.notes
    if len(on_files) > MAX_NOTES_ON_FILES:
        on_files[MAX_NOTES_ON_FILES:] = [f"And {len(on_files) - MAX_NOTES_ON_FILES:,} more such."]
    if not trace.reads:
        raise TraceError(
            " ".join([f"{name} has no reads.", *trace.warnings, *on_files]).removesuffix(".")
        )
    trace.notes += on_files
    return trace
