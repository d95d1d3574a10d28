"""A workload: what is read when, and by which job."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from hadvise.simulate.hardware import Hardware

MAX_EVENTS = 5_000_000
MAX_SIZE_BYTES = 1 << 60
# How many inputs' uses a simulated policy remembers.
REMEMBERED = 1 << 20

Verb = Literal["read", "write", "delete"]


class Event(NamedTuple):
    time_s: float
    key: int
    """The input. A read of another size is of a prefix of the same one."""
    size: int
    job: int
    """Several reads may share it."""
    verb: Verb = "read"
    shuffle_bytes: int = 0
    output_bytes: int = 0
    job_name: str | None = None
    """The same for every run of one program."""
    task_bytes_per_s: float | None = None
    stream: int | None = None
    """Reads in one stream follow each other: the timed model starts each when the last ends."""


class Column(NamedTuple):
    table: str
    """The daemon's name for all files that have the same columns."""
    name: str
    block: str
    """The one that has this chunk of it."""


class Sampling(NamedTuple):
    share: float
    """Of the files: the trace has every read of these, and none of the others."""
    all_reads: Sequence[tuple[float, float]]
    """Times and bytes, which add up to an estimate of what was read of all files."""


@dataclass
class Trace:
    format: str
    events: list[Event]
    """In order of time. Only a delete has a size of zero."""
    notes: list[str] = field(default_factory=list)
    """What a reader of the results should know."""
    warnings: list[str] = field(default_factory=list)
    """Those of the notes which say that the results may be far off."""
    hardware: Hardware = field(default_factory=Hardware)
    affinities: Mapping[str, float] = field(default_factory=dict)
    cache_bytes: int | None = None
    """The size that it was made for."""
    paths: Sequence[str] = ()
    """By key, if the inputs are HDFS files."""
    extents: dict[int, Column | None] = field(default_factory=dict)
    """The keys that are of parts of blocks."""
    table_paths: Mapping[str, str] = field(default_factory=dict)
    """The directory of each block's table, if a listing gave it."""
    directory_bytes: Mapping[str, int] | None = None
    """The sizes of their directories and tables, if a listing gave them."""
    alternatives: Sequence["Trace"] = ()
    """What else the same log may mean."""
    sampling: Sampling | None = None
    addresses: int = 0
    """How many hosts the reads came from, if that is known."""

    def warn(self, text: str) -> None:
        self.notes.append(text)
        self.warnings.append(text)

    @property
    def is_users_own(self) -> bool:
        """Whether it is of the user's cluster, and so is there to size a purchase."""
        return self.format in ("audit", "recording", "clienttrace")

    @property
    def share(self) -> float:
        return self.sampling.share if self.sampling else 1

    def scaled(self, cache_bytes: int) -> int:
        """The part of a cache that the sampled files would have."""
        return round(cache_bytes * self.sampling.share) if self.sampling else cache_bytes

    def read_bytes(self, from_s: float = float("-inf")) -> float:
        if self.sampling:
            return sum(size for time_s, size in self.sampling.all_reads if time_s >= from_s)
        return sum(read.size for read in self.reads if read.time_s >= from_s)

    @property
    def reads(self) -> list[Event]:
        return [event for event in self.events if event.verb == "read"]

    def distinct_bytes(self) -> int:
        largest: dict[int, int] = {}
        for event in self.events:
            largest[event.key] = max(event.size, largest.get(event.key, 0))
        return round(sum(largest.values()) / self.share)
