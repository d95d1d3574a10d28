"""The new files of a table of very many partitions, as a job first reads them or nodes list them.

By its path each partition would be an input, and a policy takes several KiB for each input. So
beyond the first few, they are gathered in batches, until a job shows which belong together.
"""

from collections import OrderedDict
from dataclasses import dataclass, field

from hadvise.coordinator.core.catalog import HdfsFile
from hadvise.coordinator.core.jobs import Job
from hadvise.policy.grouping import Group, Grouping

MAX_SWEEPS, MAX_SINGLE_INPUTS = 50_000, 128
IDLE_S = 30
# Of what the job has read so far. A policy is told a batch's size before its files are known, so
# it overrates the whole read by this share at most.
BATCH_SHARE = 1 / 8


@dataclass(slots=True)
class _Sweep:
    read_at: float = 0
    single_inputs: int = 0
    size_bytes: int = 0
    batch: Group[HdfsFile] = field(default_factory=Group)
    batch_bytes: int = 0
    """The size at which the batch is full."""


class Sweeps:
    def __init__(self, grouping: Grouping[HdfsFile]) -> None:
        self._grouping = grouping
        self._open: OrderedDict[tuple[Job | None, str], _Sweep] = OrderedDict()
        """By table, and by job or None for the nodes' lists. The longest idle first."""

    def add_read(self, file: HdfsFile, job: Job | None, now: float) -> tuple[Group[HdfsFile], int]:
        """Group a file that has no group. Also returns the size expected of a batch, or 0."""
        if not job:  # Only a job's read set would correct a batch later.
            return self._grouping.add(file, file.path, file.cost_bytes), 0
        return self._add(file, job, now)

    def add_listed(self, file: HdfsFile, now: float) -> None:
        """A node caches a file that has no group. It leaves its batch when it is read."""
        group, batch_bytes = self._add(file, None, now)
        group.is_provisional = bool(batch_bytes)

    def _add(self, file: HdfsFile, job: Job | None, now: float) -> tuple[Group[HdfsFile], int]:
        if not file.table:
            return self._grouping.add(file, file.path, file.cost_bytes), 0
        sweep = self._sweep((job, file.table), now)
        sweep.size_bytes += file.cost_bytes
        if sweep.single_inputs < MAX_SINGLE_INPUTS:
            group = self._grouping.add(file, file.path, file.cost_bytes)
            sweep.single_inputs += len(group.files) == 1
            return group, 0
        is_corrected = sweep.batch.jobs or not (job or sweep.batch.is_provisional)
        if sweep.batch.size >= sweep.batch_bytes or is_corrected:
            sweep.batch, sweep.batch_bytes = Group(), int(sweep.size_bytes * BATCH_SHARE)
        self._grouping.join(file, file.cost_bytes, sweep.batch)
        return sweep.batch, sweep.batch_bytes

    def _sweep(self, key: tuple[Job | None, str], now: float) -> _Sweep:
        while self._open and (
            len(self._open) >= MAX_SWEEPS or now - next(iter(self._open.values())).read_at > IDLE_S
        ):
            self._open.popitem(last=False)
        sweep = self._open.setdefault(key, _Sweep())
        self._open.move_to_end(key)
        sweep.read_at = now
        return sweep
