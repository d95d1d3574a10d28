"""All that the models are ever told. Each is immutable."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from hadvise.common.ranges import NO_RANGES, Ranges
from hadvise.common.units import Span
from hadvise.formats.columnar import Footer
from hadvise.formats.hdfs import DataNodeReads
from hadvise.formats.index import Index
from hadvise.kernel.types import Cursor, DiskCounters, FileId, Holder, Residency
from hadvise.worker.actions import Action
from hadvise.worker.events import Event
from hadvise.worker.file import File


class Probed(NamedTuple):
    file: File
    id: FileId
    disk: str
    size: int
    mtime_ns: int
    age_s: float
    """Since it was last written, by the wall clock."""
    residency: Residency | None
    """None if the kernel hides it."""
    runs: Ranges = NO_RANGES
    cursors: Mapping[Holder, Cursor] | None = None
    """Of the known holders that still have it open. None if none was known."""
    segments: Index | None = None
    """Of a map output, if its index was read."""
    disk_offset: int | None = None
    """Of a map output's first block."""
    watch: int | None = None
    """The token of a new watch for its reads."""
    cost_s: float = 0
    on_overlay: bool = False


class ProbeFailed(NamedTuple):
    file: File
    missing: bool
    """Otherwise it is not a file that we may advise."""


class ProbeSkipped(NamedTuple):
    """Its timer has come, and a probe was not worth its cost."""

    file: File


class FooterRead(NamedTuple):
    file: File
    footer: Footer | None
    """None if the block has no readable one."""


class Requested(NamedTuple):
    """The plug-in's report of a client's request, whose read-ahead is left to us."""

    key: str
    sent: Span
    """So far. It is empty as the request begins."""
    ended: bool = False


class ReadByHdfs(NamedTuple):
    """The plug-in's report that the scanner, the balancer or re-replication is reading a block."""

    key: str


class EventsShed(NamedTuple):
    """For a while no open, read or close in these directories is seen."""

    directories: Collection[str]


class HoldersFound(NamedTuple):
    file: File
    cursors: Mapping[Holder, Cursor]
    began_at: float
    complete: bool
    """Every process was searched, so nobody else has it open."""


class Recheck(NamedTuple):
    file: File
    rank: bool = False
    """A coordinator keeps this block, so it is ranked though nobody has read it."""
    extents: Ranges = NO_RANGES
    """If it keeps only these."""


class MemorySample(NamedTuple):
    scope: str
    limit_bytes: int
    free_bytes: int
    """These three are of the limit that has the least room."""
    near_own_limit: bool = False
    cache_bytes: int | None = None
    unwritten_bytes: int | None = None
    """These two cost more, and come only now and then."""


class DiskSample(NamedTuple):
    name: str
    read_ahead_bytes: int
    counters: DiskCounters | None
    """None if it has been unplugged."""
    has_device: bool = True
    max_request_bytes: int = 0


class VolumesMapped(NamedTuple):
    disk_of_root: dict[str, str]


class SsdMemory(NamedTuple):
    cached_bytes: int = 0
    """The page cache of the SSD's copies."""
    leaving_bytes: int = 0
    """About to be freed by the SSD tier. Negative if it needs eviction to begin sooner."""


class SsdHit(NamedTuple):
    """Most of a block, or an extent, was served from its copy."""

    key: str
    size: int
    start: int | None = None
    """Of the extent."""


class CopiesUnread(NamedTuple):
    """So much has left the SSD without ever having been read from it."""

    size_bytes: int


class Configured(NamedTuple):
    policy: str
    keeps_blocks: bool
    keep_free_bytes: int
    advising: bool
    """False while paused, and in a dry run."""
    datanode: DataNodeReads = DataNodeReads()


class Started(NamedTuple):
    action: Action


class Finished(NamedTuple):
    action: Action
    done_bytes: int = 0
    """Queued for the disk, or freed. In a dry run, planned."""
    reached: int | None = None
    """Where it ended, if not at the end of its span. The rest may be planned again."""
    dry_run: bool = False


Observation = (
    Event
    | Probed
    | ProbeFailed
    | ProbeSkipped
    | FooterRead
    | Requested
    | ReadByHdfs
    | EventsShed
    | HoldersFound
    | Recheck
    | MemorySample
    | DiskSample
    | VolumesMapped
    | SsdMemory
    | SsdHit
    | CopiesUnread
    | Configured
    | Started
    | Finished
)
