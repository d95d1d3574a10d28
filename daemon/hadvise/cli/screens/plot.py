"""The plots of `hadvise simulate`: hit ratios and job time against the size of the cache."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hadvise.common.errors import HadviseError
from hadvise.common.text import printable
from hadvise.common.units import GIB, format_decimal_size
from hadvise.simulate.outcome import PolicyResult, Simulated

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter
except ImportError:
    raise HadviseError("--plot needs matplotlib: pip install 'hadvise[plot]'") from None

PANELS = {
    "byte_hit_ratio": "Bytes hit",
    "jobs_wholly_cached_ratio": "Jobs wholly cached",
    "mean_completion_s": "Mean job time (s)",
}
# Each has its own marker too, for print and for readers who confuse colours.
STYLES: dict[str, dict[str, Any]] = {
    "adaptive": {"color": "black", "marker": "o", "linewidth": 2.5, "zorder": 3},
    "min": {"color": "grey", "marker": "*", "linestyle": "--"},
    **{
        name: {"color": f"C{colour}", "marker": marker, "linewidth": 1.1}
        for name, colour, marker in zip(
            ("lru", "mru", "lfu", "gdsf", "s3fifo", "life", "lfu-f", "mpcache", "goodness"),
            "012345689",
            "sv^DPX<>h",
            strict=True,
        )
    },
}


def _draw_panel(axes: Axes, results: Sequence[PolicyResult], key: str, nodes: int | None) -> None:
    """With `nodes`, sizes are of each node."""
    sizes = sorted({result.cache_bytes for result in results})
    drawn = [size for size in sizes if size] or sizes
    for policy in dict.fromkeys(result.policy for result in results):
        own = {r.cache_bytes: getattr(r.counted, key) for r in results if r.policy == policy}
        style = STYLES[policy]
        if len(drawn) > 1:
            across = [size / nodes / GIB for size in drawn] if nodes else drawn
            axes.plot(across, [own[size] for size in drawn], label=policy, markersize=5, **style)
        else:
            axes.barh(policy, own[drawn[0]], color=style["color"])
    if len(drawn) == 1:
        axes.invert_yaxis()
        axes.set_xlabel(f"With a cache of {format_decimal_size(drawn[0])}")
    else:
        axes.set_xlim(0, None)
        axes.locator_params("x", nbins=5)
        if not nodes:
            axes.xaxis.set_major_formatter(lambda size, _: format_decimal_size(size))
        axes.set_xlabel("GiB of RAM for each node" if nodes else "Cache in the whole cluster")
    if key.endswith("_ratio"):
        (axes.yaxis if len(drawn) > 1 else axes.xaxis).set_major_formatter(PercentFormatter(1))
    elif sizes != drawn:
        line = axes.axhline if len(drawn) > 1 else axes.axvline
        line(getattr(results[0].counted, key), color="black", linestyle=":", label="no cache")
    (axes.set_ylim if len(drawn) > 1 else axes.set_xlim)(0, None)
    axes.set_title(PANELS[key])
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)


def draw(title: str, outcome: Simulated, shown: Sequence[str], path: Path) -> None:
    """Of several sizes of SSD in the cluster model, it draws the largest."""
    ssd_bytes, results = outcome.plotted(shown)
    title += f", with {format_decimal_size(ssd_bytes)} of SSD" if ssd_bytes else ""
    keys = [key for key in PANELS if hasattr(results[0], key)]
    figure = Figure(figsize=(4.6 * len(keys) + 1.2, 4.4), layout="constrained")
    for axes, key in zip(figure.subplots(1, len(keys)), keys, strict=True):
        _draw_panel(axes, results, key, outcome.plan.nodes if outcome.plan else None)
    if (legend := figure.axes[-1].get_legend_handles_labels())[0]:
        figure.legend(*legend, loc="outside right center", frameon=False)
    figure.suptitle(f"{printable(title)}, {outcome.model} model", parse_math=False)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # A file's name may be in any script.
            figure.savefig(path, dpi=130)
    except OSError as error:
        raise HadviseError(f"cannot write {path}: {error.strerror}") from None
