"""The main thread. It touches no disk of Hadoop's, so it can always hear a signal."""

import gc
import logging
import select
import signal
import threading
import time
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from hadvise.api.control import claim_state_dir, control_socket
from hadvise.common.errors import HadviseError
from hadvise.common.logs import Logs
from hadvise.common.notify import Notifier
from hadvise.config.lasting import lasting_dir
from hadvise.config.settings import SYSTEM_STATE_DIR
from hadvise.kernel.cache import PageCache
from hadvise.kernel.dirty_age import longer_dirty_age
from hadvise.kernel.hotplug import Hotplug
from hadvise.worker.advisor import Advisor
from hadvise.worker.report.metrics import MetricsEndpoint
from hadvise.worker.report.status import Process, volume_states
from hadvise.worker.sense.plugin import PluginConnection
from hadvise.worker.sense.watch.watcher import Watcher
from hadvise.worker.service.reload_requests import ReloadRequests
from hadvise.worker.service.reloader import Configuration, Outcome, Reloader
from hadvise.worker.service.requests import Requests
from hadvise.worker.service.ssd_links import link_ssds
from hadvise.worker.service.switch import Switch
from hadvise.worker.service.ticker import Ticker

if TYPE_CHECKING:
    from hadvise.worker.service.heartbeats import Heartbeats

log = logging.getLogger(__name__)

ROUND_S, EAGER_ROUND_S = 0.25, 0.02
CHECK_ROOTS_S = 5
# Hadoop may start after us, or be given another drive while it runs.
REDISCOVER_S, AWAIT_HADOOP_S = 60, 10
START_EXTENSION_US = 30_000_000
STOP_PATIENCE_S = 0.5
# A batch of events is thousands of short-lived tuples, and collecting among them finds nothing.
OBJECTS_BETWEEN_COLLECTIONS = 20_000
SIGNALS = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP}


