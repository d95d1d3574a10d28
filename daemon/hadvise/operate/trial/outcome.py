"""The JSON of `trial` and `fleet trial`. Docstrings go into docs/commands.md."""

from typing import Literal

from msgspec import Struct

from hadvise.api.fleet import Period

Verdict = Literal["better", "worse", "no difference", "too little data"]


class OnAndOff(Struct):
    on: float
    off: float


class RelativeChange(Struct):
    change: float | None
    low: float | None
    high: float | None
    """The relative change with advice, and its interval. Each is null if unbounded"""
    verdict: Verdict


class MeasuredChange(RelativeChange):
    on: float
    off: float


class ReportedPeriod(Period, frozen=True, array_like=False):
    pass


class TrialReport(Struct, kw_only=True):
    verdict: Verdict
    reason: str
    """It begins with a warning if there is no verdict and the pairs point to harm"""
    notes: list[str]
    confidence: float
    pairs: int
    """Those that have both of their periods"""
    measures: dict[str, MeasuredChange]
    """For `busy_s`, `requests`, `disk_bytes` and `stall_s`, for each GiB *delivered* (read by the
    node's other processes). Empty with fewer than 2 pairs"""
    delivered_bytes_per_s: OnAndOff
    periods: list[ReportedPeriod]
    """Counted after the warm-up"""
    started: str = ""
    elapsed_s: float = 0
    period_s: float = 0
    warm_up_s: float = 0
    ended_early: str | None = None
    """The reason"""


class NodeTrialReport(TrialReport, kw_only=True):
    host: str
    policy: str
    disks: list[str]
    stall_source: str
    """`psi` or `iowait`"""


class JobsChange(RelativeChange, omit_defaults=True):
    kinds: int
    runs: int
    pairs: int
    usual_s: float
    """Their median time"""
    name: str | None = None
    """Only of a queue"""


class DiskHours(Struct):
    without_advice: float
    saved: float
    low: float | None
    high: float | None
    """The interval of `saved`"""


class WorkerTrialReport(Struct):
    name: str
    version: str | None
    plugin: str | None
    policy: str | None
    verdict: Verdict
    pairs: int
    measures: dict[str, MeasuredChange]
    read_latency: MeasuredChange | None


class FleetTrialReport(TrialReport, kw_only=True):
    decided_by: Literal["jobs", "disks"]
    disks_verdict: Verdict
    """By busy time alone, which `reason` is about"""
    jobs: JobsChange | None
    """Of all recurring jobs"""
    queues: list[JobsChange]
    disk_hours_a_day: DiskHours | None
    read_latency: MeasuredChange | None
    """In seconds for each read"""
    workers: list[WorkerTrialReport]
    """Those that took part"""
    version: str = ""
    """The coordinator's"""
    fleet_workers: int = 0
    """How many workers it lists"""
