"""Running a trial on a fleet: renewing its schedule, and collecting what workers and YARN report.

Only this command holds the trial. The leader passes it on, and so can change at any time.
"""

import secrets
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime, timezone
from http import HTTPStatus

import msgspec

from hadvise.api.cluster import Call, RequestError
from hadvise.api.fleet import (
    Collected,
    FinishedJobs,
    FleetStatus,
    Period,
    Renewal,
    TrialSchedule,
    Worker,
)
from hadvise.api.trial_design import Design, advises
from hadvise.common.errors import HadviseError, SettingsError
from hadvise.common.text import shortened
from hadvise.coordinator.fleet.orders import choose
from hadvise.operate.trial.fleet_report import Findings, analyse_fleet
from hadvise.operate.trial.job_times import Run
from hadvise.operate.trial.outcome import FleetTrialReport
from hadvise.operate.trial.runner import too_short
from hadvise.worker.service.periods import RENEW_S, EndedError, Progress

ADVISING = "advising", "backed off"
# Workers times periods. Each takes about 400 bytes here.
MAX_PERIODS_OF_WORKERS, MAX_RUNS = 1_000_000, 500_000
COLLECTIONS_PER_PERIOD = 3
# By default YARN remembers only its last 1,000 finished jobs.
LIST_JOBS_S, JOBS_OVERLAP_S = 30, 10
# Without any leader for this long, the trial ends.
ABSENCE_S = 600


def _chosen(status: FleetStatus, patterns: Sequence[str]) -> tuple[list[Worker], list[Worker]]:
    """Those that take part, and those that cannot. One that the fleet has paused does only if it
    is named. Somebody may have paused another on the spot, for a reason that we cannot know."""
    by_name = {worker.name: worker for worker in reversed(status.workers)}
    names = choose(patterns, by_name) if patterns else sorted(by_name)
    states = (*ADVISING, "paused") if patterns else ADVISING
    obeying = (w for w in by_name.values() if w.confirmed and not w.paused_locally)
    fit = {worker.name for worker in obeying if worker.state in states}
    return [by_name[n] for n in names if n in fit], [by_name[n] for n in names if n not in fit]


def _listed(workers: Sequence[Worker]) -> str:
    return shortened(", ".join(f"{worker.name} ({worker.state})" for worker in workers))


