"""Which files each job asks for and reads together. That is what the grouping learns from."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from hadvise.coordinator.core.catalog import HdfsFile
from hadvise.coordinator.core.jobs import Job
from hadvise.coordinator.core.placement import Placement
from hadvise.coordinator.core.scans import IDLE_S, OVERRUN_S
from hadvise.policy.inputs import Block

MAX_READ_SETS, MAX_BLOCKS = 50_000, 1_000_000
# A client asks in several calls, and the NameNode takes a while to name what they hold.
REQUEST_PAUSE_S, NAMING_TIMEOUT_S = 0.5, 10


@dataclass(slots=True)
class _Blocks:
    blocks: dict[Block, None] = field(default_factory=dict)
    added_at: float = 0


class ReadSets:
    def __init__(self, placement: Placement) -> None:
        self._grouping, self._catalog = placement.grouping, placement.catalog
        self._asked: dict[Job, _Blocks] = {}
        self._read: dict[tuple[Job, str], _Blocks] = {}
        """By job and table."""
        self._ended: deque[_Blocks] = deque()
        """Read sets that the grouping has yet to learn from."""
        self._count = 0
        """Of the blocks in all three."""

    def asked(self, job: Job, block: Block, now: float) -> None:
        self._add(self._asked.setdefault(job, _Blocks()), block, now)

    def read(self, job: Job, file: HdfsFile, block: Block, now: float) -> None:
        if not file.table or len(self._read) >= MAX_READ_SETS:
            return
        read = self._read.setdefault((job, file.table), _Blocks())
        if block in read.blocks and now - read.added_at > OVERRUN_S:  # A session's next query.
            self._ended.append(read)
            read = self._read[job, file.table] = _Blocks()
        self._add(read, block, now)

    def stepping(self, now: float, is_being_named: Callable[[Block], bool]) -> Iterator[None]:
        for job, asked in list(self._asked.items()):
            quiet_s = now - asked.added_at
            if quiet_s > NAMING_TIMEOUT_S or (
                quiet_s > REQUEST_PAUSE_S and not any(map(is_being_named, asked.blocks))
            ):
                yield from self._grouping.expecting(self._take(self._asked.pop(job)))
            yield
        for key in list(self._read):
            if now - self._read[key].added_at > (OVERRUN_S if key[0].ended else IDLE_S):
                self._ended.append(self._read.pop(key))
            yield
        for _ in range(len(self._ended)):
            yield from self._grouping.observing(self._take(self._ended.popleft()))

    def _add(self, to: _Blocks, block: Block, now: float) -> None:
        if block not in to.blocks and self._count < MAX_BLOCKS:
            to.blocks[block], to.added_at = None, now
            self._count += 1

    def _take(self, taken: _Blocks) -> Iterator[tuple[HdfsFile, str, int]]:
        """Each file is looked up only in its turn, since it may leave the catalog until then."""
        self._count -= len(taken.blocks)
        seen = set()
        for file in map(self._catalog.by_block.get, taken.blocks):
            if file and file.path and file not in seen:
                seen.add(file)
                yield file, file.path, file.cost_bytes
