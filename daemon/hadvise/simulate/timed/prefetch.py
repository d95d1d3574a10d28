"""Reads that no task has asked for: a job's later waves, and inputs that come back after it."""

from collections.abc import Callable, Iterator

from hadvise.policy.cluster_cache import ClusterCache
from hadvise.policy.inputs import UNHELD, Input
from hadvise.policy.pre_replacement import has_later_waves
from hadvise.simulate.timed.machines import Machines
from hadvise.simulate.timed.maps import Held, Maps
from hadvise.simulate.timed.placement import ReplicaPlacement
from hadvise.simulate.timed.tasks import Tasks
from hadvise.simulate.trace import Event


class PrefetchingMaps(Maps):
    """When a task has its block, another of the job's is fetched there, if that disk is idle."""

    def __init__(
        self,
        machines: Machines,
        event: Event,
        held: list[Held],
        peers: list[Maps],
        task_ended: Callable[[Tasks, int], None],
    ) -> None:
        super().__init__(machines, event, held, peers, task_ended)
        self.had_later_waves = False
        self._arrives_at: dict[int, float] = {}
        self._borrowed: dict[int, int] = {}
        """Pre-fetched blocks and their nodes. Each goes when read, to make room for the next."""

    def _read(
        self, block: int, size: int, node: int, ready_s: float, local: bool
    ) -> tuple[int, float]:
        source, read_s = super()._read(block, size, node, ready_s, local)
        read_s = max(read_s, self._arrives_at.pop(block, 0))
        if has_later_waves(self.unlaunched - 1, self.machines.all_free_slots - 1):
            self.had_later_waves = True
            self.machines.at(read_s, self._fetch_one, node)
        return source, read_s

    def _fetch_one(self, node: int) -> None:
        (cache, item, _), placement = self.held[0], self.placement
        if (block := self._find_local(node, uncached=True)) < 0:
            return
        spindle, size = placement.spindle_of(block, node), placement.size_of(block)
        if not self.machines.disk_is_idle(node, spindle):
            self._next_uncached[block % self.machines.nodes] = block
            return
        if not cache.admit(item, block, size, node, force=True):
            return
        self._borrowed[block] = node
        self._arrives_at[block] = self.machines.read_disk(node, spindle, size, self.machines.now)
        # Behind what has arrived, and for this job alone: only it knows to wait for the block.
        self._cached.setdefault(node, []).insert(0, block)

    def _end(self, block: int, size: int, source: int, node: int) -> None:
        if (lender := self._borrowed.pop(block, None)) is None:
            super()._end(block, size, source, node)
            return
        cache, item, _ = self.held[0]
        if lender in item.holders.get(block, UNHELD).nodes:
            cache.discard(item, block, lender)
        self.vacate(node)


def fetch_back(machines: Machines, cache: ClusterCache, item: Input) -> None:
    """Read what is missing of a recalled input, a block at a time, and close it."""
    assert isinstance(item.key, int)
    placement = ReplicaPlacement(item.key, item.size, machines.hardware, machines.nodes)
    missing = (block for block in range(placement.blocks) if block not in item.holders)
    _fetch_next(machines, cache, item, placement, missing)


def _fetch_next(
    machines: Machines,
    cache: ClusterCache,
    item: Input,
    placement: ReplicaPlacement,
    missing: Iterator[int],
) -> None:
    if (block := next(missing, None)) is None:
        cache.close(item)
        return
    node = max(placement.replicas_of(block), key=cache.free_bytes.__getitem__)
    size = placement.size_of(block)
    read_s = machines.read_disk(node, placement.spindle_of(block, node), size, machines.now)
    machines.at(read_s, lambda: block in item.holders or cache.admit(item, block, size, node))
    machines.at(read_s, _fetch_next, machines, cache, item, placement, missing)
