"""The daemon's state as the JSON of `status` and `top`."""

import heapq
import os
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from itertools import islice

from hadvise.api.replies import CachedFile
from hadvise.api.status import (
    AdviceStatus,
    ClassStatus,
    DecisionStatus,
    DeviceStatus,
    DiskStatus,
    FleetLink,
    GainStatus,
    MechanismStatus,
    MemoryStatus,
    PluginStatus,
    Status,
    VolumeState,
    VolumeStatus,
)
from hadvise.config.hadoop_web import HdfsAccess
from hadvise.config.values import Address
from hadvise.formats.names import Kind
from hadvise.worker.actions import Verb
from hadvise.worker.advisor import MAX_LAG_S, Advisor
from hadvise.worker.file import File
from hadvise.worker.ledger import Decision, Tally
from hadvise.worker.model.disks import HUNG_AFTER_S, Disk
from hadvise.worker.model.node import Node
from hadvise.worker.report.cluster import cluster_status
from hadvise.worker.report.shuffles import largest_shuffles, shuffle_totals
from hadvise.worker.report.ssd import ssd_status

SHOWN_DECISIONS = 20
SHOWN_FILES = 100


@dataclass
class Process:
    """What the supervisor knows, and the advisor does not."""

    started_at: float
    dropped_log_lines: Callable[[], int]
    watching: bool = False
    metrics: Address | None = None
    metrics_error: str | None = None
    reloads: int = 0
    reload_error: str | None = None
    waiting_for: str | None = None
    hdfs: HdfsAccess | None = None
    fleet: FleetLink | None = None


def volume_states(advisor: Advisor, now: float) -> dict[str, VolumeState]:
    """By the path of each root. Safe without the ticker's lock."""
    states: dict[str, VolumeState] = {}
    for path, crawler in advisor.watcher.crawlers.items():
        disk = advisor.node.disks.get(advisor.node.disk_of_root.get(path, ""))
        waits = (crawler.step_began_at, advisor.watcher.stalls.since.get(path))
        if (disk and disk.hung) or any(at and now - at > HUNG_AFTER_S for at in waits):
            states[path] = "hung"
        elif not crawler.listed or (crawler.root_id and path not in advisor.node.disk_of_root):
            states[path] = "listing"
        else:
            states[path] = "watching" if crawler.root_id else "missing"
    return states


def mechanism_states(advisor: Advisor, now: float) -> dict[str, MechanismStatus]:
    """`mru` evicts at the operator's wish, so its waste is counted and no more."""
    settings = advisor.settings
    entries: dict[str, MechanismStatus] = {}
    for name, totals in advisor.node.ledger.waste.totals.items():
        backs_off = name != "eviction" or settings.keeps_blocks
        is_backed_off = backs_off and now < totals.resumes_at
        entries[name] = MechanismStatus(
            state="disabled"
            if not settings.uses(name)
            else "backed_off"
            if is_backed_off
            else "on",
            advised_bytes=totals.advised_bytes,
            wasted_bytes=totals.wasted_bytes,
            backoffs=totals.backoffs * backs_off,
        )
    return entries


def _classes(node: Node) -> dict[str, ClassStatus]:
    classes = {
        kind.value: ClassStatus(**asdict(totals)) for kind, totals in node.files.totals.items()
    }
    classes[Kind.BLOCK.value].files += node.extents.dormant_blocks
    classes[Kind.BLOCK.value].cached_bytes += node.extents.dormant_bytes
    return classes


def _device(disk: Disk) -> DeviceStatus | None:
    if not (disk.has_device and disk.counters):
        return None
    read_bytes, written_bytes, _, busy_s, *_ = disk.counters
    return DeviceStatus(read_bytes=read_bytes, written_bytes=written_bytes, busy_s=busy_s)


def _disks(advisor: Advisor, states: dict[str, VolumeState]) -> dict[str, DiskStatus]:
    done: Counter[tuple[str, Verb]] = Counter()
    for tally, done_bytes in advisor.node.ledger.done_bytes.items():
        done[tally.disk, tally.verb] += done_bytes
    hung = {disk for path, disk in advisor.node.disk_of_root.items() if states.get(path) == "hung"}
    return {
        name: DiskStatus(
            read_bytes=done[name, Verb.READ],
            flushed_bytes=done[name, Verb.FLUSH],
            evicted_bytes=done[name, Verb.EVICT],
            hung=disk.hung or name in hung,
            device=_device(disk),
            bytes_per_s=round(disk.bytes_per_s) if disk.bytes_per_s else None,
            seek_s=disk.seek_s and round(disk.seek_s, 5),
            batch_bytes=disk.batch_bytes,
        )
        for name, disk in sorted(advisor.node.disks.items())
    }


