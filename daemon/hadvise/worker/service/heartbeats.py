"""A worker's heartbeats, in a thread that needs neither the daemon's loop nor Hadoop's disks."""

import logging
import random
import threading
import time
from collections.abc import Callable
from pathlib import Path

import msgspec

from hadvise.api.client import Client
from hadvise.api.fleet import Heartbeat, HeartbeatReply
from hadvise.api.status import FleetLink
from hadvise.common.errors import HadviseError
from hadvise.common.text import shortened
from hadvise.config.access import Access
from hadvise.worker.service.participant import Participant
from hadvise.worker.service.switch import Switch

log = logging.getLogger(__name__)

TIMEOUT_S = 3


class Heartbeats:
    def __init__(
        self, access: Access, state_dir: Path, switch: Switch, describe: Callable[[], Heartbeat]
    ) -> None:
        self.access, self._switch, self._describe = access, switch, describe
        self.link = FleetLink()
        self._client, self._participant = Client(access, TIMEOUT_S), Participant(state_dir)
        self._stopped, self._interval_s = threading.Event(), 1.0
        self._unstored: str | None = None
        threading.Thread(target=self._run, name="heartbeats", daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()

    def _run(self) -> None:
        wait_s = 0.0
        while not self._stopped.wait(wait_s):
            try:
                wait_s = self._exchange()
            except (HadviseError, msgspec.ValidationError) as error:
                wait_s = self._failed(error)
        self._participant.leave()
        self._client.close()

    def _exchange(self) -> float:
        """Returns how long to wait."""
        beat = self._describe()
        problem, measured = self._unstored or beat.problem, self._participant.measured
        beat = msgspec.structs.replace(
            beat, problem=problem and shortened(problem), measured=measured
        )
        reply = msgspec.convert(
            self._client.call("heartbeat", msgspec.to_builtins(beat)), HeartbeatReply
        )
        self.link, self._interval_s = FleetLink(True, None, reply.caches), reply.interval_s
        if (order := reply.order) and order.id != beat.order:
            try:
                self._unstored = None
                self._switch.obey_fleet(order.id, order.paused, order.by)
            except HadviseError as error:
                self._unstored = str(error)
                log.warning("%s", error)
            return 0  # An operator waits for the confirmation.
        if reply.trial:
            self._participant.invited(reply.trial, time.monotonic())
        return self._interval_s * random.uniform(0.7, 1)

    def _failed(self, error: Exception) -> float:
        cause = shortened(str(error))
        # Under a coordinator that caches, the reports fail too, and their failure is logged.
        if not self.link.error and not self.link.caches:
            log.warning("`hadvise fleet` cannot reach this node: %s", cause)
        self.link = FleetLink(False, cause, self.link.caches)
        return self._interval_s * random.uniform(0.5, 1)
