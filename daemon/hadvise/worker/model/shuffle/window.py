"""Which turns of a shuffle are being fetched, estimated from a count and from samples.

The count of fetches says how far the reducers have come. But one fetch may take several partitions,
retries add to the count, lost events take from it, and it says nothing of how many reducers run at
once. So the count is only a clock between samples: turns that were seen to be read from disk. They
give the turns for each fetch, or slope, and their scatter is the window's width.

`count` is always the mean number of fetches of one output.
"""

from collections import OrderedDict, deque
from math import inf
from statistics import fmean, median_low
from typing import NamedTuple

# Fewer than ENOUGH_SAMPLES show too little of the width.
MAX_SAMPLES, ENOUGH_SAMPLES, MIN_SAMPLES = 16, 12, 4
# Until there are samples, so many turns from the count on are taken to be wanted.
FIRST_WIDTH = 16
# A sample this many median deviations behind the others is a retry or a straggler, and is ignored.
OUTLIER_DEVIATIONS = 5
# The slope is measured over the last so many widths, so it forgets a time of lost events.
SLOPE_WIDTHS = 4
# Retries do not bring the slope below this. Two opens for each fetch do.
LEAST_SINGLE_SLOPE = 3 / 4
# The first interval between checks, as a share of the partitions. Each check that agrees with the
# estimate doubles the interval.
FIRST_CHECK_SHARE = 1 / 16


class Point(NamedTuple):
    at_count: float
    turn: float


class WindowFit(NamedTuple):
    """A summary of some samples."""

    middle: Point
    furthest: Point
    width: float


def _allows_slope_of_1(old: WindowFit, new: WindowFit) -> bool:
    """Whether that can explain how far the leading reducer has moved.

    A line through the samples would be misled by waves of reducers: the position stands still while
    a wave runs, and then jumps. But no reducer can start before another has ended, and all that
    one's fetches are in the count.
    """
    moved = new.furthest.turn - old.furthest.turn
    counted = new.furthest.at_count - old.furthest.at_count
    # A few samples may miss the leading reducer, and show only a part of a wave.
    slack = 2 * min(old.width, new.width) + FIRST_WIDTH / 2
    is_ahead_of_count = moved - old.width / 2 - 2 > new.furthest.at_count + 1
    return abs(moved - counted) <= slack and not is_ahead_of_count


