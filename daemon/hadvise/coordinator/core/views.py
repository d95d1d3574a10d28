"""The coordinator's nodes and status, as the JSON of docs/api.md."""

import heapq
from collections.abc import Mapping

from hadvise.api.cache import CacheNode, CacheNodes, CoordinatorStatus, ListedJob
from hadvise.api.cluster import PROTOCOL
from hadvise.coordinator.core.catalog import HdfsFile
from hadvise.coordinator.core.core import Core
from hadvise.coordinator.core.jobs import MAX_SHOWN, Job
from hadvise.coordinator.core.nodes import LiveNode

MAX_NAMED = 10


def _node(core: Core, node: LiveNode, now: float) -> CacheNode:
    nodes, placement, number = core.nodes, core.placement, node.number
    pinned_bytes = placement.pinned.used_bytes(number)
    return CacheNode(
        id=nodes.ids[number],
        name=nodes.names[number],
        heard_s_ago=round(now - node.heard_at, 1),
        ram_bytes=nodes.trusted_bytes(node, "ram"),
        ram_used_bytes=placement.ram.used_bytes(number) + pinned_bytes,
        pinned_bytes=pinned_bytes,
        ssd_bytes=nodes.trusted_bytes(node, "ssd"),
        ssd_used_bytes=placement.ssd.used_bytes(number),
        fetching_blocks=len(node.fetching) + len(node.fetches),
        doubted=any(nodes.trusted_bytes(node, m) < size for m, size in node.offered.items()),
        duplicate=node.duplicate_name(now),
    )


def _mismatch(protocols: Mapping[str, int]) -> str | None:
    if not protocols:
        return None
    named = [f"{name} ({protocol})" for name, protocol in sorted(protocols.items())[:MAX_NAMED]]
    more = f" and {len(protocols) - len(named):,} more" * (len(protocols) > len(named))
    return (
        f"The coordinator speaks protocol {PROTOCOL}. These nodes speak another, and work alone "
        f"until the side with the lower number is upgraded: {', '.join(named)}{more}"
    )


def nodes_view(core: Core, now: float) -> CacheNodes:
    nodes = (_node(core, node, now) for node in core.nodes.live.values())
    return CacheNodes(
        nodes=sorted(nodes, key=lambda node: (node.name, node.id)),
        problem=_mismatch(core.nodes.mismatched(now)),
    )


def file_details(core: Core, file: HdfsFile) -> tuple[str, int]:
    """Its first block, and how many nodes cache it."""
    tiers = [tier for tier in core.placement.tiers if file in tier.planned_bytes]
    nodes = {node for tier in tiers for block in file.blocks for node in tier.planned(file, block)}
    return core.catalog.name(file.key), len(nodes)


def _job(job: Job, state: str) -> ListedJob:
    return ListedJob(
        id=job.id,
        name=job.application.name if job.application else None,
        user=job.submitter.user or None,
        queue=job.submitter.queue or None,
        state=state,
        input_bytes=job.input_bytes or None,
        reads_seen=job.reads_seen,
        read_bytes=job.read_bytes,
        hit_bytes=job.hit_bytes,
        wholly_cached=job.wholly_cached,
        temporary_bytes=job.peak_temporary_bytes,
    )


def status_view(core: Core, now: float) -> CoordinatorStatus:
    placement, jobs, live = core.placement, core.jobs, core.nodes.live.values()
    running = heapq.nlargest(MAX_SHOWN, jobs.by_id.values(), key=lambda job: job.read_bytes)
    in_memory = placement.pinned, placement.ram
    return CoordinatorStatus(
        policy=core.options.policy,
        fleet_only=core.options.fleet_only,
        nodes=len(live),
        duplicate_nodes=sum(1 for node in live if node.duplicate and node.duplicate_name(now)),
        listing_nodes=sum(1 for node in live if node.unlisted),
        reports=core.reports,
        known_files=len(core.catalog.files),
        known_blocks=len(core.catalog.by_block),
        unnamed_blocks=core.changes.unnamed_blocks,
        waiting_changes=len(core.backlog),
        refused_files=core.catalog.refused,
        ram_bytes=sum(core.nodes.trusted_bytes(node, "ram") for node in live),
        ram_used_bytes=sum(tier.cache.state.used_bytes for tier in in_memory),
        ssd_bytes=placement.ssd.cache.state.capacity_bytes,
        ssd_used_bytes=placement.ssd.cache.state.used_bytes,
        reserved_bytes=core.reserved_bytes,
        pinned_bytes=core.pins.pinned_bytes,
        pinned_cached_bytes=placement.pinned.held_bytes,
        next_pin_expires_in_s=core.pins.stored.next_expiry_s(now),
        pin_quota_bytes=core.pins.quota_bytes,
        read_bytes=dict(core.changes.read_bytes),
        finished_jobs=jobs.counts["finished"],
        wholly_cached_jobs=jobs.counts["wholly_cached"],
        jobs=[_job(job, "running") for job in running if job.read_bytes]
        + [_job(job, "finished") for job in reversed(jobs.finished) if job.read_bytes],
        unseen_jobs=[
            _job(job, "finished") for job in reversed(jobs.finished) if not job.read_bytes
        ],
    )


def waiting_jobs(core: Core) -> list[tuple[str, float, list[str]]]:
    """For the scheduler: each job whose client has asked, its cached share, and where that is."""
    return [
        (job.id, job.cached_bytes / job.input_bytes, [core.nodes.names[n] for n in job.cached_on])
        for job in core.jobs.by_id.values()
        if job.input_bytes and not job.ended
    ]
