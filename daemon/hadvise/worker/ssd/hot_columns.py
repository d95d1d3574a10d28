"""Which columns of each table are read again, in whichever of its blocks. Pure."""

from collections import OrderedDict
from collections.abc import Iterable

from hadvise.policy.admission import Popularity
from hadvise.worker.ssd.extents import CopiedExtent

MAX_HOT_TABLES = 1024


class HotColumns:
    def __init__(self, popularity: Popularity) -> None:
        self._popularity = popularity
        self._scores: OrderedDict[str, dict[int, float]] = OrderedDict()
        """By table and column: the score of the chunk that was last read again."""

    def __bool__(self) -> bool:
        return bool(self._scores)

    def read_again(self, table: str, extents: Iterable[CopiedExtent]) -> None:
        if scores := {extent.column: extent.score for extent in extents if extent.column >= 0}:
            self._scores[table] = self._scores.pop(table, {}) | scores
        if len(self._scores) > MAX_HOT_TABLES:
            self._scores.popitem(last=False)

    def of(self, table: str) -> dict[int, float]:
        """Their scores. A column cools once its reads have faded to less than one."""
        scores = self._scores.get(table, {}).items()
        return {column: score for column, score in scores if self._popularity.reads(score) > 1}
