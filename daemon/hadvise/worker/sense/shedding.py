"""When the events of blocks' reads cost more than they tell. Pure.

Each costs its reader and us some CPU. While a disk is hardly read they only say, again and again,
that cached blocks are hot, and a sample says that as well.
"""

import os
from collections.abc import Iterable, Iterator

from hadvise.common.units import NEVER
from hadvise.formats.names import Root
from hadvise.worker.events import Event, ReadCalls, is_read_of_block
from hadvise.worker.model.node import Node

# Of the reader's CPU and ours together.
CALL_COST_S, OPEN_COST_S = 4e-6, 30e-6
CPU_SHARE_PER_CORE, BURST_S = 0.003, 10
# For how long a disk must have been quiet. While memory is short, each read also ranks its block.
QUIET_S, QUIET_WHILE_SHORT_S = 0.3, 10


def is_quiet(node: Node, root: Root, now: float) -> bool:
    disk = node.disks.get(node.disk_of_root.get(root.path, ""))
    quiet_s = QUIET_WHILE_SHORT_S if node.memory.short else QUIET_S
    return bool(disk and now - disk.read_in_bulk_at > quiet_s)


class Shedding:
    def __init__(self, cores: int = os.cpu_count() or 1) -> None:
        self._cpu_share, self._spent_until = CPU_SHARE_PER_CORE * cores, NEVER
        self.directories: dict[str, Root] = {}
        """Those whose events are being shed."""

    def to_shed(self, node: Node, events: Iterable[Event], now: float) -> dict[str, Root]:
        cost_s, roots = 0.0, {}
        for event in filter(is_read_of_block, events):
            calls = event.data_calls + event.meta_calls if isinstance(event, ReadCalls) else 0
            cost_s += calls * CALL_COST_S or OPEN_COST_S
            roots[event.path.rpartition("/")[0]] = event.root
        spent_until = max(self._spent_until, now) + cost_s / self._cpu_share
        self._spent_until = min(spent_until, now + 2 * BURST_S)
        if self._spent_until - now < BURST_S:
            return {}
        shed = {path: r for path, r in roots.items() if is_quiet(node, r, now)}
        self.directories |= shed
        return shed

    def to_restore(self, node: Node, now: float) -> Iterator[str]:
        """A directory that the caller does not get past, as in a stall, is given again."""
        is_paid = self._spent_until - now < BURST_S / 2
        for path, root in list(self.directories.items()):
            if is_paid or not is_quiet(node, root, now):
                yield path
                del self.directories[path]
