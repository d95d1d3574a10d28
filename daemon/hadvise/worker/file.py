"""What is known of one file. Every part reads it, and only `model.files` writes it."""

from dataclasses import dataclass

from hadvise.common.ranges import NO_RANGES, Ranges
from hadvise.common.units import NEVER
from hadvise.formats.names import Role, Root
from hadvise.kernel.types import FileId, Holder, Residency

_UNCACHED = Residency()

# A writer that has yet to close a file, or a doubtful count of opens, is believed for this long
# after the last sign of life. Readers and writers pause for a second or two behind a busy disk.
QUIET_S = 4
# After this long without an event or a write, a file is idle whatever its events have said.
IDLE_FILE_S = 300


@dataclass(slots=True, eq=False)
class File:
    """Times are on the monotonic clock."""

    root: Root
    path: str
    role: Role
    gone: bool = False
    """It is no longer tracked."""

    # From events.
    event_at: float = NEVER
    opens: int = 0
    """By inotify's count, which may be wrong either way, since it merges equal events.
    Always 0 for a finished map output and for an index."""
    opens_doubted_at: float = NEVER
    """When a close, a listing or lost events last left `opens` in doubt. An open ends the doubt."""
    writing: bool = False
    created: bool = False
    """Its creation was seen, and its writer's close has yet to be."""
    writer_closed_at: float = NEVER
    stale: bool = False
    """Its cache has changed since the last probe."""

    # From the last probe.
    probed_at: float = NEVER
    probe_cost_s: float = 0
    missing_since: float | None = None
    id: FileId | None = None
    disk: str = ""
    size: int = 0
    mtime_ns: int | None = None
    written_at: float = NEVER
    visible: bool = False
    """False before the first probe, and if the kernel hides its residency. It gets no advice."""
    on_overlay: bool = False
    """Its dirty pages can be neither seen nor flushed."""
    residency: Residency = _UNCACHED
    runs: Ranges = NO_RANGES
    """What is cached. Only of the classes whose readers are followed."""

    # From /proc, for the few files whose holders matter.
    searched_at: float = NEVER
    holders: tuple[Holder, ...] = ()
    positions: tuple[int, ...] = ()
    """Of the holders that read."""

    # From our flushes.
    flushed_to: int = 0
    last_flush_bytes: int = 0
    last_flush_ends_at: float = NEVER

    @property
    def growing(self) -> bool:
        return self.writing or not self.role.finished

    @property
    def counts_opens(self) -> bool:
        return not (self.role.shuffle and self.role.finished)

    @property
    def active_at(self) -> float:
        return max(self.event_at, self.written_at)

    @property
    def opens_expire_at(self) -> float:
        """From then on, only a holder that /proc shows counts."""
        if self.opens_doubted_at == NEVER:
            return self.active_at + IDLE_FILE_S
        return max(self.active_at, self.opens_doubted_at) + QUIET_S

    @property
    def wholly_cached(self) -> bool:
        return self.visible and self.residency.covers(self.size)

    @property
    def missing_bytes(self) -> int:
        return self.size - self.residency.cached


FileSet = dict[File, None]
"""A set that keeps its order, so that plans are repeatable."""
