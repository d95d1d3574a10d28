"""Reads of blocks, gathered into what a policy counts: one use of one input by one job."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice

from hadvise.coordinator.core.catalog import HdfsFile
from hadvise.coordinator.core.jobs import Job, Jobs
from hadvise.coordinator.core.placement import Placement
from hadvise.coordinator.core.tier import CacheTier
from hadvise.policy.grouping import Group
from hadvise.policy.inputs import Block, Input

MAX_SCANS, SCANS_PER_STEP = 50_000, 2000
IDLE_S = 30
# A task reads a little of the next block, and that may come after the input's last whole read.
OVERRUN_S = 2
# With no job to tell scans apart, a block's second read after this long begins another.
ANONYMOUS_S = 60


@dataclass(slots=True, eq=False)
class Scan:
    group: Group[HdfsFile]
    job: Job | None
    items: dict[CacheTier, Input]
    began_at: float
    read_at: float
    """Of the last block that was new to this scan."""
    expected_bytes: int
    """Of a batch that is still being filled, or else 0."""
    is_discovering: bool = False
    """The group is a guess that has grown during this scan, so more files may follow."""
    blocks: set[Block] = field(default_factory=set)
    read_bytes: int = 0
    task_counts: int = 0
    counted: int = 0

    @property
    def size_bytes(self) -> int:
        return max(self.group.size, self.expected_bytes)

    @property
    def is_complete(self) -> bool:
        return self.read_bytes >= self.size_bytes and not self.is_discovering

    def is_over(self, now: float) -> bool:
        return now - self.read_at > (OVERRUN_S if self.is_complete else IDLE_S)

    def is_ended_by_reread(self, now: float) -> bool:
        has_paused = now - self.read_at > OVERRUN_S and self.read_bytes * 2 >= self.group.size
        is_old = not self.job and now - self.began_at > ANONYMOUS_S
        return has_paused or is_old or self.is_over(now)

    @property
    def wave_bytes(self) -> float | None:
        """PACMan's wave width: how much the job's running tasks read at once, on average."""
        if not (self.counted and self.blocks):
            return None
        tasks, block_bytes = self.task_counts / self.counted, self.read_bytes / len(self.blocks)
        return min(tasks * block_bytes, self.group.size) or None


class Scans:
    def __init__(
        self, placement: Placement, jobs: Jobs, on_end: Callable[[Scan, float], None]
    ) -> None:
        self._placement, self._jobs, self._on_end = placement, jobs, on_end
        self._open: OrderedDict[tuple[Job | None, Group[HdfsFile]], Scan] = OrderedDict()
        self._of_group: dict[Group[HdfsFile], set[Scan]] = {}

    def read(self, file: HdfsFile, position: int, job: Job | None, now: float) -> tuple[Scan, bool]:
        """Also says whether the block is new to the scan."""
        block, scan = file.blocks[position], self.of(file, job, now)
        if block in scan.blocks:
            if not scan.is_ended_by_reread(now):
                return scan, False
            self._end(scan, has_finished=True)
            scan = self.of(file, job, now)
        scan.blocks.add(block)
        scan.read_bytes += file.cost(position)
        scan.read_at = now
        return scan, True

    def of(self, file: HdfsFile, job: Job | None, now: float) -> Scan:
        known = self._placement.grouping.group_of.get(file)
        if known and not known.is_provisional:
            group, expected_bytes = known, 0
        else:
            group, expected_bytes = self._placement.group_at_first_read(file, job, now)
        scan = self._open.get((job, group)) or self._begin(group, job, expected_bytes, now)
        scan.is_discovering |= group is not known and group.directory is not None
        for tier, item in scan.items.items():
            tier.cache.resize(item, scan.size_bytes)
        return scan

    def _begin(
        self, group: Group[HdfsFile], job: Job | None, expected_bytes: int, now: float
    ) -> Scan:
        if len(self._open) >= MAX_SCANS:
            self._end(next(iter(self._open.values())))
        ram, ssd = self._placement.ram, self._placement.ssd
        affinity = self._jobs.affinities.of(job.kind if job else None)
        items = {
            tier: tier.cache.open(group, max(group.size, expected_bytes), now, affinity)
            for tier in ((ram, ssd) if ssd.cache.state.capacity_bytes else (ram,))
        }
        scan = self._open[job, group] = Scan(group, job, items, now, now, expected_bytes)
        self._of_group.setdefault(group, set()).add(scan)
        return scan

    def end_all(self, group: Group[HdfsFile]) -> None:
        for scan in list(self._of_group.get(group, ())):
            self._end(scan)

    def stepping(self, now: float) -> Iterator[None]:
        for key in list(islice(self._open, SCANS_PER_STEP)):
            yield
            if not (scan := self._open.get(key)):
                continue
            self._open.move_to_end(key)
            if scan.is_over(now) or (scan.job and scan.job.id not in self._jobs.by_id):
                self._end(scan, has_finished=True)
                self._on_end(scan, now)
            elif scan.job and scan.job.tasks and not scan.is_complete:
                scan.task_counts += scan.job.tasks
                scan.counted += 1

    def _end(self, scan: Scan, *, has_finished: bool = False) -> None:
        group = scan.group
        del self._open[scan.job, group]
        self._of_group[group].remove(scan)
        if is_last := not self._of_group[group]:
            del self._of_group[group]
            if has_finished and group.directory is not None:
                self._drop_absent_files(scan)
        for tier, item in scan.items.items():
            tier.cache.resize(item, max(group.size, 1))
            tier.cache.close(item, scan.wave_bytes)
        if is_last:
            self._placement.remove_extra_copies(group)

    def _drop_absent_files(self, scan: Scan) -> None:
        """Nothing tells us of a deleted file, and it would keep its input from ever being whole."""
        for file in list(scan.group.files) if scan.blocks else ():
            if scan.blocks.isdisjoint(file.blocks) and not self._placement.is_planned(file):
                self._placement.grouping.remove(file)
