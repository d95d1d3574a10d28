"""The one way in which the models change: by an observation."""

from collections.abc import Callable
from typing import Any

from hadvise.worker import events
from hadvise.worker import observations as seen
from hadvise.worker.model import on_actions, on_events, on_probes, on_reads, on_samples, on_shuffles
from hadvise.worker.model.node import Node

_HANDLERS: dict[type, Callable[[Node, Any], None]] = {
    events.FileEvent: on_events.file_changed,
    events.ReadCalls: on_events.read_calls,
    events.Fetched: on_shuffles.fetched,
    events.Accessed: on_events.accessed,
    events.DirectoryGone: on_events.directory_gone,
    events.EventsLost: on_events.events_lost,
    seen.Recheck: on_events.recheck,
    seen.Probed: on_probes.probed,
    seen.ProbeFailed: on_probes.probe_failed,
    seen.ProbeSkipped: on_probes.probe_skipped,
    seen.EventsShed: on_events.events_shed,
    seen.Requested: on_reads.requested,
    seen.ReadByHdfs: on_reads.read_by_hdfs,
    seen.FooterRead: on_reads.footer_read,
    seen.HoldersFound: on_probes.holders_found,
    seen.MemorySample: on_samples.memory_sampled,
    seen.DiskSample: on_samples.disk_sampled,
    seen.VolumesMapped: on_samples.volumes_mapped,
    seen.Configured: on_samples.configured,
    seen.Started: on_actions.started,
    seen.Finished: on_actions.finished,
    seen.SsdMemory: lambda node, ssd: node.memory.ssd_changed(ssd),
    seen.SsdHit: lambda node, hit: node.uses.ssd_hit(hit, node.now),
    seen.CopiesUnread: lambda node, lost: node.ledger.waste.copies_unread(lost[0], node.now),
    events.RootChanged: lambda *_: None,  # `VolumesMapped` follows it.
}


def apply(node: Node, observation: seen.Observation, now: float) -> None:
    node.now = now
    _HANDLERS[type(observation)](node, observation)
