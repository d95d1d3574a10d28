"""The daemon's state. The fields' docstrings are their entries in docs/commands.md."""

from typing import Literal

from msgspec import Struct, field

OVERLAY_LOSS = "overlayfs hides which pages are dirty, so hadvise writes none early"
VolumeState = Literal["watching", "listing", "missing", "hung"]


class VolumeStatus(Struct):
    path: str
    state: VolumeState
    disk: str | None


class MemoryStatus(Struct):
    scope: str
    """A cgroup's directory, or `machine`"""
    limit_bytes: int
    free_bytes: int
    short: bool


class ClassStatus(Struct):
    files: int
    unknown_files: int
    cached_bytes: int
    dirty_bytes: int


class MechanismStatus(Struct):
    state: Literal["on", "backed_off", "disabled"]
    advised_bytes: int
    wasted_bytes: int
    backoffs: int


class DeviceStatus(Struct):
    read_bytes: int
    written_bytes: int
    busy_s: float


class DiskStatus(Struct):
    read_bytes: int
    flushed_bytes: int
    evicted_bytes: int
    """These three are the effect of advice"""
    hung: bool
    device: DeviceStatus | None
    """The kernel's counters"""
    bytes_per_s: int | None
    seek_s: float | None
    """These two are null until measured"""
    batch_bytes: int

    @property
    def advised_bytes(self) -> dict[str, int]:
        """By action."""
        return {"read": self.read_bytes, "flush": self.flushed_bytes, "evict": self.evicted_bytes}


class AdviceStatus(Struct):
    disk: str
    kind: str = field(name="class")
    action: str
    reason: str
    bytes: int


class DecisionStatus(Struct):
    age_s: float
    action: str
    """`read`, `flush`, `evict` or `copy`"""
    path: str
    start: int
    end: int
    reason: str
    dry_run: bool
    """It was only planned"""


class WindowStatus(Struct, omit_defaults=True):
    first: int
    last: int
    """Its places in the order"""
    start: int | None = None
    end: int | None = None
    """Only in `explain`: its offsets in this file"""


class ShuffleStatus(Struct):
    application: str
    name: str
    state: str
    """`waiting`, `fetching` or `finished`"""
    outputs: int
    partitions: int
    size_bytes: int
    cached_bytes: int
    fetches: int
    progress: float
    memory_share: float | None
    bytes_per_s: int
    """These three are [estimates](shuffles.md)"""
    order: Literal["partition", "size", "map"]
    window: WindowStatus | None


class ShuffleCounts(Struct):
    shuffles: int = 0
    size_bytes: int = 0
    cached_bytes: int = 0


class ShuffleTotals(Struct):
    states: dict[str, ShuffleCounts]
    fetches: int
    memory_fetches: int


class GainStatus(Struct):
    read_bytes: int
    hit_bytes: int
    ssd_hit_bytes: int
    lru_hit_bytes: int
    unknown_bytes: int
    partial_bytes: int
    """Of the read and the unknown bytes, those in reads of a part of a block"""
    wasted_bytes: int
    saved_bytes: int
    known: bool
    """False if a quarter or more of the bytes read are unknown"""


class PluginStatus(Struct):
    connected: bool
    version: str | None
    """Empty for a jar too old to say"""
    reads_ahead: bool
    """hadvise has taken over its read-ahead"""
    reports: int
    lost_reports: int


class RegionsStatus(Struct):
    input_bytes: int
    dynamic_bytes: int
    localized_bytes: int
    lent_bytes: int
    """Of the dynamic"""


class DriveStatus(Struct):
    path: str
    state: str
    """`starting`, `ready` or `failed`"""
    error: str | None
    size_bytes: int
    copies: int
    copied_bytes: int
    temporary_bytes: int
    regions: RegionsStatus
    local_dirs: list[str]
    containers: int
    written_bytes: int
    written_last_day_bytes: int
    daily_budget_bytes: int


class SsdStatus(Struct):
    hits: int
    misses: int
    direct_reads: int
    """By short circuit"""
    served_bytes: int
    bad_copies: int
    copied_from_memory_bytes: int
    copied_from_disk_bytes: int
    partial_copies_bytes: int
    """On the SSDs now"""
    evicted_bytes: int
    stale_copies: int
    unfit_originals: int
    """Blocks with bad or missing checksums"""
    waiting_blocks: int
    short_circuit: bool
    drives: list[DriveStatus]


class TierStatus(Struct):
    offered_bytes: int = 0
    kept_bytes: int = 0
    kept_blocks: int = 0
    missing_blocks: int = 0


class ClusterStatus(Struct):
    coordinator: str | None
    """Null if embedded"""
    connected: bool
    error: str | None
    as_operator: bool
    """The node reports with the operator's token"""
    node: str | None
    refused_orders: int
    ram: TierStatus
    ssd: TierStatus


class FleetLink(Struct, frozen=True):
    connected: bool = False
    error: str | None = None
    caches: bool = True
    """False under `--fleet-only`"""


class Status(Struct):
    watching: bool
    paused: bool
    pid: int
    uptime_s: float
    policy: str
    dry_run: bool
    data_dirs: list[str]
    local_dirs: list[str]
    metrics: str | None
    metrics_error: str | None
    reloads: int
    reload_error: str | None
    dropped_log_lines: int
    watched_directories: int
    unwatched_directories: int
    events: int
    event_overflows: int
    read_events: int
    read_event_losses: int
    shed_directories: int
    waiting_for: str | None
    """Why it has no directories yet"""
    trial: bool
    """A trial is running, which sets `paused`"""
    paused_by_fleet: bool
    """[`fleet pause`](fleet.md#stopping) holds here"""
    ranking: str | None
    """The leading ranking of blocks, under `adaptive`"""
    keeping_up: bool
    """False while probes are over 2 s late, and for 30 s after lost events"""
    lag_s: float
    """How late they are"""
    limits: dict[str, str]
    """A message for each [limit](reference.md#limits) met in the last 30 s"""
    limits_met: dict[str, int]
    """A count for each limit"""
    sees_dirty: bool
    """False if dirty bytes are estimates: before Linux 6.5, or with tracked files on overlayfs"""
    overlay_files: int
    """How many those are"""
    sees_readers: bool
    """False until `/proc` has shown a process that has a tracked file open"""
    volumes: list[VolumeStatus]
    """Each watched directory"""
    memory: MemoryStatus
    """Of the limit with the least room"""
    classes: dict[str, ClassStatus]
    """By [class](mechanisms.md#the-files-it-knows), as last seen. Blocks count once used"""
    mechanisms: dict[str, MechanismStatus]
    """By name, with their [waste](mechanisms.md#when-advice-does-not-pay)"""
    disks: dict[str, DiskStatus]
    """By physical disk"""
    shuffles: list[ShuffleStatus]
    """The 20 largest that are not finished, those being fetched first"""
    shuffle_totals: ShuffleTotals
    advice: list[AdviceStatus]
    """By [reason](monitoring.md#reasons)"""
    planned_advice: list[AdviceStatus]
    """What dry runs have only planned"""
    estimated_gain: GainStatus
    """See [the estimate](monitoring.md#the-estimate-of-gain)"""
    plugin: PluginStatus
    """In the DataNode"""
    ssd: SsdStatus | None
    """Null without an SSD"""
    cluster: ClusterStatus | None
    """Null without a coordinator that caches"""
    fleet: FleetLink | None
    """Of the last heartbeat. Null without the setting `coordinator`"""
    decisions: list[DecisionStatus]
    """The last 20"""
