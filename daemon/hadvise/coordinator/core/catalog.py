"""Which file each block belongs to, and which nodes have its replicas."""

import sys
from array import array
from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hadvise.api.cluster import MAX_POOLS, RequestError
from hadvise.policy.grouping import table_of
from hadvise.policy.inputs import Block, Node

# A file costs as much memory as about this many blocks.
BLOCKS_PER_FILE = 12
MAX_REPLICAS = 4
NO_NODE = 0xFFFFFFFF
# To make room, this many files that are in use may be skipped.
MAX_SKIPPED = 64
_ID_BITS = 66


class LocatedBlock(NamedTuple):
    id: int
    size: int
    replicas: Sequence[tuple[str, str]]
    """Each DataNode's id and host name."""


class LocatedFile(NamedTuple):
    """As the NameNode has it."""

    path: str
    pool: str
    blocks: Sequence[LocatedBlock]


@dataclass(slots=True)
class Submitter:
    """Who ran a job. Empty until YARN has listed the job."""

    user: str = ""
    queue: str = ""


@dataclass(slots=True, eq=False)
class HdfsFile:
    """A block whose file is not known stands for a file by itself, and has no path."""

    path: str | None
    blocks: list[Block]
    sizes: "array[int]"
    replicas: "array[int]"
    """MAX_REPLICAS for each block."""
    size: int
    table: str | None = None
    reader: Submitter | None = None
    """Of the last job that read it."""
    _costs: "array[int] | None" = None
    _spared_bytes: int = 0

    @classmethod
    def of(
        cls,
        path: str | None,
        blocks: list[Block],
        sizes: Sequence[int],
        replicas: Sequence[Sequence[Node]],
    ) -> "HdfsFile":
        padding = [NO_NODE] * MAX_REPLICAS
        flat = [node for nodes in replicas for node in (*nodes, *padding)[:MAX_REPLICAS]]
        file = cls(None, blocks, array("Q", sizes), array("I", flat), sum(sizes))
        file.rename(path)
        return file

    def rename(self, path: str | None) -> None:
        self.path, self.table = path, sys.intern(table_of(path)) if path else None

    @property
    def key(self) -> Block:
        """Unlike its path, this outlasts a rename, and differs for a file that replaces it."""
        return self.blocks[0]

    def cost(self, position: int) -> int:
        """The memory that the block takes: less than its size if only some columns are wanted."""
        return (self._costs or self.sizes)[position]

    @property
    def cost_bytes(self) -> int:
        return self.size - self._spared_bytes

    def part_bytes(self, position: int) -> int:
        """0 for a block that is wanted whole."""
        return cost if (cost := self.cost(position)) < self.sizes[position] else 0

    def set_cost(self, position: int, cost: int) -> None:
        self._spared_bytes += self.cost(position) - cost
        self._costs = self._costs or self.sizes[:]
        self._costs[position] = cost

    def take_costs(self, earlier: Iterable["HdfsFile"]) -> None:
        """Of its blocks, from the files that had them."""
        for old in (old for old in earlier if old.cost_bytes < old.size):
            for at, block in enumerate(old.blocks):
                if old.part_bytes(at) and block in self.blocks:
                    position = self.position(block)
                    self.set_cost(position, min(old.cost(at), self.sizes[position]))

    def position(self, block: Block) -> int:
        at = bisect_left(self.blocks, block)  # Ids rise, except in a file made by concat.
        return at if self.blocks[at : at + 1] == [block] else self.blocks.index(block)

    def replicas_at(self, position: int) -> list[Node]:
        nodes = self.replicas[position * MAX_REPLICAS : (position + 1) * MAX_REPLICAS]
        return [node for node in nodes if node != NO_NODE]


class Catalog:
    def __init__(
        self,
        max_blocks: int,
        in_use: Callable[[HdfsFile], bool],
        on_remove: Callable[[HdfsFile], None],
    ) -> None:
        self._max_blocks, self._in_use, self._on_remove = max_blocks, in_use, on_remove
        self._pools: dict[str, int] = {}
        self._pool_names: list[str] = []
        self.by_block: dict[Block, HdfsFile] = {}
        self.files: OrderedDict[Block, HdfsFile] = OrderedDict()
        self.refused = 0

    def block(self, pool: str, block_id: int) -> Block:
        """One number for the pool and the id. In the first pool it is the id itself."""
        if (number := self._pools.get(pool)) is None:
            if len(self._pools) >= MAX_POOLS:
                raise RequestError(400, f"there are more than {MAX_POOLS} block pools")
            number = self._pools[pool] = len(self._pools)
            self._pool_names.append(pool)
        return (number << _ID_BITS) + block_id if number else block_id

    def knows_pool(self, pool: str) -> bool:
        return pool in self._pools

    def named(self, name: str) -> Block:
        pool, _, block_id = name.rpartition(":blk_")
        return self.block(pool, int(block_id))

    def parts(self, block: Block) -> tuple[str, int]:
        number = (block + (1 << _ID_BITS - 1)) >> _ID_BITS
        return self._pool_names[number], block - (number << _ID_BITS)

    def name(self, block: Block) -> str:
        return "{}:blk_{}".format(*self.parts(block))

    def add(self, file: HdfsFile) -> bool:
        """False if there is no room. No other file may have any of its blocks."""
        if not self._make_room(len(file.blocks)):
            self.refused += 1
            return False
        self.files[file.key] = file
        self.by_block.update(dict.fromkeys(file.blocks, file))
        return True

    def remove(self, file: HdfsFile) -> None:
        self._on_remove(file)
        del self.files[file.key]
        for block in file.blocks:
            del self.by_block[block]

    def remove_if_unused(self, file: HdfsFile) -> None:
        if self.files.get(file.key) is file and not self._in_use(file):
            self.remove(file)

    def _make_room(self, blocks: int) -> bool:
        passed = 0
        while (
            len(self.by_block) + blocks > self._max_blocks
            or len(self.files) >= self._max_blocks // BLOCKS_PER_FILE
        ):
            if not self.files or passed == MAX_SKIPPED:
                return False
            oldest = next(iter(self.files.values()))
            if self._in_use(oldest):
                self.files.move_to_end(oldest.key)
                passed += 1
            else:
                self.remove(oldest)
        return True
