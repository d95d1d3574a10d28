"""Each paper's claims, and the timed model's figure on that paper's workload."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from statistics import fmean
from typing import Any

from bench.figure import Figure
from hadvise.common.units import GB
from hadvise.simulate.outcome import TimedResult
from hadvise.simulate.runs import run_timed
from hadvise.simulate.workloads import goodness, mpcache
from hadvise.simulate.workloads.catalog import WORKLOADS

SEEDS = (1, 2, 3)


@cache
def runs(
    workload: str, policy: str, share: float = 1, *, learned: bool = False, **hardware: Any
) -> list[TimedResult]:
    """One for each seed, with this share of the paper's cache."""
    results = []
    for trace in map(WORKLOADS[workload], SEEDS):
        trace.hardware = replace(trace.hardware, **hardware)
        trace.affinities = {} if learned else trace.affinities
        results.append(run_timed(trace, policy, round((trace.cache_bytes or 0) * share)))
    return results


def mean(results: Sequence[object], key: str = "mean_completion_s") -> float:
    return fmean(getattr(result, key) for result in results)


def _cut(
    after: Sequence[object], before: Sequence[object], key: str = "mean_completion_s"
) -> float:
    return 100 * (1 - mean(after, key) / mean(before, key))


def _pacman() -> Iterator[Figure]:
    stock = runs("pacman", "lru", 0)
    for policy in ("life", "lfu-f", "min", "lru", "lfu", "adaptive"):
        results = runs("pacman", policy)
        yield Figure(f"pacman, {policy}: job time cut", _cut(results, stock), "%")
        yield Figure(f"pacman, {policy}: slot time cut", _cut(results, stock, "slot_s"), "%")
        yield Figure(f"pacman, {policy}: bytes hit", 100 * mean(results, "byte_hit_ratio"), "%")
    life = runs("pacman", "life")
    yield Figure("pacman, life: jobs whole", 100 * mean(life, "jobs_wholly_cached_ratio"), "%")
    after, before = ([result.by_job_size[0] for result in side] for side in (life, stock))
    yield Figure("pacman, life: small jobs' time cut", _cut(after, before), "%")
    prefetched = runs("pacman", "life", prefetch=True)
    yield Figure("pacman, life with pre-fetch: job time cut", _cut(prefetched, stock), "%")


def _mpcache() -> Iterator[Figure]:
    ssd = mean(runs("mpcache", "mpcache", 0, ssd_bytes=mpcache.NODES * 80 * GB))
    yield Figure("mpcache: speed over stock", mean(runs("mpcache", "lru", 0)) / ssd)
    yield Figure("mpcache: speed over life in 12 GB", mean(runs("mpcache", "life", 12 / 80)) / ssd)


def _goodness() -> Iterator[Figure]:
    rivals: dict[str, dict[str, Any]] = {
        "no cache": {"policy": "lru", "share": 0},
        "lru": {"policy": "lru"},
        "delay scheduling": {"policy": "goodness", "scheduler": "delay"},
        "learned affinity": {"policy": "goodness", "learned": True},
    }
    for name, rival in rivals.items():
        cuts = [_cut(runs(mix, "goodness"), runs(mix, **rival)) for mix in goodness.MIXES]
        yield Figure(f"goodness against {name}: mean cut", fmean(cuts), "%")
        yield Figure(f"goodness against {name}: best cut", max(cuts), "%")


def claims() -> Iterator[Figure]:
    yield from _pacman()
    yield from _mpcache()
    yield from _goodness()