def _advice(totals: Counter[Tally]) -> list[AdviceStatus]:
    return [
        AdviceStatus(
            disk=disk,
            kind=kind.value,
            action=verb.value,
            reason=reason.name.lower(),
            bytes=size_bytes,
        )
        for (disk, kind, verb, reason), size_bytes in totals.items()
    ]


def last_decisions(newest_first: Iterable[Decision], now: float) -> list[DecisionStatus]:
    shown = list(islice(newest_first, SHOWN_DECISIONS))
    return [
        DecisionStatus(
            age_s=round(now - at, 1),
            action=verb.value,
            path=file.path,
            start=span.start,
            end=span.end,
            reason=reason.value,
            dry_run=dry_run,
        )
        for at, (verb, file, span, reason, *_), dry_run in reversed(shown)
    ]


def largest_files(files: Iterable[File]) -> list[CachedFile]:
    cached = (file for file in files if file.residency.cached)
    return [
        CachedFile(
            path=file.path,
            kind=file.role.kind.value,
            disk=file.disk,
            size_bytes=file.size,
            cached_bytes=file.residency.cached,
            dirty_bytes=file.residency.dirty,
            open=file.opens > 0,
        )
        for file in heapq.nlargest(SHOWN_FILES, cached, key=lambda file: file.residency.cached)
    ]


def take_status(
    advisor: Advisor, process: Process, now: float, *, in_trial: bool, paused_by_fleet: bool
) -> Status:
    settings, watcher, gain = advisor.settings, advisor.watcher, advisor.node.uses.gain
    memory, lag_s = advisor.node.memory, advisor.sensor.schedule.lag_s(now)
    states = volume_states(advisor, now)
    return Status(
        watching=process.watching,
        waiting_for=process.waiting_for,
        paused=advisor.paused,
        trial=in_trial,
        paused_by_fleet=paused_by_fleet,
        pid=os.getpid(),
        uptime_s=round(now - process.started_at, 3),
        policy=settings.policy,
        ranking=advisor.node.blocks.leader,
        dry_run=settings.dry_run,
        data_dirs=[root.path for root in watcher.roots if root.holds_blocks],
        local_dirs=[root.path for root in watcher.roots if not root.holds_blocks],
        volumes=[
            VolumeStatus(path=path, state=state, disk=advisor.node.disk_of_root.get(path))
            for path, state in states.items()
        ],
        watched_directories=watcher.directories,
        unwatched_directories=watcher.unwatched,
        events=watcher.events,
        event_overflows=watcher.overflows,
        read_events=watcher.read_counter.events,
        read_event_losses=watcher.read_counter.losses,
        shed_directories=advisor.sensor.shed_directories,
        lag_s=round(lag_s, 1),
        keeping_up=lag_s < MAX_LAG_S and not watcher.lost_events_of_late(),
        limits={limit.name.lower(): limit.value for limit in watcher.limits.recent()},
        limits_met={limit.name.lower(): n for limit, n in watcher.limits.counts.items()},
        sees_dirty=advisor.cache.sees_dirty and not advisor.node.files.overlay_files,
        overlay_files=advisor.node.files.overlay_files,
        sees_readers=advisor.sensor.holders.sighted,
        metrics=str(process.metrics) if process.metrics else None,
        metrics_error=process.metrics_error,
        reloads=process.reloads,
        reload_error=process.reload_error,
        dropped_log_lines=process.dropped_log_lines(),
        memory=MemoryStatus(
            scope=memory.scope,
            limit_bytes=memory.limit_bytes,
            free_bytes=memory.free_bytes,
            short=memory.short,
        ),
        classes=_classes(advisor.node),
        shuffles=largest_shuffles(advisor.node.shuffles),
        shuffle_totals=shuffle_totals(advisor.node.shuffles),
        mechanisms=mechanism_states(advisor, now),
        disks=_disks(advisor, states),
        advice=_advice(advisor.node.ledger.done_bytes),
        planned_advice=_advice(advisor.node.ledger.planned_bytes),
        estimated_gain=GainStatus(**asdict(gain), saved_bytes=gain.saved_bytes, known=gain.known),
        plugin=PluginStatus(
            connected=advisor.plugin.is_heard(now),
            version=advisor.plugin.version(now),
            reads_ahead=advisor.reads_ahead and advisor.plugin.is_heard(now),
            reports=advisor.plugin.reports,
            lost_reports=advisor.plugin.lost,
        ),
        ssd=ssd_status(advisor.ssd) if advisor.ssd else None,
        cluster=cluster_status(advisor.agent, now) if advisor.agent else None,
        fleet=process.fleet,
        decisions=last_decisions(reversed(advisor.node.ledger.decisions), now),
    )
