"""What a timed run adds up, and its figures."""

from dataclasses import dataclass
from math import ceil, inf
from statistics import fmean

from hadvise.simulate.outcome import SizeBin, TaskLocality, TimedResult

# PACMan's, by the number of map tasks.
BINS = (("1-10", 10), ("11-50", 50), ("51-150", 150), ("151-500", 500), ("501+", inf))


@dataclass(slots=True)
class Account:
    """Of one read, or of all the reads of a job."""

    began_s: float
    ended_s: float = 0
    tasks: int = 0
    read_bytes: int = 0
    hit_bytes: int = 0
    cache_local_tasks: int = 0
    remote_tasks: int = 0
    slot_s: float = 0
    work_s: float = 0
    """The part of `slot_s` that was not spent waiting for data."""

    def add(self, other: "Account") -> None:
        self.began_s = min(self.began_s, other.began_s)
        self.ended_s = max(self.ended_s, other.ended_s)
        self.tasks += other.tasks
        self.read_bytes += other.read_bytes
        self.hit_bytes += other.hit_bytes
        self.cache_local_tasks += other.cache_local_tasks
        self.remote_tasks += other.remote_tasks
        self.slot_s += other.slot_s
        self.work_s += other.work_s


def _times(jobs: list[Account]) -> tuple[float, float, float]:
    """The mean, p95 and p99."""
    times = sorted(job.ended_s - job.began_s for job in jobs)
    return fmean(times), times[ceil(len(times) * 0.95) - 1], times[ceil(len(times) * 0.99) - 1]


def figures(jobs: list[Account], ssd_written_bytes: int) -> TimedResult:
    total, by_size, fewer = Account(inf), [], 0.0
    for job in jobs:
        total.add(job)
    for label, most in BINS:
        if members := [job for job in jobs if fewer < job.tasks <= most]:
            by_size.append(SizeBin(label, len(members), *_times(members)))
        fewer = most
    local_tasks = total.tasks - total.cache_local_tasks - total.remote_tasks
    mean_s, p95_s, p99_s = _times(jobs)
    return TimedResult(
        byte_hit_ratio=total.hit_bytes / total.read_bytes,
        jobs_wholly_cached_ratio=fmean(job.hit_bytes == job.read_bytes for job in jobs),
        mean_completion_s=mean_s,
        p95_completion_s=p95_s,
        p99_completion_s=p99_s,
        by_job_size=by_size,
        elapsed_s=total.ended_s - total.began_s,
        slot_s=total.slot_s,
        cluster_efficiency=min(total.work_s / total.slot_s, 1) if total.slot_s else 1,
        locality=TaskLocality(
            cache=total.cache_local_tasks / total.tasks,
            node=local_tasks / total.tasks,
            remote=total.remote_tasks / total.tasks,
        ),
        ssd_written_bytes=ssd_written_bytes,
    )