class Supervisor:
    def __init__(
        self, reloader: Reloader, first: Configuration, logs: Logs, undo: ExitStack
    ) -> None:
        self._reloader, self._configuration, self._logs = reloader, first, logs
        self._notifier, self._poll = Notifier(), select.poll()
        self._process = Process(time.monotonic(), lambda: logs.dropped)
        self._process.waiting_for, self._process.hdfs = first.waiting_for, first.hdfs
        self._stopping = self._reload_wanted = self.crashed = False
        self._rediscovery_error: str | None = None
        self._hung: set[str] = set()
        self._fed_at_tick = 0
        self._checked_at = self._discovered_at = time.monotonic()
        self._devices_changed = False
        threading.excepthook = self._thread_failed

        settings = first.settings
        undo.enter_context(claim_state_dir(settings.state_dir))
        self._dirty_age = undo.enter_context(ExitStack())
        self._dirty_age_s: int | None = -1
        self._hotplug = Hotplug(self._poll)
        self._watcher = Watcher(first.roots)
        plugin = undo.enter_context(closing(PluginConnection(settings.state_dir)))
        self._advisor = Advisor(
            self._watcher, PageCache(), plugin, settings, first.ssd, first.cluster, first.datanode
        )
        self._switch = Switch(self._set_paused, lasting_dir(settings.state_dir))
        self._link_ssds()
        self._set_dirty_age()
        self._ticker = Ticker(self._advisor)
        undo.callback(self._ticker.stop, STOP_PATIENCE_S)
        self._reloads = ReloadRequests()
        requests = Requests(self._advisor, self._ticker, self._process, self._switch, self._reloads)
        self._metrics = undo.enter_context(closing(MetricsEndpoint(requests.scrape)))
        self._move_metrics(first)
        undo.enter_context(control_socket(settings.state_dir, requests.answer))
        self._heartbeats: Heartbeats | None = None
        self._follow_fleet()

    def _set_paused(self, paused: bool) -> None:
        self._advisor.paused = paused

    def on_signal(self, number: int, _: object) -> None:
        self._reload_wanted |= number == signal.SIGHUP
        self._stopping |= number != signal.SIGHUP

    def _thread_failed(self, failure: threading.ExceptHookArgs) -> None:
        """With a part dead the rest could only do harm. Stopped, we leave a stock node."""
        log.error("internal error; stopping", exc_info=failure.exc_value)
        self._stopping = self.crashed = True

    def run(self) -> None:
        while not self._stopping:
            eager = self._reloader.busy or not self._process.watching
            ready = self._poll.poll((EAGER_ROUND_S if eager else ROUND_S) * 1000)
            self._devices_changed |= self._hotplug.changed({fd for fd, _ in ready})
            self._ticker.replace_if_stalled()
            now = time.monotonic()
            if self._devices_changed or now - self._checked_at > CHECK_ROOTS_S:
                self._check(now)
            self._switch.expire(now)
            self._reconfigure(now)
            self._follow_fleet()
            self._report(now)
            if ready:  # Containers can mount by the hundred.
                time.sleep(ROUND_S)
        self._notifier.send(STOPPING=1)

    def _check(self, now: float) -> None:
        self._checked_at = now
        self._watcher.check_roots()
        self._advisor.devices_changed |= self._devices_changed
        self._devices_changed = False
        if self._process.metrics_error:
            self._move_metrics(self._configuration)

    def _reconfigure(self, now: float) -> None:
        if outcome := self._reloader.outcome():
            self._take(outcome)
        if not self._reloader.busy:
            asked_for = self._reloads.begin() or self._reload_wanted
            every_s = AWAIT_HADOOP_S if self._configuration.waiting_for else REDISCOVER_S
            if asked_for or now - self._discovered_at > every_s:
                self._reload_wanted, self._discovered_at = False, now
                self._reloader.begin(self._configuration, asked_for=asked_for)
        try:
            self._set_dirty_age()
        except (HadviseError, OSError) as error:
            log.warning("the age of dirty pages is left as it is: %s", error)

    def _take(self, outcome: Outcome) -> None:
        result, error = outcome.result, None
        try:
            if isinstance(result, HadviseError):
                raise result
            self._apply(result)
        except HadviseError as refusal:
            error = str(refusal)
        if outcome.asked_for:
            self._process.reload_error = error
            self._process.reloads += 1
            self._reloads.end(error)
            if error:
                log.error("the reload failed, and the old settings stay: %s", error)
            else:
                log.info("reloaded")
        elif error and error != self._rediscovery_error:
            log.warning("keeping the directories as they are: %s", error)
        self._rediscovery_error = error

    def _apply(self, new: Configuration) -> None:
        old = self._configuration
        if new.settings.metrics != old.settings.metrics:
            self._move_metrics(new)  # First, since it alone can fail.
        self._configuration = new
        self._process.waiting_for, self._process.hdfs = new.waiting_for, new.hdfs
        self._logs.set_verbose(new.settings.verbose)
        self._configure_advisor()
        if new.ssd.dirs != old.ssd.dirs:
            self._link_ssds()
        for warning in (warning for warning in new.warnings if warning not in old.warnings):
            log.warning("%s", warning)
        if new.roots != old.roots:
            log.info("now watching %s", ", ".join(repr(root.path) for root in new.roots))
            self._watcher.set_roots(new.roots)

    def _configure_advisor(self) -> None:
        new, link = self._configuration, self._process.fleet
        cluster = None if link and not link.caches else new.cluster
        self._advisor.configure(new.settings, new.ssd, cluster, new.datanode)

    def _follow_fleet(self) -> None:
        cluster, state_dir = self._configuration.cluster, self._configuration.settings.state_dir
        access = cluster.access if cluster and not cluster.embedded else None
        if self._heartbeats and self._heartbeats.access != access:
            self._heartbeats.stop()
            self._heartbeats = None
        if access and not self._heartbeats:
            from hadvise.worker.service import (
                health,
                heartbeats,
            )  # A node by itself is spared them.

            ours = health.Health(
                self._advisor, self._ticker, self._process, self._switch, state_dir
            )
            self._heartbeats = heartbeats.Heartbeats(
                access, state_dir, self._switch, ours.heartbeat
            )
        if (link := self._heartbeats.link if self._heartbeats else None) != self._process.fleet:
            self._process.fleet = link
            self._configure_advisor()

    def _link_ssds(self) -> None:
        """In the service's directory alone, which is where the removal scripts look."""
        settings, ssd = self._configuration.settings, self._configuration.ssd
        if settings.state_dir == SYSTEM_STATE_DIR:
            link_ssds(lasting_dir(settings.state_dir), ssd.dirs)

    def _move_metrics(self, configuration: Configuration) -> None:
        """An address that was asked for must be had. The default is tried until it is free."""
        settings = configuration.settings
        try:
            self._process.metrics = self._metrics.listen(settings.metrics)
            self._process.metrics_error = None
        except HadviseError as error:
            if "metrics" in settings.sources:
                raise
            if not self._process.metrics_error:
                log.warning("%s. Going on without metrics until it is free", error)
            self._process.metrics, self._process.metrics_error = (
                self._metrics.listen(None),
                str(error),
            )

    def _set_dirty_age(self) -> None:
        settings = self._configuration.settings
        age_s = None if settings.dry_run or self._advisor.paused else settings.dirty_age_s
        if age_s != self._dirty_age_s:
            self._dirty_age_s = age_s
            self._dirty_age.close()
            self._dirty_age.enter_context(longer_dirty_age(age_s, settings.state_dir))

    def _report(self, now: float) -> None:
        if self._ticker.ticks == self._fed_at_tick:
            return  # The watchdog is fed by ticks that have ended, and by nothing else.
        self._fed_at_tick = self._ticker.ticks
        states = volume_states(self._advisor, now)
        hung = {path for path, state in states.items() if state == "hung"}
        for path in sorted(hung - self._hung):
            log.warning("the disk of %r does not answer. The others are still advised", path)
        for path in sorted(self._hung - hung):
            log.info("the disk of %r answers again", path)
        self._hung = hung
        if not self._process.watching and "listing" in states.values():
            self._notifier.send(WATCHDOG=1, EXTEND_TIMEOUT_USEC=START_EXTENSION_US)
            return
        if not self._process.watching:
            self._announce()
        self._notifier.send(WATCHDOG=1, STATUS=self._summary(states))

    def _summary(self, states: Mapping[str, str]) -> str:
        watched = sum(state == "watching" for state in states.values())
        summary = f"Watching {watched} of {len(states)} volumes and local dirs"
        summary = "Waiting for Hadoop or Spark" if self._process.waiting_for else summary
        summary += "; paused" if self._advisor.paused else ""
        return summary + ("; the last reload failed" if self._process.reload_error else "")

    def _announce(self) -> None:
        self._process.watching = True
        self._notifier.send(READY=1)
        settings = self._configuration.settings
        log.info(
            "watching %d directories under policy %s%s; memory is judged in %r",
            self._watcher.directories,
            settings.policy,
            " (dry run)" if settings.dry_run else "",
            self._advisor.node.memory.scope,
        )


def run(file: Path | None, flags: Mapping[str, object], *, wait: bool = False) -> None:
    """Advise until SIGTERM or SIGINT. With `wait`, a node without Hadoop is no error."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    reloader = Reloader(file, flags)
    first = reloader.first(wait=wait)
    # Held back until there is a handler, so that what start-up changes is always put back.
    signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    with ExitStack() as undo:
        logs = Logs()
        undo.callback(logs.drain, STOP_PATIENCE_S)
        logs.set_verbose(first.settings.verbose)
        for warning in first.warnings:
            log.warning("%s", warning)
        if first.waiting_for:
            log.warning("waiting: %s", first.waiting_for)
        supervisor = Supervisor(reloader, first, logs, undo)
        for number in SIGNALS:
            if number != signal.SIGINT or signal.getsignal(number) is not signal.SIG_IGN:
                signal.signal(number, supervisor.on_signal)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
        supervisor.run()
        log.info("stopping")
    if supervisor.crashed:
        raise HadviseError("stopped after an internal error")
