"""What the planner asks for, and why."""

from enum import Enum
from typing import NamedTuple

from hadvise.common.mechanisms import Mechanism
from hadvise.common.ranges import NO_RANGES, Ranges
from hadvise.common.units import Span
from hadvise.worker.file import File


class Verb(Enum):
    READ = "read"
    FLUSH = "flush"
    EVICT = "evict"
    COPY = "copy"
    """To the SSD."""


class Reason(Enum):
    """The names are metric labels, and so are public. The wording is not."""

    SEQUENTIAL_READER = "a sequential reader is on its way"
    BLOCK_STREAMED = "its block is being read from the disk"
    CHUNK_BEGUN = "a reader has begun this column chunk"
    SAME_COLUMNS = "other blocks of its table have just had this column read"
    INDEX_NEEDED = "it says where a map output's segments are"
    UNFETCHED = "reducers have yet to fetch it"
    WINDOW_AHEAD = "reducers are about to fetch it"
    FETCH_BEGUN = "a reducer has begun to fetch it"
    ORDERED = "the coordinator has asked for it"
    DISK_IDLE = "the disk is idle"
    SHUFFLE_TOO_LARGE = "the disk is idle, and the reducers' data will not fit beside it"
    MEMORY_SHORT = "memory is short"
    NOTHING_CHEAPER = "memory is short, and nothing cheaper is left"
    OVERDUE = "memory is short, and it has waited while blocks were read again"
    READ = "it has been read"
    FLUSHED = "it has been flushed"
    SERVED = "it has been served"
    WINDOW_PASSED = "the reducers have passed it"
    FAR_AHEAD = "memory is short, and the reducers will come to it last"
    SENTINEL = "its next fetch will then show where the reducers are"
    FRAGMENTED = "it is cached in scraps, and one read of it all is faster"
    READER_PASSED = "its reader has passed"
    OVERSHOOT = "memory is short, and nobody has read this part"
    BLOCK_EVICTED = "its block is evicted"
    ON_SSD = "it has been copied to the SSD"
    DROPPED = "memory is short, and the coordinator has no use for it"


_MECHANISM_OF: dict[Verb, Mechanism] = {
    Verb.FLUSH: "early_write",
    Verb.EVICT: "eviction",
    Verb.COPY: "ssd_copy",
}


class Action(NamedTuple):
    verb: Verb
    file: File
    span: Span
    reason: Reason
    copy_first: bool = False
    """An eviction that should wait for a copy on the SSD, if the SSD tier will make one."""
    parts: Ranges = NO_RANGES
    """If only these of `span` matter. An eviction drops just them, and a read takes all."""

    @property
    def ranges(self) -> Ranges:
        return self.parts or Ranges.of([self.span])

    @property
    def incoming_bytes(self) -> int:
        """The memory that it will take."""
        return min(self.span.length, self.file.missing_bytes) if self.verb is Verb.READ else 0

    @property
    def mechanism(self) -> Mechanism:
        if self.verb is not Verb.READ:
            return _MECHANISM_OF[self.verb]
        if self.file.role.shuffle:
            return "shuffle_recall"
        return "cluster_fetch" if self.reason is Reason.ORDERED else "read_advance"


def whole(verb: Verb, file: File, reason: Reason) -> Action:
    return Action(verb, file, Span(0, file.size), reason)