class FleetTrial:
    def __init__(self, call: Call, design: Design, patterns: Sequence[str]) -> None:
        self._call, self._design, self._id = call, design, secrets.token_hex(8)
        self._status = status = self._ask_status()
        if status.in_trial:
            raise HadviseError("another trial is running on this fleet")
        self._workers, self._unfit = _chosen(status, patterns)
        if not self._workers:
            raise HadviseError(
                f"no worker can take part: {_listed(self._unfit) or 'none has joined'}. One must "
                "be advising, or be under `fleet pause` and named, as by '*'"
            )
        if len(self._workers) * 2 * design.pairs > MAX_PERIODS_OF_WORKERS:
            raise SettingsError(
                f"workers times periods must be at most {MAX_PERIODS_OF_WORKERS:,}. Raise --period"
            )
        self._periods: dict[str, dict[float, Period]] = {w.name: {} for w in self._workers}
        self._left: dict[str, str] = {}
        """By worker: why it has left early."""
        self._runs: dict[str, Run] = {}
        self._stop_reason: str | None = None
        self._started_at = self._listed_at = self._renewed_at = time.monotonic()
        self._complete_until = self._listed_at
        self._jobs_problem: str | None = None
        self._list_jobs()

    def _ask_status(self) -> FleetStatus:
        return self._call(FleetStatus, "fleet/status")

    def warnings(self) -> list[str]:
        """What is known before it starts."""
        return [*too_short(self._design), *self._notes_on_scope()]

    def _notes_on_scope(self) -> Iterator[str]:
        if self._jobs_problem:
            yield f"Jobs' times are missing: {self._jobs_problem}."
        if self._unfit:
            yield f"Workers that take no part: {_listed(self._unfit)}."
        if (count := len(self._workers)) < (total := len(self._status.workers)):
            yield (
                f"Only {count:,} of {total:,} workers take part, and jobs run on all. So their "
                "times show only a part of the effect."
            )

    def stop(self, reason: str) -> None:
        """May be called from a signal handler."""
        self._stop_reason = reason

    def run(self, progress: Progress) -> FleetTrialReport:
        # Every worker must hear of it before it starts, and report after it has ended.
        margin_s, ended_early = self._status.interval_s + RENEW_S, None
        started = datetime.fromtimestamp(time.time() + margin_s, timezone.utc)
        self._started_at = time.monotonic() + margin_s
        try:
            self._follow(progress, 3 * margin_s)
        except EndedError as reason:
            ended_early = str(reason)
        finally:
            with suppress(HadviseError):  # Then the leases run out.
                self._renew(collect=True, is_over=True)
        elapsed_s = min(max(0, time.monotonic() - self._started_at), self._design.length_s)
        self._list_jobs()
        report = self._report(elapsed_s)
        report.started, report.ended_early = started.isoformat(timespec="seconds"), ended_early
        return report

    def _follow(self, progress: Progress, patience_s: float) -> None:
        design, collected_at = self._design, time.monotonic()
        while (elapsed_s := time.monotonic() - self._started_at) < design.length_s + patience_s:
            if self._stop_reason or len(self._left) == len(self._workers):
                raise EndedError(self._stop_reason or "every worker has left it")
            number = min(int(max(0, elapsed_s) // design.period_s), 2 * design.pairs - 1)
            progress(number, advises(self._id, number), min(1, max(0, elapsed_s) / design.length_s))
            is_due = time.monotonic() - collected_at > design.period_s / COLLECTIONS_PER_PERIOD
            if self._try_to_renew(collect=is_due or elapsed_s > design.length_s) and is_due:
                collected_at = time.monotonic()
            last_s = design.length_s - design.period_s
            staying = [got for name, got in self._periods.items() if name not in self._left]
            if staying and all(last_s in got for got in staying):
                return
            if time.monotonic() - self._listed_at > LIST_JOBS_S:
                self._list_jobs()
            time.sleep(RENEW_S)

    def _try_to_renew(self, *, collect: bool) -> bool:
        try:
            self._renew(collect=collect)
        except HadviseError as error:
            is_refused = (
                isinstance(error, RequestError) and error.status != HTTPStatus.TOO_MANY_REQUESTS
            )
            if is_refused or time.monotonic() - self._renewed_at > ABSENCE_S:
                raise EndedError(str(error)) from None
            return False
        self._renewed_at = time.monotonic()
        return True

    def _renew(self, *, collect: bool, is_over: bool = False) -> None:
        design, order = self._design, self._status.order
        elapsed_s = time.monotonic() - self._started_at
        renewal = Renewal(
            TrialSchedule(self._id, design.duration_s, design.period_s, elapsed_s),
            {worker.name: worker.orders for worker in self._workers},
            order.id if order else "",
            collect,
            is_over,
        )
        answer = self._call(Collected, "fleet/trial", **msgspec.to_builtins(renewal))
        for name, measured in answer.measured.items():
            for period in measured.periods:
                number = round(period.start_s / design.period_s)
                is_ours = (period.pair, period.advising) == (number // 2, advises(self._id, number))
                if is_ours and number < 2 * design.pairs:
                    self._periods[name][number * design.period_s] = period
            if measured.ended:
                self._left[name] = measured.ended

    def _list_jobs(self) -> None:
        """After a failure it asks for all that it has missed."""
        asked_at = time.monotonic()
        try:
            within_s = round(asked_at - self._complete_until + JOBS_OVERLAP_S, 1)
            listed = self._call(FinishedJobs, "fleet/jobs", within_s=within_s)
        except HadviseError as error:
            self._jobs_problem = str(error)
        else:
            self._jobs_problem, self._complete_until = listed.problem, asked_at
            now_s = time.monotonic() - self._started_at
            for job in listed.jobs[: MAX_RUNS - len(self._runs)]:
                kind, start_s = (
                    (job.queue, job.user, job.kind),
                    now_s - job.ended_s_ago - job.elapsed_s,
                )
                self._runs[job.id] = Run(kind, job.queue, start_s, job.elapsed_s)
        self._listed_at = asked_at

    def _report(self, elapsed_s: float) -> FleetTrialReport:
        workers, design = self._workers, self._design
        with suppress(HadviseError):  # By the end the workers have seen more files.
            latest = {
                worker.name: worker for worker in self._ask_status().workers if worker.version
            }
            workers = [latest.get(worker.name, worker) for worker in workers]
        periods = {name: list(got.values()) for name, got in self._periods.items()}
        runs = [r for r in self._runs.values() if 0 <= r.start_s <= elapsed_s - r.elapsed_s]
        report = analyse_fleet(Findings(self._id, design, workers, periods, runs))
        report.notes += self._notes_on_scope()
        for reason, count in Counter(self._left.values()).most_common(3):
            names = shortened(", ".join(name for name, why in self._left.items() if why == reason))
            report.notes.append(f"{count:,} left early, since {reason}: {names}.")
        report.version, report.fleet_workers = self._status.version, len(self._status.workers)
        report.elapsed_s, report.period_s = round(elapsed_s, 1), design.period_s
        report.warm_up_s = round(design.warm_up_s, 1)
        return report
