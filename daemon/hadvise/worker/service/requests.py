"""What the daemon answers on its control socket. Each request has a thread of its own."""

import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from msgspec.structs import replace

from hadvise.api.cluster import Caller
from hadvise.api.replies import (
    Activity,
    CacheUsage,
    FoundPaths,
    KnownHdfs,
    Reloaded,
    Switched,
    TopSample,
)
from hadvise.api.status import Status
from hadvise.common.errors import HadviseError
from hadvise.kernel.busy_time import BusySampler
from hadvise.worker.advisor import Advisor
from hadvise.worker.report.activity import ActivityMeter
from hadvise.worker.report.columns import hot_columns
from hadvise.worker.report.explain import known_of, measure_file
from hadvise.worker.report.find import find_blocks, find_by_name
from hadvise.worker.report.status import Process, largest_files, take_status
from hadvise.worker.report.usage import GROUPINGS, cache_usage
from hadvise.worker.service.reload_requests import ReloadRequests
from hadvise.worker.service.switch import Switch
from hadvise.worker.service.ticker import Ticker

TICK_PATIENCE_S = 3


class Requests:
    def __init__(
        self,
        advisor: Advisor,
        ticker: Ticker,
        process: Process,
        switch: Switch,
        reloads: ReloadRequests,
    ) -> None:
        self._advisor, self._ticker, self._process = advisor, ticker, process
        self._switch, self._reloads = switch, reloads
        self._meter = ActivityMeter(BusySampler(lambda: switch.in_trial))

    @contextmanager
    def _between_ticks(self) -> Iterator[float]:
        if not self._ticker.between_ticks.acquire(timeout=TICK_PATIENCE_S):
            raise HadviseError("the daemon is running, but its loop does not move")
        try:
            yield time.monotonic()
        finally:
            self._ticker.between_ticks.release()

    def _status(self) -> Status:
        with self._between_ticks() as now:
            in_trial, by_fleet = self._switch.in_trial, self._switch.pauses.by_fleet
            return take_status(
                self._advisor, self._process, now, in_trial=in_trial, paused_by_fleet=by_fleet
            )

    def _activity(self) -> Activity:
        with self._between_ticks():
            disks = self._advisor.sensor.disks.named(set(self._advisor.node.disk_of_root.values()))
            settings = self._advisor.settings
        advice = repr((settings.policy, settings.dry_run, settings.disabled))
        return replace(self._meter.take(disks), advice=advice, order=self._switch.pauses.number)

    def scrape(self) -> tuple[Status, Activity]:
        return self._status(), self._activity()

    def answer(self, request: Mapping[str, Any], uid: int) -> object:
        match request:
            case {"command": "pause" | "resume" as command}:
                paused = command == "pause"
                changed = self._switch.pause(paused, uid)
                with self._between_ticks():  # A tick that is under way may still advise.
                    return Switched(paused, changed)
            case {"command": "trial", "id": str(trial), "advising": bool(on), "order": int(order)}:
                self._switch.lease(trial, order, on, uid, time.monotonic())
                return {}
            case {"command": "trial", "id": str(trial), "advising": None}:
                self._switch.release(trial)
                return {}
            case {"command": "reload"}:
                return Reloaded(self._reloads.ask())
            case {"command": "cache", "route": str(route), "arguments": dict(arguments)}:
                return self._embedded(route, arguments, uid)
        return self._describe(request)

    def _describe(self, request: Mapping[str, Any]) -> object:
        """The requests that change nothing."""
        advisor = self._advisor
        match request:
            case {"command": "status"}:
                return self._status()
            case {"command": "activity"}:
                return self._activity()
            case {"command": "hdfs"}:
                return KnownHdfs(self._process.hdfs)
            case {"command": "top"}:
                return self._top(request.get("by"))
            case {"command": "find", "name": str(name)}:
                with self._between_ticks():
                    paths = list(advisor.node.files.by_path)
                return FoundPaths([*find_by_name(name, paths, advisor.watcher.roots)])
            case {"command": "find", "pool": str(pool), "blocks": list(numbers)}:
                return FoundPaths(find_blocks(pool, numbers, advisor.watcher.roots))
            case {"command": "explain", "path": str(path)}:
                with self._between_ticks() as now:
                    known, root = known_of(advisor, path, now)
                # Outside the lock, since it may wait for the disk.
                return measure_file(advisor, root, known) if root else known
            case {"command": "accesses", "after": None | int() as after}:
                with self._between_ticks() as now:
                    return replace(advisor.node.uses.journal.since(after, now), pid=os.getpid())
        raise HadviseError("the daemon does not know this request")

    def _top(self, by: object) -> TopSample:
        with self._between_ticks():
            files = list(self._advisor.node.files.by_path.values())
            blocks = self._advisor.node.tables.blocks() if by == "column" else []
        usage = cache_usage(files, str(by)) if by in GROUPINGS else CacheUsage(hot_columns(blocks))
        return TopSample(self._status(), largest_files(files), usage)

    def _embedded(self, route: str, arguments: Mapping[str, Any], uid: int) -> object:
        agent = self._advisor.agent
        if not (agent and agent.settings.embedded) or route == "report":
            raise HadviseError(
                "the daemon here embeds no coordinator. Name one with --coordinator, or give the "
                "daemon a NameNode with --namenode"
            )
        return agent.coordinator.call(route, arguments, Caller(f"uid {uid}"))
