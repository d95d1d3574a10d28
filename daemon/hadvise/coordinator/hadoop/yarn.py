"""The applications that are running, and how those that have just left ended."""

import time
from collections.abc import Mapping

from msgspec import Struct, field

from hadvise.api.cluster import APPLICATION
from hadvise.api.fleet import FinishedJob, FinishedJobs
from hadvise.common.units import NEVER
from hadvise.coordinator.core.jobs import MAX_JOBS, Application, kind_of
from hadvise.coordinator.hadoop.service import WebService

MAX_NAME_CHARACTERS = 200
# How far back ended jobs are asked for: by the ResourceManager's clock, or while that is unknown,
# by ours. Kerberos lets two clocks differ by five minutes.
MARGIN_MS, MARGIN_OF_OWN_CLOCK_MS = 5000, 300_000
# So that the warning does not come and go with each job.
HIDDEN_SHOWN_S = 3600
_HIDDEN_TIMES = "YARN's ACLs hide jobs' times. Add the coordinator's user to yarn.admin.acl"
_STATES = {"UNDEFINED": "running", "SUCCEEDED": "succeeded"}


class _App(Struct, rename="camel"):
    id: str
    name: str
    final_status: str
    started_time: int
    elapsed_time: int
    user: str = ""
    queue: str = ""
    running_containers: int = 0
    vcore_seconds: float = 0
    launch_time: int = 0
    finished_time: int = 0

    @property
    def is_hidden(self) -> bool:
        """Without the right to view it, YARN's AppInfo leaves its times and containers at 0."""
        return self.started_time <= 0


class _Apps(Struct):
    app: list[_App] = field(default_factory=list)


class _Answer(Struct):
    apps: _Apps | None


def _application(app: _App) -> Application:
    name, user, queue = (text[:MAX_NAME_CHARACTERS] for text in (app.name, app.user, app.queue))
    state = _STATES.get(app.final_status, "failed")
    return Application(app.id, name, state, app.running_containers, app.vcore_seconds, user, queue)


class ResourceManager:
    def __init__(self, service: WebService) -> None:
        self.service = service
        self._running: set[str] = set()
        self._listed_at_ms = 0
        self._clock_ahead_ms: int | None = None
        """The ResourceManager's time less ours. Any job that is not hidden tells it."""
        self._hidden_at = NEVER

    @property
    def acl_problem(self) -> str | None:
        if time.monotonic() - self._hidden_at > HIDDEN_SHOWN_S:
            return None
        return (
            "YARN's ACLs hide jobs' tasks from the coordinator's user, so policies cannot go by "
            "them and --prefetch does nothing. Add that user to yarn.admin.acl, as "
            "`hadvise setup cluster` prints"
        )

    def applications(self) -> list[Application]:
        asked_at_ms = int(time.time() * 1000)
        apps = self._unfinished()
        running = {app.id for app in apps}
        if self._running - running:
            ahead_ms = self._clock_ahead_ms
            shift_ms = -MARGIN_OF_OWN_CLOCK_MS if ahead_ms is None else ahead_ms - MARGIN_MS
            apps += self._ask({"finishedTimeBegin": str(max(1, self._listed_at_ms + shift_ms))})
        self._running, self._listed_at_ms = running, asked_at_ms
        return [_application(app) for app in apps if APPLICATION.fullmatch(app.id)]

    def _unfinished(self) -> list[_App]:
        apps = self._ask({"states": "ACCEPTED,RUNNING"})
        if clocks := [app.started_time + app.elapsed_time for app in apps if not app.is_hidden]:
            self._clock_ahead_ms = max(clocks) - int(time.time() * 1000)
        if any(app.is_hidden for app in apps):
            self._hidden_at = time.monotonic()
        return apps

    def finished(self, within_s: float) -> FinishedJobs:
        """Those that have succeeded lately. Their times leave out the wait in their queue."""
        self._unfinished()  # For its clock.
        ahead_ms = self._clock_ahead_ms or 0
        since_ms = max(1, int((time.time() - within_s) * 1000) + ahead_ms)
        apps = self._ask({"finishedTimeBegin": str(since_ms), "finalStatus": "SUCCEEDED"})
        now_ms, jobs = time.time() * 1000 + ahead_ms, []
        for app in apps:
            elapsed_ms = app.finished_time - max(app.launch_time, app.started_time)
            if elapsed_ms > 0 and not app.is_hidden and APPLICATION.fullmatch(app.id):
                job, times_s = (
                    _application(app),
                    (elapsed_ms / 1000, (now_ms - app.finished_time) / 1000),
                )
                jobs.append(FinishedJob(job.id, kind_of(job), job.user, job.queue, *times_s))
        return FinishedJobs(jobs, _HIDDEN_TIMES if any(app.is_hidden for app in apps) else None)

    def _ask(self, which: Mapping[str, str]) -> list[_App]:
        query = {**which, "deSelects": "resourceRequests", "limit": str(MAX_JOBS)}
        apps = self.service.get_json("/ws/v1/cluster/apps", query, _Answer).apps
        return apps.app if apps else []
