"""The format of `hadvise record`: a JSON object, then a JSON array on each line."""

import json
import math
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from typing import cast

from hadvise.common.units import format_size
from hadvise.simulate.hardware import Hardware
from hadvise.simulate.trace import MAX_SIZE_BYTES, Column, Trace, Verb
from hadvise.simulate.traces.accesses import BlockAccess, trace_of_accesses
from hadvise.simulate.traces.lines import Line, TraceFile

FORMAT, VERSION = "hadvise-recording", 2
VERBS = ("read", "write", "delete", "lost", "unlocated")
# The hits of a trace that lacks more of the bytes read may be far off.
MAX_UNLOCATED_SHARE = 1 / 10


def header_line(started: datetime, *, hashed: bool) -> bytes:
    when = started.isoformat(timespec="seconds")
    header = {"format": FORMAT, "version": VERSION, "started": when, "hashed": hashed}
    return f"{json.dumps(header)}\n".encode()


def access_line(time_s: float, verb: str, *fields: str | int) -> bytes:
    return f"{json.dumps([round(time_s, 3), verb, *fields], separators=(',', ':'))}\n".encode()


def _decode(line: Line) -> object:
    try:
        return json.loads(line.text)
    except (ValueError, RecursionError):
        return None


def is_recording(source: TraceFile) -> bool:
    return source.head[0].startswith("{") and f'"{FORMAT}"' in source.head[0]


def _check_header(source: TraceFile, line: Line) -> None:
    header = _decode(line)
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise source.error(line, "not the header of a recording")
    if (version := header.get("version")) not in (1, VERSION):
        raise source.error(line, f"version {version!r} of the format needs a newer hadvise")


def _extent(block: str, more: list[object]) -> tuple[int, Column | None] | None:
    """Where an access starts, and its column. None if these fields are wrong."""
    match more:
        case []:
            return 0, None
        case [int(start)] if 0 <= start <= MAX_SIZE_BYTES:
            return start, None
        case [int(start), str(table), str(name)] if 0 <= start <= MAX_SIZE_BYTES:
            return start, Column(table, name, block)
    return None


def read_recording(source: TraceFile, lines: Iterator[Line]) -> Trace:
    _check_header(source, next(lines))
    accesses, left_out = list[BlockAccess](), Counter[str]()
    for line in lines:
        match _decode(line):
            case [int() | float() as time_s, str(verb), str(name), int(size), *more] if (
                verb in VERBS and (extent := _extent(name, more))
            ):
                if not (0 <= time_s < math.inf and 0 <= size <= MAX_SIZE_BYTES):
                    raise source.error(line, "its time or size is out of range")
                if accesses and time_s < accesses[-1].time_s:
                    raise source.error(line, f"time goes back, to {time_s}")
                if verb in ("lost", "unlocated"):
                    left_out[verb] += size
                elif size or verb == "delete":
                    accesses.append(BlockAccess(time_s, cast(Verb, verb), name, size, *extent))
                    source.check_count(line, len(accesses))
            case None:
                source.skip_cut_off(line, "not JSON")
            case _:
                raise source.error(line, f"not [seconds, {'|'.join(VERBS)}, name, bytes, ...]")
    trace = trace_of_accesses("recording", accesses)
    trace.hardware = Hardware(nodes=1)
    if lost := left_out["lost"]:
        source.notes.append(f"Accesses that came too fast to be recorded: {lost:,}.")
    source.notes.append(
        "A recording knows no jobs, so each read of a block or an extent counts as one."
    )
    if left_out["unlocated"] > trace.read_bytes() * MAX_UNLOCATED_SHARE:
        trace.warn(
            f"At least {format_size(left_out['unlocated'])} was read in parts that the daemon "
            "could not locate, and is left out. To see columns, record with the plug-in in the "
            "DataNode, or give the DataNode's clienttrace log."
        )
    return trace
