"""What was read, judged from opens: an audit log has neither offsets nor lengths."""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache
from heapq import merge
from math import ceil, inf
from typing import NamedTuple
from zlib import crc32

from hadvise.simulate.trace import Event
from hadvise.simulate.traces.audit_records import AuditCall

# Opens further apart than this are not the tasks of one read.
SAME_READ_S = 600
# A Parquet or ORC reader opens its file for the footer, and again this soon for its split.
SAME_TASK_S = 0.5
# On a busy cluster, the opens of one read may be this far apart.
CLOSE_S = 60
# A context that is cut off inside the task's number names no task.
_TASK = re.compile(
    r"(mr_attempt_\d+_\d+)_([mr])_(\d+)_"
    r"|(tez_ta:attempt_\d+_\d+_\d+)_(\d+)_(\d+)_"
    r"|(SPARK_TASK_.*_JId_\d+)_SId_(\d+)_\d+_TId_(\d+)_",
    re.ASCII,
)
_PLANNER = re.compile(r"SPARK_(DRIVER|APPMASTER|CLIENT)|mr_appmaster|tez_(app|dag|v):")
_SHORT_NAME = re.compile(r"[^@/]*")
_UNSPLITTABLE = ".gz", ".deflate", ".snappy", ".lz4", ".zst"
# Impala's suffix is .parq. Hive gives its files none, whatever their format.
_MAY_BE_COLUMNAR = re.compile(r"(\.(parquet|parq|orc)|/(bucket_\d+|\d{6}_\d)[\w]*)$", re.ASCII)
FEW_COLUMNS_SHARE = 1 / 10


class Assumption(Enum):
    """Where the log cannot tell, each of these is simulated, and the results give a range."""

    LIKELY = auto()
    EVERY_OPEN_READS_A_BLOCK = auto()
    JOBS_READ_WHOLE_FILES = auto()
    HALF_OF_JOBS_READ_FEW_COLUMNS = auto()
    CLOSE_OPENS_ARE_ONE_READ = auto()


class Open(NamedTuple):
    key: int
    """Its file, which may have had other paths."""
    call: AuditCall


class AuditedFile(NamedTuple):
    path: str
    size: int | None
    """From the listing."""
    split_bytes: int
    """What one task reads of it."""


@dataclass(slots=True)
class _Read:
    """The opens of one file by one stage of a job, or by one user in a row."""

    key: int
    first: AuditCall
    job: str | None
    last_s: float = 0
    opens: int = 0
    splits: int = 0
    is_footer: bool = False
    may_be_footer: bool = False


@lru_cache(maxsize=4096)
def _task_of(context: str) -> tuple[str, ...]:
    """Its job, stage and number, or nothing."""
    match = _TASK.search(context)
    return tuple(filter(None, match.groups())) if match else ()


@lru_cache(maxsize=4096)
def _short_name(user: str) -> str:
    """A client is logged by its Kerberos principal, and its tasks may be by the plain name."""
    return _SHORT_NAME.findall(user)[0] or user


