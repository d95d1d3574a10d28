"""SWIM's job traces: job, submit second, gap, input, shuffle and output bytes, and maybe a path."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from hadvise.simulate.trace import Event, Trace
from hadvise.simulate.traces.lines import Line, TraceFile

NUMBERS = ("the submit time", "the gap", "the input size", "the shuffle size", "the output size")
PATH_FIELD = 6
MAX_FIELDS = 9
MAX_HEADER_LINES = 10
_JOB = re.compile(r'[^\t]*(\t"?\d+"?){5}', re.ASCII)
_LABEL = re.compile(r"inputPath(\d{1,18})", re.ASCII)
# A spreadsheet's row of sums.
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?", re.IGNORECASE)


class _Job(NamedTuple):
    time_s: int
    size: int
    shuffle_bytes: int
    output_bytes: int
    path: str


def is_swim(source: TraceFile) -> bool:
    return any(map(_JOB.match, source.head[:MAX_HEADER_LINES]))


def _is_header(line: Line) -> bool:
    return not any(word.isdigit() for word in re.split(r"\W", line.text))


def _is_cut_off(fields: Sequence[str], jobs: Sequence[_Job], usual_fields: int) -> bool:
    """For a last line without a line end. An editor may only have trimmed its trailing tabs."""
    if len(fields) < PATH_FIELD or not fields[PATH_FIELD - 1]:
        return True
    if len(fields) > PATH_FIELD + 1 or not jobs or not jobs[-1].path:
        return False
    if len(fields) == PATH_FIELD or not fields[PATH_FIELD]:
        return True
    longest = max(len(job.path) for job in jobs)
    return usual_fields > len(fields) and len(fields[PATH_FIELD]) < longest


def _parse(source: TraceFile, lines: Iterable[Line]) -> list[_Job]:
    jobs: list[_Job] = []
    usual_fields, has_header = 0, False
    for line in lines:
        fields = [field.strip('"') for field in line.text.split("\t")]
        if line.text.startswith("#") or _TOTAL.fullmatch(fields[0].strip()):
            continue
        if not (jobs or has_header) and _is_header(line):
            has_header = True
            continue
        if len(fields) < PATH_FIELD or (not line.ended and _is_cut_off(fields, jobs, usual_fields)):
            cause = f"a SWIM job has {PATH_FIELD} or more fields between tabs, not {len(fields)}"
            if not jobs:
                raise source.error(line, f"{cause}. Nor is this an audit log or a recording")
            source.skip_cut_off(line, cause)
            continue
        if any(map(str.strip, fields[MAX_FIELDS - 1 :])):
            raise source.error(line, "there is more after the paths. Are two lines joined?")
        time_s, _, *sizes = (
            source.whole_number(line, text, what)
            for text, what in zip(fields[1:], NUMBERS, strict=False)
        )
        if jobs and time_s < jobs[-1].time_s:
            raise source.error(line, f"time goes back, from {jobs[-1].time_s} to {time_s}")
        path = fields[PATH_FIELD].strip() if len(fields) > PATH_FIELD else ""
        jobs.append(_Job(time_s, sizes[0], sizes[1], sizes[2], path))
        source.check_count(line, len(jobs))
        usual_fields = len(fields)
    return jobs


def _repaired(paths: Iterable[str]) -> Iterator[str]:
    """As published, a path's first read is labelled N and its later reads N - 1."""
    highest = 0
    for path in paths:
        if match := _LABEL.fullmatch(path):
            label = int(match[1])
            yield path if label > highest else f"inputPath{label + 1}"
            highest = max(highest, label)
        else:
            yield path


def _same_size_rereads(jobs: Sequence[_Job], paths: Sequence[str]) -> int:
    first_sizes: dict[str, int] = {}
    matches = 0
    for job, path in zip(jobs, paths, strict=True):
        matches += first_sizes.get(path) == job.size
        first_sizes.setdefault(path, job.size)
    return matches


def read_swim(source: TraceFile, lines: Iterable[Line]) -> Trace:
    jobs = _parse(source, lines)
    paths = [job.path for job in jobs]
    repaired = list(_repaired(paths))
    # Repairing twice would do as much harm as not at all. The right labels make sizes agree.
    if _same_size_rereads(jobs, repaired) > _same_size_rereads(jobs, paths):
        paths = repaired
        source.notes.append("Its path labels are off by one, as SWIM published them. Repaired.")
    if jobs and not any(paths):
        source.notes.append("It names no paths, so no input is ever read again.")
    keys: dict[str | int, int] = {}
    events = [
        Event(
            job.time_s,
            keys.setdefault(path or number, len(keys)),
            job.size,
            number,
            "read",
            job.shuffle_bytes,
            job.output_bytes,
        )
        for number, (job, path) in enumerate(zip(jobs, paths, strict=True))
        if job.size
    ]
    if empty := len(jobs) - len(events):
        source.notes.append(f"Jobs that read nothing are left out: {empty:,}.")
    return Trace("swim", events)
