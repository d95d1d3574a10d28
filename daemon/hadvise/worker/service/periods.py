"""One node's periods: switching its daemon by a lease, and reading its counters."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from hadvise.api.control import RefusalError, ask, ask_for
from hadvise.api.fleet import Period
from hadvise.api.replies import Activity
from hadvise.api.trial_design import Design, advises
from hadvise.common.errors import HadviseError

RENEW_S = 1
# A daemon that is restarted costs a pair. One that stays away for this long ends the trial.
ABSENCE_S = 60
# After so long without a renewal the lease may have run out, as when this process was stopped.
MAX_GAP_S = 4
COUNTERS = "delivered_bytes", "busy_s", "requests", "disk_bytes", "stall_s", "reads", "reading_s"

Progress = Callable[[int, bool, float], None]
"""Takes the period's number, whether it advises, and the share of the trial that is done."""


class EndedError(Exception):
    """With the reason why the trial ends early."""


class Periods:
    def __init__(self, state_dir: Path, design: Design, trial: str) -> None:
        self._state_dir, self._design, self._id = state_dir, design, trial
        self.first = ask_for(Activity, state_dir, "activity")
        if not self.first.disks:
            raise HadviseError(
                "the daemon watches no directory on a local disk, so there is nothing to measure. "
                "See `hadvise doctor`"
            )
        self._renewed_at = self._started_at = 0.0
        self._after_orders, self._spoiled = 0, False

    def run(
        self, started_at: float, after_orders: int, progress: Progress
    ) -> Iterator[Period | None]:
        """From the period that is under way. A spoiled one is None. Raises EndedError, as
        `progress` may too. However it ends, the daemon is as before."""
        self._started_at, self._after_orders = started_at, after_orders
        self._renewed_at, design = time.monotonic(), self._design
        try:
            for number in range(2 * design.pairs):
                is_past = time.monotonic() - started_at > (number + 1) * design.period_s
                yield None if is_past else self._run_period(number, progress)
        finally:
            with suppress(HadviseError):  # Then the lease runs out.
                ask(self._state_dir, "trial", id=self._id, advising=None)

    def _run_period(self, number: int, progress: Progress) -> Period | None:
        design = self._design
        start_s, advising = number * design.period_s, advises(self._id, number)

        def hold_until(end_s: float) -> Activity | None:
            self._renew(advising)
            while (left_s := self._started_at + end_s - time.monotonic()) > 0:
                progress(number, advising, max(0, end_s - left_s) / design.length_s)
                time.sleep(min(left_s, RENEW_S))
                self._renew(advising)
            return self._counters()

        # One that begins late would lack its warm-up.
        self._spoiled = time.monotonic() - self._started_at - start_s > MAX_GAP_S
        before = hold_until(start_s + design.warm_up_s)
        after = hold_until(start_s + design.period_s)
        if self._spoiled or not (before and after):
            return None
        gained = {key: getattr(after, key) - getattr(before, key) for key in ("at_s", *COUNTERS)}
        measured_s = gained.pop("at_s")
        same = (before.pid, before.disks) == (after.pid, after.disks)
        if not same or min(gained.values()) < 0 or measured_s < (design.period_s / 3):
            return None
        return Period(number // 2, advising, start_s, measured_s, **gained)

    def _counters(self) -> Activity | None:
        try:
            counters = ask_for(Activity, self._state_dir, "activity")
        except HadviseError:
            return None
        if counters.advice != self.first.advice:
            raise EndedError("the daemon's policy, dry_run or disable was changed")
        return counters

    def _renew(self, advising: bool) -> None:
        try:
            ask(self._state_dir, "trial", id=self._id, advising=advising, order=self._after_orders)
        except HadviseError as error:
            if isinstance(error, RefusalError) or time.monotonic() - self._renewed_at > ABSENCE_S:
                raise EndedError(str(error)) from None
            self._spoiled = True
        else:
            now = time.monotonic()
            self._spoiled |= now - self._renewed_at > MAX_GAP_S
            self._renewed_at = now
