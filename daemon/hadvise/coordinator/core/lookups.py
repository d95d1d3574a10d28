"""The blocks of one pool whose files the NameNode has yet to name."""

from collections import OrderedDict, deque
from itertools import islice

from hadvise.api.cluster import Change
from hadvise.coordinator.core.nodes import LiveNode
from hadvise.policy.inputs import Block

# Blocks and their changes both count.
MAX_WAITING = 100_000
# Beyond this only reads are queued: nodes hold their lists back, and jobs' requests are not named.
MAX_WAITING_FOR_BULK = 20_000

Pending = list[tuple[LiveNode, Change]]


class Lookups:
    def __init__(self, *, available: bool) -> None:
        self.available = available
        """Whether a NameNode names this pool's blocks at present."""
        self.waiting: OrderedDict[Block, Pending] = OrderedDict()
        """With each block, the changes that are applied once its file is known."""
        self.to_retry: deque[Block] = deque(maxlen=MAX_WAITING)
        """Blocks that were cached by themselves while no NameNode answered."""
        self._count = 0

    @property
    def has_room_for_bulk(self) -> bool:
        return self._count < MAX_WAITING_FOR_BULK

    def ask(self, block: Block, pending: tuple[LiveNode, Change] | None = None) -> bool:
        """False if there is no room."""
        if self._count >= MAX_WAITING:
            return False
        if block not in self.waiting:
            self.waiting[block] = []
            self._count += 1
        if pending:
            self.waiting[block].append(pending)
            self._count += 1
            # A block that was just read will soon be evicted unless it is ordered kept.
            if pending[1].verb == "read" or pending[1].pinned_s:
                self.waiting.move_to_end(block, last=False)
        return True

    def first(self, count: int) -> list[Block]:
        return list(islice(self.waiting, count))

    def take(self, block: Block) -> Pending:
        if (pending := self.waiting.pop(block, None)) is None:
            return []
        self._count -= 1 + len(pending)
        return pending
