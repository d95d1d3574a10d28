"""What the planner is given, and what it returns."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum, IntEnum
from typing import NamedTuple

from hadvise.pagecache.state import NEVER, TrackedFile
from hadvise.pagecache.streams import ReadLengths
from hadvise.units import Span
from hadvise.watch.names import Kind

# Eviction keeps free memory hovering just above the reserve. This far above it is still tight.
TIGHT_SHARE = 0.1


class Verb(Enum):
    READ = "read"
    FLUSH = "flush"
    EVICT = "evict"


class Reason(Enum):
    """The names are metric labels, and so are public. The wording is not."""

    BLOCK_STREAMED = "its block is being streamed"
    SEQUENTIAL_READER = "a sequential reader is on its way"
    WHOLE_BLOCKS = "readers of this disk have been reading whole blocks"
    SAMPLED = "it has been sampled, and the disk is idle"
    INDEX_NEEDED = "it says where a map output's segments are"
    UNFETCHED = "reducers have yet to fetch it"
    DISK_IDLE = "the disk is idle"
    SHUFFLE_TOO_LARGE = "the disk is idle, and the reducers' data will not fit beside it"
    MEMORY_SHORT = "memory is short"
    NOTHING_CHEAPER = "memory is short, and nothing cheaper is left"
    OVERDUE = "memory is short, and it has waited while blocks were read again"
    READ = "it has been read"
    FLUSHED = "it has been flushed"
    SERVED = "it has been served"
    READER_PASSED = "its reader has passed"
    BLOCK_EVICTED = "its block is evicted"
    ON_SSD = "it has been copied to the SSD"
    ORDERED = "the coordinator has asked for it"
    DROPPED = "memory is short, and the coordinator has no use for it"


class Action(NamedTuple):
    verb: Verb
    file: TrackedFile
    span: Span
    reason: Reason
    while_open: bool = False
    """An eviction behind the one reader or writer that still has the file open."""
    guess: bool = False
    """A read for a reader that has yet to come."""

    @property
    def incoming_bytes(self) -> int:
        """The memory that it will take."""
        return min(self.span.length, self.file.missing_bytes) if self.verb is Verb.READ else 0


@dataclass(slots=True)
class DiskState:
    name: str
    read_ahead_bytes: int
    turn_bytes: int
    reading: bool = True
    queue_empty: bool = False
    hung: bool = False
    """It has requests, and has finished none for a long time."""
    others_at: float = NEVER
    """When it was last seen at any work but our flushes."""
    flushed_at: float = NEVER
    recall_due_at: float = NEVER
    fetched_at: float = NEVER
    queued_bytes: dict[Verb, int] = field(default_factory=lambda: dict.fromkeys(Verb, 0))
    """Planned, and not yet handed to the kernel."""
    lengths: ReadLengths = field(default_factory=ReadLengths)

    @property
    def idle(self) -> bool:
        return self.queue_empty and not self.reading and not self.queued_bytes[Verb.READ]


@dataclass(slots=True)
class MemoryState:
    capacity_bytes: int = 0
    """Cache and free memory together."""
    free_bytes: int = 0
    reserve_bytes: int = 0
    """With less than this free, memory is short."""
    stale_foreign_bytes: int = 0
    """Other people's cache, which the kernel should reclaim before we give up any of ours."""
    overdue_before: float = NEVER
    """Temporary data that has waited since before this has cost blocks more than it can save."""
    near_own_limit: bool = False
    """Starting a write could stop the file system. See `kernel.own_limit`."""

    promised_bytes: int = 0
    """Still free, but about to be taken by the reads that we have planned."""
    leaving_bytes: int = 0
    """Not yet free, but about to be freed by the SSD tier. Negative if that needs a head start."""

    @property
    def spare_bytes(self) -> int:
        return self.free_bytes - self.reserve_bytes - self.promised_bytes + self.leaving_bytes

    def is_overdue(self, temporary: TrackedFile) -> bool:
        return temporary.touched_at < self.overdue_before and not temporary.opens

    @property
    def tight(self) -> bool:
        return self.spare_bytes < self.capacity_bytes * TIGHT_SHARE


class Fetch(NamedTuple):
    file: TrackedFile
    urgent: bool
    """An operator has asked for it."""


class Keep(IntEnum):
    NO = 0
    UNPROVEN = 1
    """It has been read once, so temporary data is worth more."""
    PROVEN = 2
    PINNED = 3


class Guidance(NamedTuple):
    """A coordinator's. `dropped` has the keys of blocks."""

    keep: Callable[[TrackedFile], Keep] = lambda _: Keep.NO
    dropped: Collection[str] = ()
    fetches: Collection[Fetch] = ()
    input_bytes: Callable[[TrackedFile], int] = lambda file: file.size
    """Of the file in HDFS that a kept block is a part of."""


NO_GUIDANCE = Guidance()


@dataclass(slots=True)
class Snapshot:
    now: float
    memory: MemoryState
    disks: Mapping[str, DiskState]
    files: Collection[TrackedFile]
    open: Collection[TrackedFile]
    dirty: Collection[TrackedFile]
    temporary: Collection[TrackedFile]
    by_key: Mapping[tuple[Kind, str], TrackedFile]
    block_victims: Callable[[], Iterator[str]]
    """The keys of the cached blocks, the least valuable first."""
    max_window_bytes: int
    guidance: Guidance = NO_GUIDANCE

    def meta_of(self, block: TrackedFile) -> TrackedFile | None:
        meta = self.by_key.get((Kind.META, block.role.key))
        return meta if meta and meta.visible else None


def whole(verb: Verb, file: TrackedFile, reason: Reason) -> Action:
    return Action(verb, file, Span(0, file.size), reason)
