"""`hadvise simulate --html`."""

from collections.abc import Iterator, Sequence

from hadvise.cli.screens import simulate_plan as words
from hadvise.cli.screens.charts import Series, curves
from hadvise.cli.screens.simulate import captioned_tables, legend, plain_notes, summary
from hadvise.common.html import Html, html_table, page, tag
from hadvise.common.units import GIB, format_decimal_size
from hadvise.simulate.outcome import PurchasePlan, Simulated

STYLES = {"adaptive": "main", "lru": "other", "min": "plain"}
# Further policies and sizes go into further plots.
ADDED_STYLES = "good", "bad"
SSD_STYLES = "other", "good", "bad", "plain"
METHOD = (
    "The trace was replayed against one cache that is pooled over all nodes, and filled at once by "
    "each read. That is an upper bound: it takes each block to be cached once, and each task to "
    "run where its block is cached. Shuffles and other writes are left out."
)


def _by_policy(outcome: Simulated, shown: Sequence[str]) -> Iterator[Html]:
    nodes = outcome.plan.nodes if outcome.plan else 1
    x_label = "GiB of RAM for each node" if outcome.plan else "GiB of cache in the cluster"
    _, results = outcome.plotted(shown)

    def series(policy: str, style: str) -> Series:
        points = [
            (r.cache_bytes / nodes / GIB, 100 * r.counted.byte_hit_ratio)
            for r in results
            if r.policy == policy
        ]
        return Series(policy, style, points)

    usual = [series(policy, STYLES[policy]) for policy in shown if policy in STYLES]
    others = [policy for policy in shown if policy not in STYLES]
    for first in range(0, len(others) or 1, len(ADDED_STYLES)):
        added = map(series, others[first:], ADDED_STYLES)
        yield curves("Bytes hit in memory, %", x_label, [*usual, *added])


def _by_ssd(plan: PurchasePlan) -> Iterator[Html]:
    def series(size: int, style: str) -> Series:
        points = [
            (o.ram_per_node_bytes / GIB, 100 * o.hit_ratio)
            for o in plan.options
            if o.ssd_per_node_bytes == size
        ]
        return Series(format_decimal_size(size) if size else "no SSD", style, points)

    _, *sizes = sorted({option.ssd_per_node_bytes for option in plan.options})
    for first in range(0, len(sizes), len(SSD_STYLES)):
        drawn = [series(0, "main"), *map(series, sizes[first:], SSD_STYLES)]
        yield curves("Bytes hit with each size of SSD, %", "GiB of RAM for each node", drawn)


def _parts(outcome: Simulated, shown: Sequence[str]) -> Iterator[Html]:
    plan = outcome.plan
    for warning in outcome.trace.warnings:
        headline = tag("strong", "These results may be far off.")
        yield tag("div", headline, warning, class_="headline bad")
    if plan:
        for conclusion, explanation in words.conclusions(plan):
            yield tag("div", tag("strong", conclusion), explanation, class_="headline")
        yield from (tag("p", caution) for caution in words.cautions(outcome))
    yield from (tag("p", f"Note: {note}") for note in plain_notes(outcome))
    yield tag("div", *_by_policy(outcome, shown), *(_by_ssd(plan) if plan else ()), class_="plots")
    if plan:
        yield tag("h2", "What each size would give")
        yield tag("p", words.introduction(plan))
        yield html_table(*words.option_table(plan))
    if plan and plan.pins:
        yield tag("h2", "What to pin")
        yield tag("p", words.pins_introduction(plan))
        yield html_table(words.PIN_HEADINGS, words.pin_rows(plan))
        yield tag("pre", *(tag("div", pin.command) for pin in plan.pins), class_="scroll")
    yield tag("h2", "The policies")
    for caption, headings, rows in captioned_tables(outcome, shown):
        yield tag("p", caption)
        yield html_table(headings, rows)
    yield tag("p", legend(shown), class_="faint")
    if outcome.model == "instant":
        yield tag("h2", "Method")
        yield tag("p", METHOD)


def simulate_page(title: str, outcome: Simulated, shown: Sequence[str]) -> str:
    return page(f"hadvise simulate: {title}", summary(outcome), _parts(outcome, shown))
