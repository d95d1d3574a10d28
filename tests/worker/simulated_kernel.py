"""A shuffle's worker on which reducers outrun the disk, under the kernel's own read-ahead.

Both make faults that slow reducers never show. A reducer that waits for one miss is overtaken by
dozens of others. And a miss leaves a mark in the cache, from which the kernel reads on and on.
"""

import re
from bisect import bisect_left, insort
from collections import defaultdict

from hadvise.common.units import KIB, MIB
from hadvise.operate.demo.shuffle import SERVER_THREADS
from tests.worker.simulated import ABSENT, CACHED, COMING
from tests.worker.simulated_shuffle import CELL, ShuffleWorker

REQUEST_CELLS, CALL_CELLS = MIB // CELL, 64 * KIB // CELL
# Of mq-deadline: the oldest request goes first once it has waited so long, after so many others.
EXPIRY_S, SORTED_REQUESTS = 0.5, 16
FETCH_S = 0.0001


class FastReducersWorker(ShuffleWorker):
    tick_s = 0.1
    """As the daemon paces itself while it is busy."""

    def __init__(self, memory_mib, read_ahead_kib=4096, **settings):
        super().__init__(memory_mib, **settings)
        self.read_ahead_bytes, self._marks = read_ahead_kib * KIB, defaultdict(set)
        self._places, self._sorted, self._running, self._in_order = {}, [], [], 0
        self._serving, self._clock = None, self.now

    # The disk, which serves its requests in the order of their places.

    def _request(self, data, start, end):
        place, asked = self._places.setdefault(data, int(data.role.key.rpartition("_")[2])), 0
        for run in re.finditer(b"\0+", bytes(data.cells[start:end])):
            for first in range(start + run.start(), start + run.end(), REQUEST_CELLS):
                last = min(first + REQUEST_CELLS, start + run.end())
                request = (place, first, id(data), last, self._clock, data)
                insort(self._sorted, request)
                data.disk.queue.append(request)
                data.cells[first:last] = bytes([COMING]) * (last - first)
                self._marks[data].difference_update(range(first, last))
                asked += last - first
        self._cached_mib += asked
        self._used[data] = self._used.pop(data, None)
        return asked

    def _start_next_request(self):
        [drive] = self.drives
        at = bisect_left(self._sorted, drive.head)
        is_late = self._in_order >= SORTED_REQUESTS and drive.queue[0][4] < self._clock - EXPIRY_S
        if at == len(self._sorted) or is_late:
            at, self._in_order = bisect_left(self._sorted, drive.queue[0][:3]), 0
        self._in_order += 1
        place, first, _, last, *_ = self._serving = self._sorted.pop(at)
        seeks, drive.head = drive.head != (place, first), (place, last)
        takes_s = seeks * drive.seek_s + (last - first) * CELL / drive.bytes_per_s
        drive.seeks, drive.busy_s = drive.seeks + seeks, drive.busy_s + takes_s
        drive.free_at = self._clock + takes_s

    def _finish_requests(self):
        [drive] = self.drives
        while self._clock < self.now:
            fetches = self._serve()
            if self._sorted and not self._serving:
                self._start_next_request()
            idle_until = min(drive.free_at, self.now) if self._serving else self.now
            self._clock = self._clock + fetches * FETCH_S if fetches else idle_until
            if self._serving and drive.free_at <= self._clock:
                _, first, _, last, _, data = self._serving
                data.cells[first:last] = bytes([CACHED]) * (last - first)
                drive.queue.remove(self._serving)
                drive.read_mib, drive.requests = drive.read_mib + last - first, drive.requests + 1
                self._serving = None

    # Read-ahead, as in mm/readahead.c of Linux 6.1, for a descriptor that has just been opened.

    def _read_window(self, data, start, cells, mark):
        is_new = data.cells[mark : mark + 1] == bytes([ABSENT])
        self._request(data, start, start + cells)
        if is_new:
            self._marks[data].add(mark)

    def _missed(self, data, at, cells):
        most = self.read_ahead_bytes // CELL
        history = at - 1 - data.cells.rfind(ABSENT, 0, at)
        if not at:
            self._read_window(data, 0, min(most, 4 * CALL_CELLS), cells)
        elif history <= cells:
            self._request(data, at, at + cells)
        else:
            size = min(most, history * (1 + (history == at)) + cells)
            self._read_window(data, at, size, at + size - 1)

    def _hit_mark(self, data, at, cells):
        most = self.read_ahead_bytes // CELL
        self._marks[data].remove(at)
        if (start := data.cells.find(ABSENT, at + 1, at + 1 + most)) >= 0:
            size = start - at + cells
            self._read_window(data, start, min(most, size * (4 if size < most / 16 else 2)), start)

    # Reducers.

    def _serve(self):
        """One that has had a segment goes to the back of the queue. Returns how many have."""
        served = [pair for pair in self._running[:SERVER_THREADS] if self._fetch(pair[1])]
        for stage, reducer in served:
            self._running.remove((stage, reducer))
            if reducer := reducer if reducer.outputs else next(stage, None):
                self._running.append((stage, reducer))
        return len(served)

    def _fetch(self, reducer):
        """Returns whether it has ended. A read that waits for the disk asks for no more."""
        data = reducer.outputs[0]
        offsets, partitions = self.offsets[data], reducer.partitions
        start, end = offsets[partitions.start] // CELL, offsets[partitions.stop] // CELL
        if not reducer.waits_for:
            self.opened_or_closed(data, closed=False)
            self.fetches, reducer.waits_for = self.fetches + 1, (start, end)
            self.misses += ABSENT in data.cells[start:end]
            if reducer.drops:
                self._request(data, start, end)
        for call in range(reducer.waits_for[0], end, CALL_CELLS):
            call_end = min(call + CALL_CELLS, end)
            reducer.waits_for = call, end
            while (at := data.cells.find(ABSENT, call, call_end)) >= 0:
                self._missed(data, at, call_end - at)
            for at in self._marks[data].intersection(range(call, call_end)):
                self._hit_mark(data, at, call_end - at)
            if COMING in data.cells[call:call_end]:
                return False
        self._end_fetch(reducer, start, end)
        return True

    def reduce(self, *stages, at_once=12):
        """Returns the seconds that it took."""
        started = self._clock = self.now
        self._running = [(stage, next(stage)) for stage in stages for _ in range(at_once)]
        while self._running:
            self.tick()
        return self.now - started
