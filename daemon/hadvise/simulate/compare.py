"""One trace under several policies and sizes of cache: all that `hadvise simulate` reports."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from statistics import fmean

import msgspec

from hadvise.common.errors import SettingsError
from hadvise.common.units import format_age, format_size
from hadvise.simulate import plan
from hadvise.simulate.column_pins import column_pins
from hadvise.simulate.instant import Hits, Report, hit_ratio
from hadvise.simulate.outcome import (
    PooledResult,
    PurchasePlan,
    Simulated,
    SuggestedPin,
    TimedResult,
    TraceSummary,
)
from hadvise.simulate.pins import pins
from hadvise.simulate.runs import DEFAULT, STOCK, PooledRuns, run_timed
from hadvise.simulate.sweep import Sweep
from hadvise.simulate.trace import MAX_SIZE_BYTES, Trace

# A cache that holds fewer of a sample's files than this is too coarse a model.
MIN_FILES_IN_SAMPLED_CACHE = 100


def _notes_on_small_caches(trace: Trace, sweep: Sweep) -> Iterator[str]:
    least_bytes = MIN_FILES_IN_SAMPLED_CACHE * fmean(read.size for read in trace.reads)
    small = [size for size in sweep.ram_sizes if 0 < trace.scaled(size) < least_bytes]
    if trace.sampling and small:
        yield (
            f"Up to {format_size(small[-1] // sweep.nodes)} a node, few files of the sample fit in "
            "the cache, so those hits may be several points off. A larger --sample is closer."
        )


def _in_turns(count: int, report: Report) -> Callable[[], Report]:
    """Returns a function that gives each of `count` runs its part of the progress bar."""
    turns = iter(range(count))

    def next_turn() -> Report:
        turn = next(turns)
        return lambda share: report((turn + share) / count)

    return next_turn


def _timed(trace: Trace, sweep: Sweep, report: Report) -> list[TimedResult]:
    runs = list(product(sweep.ssd_sizes, sweep.ram_sizes, sweep.policies))
    results, next_turn = list[TimedResult](), _in_turns(len(runs), report)
    for ssd_bytes, size, policy in runs:
        turn = next_turn()
        if size or ssd_bytes or policy == sweep.policies[0]:
            with_ssd = replace(trace, hardware=replace(trace.hardware, ssd_bytes=ssd_bytes))
            results.append(run_timed(with_ssd, policy, size, turn))
        else:  # Without a cache, all policies are alike.
            results.append(msgspec.structs.replace(results[-1], policy=policy))
    return results


def _pins(
    pooled: PooledRuns, sweep: Sweep, knee_bytes: int, from_s: float
) -> tuple[int, list[SuggestedPin]]:
    """For the largest memory of a node, up to the knee, in which any pin would gain."""
    trace, choose = pooled.trace, pins if pooled.trace.paths else column_pins
    for size in reversed(sweep.ram_sizes) if trace.paths or any(trace.extents.values()) else ():
        fits = size // sweep.nodes <= knee_bytes
        if found := fits and choose(trace, pooled.hits(STOCK, size), size, from_s):
            return size // sweep.nodes, found
    return knee_bytes, []


def _plan(
    pooled: PooledRuns,
    sweep: Sweep,
    policy: str,
    in_ram: plan.HitsBySize,
    next_turn: Callable[[], Report],
) -> PurchasePlan:
    trace = pooled.trace
    from_s, runs = trace.reads[0].time_s + sweep.warm_up_s, [(trace, in_ram)]
    for other in map(PooledRuns, trace.alternatives):
        other.trace.affinities = trace.affinities
        runs.append((other.trace, {s: other.hits(policy, s, next_turn()) for s in sweep.ram_sizes}))
    options = list(plan.options(sweep, runs, from_s))
    knee, target = plan.knee(options), sweep.target_hit_ratio
    pinned_in, to_pin = _pins(pooled, sweep, knee.ram_per_node_bytes, from_s)
    return PurchasePlan(
        policy=policy,
        nodes=sweep.nodes,
        disk_bytes_per_s=trace.hardware.disk_bytes_per_s,
        options=options,
        knee=knee,
        target_hit_ratio=target,
        cheapest=None if target is None else plan.cheapest(options, target),
        unlimited_hit_ratio=hit_ratio(trace, pooled.hits(STOCK, MAX_SIZE_BYTES), from_s),
        pins=to_pin,
        pins_ram_per_node_bytes=pinned_in,
    )


def _pooled(
    trace: Trace, sweep: Sweep, report: Report
) -> tuple[list[PooledResult], PurchasePlan | None]:
    reads, pooled = trace.reads, PooledRuns(trace)
    if sweep.warm_up_s > (span_s := reads[-1].time_s - reads[0].time_s):
        raise SettingsError(f"--warm-up is longer than the trace, which spans {format_age(span_s)}")
    planned = DEFAULT if DEFAULT in sweep.policies else sweep.policies[0]
    runs_per_size = len(sweep.policies) + len(trace.alternatives) * sweep.wants_plan
    next_turn = _in_turns(len(sweep.ram_sizes) * runs_per_size, report)
    results, in_ram = [], dict[int, Hits]()
    for size, policy in product(sweep.ram_sizes, sweep.policies):
        hits = pooled.hits(policy, size, next_turn())
        results.append(pooled.result(policy, size, hits, sweep.warm_up_s))
        if policy == planned:
            in_ram[size] = hits
    return results, _plan(pooled, sweep, planned, in_ram, next_turn) if sweep.wants_plan else None


def compare(trace: Trace, sweep: Sweep, model: str, report: Report) -> Simulated:
    timed, reads = model == "cluster", trace.reads
    results, planned = (
        (_timed(trace, sweep, report), None) if timed else _pooled(trace, sweep, report)
    )
    totals = [round(each.read_bytes()) for each in (trace, *trace.alternatives)]
    cluster = replace(trace.hardware, nodes=sweep.nodes, ssd_bytes=sweep.ssd_sizes[-1])
    return Simulated(
        model=model,
        trace=TraceSummary(
            format=trace.format,
            jobs=len({read.job for read in reads}),
            read_bytes=totals[0],
            read_bytes_range=(min(totals), max(totals)),
            distinct_bytes=trace.distinct_bytes(),
            span_s=reads[-1].time_s - reads[0].time_s,
            sample_share=trace.share,
            notes=[*trace.notes, *_notes_on_small_caches(trace, sweep)],
            warnings=trace.warnings,
        ),
        warm_up_s=sweep.warm_up_s,
        cluster=cluster if timed else None,
        results=results,
        plan=planned,
    )
