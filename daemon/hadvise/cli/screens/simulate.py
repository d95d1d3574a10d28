"""The tables of `hadvise simulate`."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import attrgetter

from msgspec.structs import replace
from rich.console import RenderableType

from hadvise.cli.screens import simulate_plan as words
from hadvise.cli.screens.parts import prose, table
from hadvise.common.units import format_age
from hadvise.common.units import format_decimal_size as size_of
from hadvise.simulate.hardware import Hardware
from hadvise.simulate.outcome import PurchasePlan, Simulated, SizeBin, TimedResult

CaptionedTable = tuple[str, list[str], list[list[str]]]
POLICIES_ACROSS = 3
LEGEND = {
    "lru": "lru stands for the stock kernel.",
    "adaptive": "adaptive is hadvise's default.",
    "min": "min knows the future: it is the optimum, and cannot be run.",
}


def _percent(share: float) -> str:
    return f"{share:.1%}"


def _seconds(seconds: float) -> str:
    return f"{seconds:.{2 if seconds < 10 else 1 if seconds < 1000 else 0}f}"


def _instant(outcome: Simulated, shown: Sequence[str]) -> Iterator[CaptionedTable]:
    cells = {
        (r.policy, r.cache_bytes): f"{r.counted.byte_hit_ratio:.1%} / "
        f"{r.counted.jobs_wholly_cached_ratio:5.1%}"
        for r in outcome.results
    }
    sizes, plan = dict.fromkeys(size for _, size in cells), outcome.plan
    caption = "Bytes hit / jobs wholly cached, in memory alone:"
    for first in range(0, len(shown), POLICIES_ACROSS):
        across = shown[first : first + POLICIES_ACROSS]
        rows = [
            [
                *([words.ram_size(size // plan.nodes)] if plan else []),
                size_of(size),
                *(cells[policy, size] for policy in across),
            ]
            for size in sizes
        ]
        yield "" if first else caption, [*(["Each node"] if plan else []), "Cluster", *across], rows


def _describe(cluster: Hardware) -> str:
    return (
        f"Nodes: {cluster.nodes:,}. Slots on each: {cluster.slots}. Disks on each: "
        f"{cluster.disks}, at {size_of(cluster.disk_bytes_per_s)}/s. "
        f"Scheduler: {cluster.scheduler}{', with prefetch' if cluster.prefetch else ''}."
    )


def _timed(results: Sequence[TimedResult]) -> Iterator[CaptionedTable]:
    size, ssd_bytes = results[0].cache_bytes, results[0].ssd_bytes
    alike = not (size or ssd_bytes)
    results = [replace(results[0], policy="any")] if alike else results
    headings = ["Policy", "Mean s", "p99 s", "Bytes hit", "Jobs whole", "Efficiency"]
    headings += ["Cache-local", "SSD written"]
    rows = [
        [
            r.policy,
            _seconds(r.mean_completion_s),
            _seconds(r.p99_completion_s),
            _percent(r.byte_hit_ratio),
            _percent(r.jobs_wholly_cached_ratio),
            _percent(r.cluster_efficiency),
            _percent(r.locality.cache),
            size_of(r.ssd_written_bytes),
        ]
        for r in results
    ]
    shown, on_ssd = slice(None if ssd_bytes else -1), f", and {size_of(ssd_bytes)} on SSD"
    caption = f"With {size_of(size)} of cache in memory{on_ssd if ssd_bytes else ''}:"
    yield "With no cache:" if alike else caption, headings[shown], [row[shown] for row in rows]
    if len(bins := results[0].by_job_size) > 1:
        yield (
            "Mean / p95 seconds, by the job's number of tasks:",
            ["Policy", *(group.tasks for group in bins)],
            [[r.policy, *map(_mean_and_tail, r.by_job_size)] for r in results],
        )


def _mean_and_tail(group: SizeBin) -> str:
    times = group.mean_completion_s, group.p95_completion_s
    return "/".join(f"{seconds:.3g}" if seconds < 100 else f"{seconds:.0f}" for seconds in times)


def captioned_tables(outcome: Simulated, shown: Sequence[str]) -> Iterator[CaptionedTable]:
    if not outcome.cluster:
        yield from _instant(outcome, shown)
        return
    results = (r for r in outcome.results if isinstance(r, TimedResult) and r.policy in shown)
    for _, of_size in groupby(results, attrgetter("ssd_bytes", "cache_bytes")):
        yield from _timed(list(of_size))


def summary(outcome: Simulated) -> str:
    trace, warm_up_s = outcome.trace, outcome.warm_up_s
    low, high = map(size_of, trace.read_bytes_range)
    text = (
        f"{trace.jobs:,} jobs read {size_of(trace.read_bytes)}"
        f"{'' if low == high else f' ({low} to {high})'} in {format_age(trace.span_s)}, "
        f"of which {size_of(trace.distinct_bytes)} is distinct."
    )
    if warm_up_s:
        text += f" The first {format_age(warm_up_s)} warm the cache, and are not counted below."
    return f"{text} {_describe(outcome.cluster)}" if outcome.cluster else text


def legend(shown: Sequence[str]) -> str:
    return " ".join(LEGEND[policy] for policy in shown if policy in LEGEND)


def plain_notes(outcome: Simulated) -> list[str]:
    return [note for note in outcome.trace.notes if note not in outcome.trace.warnings]


def _plan(outcome: Simulated, plan: PurchasePlan) -> Iterator[RenderableType]:
    yield from ("", prose(words.introduction(plan)), table(*words.option_table(plan), left=0))
    for headline, explanation in words.conclusions(plan):
        yield from ("", prose(headline, "bold"), prose(explanation))
    for caution in words.cautions(outcome):
        yield from ("", prose(caution))
    if plan.pins:
        yield from ("", prose(words.pins_introduction(plan)))
        yield from (table(words.PIN_HEADINGS, words.pin_rows(plan)), "")
        yield from (pin.command for pin in plan.pins)


def simulate_screen(
    title: str, outcome: Simulated, shown: Sequence[str]
) -> Iterator[RenderableType]:
    yield prose(f"{title}: {summary(outcome)}")
    yield from map(prose, plain_notes(outcome))
    for caption, headings, rows in captioned_tables(outcome, shown):
        yield from ("", caption) if caption else ("",)
        yield table(headings, rows, left=1 if outcome.cluster else 0)
    if text := legend(shown):
        yield prose(text)
    if outcome.plan:
        yield from _plan(outcome, outcome.plan)
    for warning in outcome.trace.warnings:  # Last, since the top has scrolled away.
        yield from ("", prose(f"Warning: {warning}", "bold yellow"))
