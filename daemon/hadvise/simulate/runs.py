"""One trace under one policy and size of cache, in either model."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

from hadvise.policy.base import MakePolicy
from hadvise.policy.belady import Belady
from hadvise.policy.catalog import POLICIES
from hadvise.simulate.instant import (
    Hits,
    Report,
    hits_by_extent,
    hits_by_input,
    hits_by_table,
    ratios,
)
from hadvise.simulate.table_reads import Step, steps_of
from hadvise.simulate.timed.cluster import run_cluster
from hadvise.simulate.trace import Trace

Result = dict[str, Any]
STOCK, DEFAULT, OPTIMUM = "lru", "adaptive", "min"
# These treat every file or extent alike, as the kernel does. The others rank what jobs read
# together, and leave extents to their worth.
UNGROUPED = STOCK, "mru", OPTIMUM


@contextmanager
def no_collection() -> Iterator[None]:
    """For work that leaves few cycles, and whose time the search for them would double."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def _make_policy(trace: Trace, policy: str) -> MakePolicy:
    if policy != OPTIMUM:
        return POLICIES[policy]
    return partial(Belady, future=[event.key for event in trace.events if event.verb != "delete"])


class PooledRuns:
    """Runs of one trace in the pooled model, which share the grouping of its files."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace

    @cached_property
    def _steps(self) -> list[Step]:
        return list(steps_of(self.trace))

    def hits(self, policy: str, cache_bytes: int, report: Report = lambda _: None) -> Hits:
        make_policy = _make_policy(self.trace, policy)
        with no_collection():
            if self.trace.paths and policy not in UNGROUPED:
                return hits_by_table(self.trace, self._steps, make_policy, cache_bytes, report)
            if self.trace.extents and policy not in UNGROUPED:
                return hits_by_extent(self.trace, make_policy, cache_bytes, report)
            return hits_by_input(self.trace, make_policy, cache_bytes, report)


def simulate(
    trace: Trace, policy: str, cache_bytes: int, model: str, report: Report = lambda _: None
) -> Result:
    if model == "instant":
        hits = PooledRuns(trace).hits(policy, cache_bytes, report)
        figures = ratios(trace, hits, trace.events[0].time_s)
    else:
        with no_collection():
            figures = run_cluster(trace, _make_policy(trace, policy), cache_bytes, report)
    return {"policy": policy, "cache_bytes": cache_bytes, **figures}
