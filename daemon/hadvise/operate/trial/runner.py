"""Running a trial on this node."""

import secrets
import socket
import time
from contextlib import suppress
from datetime import datetime, timezone
from pathlib import Path

from hadvise.api.control import ask
from hadvise.api.trial_design import Design
from hadvise.common.errors import HadviseError
from hadvise.operate.trial.report import MIN_PAIRS, Report, analyse
from hadvise.worker.service.periods import EndedError, Periods, Progress


def too_short(design: Design) -> list[str]:
    warning = f"A verdict takes {2 * MIN_PAIRS} periods. Raise --duration, or lower --period."
    return [warning] * (design.pairs < MIN_PAIRS)


class Trial:
    def __init__(self, state_dir: Path, design: Design) -> None:
        self._state_dir, self._design, self._status = state_dir, design, ask(state_dir, "status")
        if self._status["trial"]:
            raise HadviseError("another trial is running on this node")
        self._periods = Periods(state_dir, design, secrets.token_hex(8))
        self._stop_reason: str | None = None

    def warnings(self) -> list[str]:
        """What is known before it starts."""
        dry_run = (
            "The daemon is in a dry run, so there will be no verdict. Remove dry_run from the "
            "settings, and reload."
        )
        return [dry_run] * self._status["dry_run"] + too_short(self._design)

    def stop(self, reason: str) -> None:
        """May be called from a signal handler."""
        self._stop_reason = reason

    def run(self, progress: Progress) -> Report:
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
            for period in self._periods.run(started_at, first["order"], go_on):
                periods.append(period)
        except EndedError as reason:
            ended_early = str(reason)
        report = analyse(
            list(filter(None, periods)),
            dry_run=self._status["dry_run"],
            warm_up_s=self._design.warm_up_s,
            cached_bytes=self._cached_bytes(),
            volumes=len(self._status["data_dirs"]),
        )
        if lost := periods.count(None):
            report["notes"].append(
                "Periods left out, since the daemon was away, its disks changed or this command "
                f"was held up: {lost}."
            )
        return report | {
            "host": socket.gethostname(),
            "started": started.isoformat(timespec="seconds"),
            "elapsed_s": round(time.monotonic() - started_at, 1),
            "period_s": self._design.period_s,
            "warm_up_s": round(self._design.warm_up_s, 1),
            "policy": self._status["policy"],
            "disks": first["disks"],
            "stall_source": first["stall_source"],
            "ended_early": ended_early,
        }

    def _cached_bytes(self) -> int:
        status = self._status
        with suppress(HadviseError):  # By the end the daemon has seen more files.
            status = ask(self._state_dir, "status")
        return sum(entry["cached_bytes"] for entry in status["classes"].values())
