"""Running a trial on this node."""

import secrets
import socket
import time
from contextlib import suppress
from datetime import datetime, timezone
from pathlib import Path

import msgspec

from hadvise.api.control import status_of
from hadvise.api.trial_design import Design
from hadvise.common.errors import HadviseError
from hadvise.operate.trial.outcome import NodeTrialReport
from hadvise.operate.trial.report import MIN_PAIRS, analyse
from hadvise.worker.service.periods import EndedError, Periods, Progress


def too_short(design: Design) -> list[str]:
    warning = f"A verdict takes {2 * MIN_PAIRS} periods. Raise --duration, or lower --period."
    return [warning] * (design.pairs < MIN_PAIRS)


class Trial:
    def __init__(self, state_dir: Path, design: Design) -> None:
        self._state_dir, self._design, self._status = state_dir, design, status_of(state_dir)
        if self._status.trial:
            raise HadviseError("another trial is running on this node")
        self._periods = Periods(state_dir, design, secrets.token_hex(8))
        self._stop_reason: str | None = None

    def warnings(self) -> list[str]:
        """What is known before it starts."""
        dry_run = (
            "The daemon is in a dry run, so there will be no verdict. Remove dry_run from the "
            "settings, and reload."
        )
        return [dry_run] * self._status.dry_run + too_short(self._design)

    def stop(self, reason: str) -> None:
        """May be called from a signal handler."""
        self._stop_reason = reason

    def run(self, progress: Progress) -> NodeTrialReport:
        def go_on(number: int, advising: bool, share: float) -> None:
            if self._stop_reason:
                raise EndedError(self._stop_reason)
            progress(number, advising, share)

        started, started_at, first = (
            datetime.now(timezone.utc),
            time.monotonic(),
            self._periods.first,
        )
        periods, ended_early = [], None
        try:
            for period in self._periods.run(started_at, first.order, go_on):
                periods.append(period)
        except EndedError as reason:
            ended_early = str(reason)
        report = analyse(
            list(filter(None, periods)),
            dry_run=self._status.dry_run,
            warm_up_s=self._design.warm_up_s,
            cached_bytes=self._cached_bytes(),
            volumes=len(self._status.data_dirs),
        )
        if lost := periods.count(None):
            report.notes.append(
                "Periods left out, since the daemon was away, its disks changed or this command "
                f"was held up: {lost}."
            )
        report.started, report.ended_early = started.isoformat(timespec="seconds"), ended_early
        report.elapsed_s = round(time.monotonic() - started_at, 1)
        report.period_s, report.warm_up_s = self._design.period_s, round(self._design.warm_up_s, 1)
        return NodeTrialReport(
            **msgspec.structs.asdict(report),
            host=socket.gethostname(),
            policy=self._status.policy,
            disks=first.disks,
            stall_source=first.stall_source,
        )

    def _cached_bytes(self) -> int:
        status = self._status
        with suppress(HadviseError):  # By the end the daemon has seen more files.
            status = status_of(self._state_dir)
        return sum(entry.cached_bytes for entry in status.classes.values())
