"""Trials on simulated nodes, whose true effect is known, through the real design and analysis."""

import math
from collections.abc import Callable
from random import Random

from hadvise.api.fleet import Period
from hadvise.api.trial_design import advises
from hadvise.common.units import GIB
from hadvise.operate.trial.outcome import TrialReport
from hadvise.operate.trial.report import analyse

PERIOD_S = 1200
Load = Callable[[Random, int], tuple[float, float]]
"""From a period's number: the GiB delivered, and the busy seconds for each without advice."""


def _day(rng: Random, number: int) -> tuple[float, float]:
    phase = math.sin(2 * math.pi * number * PERIOD_S / 86400)
    return 100 * (1.2 + phase), 8 * (1.5 + phase) * rng.lognormvariate(0, 0.15)


NODES: dict[str, Load] = {
    "steady": lambda rng, _: (rng.gauss(100, 5), rng.gauss(8, 0.2)),
    "day and night": _day,
    "bursts": lambda rng, _: (rng.lognormvariate(4, 1), 8 * rng.lognormvariate(0, 0.4)),
    # A heavy job in every second period would fool a fixed order of on and off.
    "periodic job": lambda rng, n: (rng.gauss(100, 5), (8 + 6 * (n % 2)) * rng.gauss(1, 0.05)),
}


def simulated_trial(rng: Random, node: str, effect: float, pairs: int = 12) -> TrialReport:
    """Advice multiplies the costs by `effect`."""
    periods, trial = [], str(rng.random())
    for number in range(2 * pairs):
        (gib, cost_s), on = NODES[node](rng, number), advises(trial, number)
        busy_s = gib * cost_s * (effect if on else 1)
        costs = busy_s, int(busy_s * 100), int(busy_s * 1e8), busy_s / 2
        periods.append(Period(number // 2, on, number * PERIOD_S, 800, int(gib * GIB), *costs))
    return analyse(periods)
