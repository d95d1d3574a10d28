"""The daemon's state as a heartbeat. It takes no lock, so that it can tell of a stuck loop."""

import time
from importlib.metadata import version
from pathlib import Path

from hadvise.api.fleet import Heartbeat
from hadvise.worker.advisor import Advisor
from hadvise.worker.agent.reporter import boot_digest, host_name
from hadvise.worker.report.status import Process, mechanism_states, volume_states
from hadvise.worker.service.switch import Switch
from hadvise.worker.service.ticker import Ticker

# An idle loop ticks twice a second.
STUCK_AFTER_S = 10


class Health:
    def __init__(
        self, advisor: Advisor, ticker: Ticker, process: Process, switch: Switch, state_dir: Path
    ) -> None:
        self._advisor, self._ticker, self._process, self._switch = advisor, ticker, process, switch
        self._version, self._instance = version("hadvise"), boot_digest(ascii(state_dir))

    def _state(self, now: float) -> tuple[str, str | None]:
        """And what is amiss, if the state does not say it all."""
        advisor, process = self._advisor, self._process
        volumes, mechanisms = volume_states(advisor, now), mechanism_states(advisor, now)
        problem = process.reload_error and f"the last reload failed: {process.reload_error}"
        if hung := [path for path, state in volumes.items() if state == "hung"]:
            return "hung disk", ", ".join(map(ascii, hung))
        if now - self._ticker.ticked_at > STUCK_AFTER_S:
            return "stuck", problem
        if self._switch.in_trial:
            return "in trial", problem
        if advisor.paused or advisor.settings.dry_run:
            return "paused" if advisor.paused else "dry run", problem
        if names := [name for name, entry in mechanisms.items() if entry.state == "backed_off"]:
            return "backed off", problem or ", ".join(names)
        if "watching" not in volumes.values():
            return "waiting", problem or "it watches no directory yet"
        return "advising", problem

    def heartbeat(self) -> Heartbeat:
        advisor, pauses, now = self._advisor, self._switch.pauses, time.monotonic()
        (state, problem), gain, node = self._state(now), advisor.node.uses.gain, advisor.node
        cached_bytes = sum(totals.cached_bytes for totals in list(node.files.totals.values()))
        return Heartbeat(
            host_name(),
            self._instance,
            self._version,
            state,
            plugin=advisor.plugin.version(now),
            policy=advisor.settings.policy,
            order=pauses.fleet_order,
            orders=pauses.number,
            paused_by_fleet=pauses.by_fleet,
            paused_locally=pauses.paused,
            problem=problem and problem.encode(errors="replace").decode(),
            read_bytes=gain.read_bytes,
            saved_bytes=gain.saved_bytes if gain.known else None,
            cached_bytes=max(0, cached_bytes + node.extents.dormant_bytes),
            volumes=sum(root.holds_blocks for root in advisor.watcher.roots),
        )
