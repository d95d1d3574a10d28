"""Writing a case's figures into the manual, whose tables are the only place that keeps them."""

import re
from collections.abc import Sequence
from pathlib import Path

from bench.measure import FAST_DISK, HADVISE, STOCK, TUNED, Case, Sample
from bench.report import Samples, excess_s, fastest, judge, limit_s, median_sample, spread
from bench.rig.shell import RigError

PAGE = Path(__file__).parents[1] / "docs/benchmarks.md"
NOT_RUN = "not run"


def _time(runs: Sequence[Sample] | None) -> str:
    if not runs:
        return NOT_RUN
    return f"{median_sample(runs).elapsed_s:.1f} ({spread(runs)})".removesuffix(" ()")


def row(case: Case, samples: Samples) -> str:
    verdict, tuned, least_s = judge(case, samples), fastest(samples, TUNED), limit_s(case)
    limit = f"{least_s:.1f}" if least_s else ""
    way = "" if verdict.way is None else f", {verdict.way:.0%} of the way"
    cells = (
        f"`{case.name}`",
        len(samples[HADVISE.name]),
        _time(samples.get(STOCK.name)),
        f"{tuned} {_time(samples[tuned])}" if tuned else NOT_RUN,
        _time(samples[HADVISE.name]),
        f"fast disk {_time(samples[FAST_DISK.name])}" if case.has_fast_disk_run else limit,
        " + ".join(f"{max(0, s):.1f}" for s in excess_s(case, samples[HADVISE.name]) or ()),
        f"{verdict.speed:.2f}{way}",
        f"{case.target or '50%'}{'' if verdict.fast_enough else ', missed'}",
        f"{verdict.cpu_share:.1%}{'' if verdict.frugal else ', missed'}",
    )
    return f"| {' | '.join(map(str, cells))} |"


def _row_pattern(name: str) -> re.Pattern[str]:
    """Other tables name the cases too, but have no count of runs."""
    return re.compile(rf"^\| `{re.escape(name)}` \| \d+ \|.*$", re.MULTILINE)


def with_row(page: str, case: Case, samples: Samples) -> str:
    page, count = _row_pattern(case.name).subn(lambda _: row(case, samples), page)
    if not count:
        raise RigError(f"{PAGE} has no row for {case.name}")
    return page


def medians(page: str, name: str) -> list[float | None]:
    """Of stock, the best tuned baseline, hadvise and the limit, in seconds."""
    [line] = _row_pattern(name).findall(page)
    found = (re.search(r"\d+\.\d", cell) for cell in line.split("|")[3:7])
    return [float(number[0]) if number else None for number in found]
