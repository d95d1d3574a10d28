"""A worker's part in a fleet's trial. It follows the schedule by its own clock."""

import threading
import time
from pathlib import Path

from hadvise.api.fleet import REPEATED_PERIODS, Invitation, Measured
from hadvise.api.trial_design import Design
from hadvise.common.errors import HadviseError
from hadvise.common.text import shortened
from hadvise.common.units import NEVER
from hadvise.worker.service.periods import EndedError, Periods

# Time enough for a new leader, at the longest interval between heartbeats. After that the worker
# is as it was before the trial, until it is invited again.
ALONE_FOR_S = 90


class _UninvitedError(Exception):
    pass


class Participant:
    def __init__(self, state_dir: Path) -> None:
        self._state_dir = state_dir
        self.measured: Measured | None = None
        """Of the last trial. Only its thread writes it, while there is one."""
        self._invited = "", NEVER
        self._thread: threading.Thread | None = None

    def leave(self) -> None:
        self._invited = "", NEVER

    def invited(self, invitation: Invitation, now: float) -> None:
        trial = invitation.schedule.trial
        self._invited = trial, NEVER if invitation.is_over else now
        if invitation.is_over or (self._thread and self._thread.is_alive()):
            return
        if not (self.measured and self.measured.trial == trial):
            self.measured = Measured(trial, [])
        design = Design(invitation.schedule.duration_s, invitation.schedule.period_s)
        if not self.measured.ended and invitation.schedule.elapsed_s < design.length_s:
            started_at = now - invitation.schedule.elapsed_s
            arguments = self.measured, design, started_at, invitation.after_orders
            self._thread = threading.Thread(None, self._run, "trial", arguments, daemon=True)
            self._thread.start()

    def _run(
        self, measured: Measured, design: Design, started_at: float, after_orders: int
    ) -> None:
        trial, latest = measured.trial, measured.periods

        def go_on(*_: object) -> None:
            invited_to, at = self._invited
            if invited_to != trial or time.monotonic() - at > ALONE_FOR_S:
                raise _UninvitedError

        try:
            periods = Periods(self._state_dir, design, trial)
            for period in filter(None, periods.run(started_at, after_orders, go_on)):
                latest = [*latest, period][-REPEATED_PERIODS:]
                self.measured = Measured(trial, latest)
        except _UninvitedError:
            pass
        except (EndedError, HadviseError) as error:
            self.measured = Measured(trial, latest, shortened(str(error)))
