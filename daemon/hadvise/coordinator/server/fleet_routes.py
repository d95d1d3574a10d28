"""The routes under /v1/fleet. Each may wait for the store or the ResourceManager."""

from collections.abc import Mapping
from typing import Any

import msgspec

from hadvise.api.cluster import Caller, parse_request
from hadvise.api.fleet import Chosen, JobsQuery, Renewal
from hadvise.coordinator.coordinator import Coordinator
from hadvise.coordinator.fleet.fleet import Fleet


def answer(
    coordinator: Coordinator, fleet: Fleet, route: str, given: Mapping[str, Any], caller: Caller
) -> str:
    result: msgspec.Struct
    if route == "status":
        result = fleet.status()
    elif route == "jobs":
        query = parse_request(given, JobsQuery, "query", strict=False)
        result = coordinator.finished_jobs(query.within_s)
    elif route == "trial":
        result = fleet.renew_trial(parse_request(given, Renewal, "trial"), caller)
    elif route == "forget":
        result = fleet.forget(parse_request(given, Chosen, "request"), caller)
    else:
        chosen = parse_request(given, Chosen, "request")
        result = fleet.order(chosen, caller, paused=route == "pause")
    return msgspec.json.encode(result).decode()
