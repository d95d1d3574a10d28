"""What the planner is given. It reads all of this, and changes none of it."""

from collections.abc import Callable, Collection, Container, Mapping
from enum import IntEnum
from types import MappingProxyType
from typing import NamedTuple, Protocol

from hadvise.common.mechanisms import Mechanism
from hadvise.common.ranges import NO_RANGES, Ranges
from hadvise.common.units import Span
from hadvise.kernel.types import PIECE_BYTES
from hadvise.worker.actions import Verb
from hadvise.worker.file import File
from hadvise.worker.model.node import Node
from hadvise.worker.model.untracked import TOLERATED_SHARE

# What a coordinator keeps is the cluster's only copy, and tasks are sent to it. Without that, one
# read in three would find it.
KEPT_WORTH = 3


class Fetch(NamedTuple):
    file: File
    urgent: bool
    """An operator has asked for it."""
    ranges: Ranges = NO_RANGES
    """If not all of it."""


class Keep(IntEnum):
    NO = 0
    UNPROVEN = 1
    """It has been read once, so temporary data is worth more."""
    PROVEN = 2
    PINNED = 3


class Directives(NamedTuple):
    """A coordinator's."""

    keep: Callable[[File], Keep] = lambda _: Keep.NO
    dropped: Collection[str] = ()
    """The keys of blocks."""
    fetches: Collection[Fetch] = ()
    input_bytes: Callable[[File], int] = lambda file: file.size
    """Of the file in HDFS that a kept block is a part of."""
    kept_bytes: Mapping[Keep, int] = MappingProxyType({})
    """What is cached of the kept blocks."""
    weight: Callable[[str, Span], float] = lambda *_: 1
    """What an order multiplies the worth of a block's extent by. It is infinite for a pin."""


class WantedCopy(NamedTuple):
    file: File
    """A stand-in, if the block is not tracked."""
    ranges: Ranges
    is_ordered: bool
    is_disk_idle: bool


class SsdView(NamedTuple):
    wanted: Container[str] = ()
    whole_copies: Container[str] = ()
    """These two hold the keys of blocks."""
    copied: Callable[[str], Ranges] = lambda _: NO_RANGES
    """What the SSD serves of the block with this key."""
    duplicated: Collection[File] = ()
    """Cached blocks whose readers now go to a copy."""
    due: Collection[WantedCopy] = ()
    """A few of the wanted, in rotation."""
    takes_more: bool = False
    """Whether more may stay in memory to wait for its copy."""


class Choices(Protocol):
    """The operator's settings that bear on a plan."""

    @property
    def max_read_advance_bytes(self) -> int: ...

    @property
    def keeps_blocks(self) -> bool: ...

    def uses(self, mechanism: Mechanism) -> bool: ...


class Snapshot(NamedTuple):
    now: float
    node: Node
    settings: Choices
    directives: Directives = Directives()
    ssd: SsdView = SsdView()

    def uses(self, mechanism: Mechanism) -> bool:
        """`mru` evicts at the operator's wish, so that is never backed off."""
        by_choice = mechanism == "eviction" and not self.settings.keeps_blocks
        backed_off = (
            self.now < self.node.ledger.waste.totals[mechanism].resumes_at and not by_choice
        )
        return self.settings.uses(mechanism) and not backed_off

    @property
    def we_make_room(self) -> bool:
        """Otherwise blocks are left to the kernel's reclaim."""
        return self.uses("eviction") and not self.node.memory.stale_untracked_bytes

    @property
    def kernel_ranks(self) -> bool:
        """Only the kernel sees the hits of reads that are not located. While they hold much of the
        cache, it is left to weigh them against whatever is worth keeping."""
        node = self.node
        return node.extents.unlocated_bytes > node.memory.capacity_bytes * TOLERATED_SHARE

    def may(self, verb: Verb, file: File) -> bool:
        return file.visible and not file.gone and self.node.ledger.allows(verb, file, self.now)

    def is_evictable(self, file: File) -> bool:
        # Pages that turn clean one by one are not worth an action each.
        enough = file.residency.clean >= max(1, min(file.residency.cached, PIECE_BYTES))
        idle = not (file.stale or self.node.in_use(file))
        return enough and idle and self.may(Verb.EVICT, file)

    def meta_of(self, block: File) -> File | None:
        meta = self.node.files.meta_of(block)
        return meta if meta and meta.visible else None
