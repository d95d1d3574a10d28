"""The pooled model: one cache for the whole cluster, filled at once by each read."""

from collections.abc import Callable, Sequence

from hadvise.policy.affinity import Affinities
from hadvise.policy.base import MakePolicy
from hadvise.policy.pooled_cache import PooledCache
from hadvise.simulate.extent_cache import ExtentCache
from hadvise.simulate.outcome import HitRatios
from hadvise.simulate.table_cache import TableCache
from hadvise.simulate.table_reads import Begin, End, Move, ReadFile, Step
from hadvise.simulate.trace import REMEMBERED, Event, Trace

REPORT_EVERY_STEPS = 1024
Report = Callable[[float], None]
Hits = Sequence[int]
"""The bytes that hit, for each event of a trace."""


def _hits_by_event(
    trace: Trace, use: Callable[[Event], int], delete: Callable[[int], None], report: Report
) -> Hits:
    hits = [0] * len(trace.events)
    for number, event in enumerate(trace.events):
        if not number % REPORT_EVERY_STEPS:
            report(number / len(hits))
        if event.verb == "delete":
            delete(event.key)
        else:
            hits[number] = use(event)
    return hits


def hits_by_input(trace: Trace, make_policy: MakePolicy, cache_bytes: int, report: Report) -> Hits:
    pool = PooledCache(make_policy, trace.scaled(cache_bytes), REMEMBERED)
    affinities = Affinities(trace.affinities)

    def use(event: Event) -> int:
        return pool.read(event.key, event.size, event.time_s, affinities.of(event.job_name))

    return _hits_by_event(trace, use, pool.delete, report)


def hits_by_extent(trace: Trace, make_policy: MakePolicy, cache_bytes: int, report: Report) -> Hits:
    cache = ExtentCache(make_policy, trace.scaled(cache_bytes), trace.extents)
    return _hits_by_event(trace, cache.use, cache.delete, report)


def hits_by_table(
    trace: Trace, steps: Sequence[Step], make_policy: MakePolicy, cache_bytes: int, report: Report
) -> Hits:
    pool = TableCache(make_policy, trace.scaled(cache_bytes), REMEMBERED)
    affinities, hits = Affinities(trace.affinities), [0] * len(trace.events)
    for done, step in enumerate(steps):
        if not done % REPORT_EVERY_STEPS:
            report(done / len(steps))
        match step:
            case ReadFile(group, number):
                event = trace.events[number]
                hits[number] = pool.read_file(pool.inputs[group], event.key, event.size)
            case Begin(group, size, event):
                pool.open(group, size, event.time_s, affinities.of(event.job_name))
            case End(group):
                pool.close(pool.inputs[group])
            case Move():
                pool.move(step)
    return hits


def hit_ratio(trace: Trace, hits: Hits, from_s: float) -> float:
    """Of the bytes read from that time on.

    In a sample it is taken from the misses. They are spread over many files, and so are sampled
    well, while most hits are on a few.
    """
    missed_bytes = sum(
        event.size - hit
        for event, hit in zip(trace.events, hits, strict=True)
        if event.verb == "read" and event.time_s >= from_s
    )
    return (
        max(1 - missed_bytes / trace.share / max(trace.read_bytes(from_s), 1), 0)
        if any(hits)
        else 0
    )


def ratios(trace: Trace, hits: Hits, from_s: float) -> HitRatios:
    whole: dict[int, bool] = {}
    for event, hit in zip(trace.events, hits, strict=True):
        if event.verb == "read" and event.time_s >= from_s:
            whole[event.job] = whole.get(event.job, True) and hit == event.size
    return HitRatios(
        byte_hit_ratio=hit_ratio(trace, hits, from_s),
        jobs_wholly_cached_ratio=sum(whole.values()) / max(len(whole), 1),
    )
