"""One map output's segments, lined up in the order in which the reducers will fetch them.

A *position* is an offset in that line. So whatever the order, the reducers read an output from its
first position to its last, and only this module knows where a position lies in the file.
"""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

from hadvise.common.ranges import Ranges
from hadvise.common.units import KIB, PAGE_BYTES, Span
from hadvise.worker.model.shuffle.orders import Order, jumps

# Whole indexes would not fit: 50,000 outputs of 20,000 partitions have 8 GB of them. So the output
# is cut into equal steps. The turn at each cut is placed exactly, and those between are
# interpolated. The error is at most one step, however skewed the partitions are.
MIN_STEP_BYTES, MAX_STEPS = 256 * KIB, 32


def _interpolate(xs: Sequence[int], ys: Sequence[int], x: float) -> float:
    """Where several points have this x, the last one's y."""
    after = bisect_right(xs, x)
    if not 0 < after < len(xs):
        return ys[-1] if after else ys[0]
    x0, y0 = xs[after - 1], ys[after - 1]
    return y0 + (ys[after] - y0) * (x - x0) / (xs[after] - x0)


@dataclass(frozen=True, slots=True)
class OutputLayout:
    order: Order
    turns: Sequence[int]
    positions: Sequence[int]
    """Where each of those turns starts. The last pair stands for the end."""
    offsets: Sequence[int]
    """Where they start in the file. Empty in partition order, where a position is an offset."""
    segments: int
    """How many partitions are not empty. Engines do not fetch the others."""

    @classmethod
    def even(cls, partitions: int, size_bytes: int) -> "OutputLayout":
        """For an output whose index has not been read."""
        return cls(range(partitions), (0, partitions), (0, size_bytes), (), partitions)

    @classmethod
    def of(cls, offsets: Sequence[int], order: Order) -> "OutputLayout":
        """From the offset of every partition, and then of the end."""
        starts, kept = offsets, set(jumps(order))
        if is_permuted := bool(kept):
            starts = [0, *accumulate(offsets[p + 1] - offsets[p] for p in order)]
        size = starts[-1]
        for cut in range(0, size, max(MIN_STEP_BYTES, -(-size // MAX_STEPS))):
            holder = bisect_right(starts, cut) - 1
            kept |= {holder, holder + 1}
        turns = sorted(kept | {0, bisect_left(starts, size), len(order)})
        return cls(
            order,
            array("i", turns),
            array("q", (starts[turn] for turn in turns)),
            array("q", (offsets[order[turn]] for turn in turns[:-1])) if is_permuted else (),
            len(set(offsets)) - 1,
        )

    @property
    def size(self) -> int:
        return self.positions[-1]

    def position_of(self, turn: float) -> int:
        return int(_interpolate(self.turns, self.positions, turn))

    def turn_at(self, position: int) -> float:
        return _interpolate(self.positions, self.turns, position)

    def in_file(self, positions: Ranges) -> Ranges:
        if not self.offsets:
            return positions
        return Ranges.of(
            Span(start + shift, end + shift)
            for piece, shift in self._pieces()
            for start, end in positions.within(piece)
        )

    def in_order(self, offsets: Ranges) -> Ranges:
        """Less the slivers of segments that only share a page with a neighbour in the file."""
        if not self.offsets:
            return offsets
        positions = Ranges.of(
            Span(start - shift, end - shift)
            for piece, shift in self._pieces()
            for start, end in offsets.within(Span(piece.start + shift, piece.end + shift))
        )
        return Ranges.of(run for run in positions if run.length > 2 * PAGE_BYTES)

    def _pieces(self) -> Iterator[tuple[Span, int]]:
        """Positions that lie together in the file, and what turns them into offsets."""
        for (start, end), offset in zip(pairwise(self.positions), self.offsets, strict=True):
            yield Span(start, end), offset - start
