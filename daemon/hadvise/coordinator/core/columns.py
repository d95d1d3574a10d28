"""What nodes say of tables' columns: how much each is read, and how large some are in a block."""

from collections import Counter, OrderedDict
from collections.abc import Iterable

from hadvise.api.cache import HotColumn
from hadvise.policy.inputs import Block

MAX_TABLES, MAX_COLUMNS_OF_TABLE, SHOWN_COLUMNS = 4096, 256, 16
HALF_LIFE_S = 86400


class ColumnUse:
    def __init__(self) -> None:
        self._tables: OrderedDict[str, tuple[float, Counter[str]]] = OrderedDict()
        """When each table's counts were last halved, and the bytes read of each column."""
        self.measured: dict[Block, dict[str, int] | None] = {}
        """The blocks that a node has been asked to measure, and its answer once that has come."""

    def read(self, table: str, columns: Iterable[tuple[str, int]], now: float) -> None:
        halved_at, counts = self._tables.pop(table, (now, Counter()))
        if (halvings := int((now - halved_at) // HALF_LIFE_S)) or len(
            counts
        ) > MAX_COLUMNS_OF_TABLE:
            kept = counts.most_common(MAX_COLUMNS_OF_TABLE * 3 // 4)
            counts = Counter({name: size >> halvings for name, size in kept if size >> halvings})
        counts.update(dict(columns))
        self._tables[table] = halved_at + halvings * HALF_LIFE_S, counts
        if len(self._tables) > MAX_TABLES:
            self._tables.popitem(last=False)

    def hottest(self, table: str) -> list[HotColumn]:
        """Each with its share of the table's reads."""
        _, counts = self._tables.get(table) or (0, Counter[str]())
        total = max(1, counts.total())
        return [HotColumn(n, size / total) for n, size in counts.most_common(SHOWN_COLUMNS)]
