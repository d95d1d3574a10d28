"""The coordinator's answers about its cache. Docstrings are their entries in the manual."""

from typing import Literal

from msgspec import UNSET, Struct, UnsetType, field

By = Literal["table", "user", "queue"]
MAX_LAST_PARTITIONS = 100_000


class CacheNode(Struct):
    id: str
    name: str
    heard_s_ago: float
    ram_used_bytes: int
    ssd_used_bytes: int
    pinned_bytes: int
    fetching_blocks: int
    ram_bytes: int
    ssd_bytes: int
    """These two are its [offer](cluster.md#what-is-cached-where), capped at 4 times the median"""
    doubted: bool
    """The offer was capped"""
    duplicate: str | None
    """The name of another node with this id"""


class CacheNodes(Struct):
    nodes: list[CacheNode]
    problem: str | None
    """It names the nodes refused for their protocol in the last two minutes"""


class CacheTotal(Struct):
    count: int
    size_bytes: int
    cached_bytes: int
    fetching_bytes: int
    wanted_bytes: int
    """Of the hot or pinned columns, or else all"""


class ChangedPath(CacheTotal):
    path: str


class TotalOfGroups(CacheTotal):
    groups: int


class FileRow(Struct):
    size_bytes: int
    wanted_bytes: int
    cached_bytes: int
    cached_share: float
    ssd_bytes: int
    fetching_bytes: int
    pinned_for_s: int | None
    path: str | None
    """Null for a block whose file is unknown"""
    block: str
    """Its first"""
    nodes: int
    """How many cache it"""


class HotColumn(Struct):
    name: str
    share: float


class FileGroup(CacheTotal):
    name: str
    pinned_bytes: int
    size_known: bool
    """False for a table that the NameNode has not listed: the figures are then of the files that
    have been read. A large table's listing may be an hour old"""
    cached_share: float | None
    """Null if the size is not known, and all known files are wholly cached"""
    hot_columns: list[HotColumn] | UnsetType = UNSET
    """Of a table: up to 16, with their shares of its recent reads"""


class ListedPin(Struct):
    path: str
    pinned_for_s: int
    columns: tuple[str, ...]
    last_partitions: int | None
    left_out: int
    """Files that the quota has no room for"""
    unpinned_paths: int
    problem: str | None
    """Why its last listing failed"""


class HadoopHealth(Struct, kw_only=True):
    by_file: bool = False
    """A NameNode is mapping blocks to files"""
    problems: dict[str, str | None] = field(default_factory=dict)
    """The present error of `namenode` and of `resourcemanager`"""
    acl_problem: str | None = None
    """Set if [YARN's ACLs](cluster.md#setting-it-up) have hidden a job's tasks in the last hour"""
    unknown_pools: list[str] = field(default_factory=list)
    """Block pools that no configured NameNode has"""


class CacheListing(HadoopHealth):
    pinned_directories: list[ListedPin]
    """At most 1,000, those with a problem or with files left out first"""
    unlocated_pins: int
    """Singly pinned files that the NameNode has yet to locate for a new leader"""


class FileListing(CacheListing):
    files: list[FileRow]
    """Cached or pinned: by default the pinned first, and then the largest"""
    total: CacheTotal


class GroupListing(CacheListing):
    by: By
    groups: list[FileGroup]
    """Each with its files that have nothing cached"""
    total: TotalOfGroups


class ListedJob(Struct):
    id: str
    name: str | None
    user: str | None
    queue: str | None
    state: str
    read_bytes: int
    hit_bytes: int
    temporary_bytes: int
    reads_seen: bool
    wholly_cached: bool
    """Its reads were seen, and all hit"""
    input_bytes: int | None
    """Of the blocks that its client located"""


class CoordinatorStatus(HadoopHealth, kw_only=True):
    policy: str
    nodes: int
    reports: int
    ram_bytes: int
    ram_used_bytes: int
    ssd_bytes: int
    ssd_used_bytes: int
    pinned_bytes: int
    pinned_cached_bytes: int
    pin_quota_bytes: int
    next_pin_expires_in_s: float | None
    known_files: int
    known_blocks: int
    fleet_only: bool
    hadoop_calls: dict[str, int] = field(default_factory=dict)
    """By service"""
    read_bytes: dict[str, int]
    """By source: `ram`, `ssd`, `disk`"""
    listing_nodes: int
    """They have yet to list all of their cache"""
    duplicate_nodes: int
    """Another claims their id"""
    unnamed_blocks: int
    """They await a lookup at the NameNode"""
    refused_files: int
    """By `--max-blocks`"""
    waiting_changes: int
    """Of nodes, and not yet applied. Under load, replies come first"""
    reserved_bytes: int
    """Temporary data that running jobs are still expected to write"""
    finished_jobs: int
    wholly_cached_jobs: int
    """These two count jobs whose reads were seen"""
    jobs: list[ListedJob]
    """Up to 100 running and 100 finished"""
    unseen_jobs: list[ListedJob]
    """Finished, with no read seen"""
