"""What is known of one file."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from hadvise.kernel.cache import Residency
from hadvise.kernel.files import FileId
from hadvise.kernel.holders import Holder
from hadvise.pagecache.segments import Segments
from hadvise.pagecache.streams import ReadLengths, Stream
from hadvise.watch.names import Role, Root

NEVER = float("-inf")
# A reader that has not moved for this long is not waiting for the disk.
PAUSED_AFTER_S = 1


@dataclass(slots=True, eq=False)
class TrackedFile:
    """Times are on the monotonic clock."""

    root: Root
    path: str
    role: Role
    gone: bool = False

    # From the last look at it.
    id: FileId | None = None
    disk: str = ""
    size: int = 0
    residency: Residency = field(default_factory=Residency)
    visible: bool = False
    """False before the first look, and if the kernel hides its residency. It gets no advice."""
    measured_at: float = NEVER
    look_cost_s: float = 0
    missing_since: float | None = None
    written_at: float = NEVER
    mtime_ns: int | None = None

    # Who has it open.
    opens: int = 0
    """By inotify's count, which merges events. A search of /proc corrects it."""
    opened_at: float = NEVER
    searched_at: float = NEVER
    rechecked_at: float = NEVER
    holders: tuple[Holder, ...] = ()
    last_holders: tuple[Holder, ...] = ()
    """Those that the last search found, even if the count has fallen to zero since."""
    writing: bool = False
    parked: bool = False
    """A block that is held open and not read: by a stalled client, or a short-circuit cache."""
    look_at: float = NEVER
    """When an open file is next looked at."""
    passed_over: bool = False
    """Its reader is expected to be gone by then."""

    # How it is read.
    read_watch: int | None = None
    unread_since: float = NEVER
    """When a block's watch was set. Its first read takes it off."""
    accessed: bool = False
    cached_when_opened: int = 0
    reads: int = 0
    read_times: tuple[float, ...] = (NEVER, NEVER, NEVER)
    """The last three, the newest first."""
    use_unrecorded: bool = False
    read_unrecorded: bool = False
    hit_bytes: int = 0
    """The least that was seen cached since its reader came, leaving out our read advance."""
    managed: bool = False
    """A block that the policy ranks. One that is read in small pieces is left to the kernel."""
    stream: Stream | None = None
    asked_from: int = 0
    habit: ReadLengths | None = None
    """Where its reader began, and how that application reads, if the plug-in has said."""
    sampled_to: int = 0
    """How far a block is cached whose reader took its head, and has stood still since.
    Its whole size once there is nothing left to do for it."""
    segments: Segments | None = None
    index_tried: bool = False

    # What we did to it.
    queued: int = 0
    """Actions that a disk's worker has yet to finish."""
    recalled: bool = False
    """A meta file or an index that has been asked for whole."""
    fetched_to: int = 0
    """Of a block that is being brought in by a coordinator's order."""
    flushed_to: int = 0
    flushed_at: float = NEVER
    dropped_to: int = 0
    leave_until: float = NEVER

    @property
    def in_use(self) -> bool:
        return (self.opens > 0 and not self.parked) or not self.role.finished

    @property
    def growing(self) -> bool:
        return self.opens > 0 and (self.writing or not self.role.finished)

    @property
    def wholly_cached(self) -> bool:
        return self.visible and self.residency.covers(self.size)

    @property
    def missing_bytes(self) -> int:
        return self.size - self.residency.cached

    @property
    def read_at(self) -> float:
        return self.read_times[0]

    @property
    def hot_since(self) -> float:
        """It has been read three times since. Twice proves nothing: a split runs into the next."""
        return self.read_times[-1]

    @property
    def touched_at(self) -> float:
        return max(self.read_at, self.written_at)


def dirty_bytes(files: Iterable[TrackedFile]) -> int:
    return sum(file.residency.dirty for file in files)
