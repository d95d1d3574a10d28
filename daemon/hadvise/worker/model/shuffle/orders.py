"""The orders in which engines start reducers, as foreseen from a shuffle's indexes.

A partition's *turn* is its place in an order.
"""

from array import array
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import accumulate, chain, pairwise, repeat, takewhile
from operator import add, sub
from statistics import fmean, median
from typing import NamedTuple

from hadvise.common.units import MIB
from hadvise.formats.index import Index

Order = Sequence[int]
"""The partitions, by their turns. Partition order is a `range`."""

# Tez's maps report each segment as the largest of these that its raw size, rounded up, reaches.
TEZ_SIZE_CLASSES_MIB = (1000, 100, 10, 1, 0)
# Each partition of a shuffle, and each jump of its order in each output, is an entry of up to
# 40 bytes. This many may be held for all shuffles together.
MAX_ENTRIES = 2_000_000
# A partition this many times the median is hot.
HOT_FACTOR = 16
JUDGED_SAMPLES, MIN_JUDGED_SAMPLES = 16, 4


def _tez_size_class(raw_bytes: int) -> int:
    return next((mib for mib in TEZ_SIZE_CLASSES_MIB if raw_bytes > (mib - 1) * MIB), 0)


def _summed(totals: Sequence[float], sizes: Iterable[int]) -> "array[float]":
    return array("d", map(add, sizes, chain(totals, repeat(0))))


def jumps(order: Order) -> list[int]:
    """The turns whose partition does not follow the last one's in the file."""
    if isinstance(order, range):
        return []
    return [turn for turn, (last, this) in enumerate(pairwise(order), 1) if this != last + 1]


def largest_first(sizes: Sequence[float]) -> Order:
    """Those of equal size stay in partition order, as in Tez."""
    order = array("i", sorted(range(len(sizes)), key=lambda partition: -sizes[partition]))
    return order if jumps(order) else range(len(sizes))


def scatter(order: Order, partitions: Sequence[int]) -> float:
    """The mean distance in turns between partitions that were fetched one after the other."""
    return fmean(abs(a - b) for a, b in pairwise(map(order.index, partitions)))


class Candidate(NamedTuple):
    order: Order
    starts: Sequence[float]
    """Of each turn, and then of the end, in a line of all the shuffle's bytes."""
    jumps: int = 0
    hot_turns: int = 0
    """The first turns, whose reducers take so long that they are in no window."""

    @classmethod
    def of(cls, order: Order, sizes: Sequence[float]) -> "Candidate":
        least = HOT_FACTOR * median(size for size in (*sizes, 1) if size)
        return cls(
            order,
            array("d", accumulate((sizes[partition] for partition in order), initial=0)),
            len(jumps(order)),
            sum(1 for _ in takewhile(lambda partition: sizes[partition] > least, order)),
        )

    def share(self, first: int, last: int) -> float:
        """Of the shuffle's bytes, in the turns from `first` up to `last`."""
        return (self.starts[last] - self.starts[first]) / max(1, self.starts[-1])


class ReducerOrders:
    """It takes next to no memory until it is given an index."""

    def __init__(self, partitions: int, *, is_tez: bool) -> None:
        self.is_tez = is_tez
        self._sizes = self._tez_sizes = array("d")
        self._indexes = self._sorted_at_indexes = self._choice = 0
        self._candidates = [Candidate(range(partitions), range(partitions + 1))] * 3
        """The engine's default, partition order, and the largest first by exact size."""
        self.largest_share = 1 / partitions
        self.samples: deque[int] = deque(maxlen=JUDGED_SAMPLES)

    @property
    def best(self) -> Candidate:
        return self._candidates[self._choice]

    @property
    def chosen(self) -> Order:
        return self.best.order

    def entries(self, outputs: int) -> int:
        return len(self._sizes) + self.best.jumps * outputs

    def add(self, index: Index, outputs: int) -> None:
        """A new order costs a probe of each output, so sort only when the indexes have doubled."""
        self._sizes = _summed(self._sizes, map(sub, index.offsets[1:], index.offsets))
        if self.is_tez:
            self._tez_sizes = _summed(self._tez_sizes, map(_tez_size_class, index.raw_sizes))
        self._indexes += 1
        if self._indexes < 2 * self._sorted_at_indexes:
            return
        self._sorted_at_indexes, sizes = self._indexes, self._sizes
        self.largest_share = max(sizes) / max(1, sum(sizes))
        by_partition = Candidate.of(range(len(sizes)), sizes)
        by_tez, by_size = (Candidate.of(largest_first(s), sizes) for s in (self._tez_sizes, sizes))
        most_jumps = MAX_ENTRIES / 2 / max(outputs, 2 * self._indexes)
        self._candidates = [
            candidate if 0 < candidate.jumps <= most_jumps else by_partition
            for candidate in (by_tez, by_partition, by_size)
        ]

    def sampled(self, partitions: Sequence[int]) -> None:
        """Change to an order in which the partitions being fetched lie much closer together."""
        self.samples += partitions
        if len(self.samples) >= MIN_JUDGED_SAMPLES:
            scatters = [scatter(each.order, self.samples) for each in self._candidates]
            if scatters[self._choice] > 2 * min(scatters):
                self._choice = scatters.index(min(scatters))
