"""The map tasks of one read: one for each block. A task starts, reads its block, then works."""

from collections.abc import Callable, Iterator

from hadvise.policy.cluster_cache import ClusterCache
from hadvise.policy.inputs import UNHELD, Input
from hadvise.simulate.timed.machines import Machines
from hadvise.simulate.timed.placement import ReplicaPlacement
from hadvise.simulate.timed.tally import Account
from hadvise.simulate.timed.tasks import Tasks
from hadvise.simulate.trace import Event

Held = tuple[ClusterCache, Input, bool]
"""A cache, the input as it knows it, and whether it is on SSD. RAM comes first."""


class Maps(Tasks):
    def __init__(
        self,
        machines: Machines,
        event: Event,
        held: list[Held],
        peers: list["Maps"],
        task_ended: Callable[[Tasks, int], None],
    ) -> None:
        """`peers` are all that are reading this input, and this one joins them."""
        hardware = machines.hardware
        self.placement = placement = ReplicaPlacement(
            event.key, event.size, hardware, machines.nodes
        )
        account = Account(machines.now, tasks=placement.blocks, read_bytes=event.size)
        super().__init__(machines, event, account, placement.blocks, task_ended)
        self.held, self._peers = held, peers
        peers.append(self)
        self._launched = bytearray(placement.blocks)
        self._sees_cache = hardware.scheduler != "delay"
        self._cached: dict[int, list[int]] = {}
        """By node: blocks that were cached there, and may still be."""
        for _, item, _ in held if self._sees_cache else ():
            for node, blocks in item.nodes.items():
                self._cached.setdefault(node, []).extend(blocks)
        # For the blocks that are equal modulo the nodes: the first that may be unlaunched, and the
        # first that may also be uncached.
        self._next = list(range(min(placement.blocks, machines.nodes)))
        self._next_uncached = self._next.copy()
        self._first_unlaunched = 0

    def cached_share(self) -> float:
        cached_bytes = 0
        for _, item, _ in self.held:
            if item.cached_bytes > cached_bytes:
                cached_bytes = item.cached_bytes
        return cached_bytes / self.event.size if cached_bytes < self.event.size else 1

    def wanted_nodes(self) -> Iterator[int]:
        yield from [node for node, blocks in self._cached.items() if blocks]
        block = self._launched.find(0, self._first_unlaunched)
        while block >= 0:
            replicas = self.placement.replicas_of(block)
            turn = hash((block, self.event.job)) % len(replicas)
            for node in replicas[turn:] + replicas[:turn]:
                if not self._launched[block]:
                    yield node
            block = self._launched.find(0, block + 1)

    def launch_cache_local(self, node: int) -> bool:
        blocks = self._cached.get(node)
        while blocks:
            block = blocks.pop()
            if block < self.placement.blocks and not self._launched[block]:
                for _, item, _ in self.held:
                    if node in item.holders.get(block, UNHELD).nodes:
                        self._launch(block, node, local=True)
                        return True
        return False

    def launch_node_local(self, node: int) -> bool:
        # What is cached on another node is left for that node, while there is a choice.
        block = self._find_local(node, uncached=True) if self._sees_cache else -1
        if block < 0 and (block := self._find_local(node, uncached=False)) < 0:
            return False
        self._launch(block, node, local=True)
        return True

    def launch_anywhere(self, node: int) -> bool:
        block = self._first_unlaunched = self._launched.find(0, self._first_unlaunched)
        self._launch(block, node, local=self.placement.is_on(block, node))
        return True

    def _find_local(self, node: int, *, uncached: bool) -> int:
        """An unlaunched block with a replica on the node, or -1. Each is found once at most."""
        cursors = self._next_uncached if uncached else self._next
        nodes, blocks, launched = self.machines.nodes, self.placement.blocks, self._launched
        for offset in self.placement.offsets:
            if (residue := (node - offset) % nodes) < blocks:
                while (block := cursors[residue]) < blocks:
                    cursors[residue] += nodes
                    if launched[block]:
                        continue
                    for _, item, _ in self.held if uncached else ():
                        if block in item.holders:
                            break
                    else:
                        return block
        return -1

    def _launch(self, block: int, node: int, *, local: bool) -> None:
        machines, account, size = self.machines, self.account, self.placement.size_of(block)
        self._launched[block] = True
        ready_s = machines.now + machines.hardware.task_start_s
        source, read_s = self._read(block, size, node, ready_s, local)
        if not local:
            account.remote_tasks += 1
            read_s = max(read_s, ready_s + size / machines.hardware.network_bytes_per_s)
        work_s = size / self.bytes_per_s
        self.occupy(node, read_s + work_s, read_s - ready_s)
        machines.at(read_s + work_s, self._end, block, size, source, node)

    def _read(
        self, block: int, size: int, node: int, ready_s: float, local: bool
    ) -> tuple[int, float]:
        """The node that serves it, and when it has. A local replica wins over a remote cache."""
        machines, placement = self.machines, self.placement
        for _, item, on_ssd in self.held:
            held_bytes, holders = item.holders.get(block, UNHELD)
            for holder in holders:
                if (holder == node or not local) and held_bytes >= size:
                    self.account.hit_bytes += size
                    self.account.cache_local_tasks += local
                    return holder, machines.use_ssd(holder, size, ready_s) if on_ssd else ready_s
        if not local:
            replicas = placement.replicas_of(block)
            node = replicas[node % len(replicas)]
        return node, machines.read_disk(node, placement.spindle_of(block, node), size, ready_s)

    def _end(self, block: int, size: int, source: int, node: int) -> None:
        """The node that served the block may keep it, unless some node has it already."""
        for cache, item, on_ssd in self.held:
            if item.holders.get(block, UNHELD).size >= size:
                continue
            if cache.admit(item, block, size, source):
                self._announce(block, source)
                if on_ssd:
                    self.machines.ssd_written_bytes += size
                    self.machines.use_ssd(source, size, self.machines.now)
        self.vacate(node)

    def _announce(self, block: int, node: int) -> None:
        for peer in self._peers:
            if peer._sees_cache and block < peer.placement.blocks and not peer._launched[block]:
                peer._cached.setdefault(node, []).append(block)
