"""The JSON of `simulate`. Docstrings go into docs/commands.md."""

from collections.abc import Sequence

from msgspec import Struct

from hadvise.simulate.hardware import Hardware


class HitRatios(Struct):
    byte_hit_ratio: float
    jobs_wholly_cached_ratio: float


class PolicyResult(HitRatios, kw_only=True):
    policy: str = ""
    cache_bytes: int = 0

    @property
    def counted(self) -> HitRatios:
        """What tables and plots show."""
        return self


class PooledResult(PolicyResult, kw_only=True):
    warm: HitRatios
    """After the warm-up"""

    @property
    def counted(self) -> HitRatios:
        return self.warm


class SizeBin(Struct):
    tasks: str
    jobs: int
    mean_completion_s: float
    p95_completion_s: float
    p99_completion_s: float


class TaskLocality(Struct):
    cache: float
    node: float
    remote: float


class TimedResult(PolicyResult, kw_only=True):
    ssd_bytes: int = 0
    elapsed_s: float
    slot_s: float
    cluster_efficiency: float
    ssd_written_bytes: int
    mean_completion_s: float
    p95_completion_s: float
    p99_completion_s: float
    """These three run from a job's submission to its end"""
    by_job_size: list[SizeBin]
    locality: TaskLocality
    """Shares of the map tasks"""


class SizeOption(Struct):
    ram_per_node_bytes: int
    ssd_per_node_bytes: int
    hit_ratio: float
    hit_ratio_range: tuple[float, float]
    ram_hit_ratio: float
    ssd_hit_ratio: float
    disk_s_saved_per_node_day: float
    ssd_bytes_written_per_node_day: float
    cost: float | None


class SuggestedPin(Struct):
    size_bytes: int
    gain_ratio: float
    command: str
    path: str
    """Or `table ID`, if no listing names it"""
    columns: list[str]
    """Empty for all"""


class PurchasePlan(Struct):
    nodes: int
    disk_bytes_per_s: float
    target_hit_ratio: float | None
    policy: str
    """`adaptive`, or else the first that is named"""
    options: list[SizeOption]
    """One for each pair of sizes"""
    knee: SizeOption
    """Where returns diminish"""
    cheapest: SizeOption | None
    """Of those that meet the target"""
    unlimited_hit_ratio: float
    """Of a cache that holds everything"""
    pins: list[SuggestedPin]
    pins_ram_per_node_bytes: int
    """The memory that the pins were chosen for"""


class TraceSummary(Struct):
    format: str
    jobs: int
    read_bytes: int
    read_bytes_range: tuple[int, int]
    distinct_bytes: int
    span_s: float
    sample_share: float
    notes: list[str]
    warnings: list[str]
    """Those notes that say the results may be far off"""


class Simulated(Struct):
    model: str
    warm_up_s: float
    trace: TraceSummary
    cluster: Hardware | None
    """The hardware, in the model `cluster`"""
    results: Sequence[PolicyResult]
    """One for each policy and size. If there is only one, its keys are at the top as well"""
    plan: PurchasePlan | None

    def plotted(self, policies: Sequence[str]) -> tuple[int, list[PolicyResult]]:
        """The largest size of SSD in the model `cluster`, and the results with it."""
        ssd_bytes = self.cluster.ssd_bytes if self.cluster else 0
        return ssd_bytes, [
            result
            for result in self.results
            if result.policy in policies
            and (not isinstance(result, TimedResult) or result.ssd_bytes == ssd_bytes)
        ]
