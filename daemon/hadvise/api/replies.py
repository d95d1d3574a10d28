"""The daemon's other replies. The fields' docstrings are their entries in docs/commands.md."""

from typing import Literal

from msgspec import UNSET, Struct, UnsetType, field

from hadvise.api.status import DecisionStatus, ShuffleStatus, Status
from hadvise.config.hadoop_web import HdfsAccess


class Switched(Struct):
    paused: bool
    changed: bool


class Reloaded(Struct):
    reload_error: str | None


class FoundPaths(Struct):
    paths: list[str | None]
    """For blocks that were asked for by number, null where there is none."""


class KnownHdfs(Struct):
    hdfs: HdfsAccess | None


class Activity(Struct):
    """Counters that all come from the kernel."""

    pid: int
    at_s: float
    disks: list[str]
    busy_s: float
    requests: int
    disk_bytes: int
    reads: int
    reading_s: float
    stall_s: float
    stall_source: str
    delivered_bytes: int
    advice: str = ""
    """It changes with the settings that decide what is advised."""
    order: int = 0
    """The number of pauses and resumes so far."""


class CachedFile(Struct):
    path: str
    kind: str = field(name="class")
    disk: str
    size_bytes: int
    cached_bytes: int
    dirty_bytes: int
    open: bool


class UsageGroup(Struct):
    name: str
    files: int = 0
    cached_bytes: int = 0
    dirty_bytes: int = 0
    read_bytes: int | UnsetType = UNSET
    table: str | UnsetType = UNSET
    """These two only by column. The id is the one that `explain` shows"""


class CacheUsage(Struct):
    groups: list[UsageGroup] = field(default_factory=list)
    blocks: list[tuple[int, int, str]] = field(default_factory=list)
    """The cached and dirty bytes and the key of the largest, for the NameNode to name."""


class TopSample(Struct):
    status: Status
    files: list[CachedFile]
    usage: CacheUsage


class DiskRates(Struct):
    busy_share: float | None
    device_read_bytes_per_s: float | None
    device_written_bytes_per_s: float | None
    read_bytes_per_s: float | None
    flushed_bytes_per_s: float | None
    evicted_bytes_per_s: float | None


class TopFrame(Status):
    rates: dict[str, DiskRates]
    """By disk"""
    ssd_served_bytes_per_s: float | None
    files: list[CachedFile]
    """The 100 with most cached"""
    by: str | UnsetType = UNSET
    note: str | UnsetType | None = UNSET
    groups: list[UsageGroup] | UnsetType = UNSET
    """These three only with `--by`"""


CellState = Literal["cached", "partial", "dirty", "absent"]


class FileResidency(Struct):
    size_bytes: int
    cached_bytes: int
    dirty_bytes: int | None
    cell_bytes: int
    cells: list[CellState]


class CachedColumn(Struct):
    name: str
    size_bytes: int
    cached_bytes: int


class BlockTable(Struct):
    id: str
    format: str
    columns: list[CachedColumn]


class CopyStatus(Struct):
    state: Literal["none", "wanted", "copying", "partly_copied", "copied"]
    path: str | None = None
    hits: int = 0
    copied_bytes: int = 0


class ExplainedFile(Struct):
    path: str
    disk: str | None = None
    tracked: bool = False
    open: bool = False
    reads: int = 0
    kind: str | None = field(name="class", default=None)
    """Null if it is left alone"""
    note: str | None = None
    """Why it is left alone or cannot be fully measured"""
    residency: FileResidency | None = None
    """Measured now, in up to 64 cells"""
    decisions: list[DecisionStatus] = field(default_factory=list)
    """Its last 20, among the daemon's last 1,000"""
    table: BlockTable | None = None
    """For a block with a Parquet or ORC footer"""
    ssd: CopyStatus | None = None
    """For a block, where there is an SSD"""
    shuffle: ShuffleStatus | None = None
    """For a map output"""


class ExplainedPath(Struct):
    hdfs_path: str
    files: int
    size_bytes: int
    blocks: int
    cached_bytes: int
    """On this node"""
    replicas: list[ExplainedFile]
    """Its blocks on this node"""
