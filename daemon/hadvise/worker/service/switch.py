"""Whether advice is on: this node's pause, the fleet's, and a trial that overrides both."""

import logging
import threading
from collections.abc import Callable
from pathlib import Path

from hadvise.common.errors import HadviseError
from hadvise.worker.service.pause_file import Pauses, load_pauses, store_pauses

log = logging.getLogger(__name__)

# A trial renews its lease every second. So even one that is killed leaves the daemon as it was.
LEASE_S = 5


class Switch:
    """The one writer of the advisor's `paused`. Thread-safe."""

    def __init__(self, set_paused: Callable[[bool], None], lasting_dir: Path) -> None:
        self._set_paused, self._lasting_dir = set_paused, lasting_dir
        # The supervisor takes the first lock, and must not wait for a disk behind it.
        self._lock, self._storing = threading.Lock(), threading.Lock()
        self.pauses = load_pauses(lasting_dir)
        self._trial: str | None = None
        self._lease_ends_at = 0.0
        set_paused(self.pauses.any)
        if self.pauses.any:
            log.info("paused until `hadvise %sresume`", "fleet " * (not self.pauses.paused))

    @property
    def in_trial(self) -> bool:
        return self._trial is not None

    def pause(self, paused: bool, uid: int) -> bool:
        """Returns whether that is a change. A resume lifts the fleet's pause too, until its next
        order, or a node whose coordinator is gone could never advise again."""
        with self._lock:
            before = self.pauses
            self._take(before._replace(paused=paused, by_fleet=paused and before.by_fleet))
        if changed := before.any != paused:
            log.info("%s by user %d", "paused" if paused else "resumed", uid)
        self._store()
        return changed

    def obey_fleet(self, order_id: str, paused: bool, by: str) -> None:
        """Each order counts once. A resume leaves this node's own pause in force."""
        with self._lock:
            if order_id == self.pauses.fleet_order:
                return
            self._take(self.pauses._replace(by_fleet=paused, fleet_order=order_id))
        log.info("the fleet was %s by %r", "paused" if paused else "resumed", by)
        self._store()

    def _take(self, pauses: Pauses) -> None:
        """Any order ends a trial."""
        self.pauses = pauses._replace(number=pauses.number + 1)
        self._end_trial()

    def _store(self) -> None:
        try:
            with self._storing:
                store_pauses(self._lasting_dir, self.pauses)
        except OSError as error:
            raise HadviseError(
                f"hadvise has {'paused' if self.pauses.any else 'resumed'}, but only until it "
                f"restarts: cannot write to {str(self._lasting_dir)!r}: {error.strerror}"
            ) from None

    def lease(self, trial: str, began_after: int, advising: bool, uid: int, now: float) -> None:
        """`began_after` is the number of the last order before the trial."""
        with self._lock:
            if began_after != self.pauses.number:
                raise HadviseError("somebody ran `hadvise pause` or `hadvise resume`")
            if self._trial not in (None, trial):
                raise HadviseError("another trial is running on this node")
            if not self._trial:
                log.info("a trial was begun by user %d", uid)
            self._trial, self._lease_ends_at = trial, now + LEASE_S
            self._set_paused(not advising)

    def release(self, trial: str) -> None:
        with self._lock:
            if self._trial == trial:
                self._end_trial()

    def expire(self, now: float) -> None:
        with self._lock:
            if self._trial and now > self._lease_ends_at:
                self._end_trial()

    def _end_trial(self) -> None:
        if self._trial:
            log.info("the trial has ended")
        self._trial = None
        self._set_paused(self.pauses.any)
