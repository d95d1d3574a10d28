"""The simulated worker with a finer cache, map outputs, and reducers that fetch from them."""

import random
from collections import deque
from dataclasses import dataclass
from itertools import accumulate, pairwise

from hadvise.common.units import KIB, MIB, Span
from hadvise.formats.index import Index
from hadvise.formats.names import Kind, Role
from hadvise.worker.events import Fetched, FileChange
from tests.worker.simulated import ABSENT, CACHED, COMING, LOCAL_DIR, SimulatedWorker

CELL = 16 * KIB


@dataclass(eq=False)
class Reducer:
    partitions: range
    outputs: deque
    drops: bool
    waits_for: tuple = ()


class ShuffleWorker(SimulatedWorker):
    cell, opens_per_fetch = CELL, 1

    def __init__(self, memory_mib, **settings):
        super().__init__(memory_mib * MIB, **settings)
        self.offsets, self.fetches, self.misses = {}, 0, 0

    def shuffle(self, maps, mib, weights, state=ABSENT, name="shuffle_0"):
        """`weights` are the partitions' relative sizes, or their count. Returns the outputs."""
        weights = [1] * weights if isinstance(weights, int) else weights
        cells, ends, outputs = int(mib * MIB) // CELL, [0, *accumulate(weights)], []
        for mapper in range(maps):
            key, drive = f"u/app/{name}_{mapper}", self.drives[mapper % len(self.drives)]
            for kind, size, kept in ((Kind.INDEX, 0, CACHED), (Kind.MAP_OUTPUT, cells, state)):
                role = Role(kind, key, name, job="u/app", application="u/app")
                data = self._add(
                    LOCAL_DIR,
                    f"/local/shuffle_{key}.{kind.value}".replace("u/app/", ""),
                    role,
                    drive,
                    size,
                    kept,
                )
                self.offsets[data] = [end * cells // ends[-1] * CELL for end in ends]
                self.event(FileChange.FOUND, data)
            outputs.append(data)
        self.settle(0.2)
        return outputs

    def model(self, output):
        return self.node.shuffles.of[self.record(output)][0]

    def _probe(self, file):
        probe = super()._probe(file)
        if not (offsets := self.offsets.get(self.files.get(file.path))):
            return probe
        if file.role.kind is Kind.INDEX:
            size = 8 * len(offsets)
            return probe._replace(size=size, residency=probe.residency._replace(cached=size))
        shuffles = self.node.shuffles
        if shuffles.needs_index(file) or shuffles.is_sentinel(file):
            raw_sizes = [end - start for start, end in pairwise(offsets)]
            return probe._replace(segments=Index(offsets, raw_sizes))
        return probe

    def opened_or_closed(self, data, *, closed):
        self.observe(
            Fetched(data.root, data.path, data.role, closed * self.opens_per_fetch, not closed)
        )

    def local_reads(self, outputs):
        """Tasks that each read one whole output, in the mappers' order."""
        for data in outputs:
            yield Reducer(range(len(self.offsets[data]) - 1), deque([data]), drops=False)

    def reducers(self, outputs, partitions, *, batch=1, drops=False, in_order=False, seed=1):
        """For a list of partitions, a reducer for each."""
        rng = random.Random(seed)
        for first in partitions[::batch]:
            order = outputs if in_order else rng.sample(outputs, len(outputs))
            yield Reducer(range(first, first + batch), deque(order), drops)

    def reduce(self, *stages, at_once=8, fetches_per_tick=6):
        """Run some stages' reducers side by side. Returns the share of fetches that missed."""
        fetches, misses = self.fetches, self.misses
        running = [(stage, next(stage)) for stage in stages for _ in range(at_once)]
        while running:
            for _ in range(fetches_per_tick):
                for _, reducer in running:
                    self._fetch(reducer)
                running = [(s, r if r.outputs else next(s, None)) for s, r in running]
                running = [(stage, reducer) for stage, reducer in running if reducer]
            self.tick()
        return (self.misses - misses) / (self.fetches - fetches)

    def _fetch(self, reducer):
        data = reducer.outputs[0]
        start, end = (
            self.offsets[data][p] // CELL
            for p in (reducer.partitions.start, reducer.partitions.stop)
        )
        if start == end:
            reducer.outputs.popleft()
            return
        if not reducer.waits_for:
            self.opened_or_closed(data, closed=False)
            self.fetches += 1
            self.misses += ABSENT in data.cells[start:end]
        reducer.waits_for = start, end
        self._request(data, start, end)
        if COMING not in data.cells[start:end]:
            self._end_fetch(reducer, start, end)

    def _end_fetch(self, reducer, start, end):
        data, reducer.waits_for = reducer.outputs.popleft(), ()
        if reducer.drops:  # The pages at the ends are shared with the neighbours, and stay.
            self.drop(data, Span((start + 1) * CELL, end * CELL))
        self.opened_or_closed(data, closed=True)

    @property
    def seeks(self):
        return sum(drive.seeks for drive in self.drives)

    @property
    def read_bytes(self):
        return self.read_mib * CELL

    def tick(self):
        assert self.now < 2000, "the reducers will never end"
        super().tick()
