"""Trials on simulated fleets, whose true effect is known, through the real design and analysis."""

import math
from collections.abc import Callable, Iterator
from random import Random

from hadvise.api.fleet import Period, Worker
from hadvise.api.trial_design import Design, advises
from hadvise.common.units import GIB
from hadvise.operate.trial.fleet_report import Findings, analyse_fleet
from hadvise.operate.trial.job_times import Run
from hadvise.operate.trial.outcome import FleetTrialReport

PERIOD_S, WORKERS = 1200, 3
Starts = Callable[[Random, float], float]
"""From one start of a kind of job to the time until its next."""

# By name: each kind's queue, its usual seconds, and when it starts.
FLEETS: dict[str, list[tuple[str, float, Starts]]] = {
    "short jobs": [("adhoc", 30 * n, lambda rng, _: rng.expovariate(1 / 400)) for n in range(1, 9)],
    "jobs that span periods": [
        ("etl", 500 * n, lambda rng, _: rng.expovariate(1 / 1500)) for n in range(1, 13)
    ],
    # All start at the same moments, in step with the periods.
    "scheduled jobs": [("cron", 200 * n, lambda _, __: 2 * PERIOD_S) for n in range(1, 13)],
    "busy at noon": [
        (f"queue{n % 3}", 90 * n, lambda rng, load: rng.expovariate(load**2 / 900))
        for n in range(1, 16)
    ],
}


class _Day:
    """The load follows the time of day, and has spells that slow all jobs alike."""

    def __init__(self, rng: Random, design: Design) -> None:
        self._noon_s = rng.uniform(0, 86400)
        self._spells = [rng.lognormvariate(0, 0.1) for _ in range(design.length_s // 600 + 1)]

    def load(self, at_s: float) -> float:
        daily = 1 + 0.5 * math.cos(2 * math.pi * (at_s - self._noon_s) / 86400)
        return daily * self._spells[int(at_s // 600)]


def _runs(
    rng: Random, fleet: str, design: Design, day: _Day, slowdown: Callable[[float], float]
) -> Iterator[Run]:
    for kind, (queue, usual_s, until_next) in enumerate(FLEETS[fleet]):
        start_s = 0.0
        while (start_s := start_s + until_next(rng, day.load(start_s))) < design.length_s:
            at_s, work_s = start_s, usual_s * rng.lognormvariate(0, 0.2)
            while work_s > 0 and at_s < design.length_s:
                pace, step_s = day.load(at_s) * slowdown(at_s), 600 - at_s % 600
                at_s, work_s = at_s + min(step_s, work_s * pace), work_s - step_s / pace
            if work_s <= 0:
                yield Run(kind, queue, start_s, at_s - start_s)


def simulated_fleet_trial(
    rng: Random, fleet: str, on_jobs: float = 1, on_disks: float = 1, pairs: int = 36
) -> FleetTrialReport:
    """Advice multiplies the jobs' times and the disks' costs by these."""
    design, trial = Design(2 * pairs * PERIOD_S, PERIOD_S), str(rng.random())
    day, is_on = _Day(rng, design), [advises(trial, number) for number in range(2 * pairs)]

    def period(number: int) -> Period:
        load = day.load(number * PERIOD_S + PERIOD_S / 2)
        gib = 100 * load * rng.lognormvariate(0, 0.2)
        busy_s = gib * 8 * load * rng.lognormvariate(0, 0.1) * (on_disks if is_on[number] else 1)
        requests = int(busy_s * 100)
        costs = busy_s, requests, int(busy_s * 1e8), busy_s / 2, requests, 2 * busy_s * load
        return Period(number // 2, is_on[number], number * PERIOD_S, 800, int(gib * GIB), *costs)

    workers = [
        Worker(f"worker{n}", "advising", 0, True, None, [], "0.2.0", "0.2.0", "adaptive")
        for n in range(WORKERS)
    ]
    periods = {worker.name: list(map(period, range(2 * pairs))) for worker in workers}
    runs = _runs(rng, fleet, design, day, lambda at: on_jobs if is_on[int(at // PERIOD_S)] else 1)
    return analyse_fleet(Findings(trial, design, workers, periods, list(runs)))
