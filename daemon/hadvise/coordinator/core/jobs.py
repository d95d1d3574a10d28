"""Jobs, as YARN, their clients' requests and their reads show them; and what is learned of each."""

import re
from collections import Counter, OrderedDict, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from hadvise.common.units import MIB
from hadvise.coordinator.core.catalog import Submitter
from hadvise.policy.affinity import Affinities
from hadvise.policy.inputs import Block, Node
from hadvise.policy.temporary import TemporaryHistory

MAX_JOBS, MAX_SHOWN = 10_000, 100
MAX_EXPECTED_BLOCKS, MAX_EXPECTED_OF_JOB = 500_000, 100_000
MAX_KIND_CHARACTERS = 100
# For a job that YARN does not list. A client asks where its input is before it submits.
FORGET_AFTER_S = 120
# The last reads of a job are reported after it has ended.
LAST_REPORTS_S = 3
# Of a job whose input is not known, less than this may be only its settings.
MIN_SEEN_BYTES = MIB
_IDS = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}|[0-9a-f]{32,}|\d+", re.IGNORECASE)


class Application(NamedTuple):
    """As the ResourceManager has it."""

    id: str
    name: str
    state: str
    """`running`, which includes waiting; `succeeded`; or `failed`."""
    containers: int
    core_s: float
    user: str = ""
    queue: str = ""


@dataclass(slots=True, eq=False)
class Job:
    id: str
    heard_at: float
    application: Application | None = None
    kind: str | None = None
    submitter: Submitter = field(default_factory=Submitter)
    asked: set[Block] = field(default_factory=set)
    """The blocks whose locations its client has asked for."""
    unread: dict[Block, None] = field(default_factory=dict)
    """Those of them that it has yet to read, in their order."""
    input_bytes: int = 0
    cached_bytes: int = 0
    cached_on: set[Node] = field(default_factory=set)
    """These two are as they were when it asked, since that is when its splits were fixed."""
    read_bytes: int = 0
    hit_bytes: int = 0
    touched_bytes: int = 0
    """The size of the blocks that it has read any of."""
    temporary_bytes: int = 0
    peak_temporary_bytes: int = 0

    def note_read(self, read_bytes: int, block_bytes: int, *, is_hit: bool) -> None:
        self.read_bytes += read_bytes
        self.hit_bytes += read_bytes * is_hit
        self.touched_bytes += block_bytes

    @property
    def tasks(self) -> int:
        """Running now, leaving out its master."""
        return max(0, self.application.containers - 1) if self.application else 0

    @property
    def ended(self) -> bool:
        return bool(self.application and self.application.state != "running")

    @property
    def reads_seen(self) -> bool:
        """A short-circuit read of a few columns is not reported. So what was seen of a job may be
        a tiny part, and say nothing of the rest."""
        return bool(self.read_bytes) and self.touched_bytes >= (
            self.input_bytes / 2 or MIN_SEEN_BYTES
        )

    @property
    def wholly_cached(self) -> bool:
        return self.reads_seen and self.hit_bytes == self.read_bytes


def kind_of(application: Application) -> str:
    """Runs of one job differ in their dates, numbers and ids, as in Hive's `HIVE-<uuid>`."""
    return _IDS.sub("#", application.name)[:MAX_KIND_CHARACTERS]


class Jobs:
    def __init__(self, affinities: Affinities, temporary: TemporaryHistory) -> None:
        self.affinities, self.temporary = affinities, temporary
        self.by_id: dict[str, Job] = {}
        self._expecting: dict[Block, Job] = {}
        self._expected = 0
        self._over: OrderedDict[str, None] = OrderedDict()
        self.finished: deque[Job] = deque(maxlen=MAX_SHOWN)
        self.counts = Counter({"finished": 0, "wholly_cached": 0})
        self.learned_runs = 0

    def named(self, job_id: str, now: float) -> Job | None:
        job = self.by_id.get(job_id)
        if not job and job_id and job_id not in self._over and len(self.by_id) < MAX_JOBS:
            job = self.by_id[job_id] = Job(job_id, now)
        if job and not job.ended:
            job.heard_at = now
        return job

    def expect(self, job: Job, block: Block, size: int, holders: Sequence[Node]) -> None:
        full = self._expected >= MAX_EXPECTED_BLOCKS or len(job.asked) >= MAX_EXPECTED_OF_JOB
        if block in job.asked or not full:
            job.unread[block], self._expecting[block] = None, job
        if block not in job.asked and not full:
            job.asked.add(block)
            self._expected += 1
            job.input_bytes += size
            job.cached_bytes += size if holders else 0
            job.cached_on.update(holders)

    def reader_of(self, block: Block, job_id: str, now: float) -> Job | None:
        """Spark and Tez do not say whose a read is, so it counts for the last job that asked."""
        job = self.named(job_id, now) if job_id else self._expecting.get(block)
        if job and not job_id and job.ended and block not in job.unread:
            return None
        if job:
            job.unread.pop(block, None)
        return job

    def _stop_expecting(self, job: Job) -> None:
        for block in job.asked:
            if self._expecting.get(block) is job:
                del self._expecting[block]
        self._expected -= len(job.asked)
        job.asked, job.unread = set(), {}

    def temporary_changed(self, before: Mapping[str, int], after: Mapping[str, int]) -> None:
        """On one node."""
        for job_id in {*before, *after}:
            if job := self.by_id.get(job_id):
                change = after.get(job_id, 0) - before.get(job_id, 0)
                job.temporary_bytes = max(0, job.temporary_bytes + change)
                job.peak_temporary_bytes = max(job.peak_temporary_bytes, job.temporary_bytes)

    def listed(self, applications: Iterable[Application], now: float) -> None:
        for application in applications:
            known = application.state == "running" or application.id in self.by_id
            if known and (job := self.named(application.id, now)):
                job.application, job.kind = application, kind_of(application)
                job.submitter.user, job.submitter.queue = application.user, application.queue

    def coming_temporary_bytes(self) -> int:
        total = 0
        for job in self.by_id.values():
            if job.kind and not job.ended:
                size = max(job.input_bytes, job.read_bytes)
                expected = self.temporary.expected_bytes(job.kind, size)
                total += max(0, expected - job.peak_temporary_bytes)
        return total

    def retire(self, now: float, interval_s: float) -> None:
        for job in list(self.by_id.values()):
            if now - job.heard_at > (interval_s + LAST_REPORTS_S if job.ended else FORGET_AFTER_S):
                del self.by_id[job.id]
                self._stop_expecting(job)
                if job.ended:
                    self._over[job.id] = None
                    if len(self._over) > MAX_JOBS:
                        self._over.popitem(last=False)
                if job.read_bytes or job.application:
                    self._learn(job)

    def _learn(self, job: Job) -> None:
        self.finished.append(job)
        if not job.reads_seen:
            return
        self.counts.update(finished=1, wholly_cached=int(job.wholly_cached))
        if job.kind and job.application and job.application.state == "succeeded":
            size = max(job.input_bytes, job.read_bytes)
            self.temporary.record(job.kind, size, job.peak_temporary_bytes)
            cost = job.application.core_s / job.read_bytes
            self.affinities.record(job.kind, job.hit_bytes / job.read_bytes, cost)
            self.learned_runs += 1
