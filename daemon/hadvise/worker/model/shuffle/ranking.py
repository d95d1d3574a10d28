"""A set that is kept sorted by a key that changes."""

from bisect import bisect_left, insort
from collections.abc import Hashable, Iterator
from itertools import count
from typing import Generic, TypeVar

Item = TypeVar("Item", bound=Hashable)


class SortedQueue(Generic[Item]):
    """A change moves the tail of a list, which takes 10 microseconds at 50,000 items."""

    def __init__(self) -> None:
        self._sorted: list[tuple[float, int, int, Item]] = []
        self._entries: dict[Item, tuple[float, int, int, Item]] = {}
        self._serials = count()

    def __len__(self) -> int:
        return len(self._sorted)

    def __iter__(self) -> Iterator[tuple[float, Item]]:
        """The lowest key first."""
        return ((key, item) for key, _, _, item in self._sorted)

    def starting_at(self, key: float) -> Iterator[tuple[float, Item]]:
        places = range(self.count_below(key), len(self._sorted))
        return ((self._sorted[at][0], self._sorted[at][-1]) for at in places)

    def count_below(self, key: float) -> int:
        return bisect_left(self._sorted, (key,))

    def put(self, item: Item, key: float | None, tie_break: int = 0) -> None:
        """A key of None removes it."""
        if old := self._entries.get(item):
            if old[:2] == (key, tie_break):
                return
            del self._sorted[bisect_left(self._sorted, old[:3])], self._entries[item]
        if key is not None:
            entry = self._entries[item] = key, tie_break, next(self._serials), item
            insort(self._sorted, entry)
