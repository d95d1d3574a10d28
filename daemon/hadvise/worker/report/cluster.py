"""A node's side of the cluster, as a part of `status`."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hadvise.worker.agent.agent import Agent
    from hadvise.worker.agent.directives import DirectiveTable


def _tier(directives: "DirectiveTable | None") -> dict[str, int]:
    return {
        "offered_bytes": directives.offered_bytes if directives else 0,
        "kept_bytes": directives.size_bytes if directives else 0,
        "kept_blocks": len(directives.by_key) if directives else 0,
        "missing_blocks": len(directives.unmet) if directives else 0,
    }


def cluster_status(agent: "Agent", now: float) -> dict[str, Any]:
    reporter, ram, ssd = (
        agent.reporter,
        agent.ram.directives,
        agent.ssd.directives if agent.ssd else None,
    )
    return {
        "coordinator": getattr(agent.coordinator, "url", None),
        "connected": reporter.has_leader(now) and not reporter.error,
        "error": reporter.error,
        "as_operator": reporter.as_operator,
        "node": reporter.identity.id if reporter.identity else None,
        "refused_orders": ram.refusals + (ssd.refusals if ssd else 0),
        "ram": _tier(ram),
        "ssd": _tier(ssd),
    }