class InferredReads:
    """Opens that name a task are grouped once. The others are grouped for each assumption."""

    def __init__(self, opens: Iterable[Open], files: Sequence[AuditedFile]) -> None:
        """`opens` are in order of time."""
        self._files = files
        self.task_addresses: set[str] = set()
        self._taskless: list[Open] = []
        self._by_tasks = self._group_tasks(opens)
        self._mark_footers()
        self.unexplained = self._without_planners() if self._taskless else []
        """The opens that are neither a task's nor part of planning a job."""

    def _group_tasks(self, opens: Iterable[Open]) -> list[_Read]:
        reads: dict[tuple[int, str, str], tuple[_Read, set[str]]] = {}
        for each in opens:
            key, call = each
            if not (task := _task_of(call.context)):
                self._taskless.append(each)
                continue
            job, stage, number = task
            if not (found := reads.get((key, job, stage))):
                found = reads[key, job, stage] = _Read(key, call, job), set()
            read, numbers = found
            numbers.add(number)
            read.opens, read.splits, read.last_s = read.opens + 1, len(numbers), call.time_s
            self.task_addresses.add(call.address)
        return [read for read, _ in reads.values()]

    def _mark_footers(self) -> None:
        """Spark finds a schema with a job that opens a file once. The scan opens it more often,
        unless the file has one split and the reader keeps it open."""
        before: dict[tuple[int, str], _Read] = {}
        for read in self._by_tasks:
            if read.job and "_JId_" in read.job:
                who = read.key, read.job.rpartition("_JId_")[0]
                last, before[who] = before.get(who), read
                if last and last.opens == 1:
                    gap_s = read.first.time_s - last.last_s
                    last.is_footer = read.opens > 1 and gap_s < SAME_READ_S
                    last.may_be_footer = gap_s < CLOSE_S

    def _without_planners(self) -> list[Open]:
        """A job's client often has no context. It asks for locations, and then its tasks read."""
        starts_s: defaultdict[tuple[int, str], list[float]] = defaultdict(list)
        for read in self._by_tasks:
            starts_s[read.key, _short_name(read.first.user)].append(read.first.time_s)

        def plans(key: int, call: AuditCall) -> bool:
            times_s = starts_s.get((key, _short_name(call.user)), ())
            at = bisect_left(times_s, call.time_s)
            soon_read = at < len(times_s) and times_s[at] - call.time_s < SAME_READ_S
            return soon_read or bool(_PLANNER.search(call.context))

        return [each for each in self._taskless if not plans(*each)]

    def _without_second_opens(self) -> Iterator[Open]:
        unpaired_at: dict[tuple[int, str, str], float] = {}
        for each in self.unexplained:
            who = each.key, each.call.user, each.call.address
            if each.call.time_s - unpaired_at.pop(who, -inf) > SAME_TASK_S:
                unpaired_at[who] = each.call.time_s
                yield each

    def _group_taskless(self, assumption: Assumption) -> list[_Read]:
        counts_all = assumption is Assumption.EVERY_OPEN_READS_A_BLOCK
        reads, latest = list[_Read](), dict[tuple[int, str], _Read]()
        for key, call in self._taskless if counts_all else self._without_second_opens():
            read = latest.get((key, call.user))
            if not read or self._has_ended(read, call.time_s, assumption):
                reads.append(read := _Read(key, call, None))
                latest[key, call.user] = read
            read.splits, read.last_s = read.splits + 1, call.time_s
        return reads

    def _has_ended(self, read: _Read, now_s: float, assumption: Assumption) -> bool:
        file, idle_s = self._files[read.key], now_s - read.last_s
        if idle_s > SAME_READ_S:
            return True
        if idle_s < CLOSE_S and assumption is Assumption.CLOSE_OPENS_ARE_ONE_READ:
            return False
        if file.size is None:
            return assumption is not Assumption.JOBS_READ_WHOLE_FILES
        return read.splits * file.split_bytes >= file.size

    def _size_of(self, read: _Read, assumption: Assumption) -> int:
        if read.is_footer and assumption is not Assumption.EVERY_OPEN_READS_A_BLOCK:
            return 0
        if read.may_be_footer and assumption is Assumption.CLOSE_OPENS_ARE_ONE_READ:
            return 0
        path, listed_bytes, split_bytes = self._files[read.key]
        size = read.splits * split_bytes
        if listed_bytes is not None:
            whole = assumption is Assumption.JOBS_READ_WHOLE_FILES or path.endswith(_UNSPLITTABLE)
            size = listed_bytes if whole else min(listed_bytes, size)
        if assumption is Assumption.HALF_OF_JOBS_READ_FEW_COLUMNS and _MAY_BE_COLUMNAR.search(path):
            job = read.job or str(read.first.time_s)
            if crc32(job.encode("utf-8", "replace")) % 101 % 2:
                return ceil(size * FEW_COLUMNS_SHARE)
        return size

    def events(self, assumption: Assumption) -> Iterator[tuple[AuditCall, Event]]:
        """In order of time, each with its first open, at which it takes place."""
        jobs: dict[str | int, int] = {}
        reads = merge(self._by_tasks, self._group_taskless(assumption), key=lambda r: r.first)
        for number, read in enumerate(reads):
            if size := self._size_of(read, assumption):
                job, call = jobs.setdefault(read.job or number, len(jobs)), read.first
                yield call, Event(call.time_s, read.key, size, job, job_name=call.user)
