"""Which of a job's directories raise more events than we can afford, and when to retry. Pure."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from hadvise.common.units import NEVER
from hadvise.formats.names import Place
from hadvise.worker.limits import MAX_DIRECTORY_ENTRIES


class Budget(NamedTuple):
    """Of one job's events."""

    per_s: int
    burst: int


# A large shuffle raises 20,000 a second, and our own probes nearly as many. The burst is inotify's
# default queue less a little, so a job that fills the queue is cut off however slowly we read it.
OPENS = Budget(50_000, 16_000)
# A new file raises two, and tasks that start together make thousands of files at once.
CHANGES = Budget(20_000, MAX_DIRECTORY_ENTRIES)
# Each retry may overflow the queue, so the wait doubles for as long as the flood goes on.
FIRST_WAIT_S, LONGEST_WAIT_S = 2, 64


@dataclass(slots=True)
class _Job:
    spent_until: float = NEVER
    cut_off: set[Place] = field(default_factory=set)
    wait_s: float = 0
    retry_at: float = NEVER


class Floods:
    """It holds the jobs with recent events, and no more directories than were watched."""

    def __init__(self, budget: Budget) -> None:
        self._per_s, self._burst_s = budget.per_s, budget.burst / budget.per_s
        self._jobs: dict[str, _Job] = {}
        self._counted_at = 0.0

    def __len__(self) -> int:
        return sum(len(job.cut_off) for job in self._jobs.values())

    def to_cut_off(
        self, events: Mapping[Place, int], now: float, *, overflowed: bool
    ) -> Iterator[Place]:
        """A job's busiest directories, until the events of the others fit its budget."""
        # Time in which events were lost earns nothing. Otherwise a flood that we read more
        # slowly than the budget allows would never exceed it.
        unearned_s = now - self._counted_at if overflowed else 0
        self._counted_at = now
        by_job: defaultdict[str, list[Place]] = defaultdict(list)
        for place in events:
            by_job[place.job].append(place)
        for name, places in by_job.items():
            job = self._jobs.setdefault(name, _Job())
            # The queue may still hold events from before a directory was cut off.
            heard = sorted((p for p in places if p not in job.cut_off), key=events.__getitem__)
            job.spent_until = max(job.spent_until + unearned_s, now)
            job.spent_until += sum(map(events.__getitem__, heard)) / self._per_s
            while heard and job.spent_until > now + self._burst_s:
                if not job.cut_off:
                    job.wait_s = min(2 * job.wait_s or FIRST_WAIT_S, LONGEST_WAIT_S)
                    job.retry_at = now + job.wait_s
                job.cut_off.add(busiest := heard.pop())
                job.spent_until -= events[busiest] / self._per_s
                yield busiest

    def to_retry(self, now: float) -> Iterator[Place]:
        """A directory that the caller does not get past, as in a stall, is given again."""
        for name, job in list(self._jobs.items()):
            if job.cut_off and now >= job.retry_at:
                # With no burst, so that a flood is cut off again before it has filled the queue.
                job.spent_until = now + self._burst_s
                for place in list(job.cut_off):
                    yield place
                    job.cut_off.remove(place)
            elif now > job.spent_until + job.wait_s and not job.cut_off:
                del self._jobs[name]
