"""A simulated worker with columnar blocks, and a DataNode that may have the plug-in."""

from collections import deque
from itertools import accumulate, pairwise

from hadvise.common.units import MIB, Span
from hadvise.formats.columnar import METADATA, Chunk, Footer
from hadvise.worker import observations as seen
from hadvise.worker.events import FileChange
from tests.worker.simulated import SimulatedWorker


class ColumnarWorker(SimulatedWorker):
    def __init__(self, *arguments, plugin=True, **options):
        super().__init__(*arguments, **options)
        self.plugin, self.footers, self.footers_wait_s = plugin, {}, 0

    def table(self, numbers, chunks_mib, name="t", has_footer=True):
        """The footer takes one more cell."""
        bounds = list(pairwise(accumulate([0, *chunks_mib, 1])))
        columns = [*range(len(chunks_mib)), METADATA]
        spans = [(round(start * MIB), round(end * MIB)) for start, end in bounds]
        chunks = [Chunk(*span, column, 0) for span, column in zip(spans, columns, strict=True)]
        bounds = [(round(start), round(end)) for start, end in bounds]
        blocks = [self.block(number, bounds[-1][1]) for number in numbers]
        for block in blocks:
            block.bounds = bounds
            names = tuple(f"{name}{column}" for column in columns[:-1])
            self.footers[block.path] = Footer("parquet", names, chunks) if has_footer else None
        return blocks

    def cached_columns(self, block):
        return [n for n, (a, b) in enumerate(block.bounds[:-1]) if all(block.cells[a:b])]

    def query(self, blocks, columns, slots=4):
        waiting, tasks = deque(blocks), []
        while waiting or tasks:
            while waiting and len(tasks) < slots:
                tasks.append(self._task(waiting.popleft(), columns))
            tasks = [task for task in tasks if next(task, False)]
            self.tick()
        self.run(1.5)

    def _task(self, block, columns):
        runs = []
        for start, end in (block.bounds[column] for column in columns):
            runs.append((runs.pop()[0], end) if runs and runs[-1][1] == start else (start, end))
        for start, end in [block.bounds[-1], *runs]:
            reader = self.read(block, start, end)
            while reader in self.readers:
                yield True

    def read(self, data, start=0, end=None, **how):
        reader = super().read(data, start, end, **how)
        reader.start, reader.exact = start, self.plugin
        if self.plugin:  # The footer's cell stands for the last few KiB.
            self._report(reader, start)
        return reader

    def _report(self, reader, reached, *, ended=False):
        start = reader.start * MIB
        if reader.start == len(reader.data.cells) - 1:
            start += MIB - 4096
        sent = Span(start, max(start, reached * MIB))
        self.observe(seen.Requested(reader.data.role.key, sent, ended))

    def _advance(self, reader):
        before = reader.at
        super()._advance(reader)
        if self.plugin and reader.at > before:
            self._report(reader, reader.at, ended=reader.at >= reader.end)

    def sense(self, **how):
        super().sense(**how)
        for file in [file for file in self.node.reads.active if self.node.wants_footer(file)]:
            if self.now >= self.node.reads.active[file].started_at + self.footers_wait_s:
                self.observe(seen.FooterRead(file, self.footers.get(file.path)))

    def scan_for_hdfs(self, block, mib_per_s=1):
        """As the volume scanner and the balancer do. It yields after each tick's worth."""
        for each in (self._meta(block), block):
            self.event(FileChange.OPENED, each)
        if self.plugin:
            self.observe(seen.ReadByHdfs(block.role.key))
        for at in range(len(block.cells)):
            if at % 2 == 0:
                self._request(block, at, at + 4)
            while block.cells[at] != 1:
                yield True
            self.calls(block, 16, 2)
            self.drop(block, Span(0, (at + 1) * MIB))
            yield from [True] * round(1 / mib_per_s / self.tick_s)
        for each in (block, self._meta(block)):
            self.event(FileChange.CLOSED, each)
