"""What advice did to the time of recurring jobs, which may span any number of periods. Pure.

Each run is compared with the other runs of its kind, by the logarithm of its time. The effect is
the slope of that against the share of the run that had advice.

The only randomness that the interval relies on is that of each pair's order. Every run is divided
among the pairs that it overlaps, and the pairs' sums are tested. So runs need not be independent,
and may all slow down at noon.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from statistics import fmean, median
from typing import NamedTuple

from hadvise.api.trial_design import Design, advises
from hadvise.operate.trial.statistics import slope_interval

MIN_RUNS = 2
CENTRING_ROUNDS = 4
# Runs that began within so many pairs met about the same load. Within one pair, all hourly jobs
# might have had the same side, and nothing would be left to compare.
PAIRS_PER_STRATUM = 3
# A factor of 22,000. An interval that reaches it has no end.
MAX_LOG_RATIO = 10


class Run(NamedTuple):
    kind: Hashable
    queue: str
    start_s: float
    """Since the trial's start."""
    elapsed_s: float


class Effect(NamedTuple):
    kinds: int
    runs: int
    usual_s: float
    """The median time of the runs."""
    pairs: int
    ratio: float = 1
    """Of a job's time with advice throughout to its time without."""
    low: float = 0
    high: float = math.inf


def _overlaps(
    design: Design, start_s: float, end_s: float, skip_s: float
) -> Iterator[tuple[int, float]]:
    """Each period's share of that time, without the period's first `skip_s`."""
    last = min(math.ceil(end_s / design.period_s), 2 * design.pairs)
    for number in range(int(start_s // design.period_s), last):
        first_s = max(start_s, number * design.period_s + skip_s)
        if (length_s := min(end_s, (number + 1) * design.period_s) - first_s) > 0:
            yield number, length_s / (end_s - start_s)


def _centred(values: list[float], *groupings: Sequence[Hashable]) -> list[float]:
    """Less the mean of each value's group, in every grouping."""
    for groups in groupings * CENTRING_ROUNDS:
        members = defaultdict(list)
        for group, value in zip(groups, values, strict=True):
            members[group].append(value)
        means = {group: fmean(each) for group, each in members.items()}
        values = [value - means[group] for group, value in zip(groups, values, strict=True)]
    return values


def effect_on(
    all_runs: Sequence[Run], design: Design, trial: str, whole_pairs: Collection[int]
) -> Effect | None:
    """`whole_pairs` are those in which the workers followed the schedule. None if no job recurs."""
    times_of = defaultdict(list)
    for run in all_runs:
        times_of[run.kind].append(run.elapsed_s)
    usual_s = {kind: median(times) for kind, times in times_of.items() if len(times) >= MIN_RUNS}
    if not (runs := [run for run in all_runs if run.kind in usual_s]):
        return None
    is_on = [advises(trial, number) for number in range(2 * design.pairs)]
    advised = [
        sum(share * is_on[n] for n, share in _overlaps(design, start_s, start_s + elapsed_s, 0))
        for _, _, start_s, elapsed_s in runs
    ]
    stratum_s = PAIRS_PER_STRATUM * 2 * design.period_s
    groupings = [run.start_s // stratum_s for run in runs], [run.kind for run in runs]
    slowness = _centred([math.log(run.elapsed_s) for run in runs], *groupings)
    rises: dict[int, float] = defaultdict(float)
    steps: dict[int, float] = defaultdict(float)
    for run, y, x in zip(runs, slowness, _centred(advised, *groupings), strict=True):
        # By its usual time, since its own would make slow runs look half advised.
        end_s = run.start_s + usual_s[run.kind]
        for number, share in _overlaps(design, run.start_s, end_s, design.warm_up_s):
            if number // 2 in whole_pairs:
                weight = share if is_on[number] else -share
                rises[number // 2] += weight * y
                steps[number // 2] += weight * x
    counts = len(usual_s), len(runs), median(run.elapsed_s for run in runs), len(steps)
    slopes = slope_interval(list(rises.values()), list(steps.values()))
    if not slopes or abs(slopes[0]) > MAX_LOG_RATIO:
        return Effect(*counts)
    return Effect(*counts, *(math.exp(s) if s < MAX_LOG_RATIO else math.inf for s in slopes))