class Window:
    def __init__(self, partitions: int) -> None:
        self._partitions = partitions
        self._samples: OrderedDict[int, float] = OrderedDict()
        """The count at which each turn was last seen."""
        self._fits: deque[WindowFit] = deque(maxlen=4 * MAX_SAMPLES)
        self._fresh_samples = 0
        self._counts_from_start = True
        """Turn 0 goes with a count of 0, until events are lost or the reducers begin again."""
        self.partitions_per_fetch = 1.0
        self._origin, self._behind, self._ahead = 0.0, inf, float(FIRST_WIDTH)
        self._checked_at, self._check_after = 0.0, partitions * FIRST_CHECK_SHARE
        """The position at the last sample, and how far beyond it the next is due."""
        self._trusted_to = 0.0
        """The sure tail follows the count up to this position."""

    @property
    def known(self) -> bool:
        return len(self._samples) >= MIN_SAMPLES

    def position(self, count: float) -> float:
        """The middle of the window. It passes the last turn if more is fetched than that."""
        return max(0, self._origin + self.partitions_per_fetch * count)

    def tail(self, count: float) -> int:
        """The first turn that a running reducer may still want."""
        return int(max(0, min(self.position(count) - self._behind, self._partitions)))

    def sure_tail(self, count: float) -> int:
        """For eviction. It stops where the count has gone unchecked for too long."""
        return int(max(0, min(self.tail(count), self._trusted_to - self._behind)))

    def head(self, count: float) -> int:
        """The first turn that no reducer has come to."""
        return int(min(self.position(count) + self._ahead + 1, self._partitions))

    def has_ended(self, count: float) -> bool:
        return self.position(count) >= self._partitions and self._behind < inf

    def doubt(self) -> None:
        """Ask for a few samples at once, and then check at the shortest interval again."""
        self._check_after = self._partitions * FIRST_CHECK_SHARE
        self._fresh_samples = min(self._fresh_samples, ENOUGH_SAMPLES - MIN_SAMPLES)

    def count_broken(self) -> None:
        """No slope is measured across a time in which the count is known to have fallen behind."""
        self._fits.clear()
        self._samples.clear()
        self._counts_from_start = False
        self.doubt()

    def needs_sample(self, count: float) -> bool:
        return self.is_check_due(count) or self._fresh_samples < ENOUGH_SAMPLES or not self.known

    def is_check_due(self, count: float) -> bool:
        return self.position(count) > self._checked_at + self._check_after

    def sampled(self, turns: list[int], count: float, since: float | None = None) -> None:
        """They were fetched between the counts `since` and `count`, most likely in their order."""
        since = count if since is None else min(since, count)
        was_due = self.known and self.is_check_due(count)
        start, end = self.position(since) - self._behind, self.head(count)
        if not all(start <= turn < end for turn in turns):
            self.doubt()
        elif was_due and self._behind < inf:  # An unbounded window agrees with anything.
            self._check_after *= 2
        for place, turn in enumerate(turns):
            self._samples.pop(turn, None)
            self._samples[turn] = since + (count - since) * (place + 0.5) / len(turns)
        while len(self._samples) > MAX_SAMPLES:
            self._samples.popitem(last=False)
        self._fresh_samples += len(turns)
        if len(self._samples) >= MIN_SAMPLES:
            self._fit()
            self._checked_at = self.position(count)
            self._trusted_to = self._checked_at + 2 * self._check_after
        else:
            # The next check waits for a fetch of each output. Stalled reducers show nothing new.
            next_at = self.position(count + 1) - self._check_after
            self._checked_at = max(self._checked_at, next_at)

    def _fit(self) -> None:
        points = self._without_outliers()
        slope = self.partitions_per_fetch = self._measure_slope(points)
        origins = [point.turn - slope * point.at_count for point in points]
        self._origin = fmean(origins)
        # The fewer the samples, the further the outermost reducers are likely to lie beyond them.
        unseen = (max(origins) - min(origins)) * max(0, 1 / len(origins) - 1 / MAX_SAMPLES)
        self._behind = 1 + unseen + self._origin - min(origins)
        self._ahead = slope + unseen + max(origins) - self._origin
        newest = origins[-MIN_SAMPLES:]
        if max(origins) - min(origins) > 2 * (max(newest) - min(newest)) + FIRST_WIDTH * slope:
            self.doubt()  # The older samples are outdated, and only new ones will push them out.
        # A window this wide is no window: the reducers all run at once, or in no order.
        if self._behind + self._ahead > self._partitions / 2:
            self._behind = self._ahead = inf
            self.doubt()  # Or a few stray samples would keep it so.

    def _measure_slope(self, points: list[Point]) -> float:
        recent, fits = points[-MAX_SAMPLES // 3 :], self._fits
        furthest = max(points, key=lambda point: point.turn)
        middle = Point(fmean(p.at_count for p in recent), fmean(p.turn for p in recent))
        new = WindowFit(middle, furthest, furthest.turn - min(point.turn for point in recent))
        # No reducer has ended before a count of 1. And they may have begun again from the start.
        goes_back = bool(fits) and furthest.turn < fits[-1].furthest.turn - 2 * FIRST_WIDTH
        if fits and (furthest.at_count < 1 or furthest.turn < fits[0].furthest.turn or goes_back):
            self._counts_from_start &= not goes_back
            fits.clear()
        if not fits or furthest.turn > fits[-1].furthest.turn:
            fits.append(new)
        span = SLOPE_WIDTHS * min(fit.width + self.partitions_per_fetch for fit in fits)
        while len(fits) > 1 and furthest.turn - fits[1].furthest.turn > max(span, 4 * FIRST_WIDTH):
            fits.popleft()
        # We may have begun to count late, but cannot have counted fetches that never came.
        if furthest.turn + 2 < middle.at_count * LEAST_SINGLE_SLOPE and self._counts_from_start:
            return 1 / 2
        if len(fits) == 1 and furthest.at_count > FIRST_WIDTH:
            return self.partitions_per_fetch
        if self.partitions_per_fetch == 1 and _allows_slope_of_1(fits[0], new):
            return 1
        # On average, the middle of the window moves by the slope for each fetch.
        is_at_start = fits[0].middle.turn < FIRST_WIDTH and self._counts_from_start
        old = Point(0, 0) if is_at_start else fits[0].middle
        slope = (middle.turn - old.turn) / max(1, middle.at_count - old.at_count)
        # Hadoop 3.4's ShuffleHandler opens an output twice for each fetch, and a self-join fetches
        # each partition twice. Otherwise a fetch takes one partition, or several.
        return 1 / 2 if slope < LEAST_SINGLE_SLOPE else 1 if slope < 3 / 2 else slope

    def _without_outliers(self) -> list[Point]:
        """If reducers begin again from the start, their samples win once they are the majority."""
        slope = self.partitions_per_fetch
        origins = {turn: turn - slope * count for turn, count in self._samples.items()}
        middle = median_low(origins.values())
        typical = median_low(abs(origin - middle) for origin in origins.values())
        most = max(OUTLIER_DEVIATIONS * typical, FIRST_WIDTH * slope)
        # One sample alone far ahead may be the kernel's read-ahead, which no eviction could stop.
        last = sorted(origins.values())[-2] + FIRST_WIDTH * slope / 2
        kept = (turn for turn, origin in origins.items() if middle - most <= origin <= last)
        return [Point(self._samples[turn], turn) for turn in kept]
