"""When a trial advises. Pure."""

from dataclasses import dataclass
from hashlib import sha256

# The cache takes time to forget the last period, so the start of each is left out.
WARM_UP_SHARE = 1 / 3
DEFAULT_PERIODS = 24
MIN_DEFAULT_PERIOD_S, MAX_DEFAULT_PERIOD_S = 3, 1800
MAX_PERIODS = 10_000


def default_period_s(duration_s: int) -> int:
    return min(max(duration_s // DEFAULT_PERIODS, MIN_DEFAULT_PERIOD_S), MAX_DEFAULT_PERIOD_S)


@dataclass(frozen=True)
class Design:
    duration_s: int
    period_s: int

    @property
    def pairs(self) -> int:
        return self.duration_s // self.period_s // 2

    @property
    def warm_up_s(self) -> float:
        return self.period_s * WARM_UP_SHARE

    @property
    def length_s(self) -> int:
        return 2 * self.pairs * self.period_s


def advises(trial: str, number: int) -> bool:
    """Each pair has one period with advice, and the trial's random id says which.

    Pairs cancel the day's drift, and the random order keeps a periodic job from one side.
    """
    return sha256(f"{trial} {number // 2}".encode()).digest()[0] % 2 == number % 2
