"""Comparing a cost for each unit of work between the two sides of paired periods. Pure."""

import math
from collections.abc import Sequence
from functools import cache
from statistics import covariance, fmean, variance
from typing import NamedTuple

CONFIDENCE = 0.99
# Less than this is the error of rounding.
MIN_STEP = 1e-9


class CostOfWork(NamedTuple):
    cost: float
    work: float


class Comparison(NamedTuple):
    on: float
    off: float
    """The cost for each unit of work, over all periods of that side."""
    low: float
    high: float
    """The confidence interval of on / off. `high` is infinite if `off` may be zero."""


def _within_t(t: float, degrees: int) -> float:
    """The probability that Student's variable lies between -t and t: a finite series."""
    angle = math.atan(t / math.sqrt(degrees))
    odd = degrees % 2
    term, series = math.cos(angle) if odd else 1.0, 0.0
    for power in range(odd, degrees - 1, 2):
        series += term
        term *= math.cos(angle) ** 2 * (power + 1) / (power + 2)
    series *= math.sin(angle)
    return (angle + series) * 2 / math.pi if odd else series


@cache
def t_quantile(confidence: float, degrees: int) -> float:
    low, high = 0.0, 1000.0
    while high - low > 1e-6:
        middle = (low + high) / 2
        low, high = (middle, high) if _within_t(middle, degrees) < confidence else (low, middle)
    return high


def _ratio_and_residuals(periods: Sequence[CostOfWork]) -> tuple[float, list[float]]:
    """The ratio of the sums, and what each period adds to its error, to first order."""
    mean_work = fmean(period.work for period in periods)
    ratio = fmean(period.cost for period in periods) / mean_work
    return ratio, [(cost - ratio * work) / mean_work for cost, work in periods]


def _fieller(
    a: float, b: float, of_a: Sequence[float], of_b: Sequence[float]
) -> tuple[float, float, float, float]:
    """A paired t-test accepts a = r * b where square * r^2 - 2 * linear * r + constant <= 0.

    Returns those three, and the discriminant's root. The sequences vary as the pairs' a and b do.
    """
    scale = t_quantile(CONFIDENCE, len(of_a) - 1) ** 2 / len(of_a)
    square, constant = b * b - scale * variance(of_b), a * a - scale * variance(of_a)
    linear = a * b - scale * covariance(of_a, of_b)
    return square, linear, constant, math.sqrt(max(0, linear * linear - square * constant))


def compare(on: Sequence[CostOfWork], off: Sequence[CostOfWork]) -> Comparison:
    """Takes two or more pairs, and some work on each side.

    The interval is Fieller's: every r for which a paired t-test accepts on = r * off. Unlike one
    of logarithms, it holds where a side has periods without any cost.
    """
    (a, a_errors), (b, b_errors) = _ratio_and_residuals(on), _ratio_and_residuals(off)
    square, linear, constant, root = _fieller(a, b, a_errors, b_errors)
    low = 0.0 if constant <= 0 else constant / (linear + root) if linear + root > 0 else math.inf
    return Comparison(a, b, low, (linear + root) / square if square > 0 else math.inf)


def slope_interval(
    rises: Sequence[float], steps: Sequence[float]
) -> tuple[float, float, float] | None:
    """The slope s at which the pairs' rise - s * step have a mean of 0, and Fieller's interval of
    it. The ends are infinite if the steps may have a mean of 0. None if there is no slope."""
    if len(steps) <= 1 or (step := fmean(steps)) <= MIN_STEP:
        return None
    rise = fmean(rises)
    square, linear, _, root = _fieller(rise, step, rises, steps)
    if square <= 0:
        return rise / step, -math.inf, math.inf
    return rise / step, (linear - root) / square, (linear + root) / square
