"""The words and tables of `hadvise simulate` on what to buy, for the terminal and the page."""

from collections.abc import Iterator

from hadvise.common.units import GIB, format_decimal_size, format_size
from hadvise.simulate.outcome import PurchasePlan, Simulated, SizeOption

NEAR_THE_MOST = 0.9
NEARLY_A_DAY_S = 23 * 3600
PIN_HEADINGS = "Directory", "Size", "Gain"


def ram_size(size_bytes: int) -> str:
    """Memory is sold in powers of two, and SSDs are not."""
    return f"{size_bytes / GIB:.4g} GiB" if size_bytes >= GIB else format_size(size_bytes)


def _sizes(option: SizeOption) -> str:
    ssd = (
        f"{format_decimal_size(option.ssd_per_node_bytes)} of SSD"
        if option.ssd_per_node_bytes
        else "no SSD"
    )
    return f"{ram_size(option.ram_per_node_bytes)} of RAM and {ssd}"


def _range(option: SizeOption) -> str:
    low, high = (f"{100 * end:.0f}" for end in option.hit_ratio_range)
    return "" if low == high else f"{low}-{high}%"


def introduction(plan: PurchasePlan) -> str:
    text = (
        f"Under {plan.policy}, on {plan.nodes:,} node{'s' * (plan.nodes != 1)}. Sizes are "
        "of each node's cache, beyond what its tasks need. Saved is the hours a day that a node's "
        f"disks are spared, at {format_decimal_size(plan.disk_bytes_per_s)}/s."
    )
    if any(option.ssd_per_node_bytes for option in plan.options):
        text += " Wear is what is written to its SSD in a day."
    if any(map(_range, plan.options)):
        text += " Range is the hits under other guesses at what each open read."
    return text


def option_table(plan: PurchasePlan) -> tuple[list[str], list[list[str]]]:
    """Headings and rows, without the columns that are empty."""
    options = sorted(
        plan.options, key=lambda option: (option.ram_per_node_bytes, option.ssd_per_node_bytes)
    )
    hours = [option.disk_s_saved_per_node_day / 3600 for option in options]
    columns = {
        "RAM": [ram_size(o.ram_per_node_bytes) for o in options],
        "SSD": [
            format_decimal_size(o.ssd_per_node_bytes) if o.ssd_per_node_bytes else ""
            for o in options
        ],
        "Hits": [f"{o.hit_ratio:.1%}" for o in options],
        "Range": [_range(o) for o in options],
        "In RAM": [f"{o.ram_hit_ratio:.1%}" if o.ssd_per_node_bytes else "" for o in options],
        "On SSD": [f"{o.ssd_hit_ratio:.1%}" if o.ssd_per_node_bytes else "" for o in options],
        "Saved": [f"{each:.{2 if max(hours) < 10 else 1}f} h" for each in hours],
        "Wear": [
            format_decimal_size(o.ssd_bytes_written_per_node_day) if o.ssd_per_node_bytes else ""
            for o in options
        ],
        "Cost": ["" if o.cost is None else f"{o.cost:,.0f}" for o in options],
    }
    filled = {heading: cells for heading, cells in columns.items() if any(cells)}
    return list(filled), [list(row) for row in zip(*filled.values(), strict=True)]


def conclusions(plan: PurchasePlan) -> Iterator[tuple[str, str]]:
    """Each as a headline and its explanation. What the user asked for comes first."""
    options, knee, target = plan.options, plan.knee, plan.target_hit_ratio
    best = max(options, key=lambda option: option.hit_ratio)
    if target is not None and (cheapest := plan.cheapest):
        yield (
            f"The cheapest way to {100 * target:g}% hits is {_sizes(cheapest)} for each node.",
            f"It hits {cheapest.hit_ratio:.1%}, and costs {cheapest.cost:,.0f} in all. Only "
            "the sizes in the table were tried.",
        )
    elif target is not None:
        yield (
            f"None of these sizes reaches {100 * target:g}% hits.",
            f"The most is {best.hit_ratio:.1%}, with {_sizes(best)}.",
        )
    if len(options) == 1:
        return
    most = plan.unlimited_hit_ratio
    hits = f"That hits {knee.hit_ratio:.1%} of bytes. An unlimited cache would hit {most:.1%}."
    if not best.hit_ratio:
        yield "No cache of these sizes would help.", hits
    elif (
        knee.ram_per_node_bytes == options[-1].ram_per_node_bytes
        and knee.hit_ratio < most * NEAR_THE_MOST
    ):
        yield f"Hits are still rising at {_sizes(knee)} for each node.", hits
    else:
        yield f"Returns diminish beyond {_sizes(knee)} for each node.", hits


def cautions(outcome: Simulated) -> Iterator[str]:
    """What every purchase that is sized from such a trace must allow for."""
    trace = outcome.trace
    if trace.format == "audit":
        yield (
            "Expect fewer hits than these. An audit log does not show how much of a file was "
            "read, and on real jobs its hits were over 10 points too high. A trace from "
            "hadvise record, or the DataNodes' clienttrace log, is closer."
        )
    if trace.format in ("audit", "recording", "clienttrace") and trace.span_s < NEARLY_A_DAY_S:
        yield (
            "The trace is shorter than a day. So it lacks the re-reads of daily jobs, and Saved "
            "and Wear take the whole day to be as busy."
        )


def pins_introduction(plan: PurchasePlan) -> str:
    total = format_decimal_size(sum(pin.size_bytes for pin in plan.pins))
    by_column = any(pin.columns for pin in plan.pins)
    text = (
        f"With {ram_size(plan.pins_ram_per_node_bytes)} for each node, these "
        f"{'columns' if by_column else 'directories'} would "
        "gain most from a pin. Gain is the share of all bytes read that the stock kernel misses "
        "in them, and a pin would hit. A coordinator's policy gets much of it without pins. "
        f"They take {total}, which its --pin-quota must allow for."
    )
    if by_column:
        text += (
            " Sizes are of what this node has served, and a pin takes the columns of every file."
        )
    if not all(pin.path.startswith("/") for pin in plan.pins):
        text += (
            " To name the directories, give the output of hdfs fsck / -files -blocks as --listing."
        )
    return text


def pin_rows(plan: PurchasePlan) -> list[list[str]]:
    return [
        [pin.path, format_decimal_size(pin.size_bytes), f"{pin.gain_ratio:.1%}"]
        for pin in plan.pins
    ]
