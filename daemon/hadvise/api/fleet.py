"""A worker's heartbeat, its reply, and the routes under /v1/fleet, as in docs/api.md.

Heartbeats go apart from the reports of the cache. So a pause reaches a worker whose loop is stuck,
or whose reports the coordinator refuses. A newer release may only add keys with defaults.
"""

from typing import Annotated

from msgspec import Meta, Struct, field

from hadvise.api.cluster import MAX_INTERVAL_S, Name

MAX_WORKERS = 20_000
# A worker repeats this many of its periods, so that none is lost while the leader changes.
REPEATED_PERIODS = 3
MAX_TEXT_CHARACTERS = 300
STATES = (
    *("silent", "unknown", "hung disk", "stuck", "backed off", "waiting"),
    *("paused", "dry run", "in trial", "advising"),
)
"""The least healthy first."""

Text = Annotated[str, Meta(max_length=MAX_TEXT_CHARACTERS, pattern=r"\A[^\ud800-\udfff]*\Z")]
Word = Annotated[str, Meta(pattern=r"\A[ -~]{0,64}\Z")]
_Count = Annotated[int, Meta(ge=0, le=1 << 62)]
_Seconds = Annotated[float, Meta(ge=0, le=1e12)]


class PauseOrder(Struct, frozen=True):
    id: Word
    paused: bool
    by: Text
    at: _Seconds
    """Since 1970."""

    @property
    def verb(self) -> str:
        return "pause" if self.paused else "resume"


class Period(Struct, frozen=True, array_like=True):
    """What a worker's counters gained in one period of a trial, after its warm-up."""

    pair: _Count
    advising: bool
    start_s: _Seconds
    measured_s: _Seconds
    delivered_bytes: _Count
    busy_s: _Seconds
    requests: _Count
    disk_bytes: _Count
    stall_s: _Seconds
    reads: _Count = 0
    reading_s: _Seconds = 0


class Measured(Struct, frozen=True):
    """A worker's part in a trial."""

    trial: Word
    periods: Annotated[list[Period], Meta(max_length=REPEATED_PERIODS)]
    ended: Text | None = None
    """Why it has left early."""


class Heartbeat(Struct, frozen=True):
    name: Name
    instance: Name
    """Tells apart two daemons that have one name."""
    version: Word
    state: Word
    plugin: Word | None = None
    """Its version, which is empty for that of release 0.2.0. None if it is not heard from."""
    policy: Word = ""
    order: Word = ""
    """The id of the last that it has carried out."""
    orders: _Count = 0
    """How many pauses and resumes it has had, its own included."""
    paused_by_fleet: bool = False
    paused_locally: bool = False
    problem: Text | None = None
    read_bytes: _Count = 0
    saved_bytes: Annotated[int, Meta(ge=-(1 << 62), le=1 << 62)] | None = None
    """The estimate of gain since its start. None if that is unknown."""
    cached_bytes: _Count = 0
    volumes: _Count = 0
    measured: Measured | None = None


class TrialSchedule(Struct, frozen=True):
    trial: Word
    """Its id, which is also the seed of its random order."""
    duration_s: Annotated[int, Meta(ge=2, le=30 * 86400)]
    period_s: Annotated[int, Meta(ge=1, le=86400)]
    elapsed_s: Annotated[float, Meta(ge=-3600, le=31 * 86400)]
    """Negative before its start. No two machines' clocks need agree."""


class Invitation(Struct, frozen=True):
    schedule: TrialSchedule
    after_orders: _Count
    """The worker leaves if it has had any pause or resume since."""
    is_over: bool


class HeartbeatReply(Struct, frozen=True):
    interval_s: Annotated[float, Meta(gt=0, le=MAX_INTERVAL_S)]
    caches: bool = True
    """False with `--fleet-only`."""
    order: PauseOrder | None = None
    trial: Invitation | None = None


class Chosen(Struct, frozen=True, forbid_unknown_fields=True):
    """A misspelt key must not mean all workers."""

    workers: Annotated[list[Text], Meta(max_length=MAX_WORKERS)] = field(default_factory=list)
    """Names or globs. An empty list means all."""


class Ordered(Struct):
    order: PauseOrder
    workers: list[str]


class Renewal(Struct, frozen=True):
    """The command that runs a trial repeats all of it, so a new leader needs nothing stored."""

    schedule: TrialSchedule
    workers: Annotated[dict[Name, _Count], Meta(max_length=MAX_WORKERS)]
    """Each with its `Heartbeat.orders` at the start."""
    after_order: Word = ""
    """The id of the last order for all workers, at the start."""
    collect: bool = False
    is_over: bool = False


class Collected(Struct):
    measured: dict[str, Measured]


class Worker(Struct):
    name: str
    state: str
    heard_s_ago: float
    confirmed: bool
    """It has carried out the last order for it."""
    order: PauseOrder | None
    """The last pause or resume for it."""
    notes: list[str]
    version: str | None = None
    plugin: str | None = None
    """Its version: null without one, and empty for the jar of release 0.2.0."""
    policy: str | None = None
    read_bytes: int = 0
    saved_bytes: int | None = None
    """Negative for a loss, and null if unknown."""
    cached_bytes: int = 0
    volumes: int = 0
    orders: int = 0
    """How many pauses and resumes it has had."""
    paused_locally: bool = False


class Confirmations(Struct):
    order: PauseOrder
    workers: list[Worker]


class FleetStatus(Struct):
    workers: list[Worker]
    """The least healthy first."""
    states: dict[str, int]
    """A count for each [state](fleet.md#seeing)."""
    order: PauseOrder | None
    """The last for all workers."""
    in_trial: bool
    interval_s: float
    """Between heartbeats."""
    version: str


class FinishedJob(Struct):
    id: str
    kind: str
    user: str
    queue: str
    elapsed_s: float
    ended_s_ago: float


class FinishedJobs(Struct):
    jobs: list[FinishedJob]
    problem: str | None = None


class JobsQuery(Struct):
    within_s: Annotated[float, Meta(ge=0, le=31 * 86400)]
