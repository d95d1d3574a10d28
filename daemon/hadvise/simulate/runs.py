"""One trace under one policy and size of cache, in either model."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial

from msgspec.structs import astuple, replace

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
from hadvise.simulate.outcome import PooledResult, TimedResult
from hadvise.simulate.table_reads import Step, steps_of
from hadvise.simulate.timed.cluster import run_cluster
from hadvise.simulate.trace import Trace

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

    def result(self, policy: str, cache_bytes: int, hits: Hits, warm_up_s: float) -> PooledResult:
        start_s = self.trace.reads[0].time_s
        whole = ratios(self.trace, hits, start_s)
        warm = ratios(self.trace, hits, start_s + warm_up_s)
        return PooledResult(*astuple(whole), policy=policy, cache_bytes=cache_bytes, warm=warm)


def run_pooled(trace: Trace, policy: str, cache_bytes: int) -> PooledResult:
    runs = PooledRuns(trace)
    return runs.result(policy, cache_bytes, runs.hits(policy, cache_bytes), 0)


def run_timed(
    trace: Trace, policy: str, cache_bytes: int, report: Report = lambda _: None
) -> TimedResult:
    with no_collection():
        result = run_cluster(trace, _make_policy(trace, policy), cache_bytes, report)
    ssd_bytes = trace.hardware.ssd_bytes
    return replace(result, policy=policy, cache_bytes=cache_bytes, ssd_bytes=ssd_bytes)
