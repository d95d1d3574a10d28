"""A node's side of the cluster, as a part of `status`."""

from typing import TYPE_CHECKING

from hadvise.api.status import ClusterStatus, TierStatus

if TYPE_CHECKING:
    from hadvise.worker.agent.agent import Agent
    from hadvise.worker.agent.directives import DirectiveTable


def _tier(table: "DirectiveTable | None") -> TierStatus:
    if not table:
        return TierStatus()
    return TierStatus(table.offered_bytes, table.size_bytes, len(table.by_key), len(table.unmet))


def cluster_status(agent: "Agent", now: float) -> ClusterStatus:
    reporter, ram, ssd = (
        agent.reporter,
        agent.ram.directives,
        agent.ssd.directives if agent.ssd else None,
    )
    return ClusterStatus(
        coordinator=getattr(agent.coordinator, "url", None),
        connected=reporter.has_leader(now) and not reporter.error,
        error=reporter.error,
        as_operator=reporter.as_operator,
        node=reporter.identity.id if reporter.identity else None,
        refused_orders=ram.refusals + (ssd.refusals if ssd else 0),
        ram=_tier(ram),
        ssd=_tier(ssd),
    )
