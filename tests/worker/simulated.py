"""A worker without a kernel: it feeds the real `track`, `plan` and schedule with observations.

Its cache is in cells of 1 MiB. Each disk serves its requests in order, with a seek for each that
does not follow the last. When memory is full, the file that was used longest ago is reclaimed.
"""

import re
from collections import Counter, OrderedDict, deque
from dataclasses import dataclass, field

from hadvise.common.ranges import Ranges
from hadvise.common.units import GIB, KIB, MB, MIB, Span
from hadvise.config.settings import Settings
from hadvise.formats.hdfs import DataNodeReads
from hadvise.formats.names import Kind, Role, Root
from hadvise.kernel.types import DiskCounters, FileId, Residency
from hadvise.worker import observations as seen
from hadvise.worker.actions import Verb
from hadvise.worker.arbiter import plan
from hadvise.worker.events import Fetched, FileChange, FileEvent, ReadCalls
from hadvise.worker.mechanisms.snapshot import Directives, Snapshot, SsdView
from hadvise.worker.model.apply import apply
from hadvise.worker.model.node import Node
from hadvise.worker.sense.schedule import Schedule

TICK_S = 0.04
ABSENT, CACHED, COMING, DIRTY = range(4)
LOCAL_DIR = Root("/local", holds_blocks=False)


@dataclass(eq=False)
class Data:
    root: Root
    path: str
    role: Role
    disk: "Drive"
    cells: bytearray
    written_at: float = -3600

    @property
    def cached_mib(self):
        return len(self.cells) - self.cells.count(ABSENT)


@dataclass
class Drive:
    name: str
    bytes_per_s: float
    seek_s: float
    cell: int
    queue: deque = field(default_factory=deque)
    free_at: float = 0
    head: tuple = ()
    seeks: int = 0
    requests: int = 0
    read_mib: int = 0
    busy_s: float = 0

    def counters(self):
        busy_s, in_flight = self.busy_s, len(self.queue)
        return DiskCounters(self.read_mib * self.cell, 0, busy_s, busy_s, in_flight, self.requests)


@dataclass(eq=False)
class Reader:
    data: Data
    at: int
    end: int
    short_circuit: bool
    calls_per_mib: float
    mib_per_tick: int
    calls: float = 0
    exact: bool = False
    """The DataNode's read-ahead is off."""


class SimulatedWorker:
    cell = MIB
    """In bytes. Where a subclass makes it smaller, so are the units of all names in `mib`."""
    tick_s, read_ahead_bytes = TICK_S, 128 * KIB

    def __init__(self, memory_bytes=GIB, disks=1, *, sees_dirty=True, datanode=None, **settings):
        self.datanode = datanode or DataNodeReads()
        self.settings, self.sees_dirty, self.now = Settings(**settings), sees_dirty, 1000.0
        self.memory_mib, self.heap_mib, self.untracked_mib = memory_bytes // self.cell, 0, 0
        self.drives = [Drive(f"sd{n}", 150 * MB, 0.008, self.cell) for n in range(disks)]
        self.roots = [Root(f"/data/{n}", holds_blocks=True) for n in range(disks)]
        self.limits, self.advising, self.acts = Counter(), True, True
        self.node = Node(self._configured(), 30, self._limit_met, sees_dirty=sees_dirty)
        self.schedule, self.directives, self.ssd = Schedule(self.node), Directives(), SsdView()
        self.files, self.readers, self.actions, self.probes = {}, [], [], 0
        self._used, self._cached_mib, self._held, self._ticks = OrderedDict(), 0, set(), 0
        self._metas = {}
        of_root = {root.path: d.name for root, d in zip(self.roots, self.drives, strict=True)}
        self.observe(seen.VolumesMapped(of_root))

    def _limit_met(self, limit, _):
        self.limits[limit] += 1

    def _configured(self):
        settings = self.settings
        keep_free_bytes = settings.keep_free_bytes
        return seen.Configured(
            settings.policy, settings.keeps_blocks, keep_free_bytes, self.advising, self.datanode
        )

    def observe(self, *observations):
        for observation in observations:
            apply(self.node, observation, self.now)

    def event(self, change, data):
        """As the watcher reports it, in a batch of its own."""
        role, closed = data.role, change is FileChange.CLOSED
        if not (role.shuffle and role.finished and (closed or change is FileChange.OPENED)):
            self.observe(FileEvent(change, data.root, data.path, role))
        elif role.kind is Kind.MAP_OUTPUT:
            self.observe(Fetched(data.root, data.path, role, int(closed), not closed))

    def pause(self):
        self.advising = self.acts = False
        self.observe(self._configured())

    def dry_run(self):
        self.advising, self.acts = False, True
        self.observe(self._configured())

    def resume(self):
        self.advising = self.acts = True
        self.observe(self._configured())

    def record(self, data):
        return self.node.files.by_path.get(data.path)

    # Files.

    def block(self, number, mib=64, state=ABSENT):
        disk = number % len(self.drives)
        path, role = f"{self.roots[disk].path}/blk_{number}", Role(Kind.BLOCK, f"BP/blk_{number}")
        return self._add(self.roots[disk], path, role, self.drives[disk], mib, state)

    def temporary(self, name, kind, mib=64, state=CACHED, job="job"):
        role = Role(kind, name, job if kind is Kind.MAP_OUTPUT else "", job=job, application=job)
        return self.written(
            self._add(LOCAL_DIR, f"/local/{name}", role, self.drives[0], mib, state)
        )

    def written(self, data):
        data.written_at = self.now
        for change in (FileChange.CREATED, FileChange.OPENED, FileChange.WRITTEN):
            self.event(change, data)
        return data

    def _add(self, root, path, role, drive, mib, state):
        data = self.files[path] = Data(root, path, role, drive, bytearray([state]) * mib)
        self._cached_mib += data.cached_mib
        self._used[data] = None
        return data

    def delete(self, data):
        self._cached_mib -= data.cached_mib
        del self.files[data.path]
        self._used.pop(data, None)
        self.event(FileChange.REMOVED, data)

    def drop(self, data, span=None):
        """Returns the cells that were freed."""
        start, end = (-(-span.start // self.cell), span.end // self.cell) if span else (0, None)
        freed = data.cells[start:end].count(CACHED)
        data.cells[start:end] = data.cells[start:end].replace(bytes([CACHED]), bytes([ABSENT]))
        self._cached_mib -= freed
        return freed

    @property
    def free_mib(self):
        return self.memory_mib - self.heap_mib - self.untracked_mib - self._cached_mib

    def leave_free(self, mib):
        self.heap_mib += self.free_mib - mib

    @property
    def read_mib(self):
        return sum(drive.read_mib for drive in self.drives)

    # Readers.

    def read(self, data, start=0, end=None, *, short_circuit=False, stride=None, mib_per_tick=32):
        """`stride` is the bytes of the block for each read of its meta file."""
        stride = stride or (MIB if short_circuit else 512 * KIB)
        reader = Reader(
            data, start, end or len(data.cells), short_circuit, MIB / stride, mib_per_tick
        )
        self.readers.append(reader)
        if short_circuit and data in self._held:
            return reader
        if short_circuit:
            self._held.add(data)
        for each in (data, self._meta(data))[:: 1 if short_circuit else -1]:
            self.event(FileChange.OPENED, each)
        reader.calls = 1
        return reader

    def calls(self, data, data_calls, meta_calls):
        meta_path = self._meta(data).path
        self.observe(ReadCalls(data.root, data.path, data.role, data_calls, meta_calls, meta_path))

    def _meta(self, data):
        """Empty, so that it takes no memory and no time."""
        if (path := f"{data.path}_1.meta") not in self._metas:
            role = data.role._replace(kind=Kind.META)
            self._metas[path] = Data(data.root, path, role, data.disk, bytearray())
        return self._metas[path]

    def scan(self, blocks, slots=4, **how):
        waiting = deque(blocks)
        while waiting or self.readers:
            while waiting and len(self.readers) < slots:
                self.read(waiting.popleft(), **how)
            self.tick()
        self.run(0.2)

    def _advance(self, reader):
        data, start = reader.data, reader.at
        while reader.at < min(reader.end, start + reader.mib_per_tick):
            if reader.exact:
                self._request(data, reader.at, reader.at + 1)
            elif ABSENT in data.cells[reader.at : min(reader.at + 2, reader.end)]:
                # The DataNode's read-ahead is not cut at the request's end.
                end = reader.end if reader.short_circuit else len(data.cells)
                self._request(data, reader.at, min(reader.at + 4, end))
            if data.cells[reader.at] == COMING:
                break
            reader.at += 1
        self._used[data] = self._used.pop(data, None)
        reader.calls += (reader.at - start) * reader.calls_per_mib
        calls, reader.calls = int(reader.calls), reader.calls % 1
        if reader.at > start or calls:
            self.calls(data, reader.at - start, calls)
        if reader.at >= reader.end:
            self.readers.remove(reader)
            for each in () if reader.short_circuit else (data, self._meta(data)):
                self.event(FileChange.CLOSED, each)

    # The kernel.

    def _request(self, data, start, end):
        drive, asked = data.disk, 0
        for run in re.finditer(b"\0+", bytes(data.cells[start:end])):
            first, last = start + run.start(), start + run.end()
            seeks = drive.head != (data, first)
            takes_s = seeks * drive.seek_s + (last - first) * self.cell / drive.bytes_per_s
            drive.free_at = max(drive.free_at, self.now) + takes_s
            drive.queue.append((drive.free_at, takes_s, data, first, last))
            drive.head, drive.seeks = (data, last), drive.seeks + seeks
            data.cells[first:last] = bytes([COMING]) * (last - first)
            asked += last - first
        self._cached_mib += asked
        self._used[data] = self._used.pop(data, None)
        return asked

    def _finish_requests(self):
        for drive in self.drives:
            while drive.queue and drive.queue[0][0] <= self.now:
                _, takes_s, data, first, last = drive.queue.popleft()
                data.cells[first:last] = bytes([CACHED]) * (last - first)
                drive.read_mib, drive.busy_s = drive.read_mib + last - first, drive.busy_s + takes_s
                drive.requests += -(-(last - first) * self.cell // MIB)

    def _reclaim(self):
        for _ in range(len(self._used) if self.free_mib < 0 else 0):
            self.drop(oldest := next(iter(self._used)))
            del self._used[oldest]
            if oldest.cached_mib:
                self._used[oldest] = None
            if self.free_mib >= 0:
                break

    def _probe(self, file):
        self.probes += 1
        data = self.files.get(file.path) or self._metas[file.path]
        cells = bytes(data.cells)
        cells = cells if self.sees_dirty else cells.replace(bytes([COMING]), bytes([ABSENT]))
        runs = Ranges.of(
            Span(m.start() * self.cell, m.end() * self.cell) for m in re.finditer(b"[^\0]+", cells)
        )
        dirty_bytes = cells.count(DIRTY) * self.cell * self.sees_dirty
        residency = Residency(sum(run.length for run in runs), dirty_bytes)
        size, mtime_ns, age_s = (
            len(cells) * self.cell,
            int(data.written_at * 1e9),
            self.now - data.written_at,
        )
        file_id = FileId(1, id(file))
        return seen.Probed(file, file_id, data.disk.name, size, mtime_ns, age_s, residency, runs)

    # The daemon.

    def sense(self, *, count_cache=True):
        while True:
            for file in self.node.take_changed():
                self.schedule.changed(file)
            if not (due := self.schedule.take(self.now)):
                break
            self.observe(self._probe(due.file) if due.probe else seen.ProbeSkipped(due.file))
        for drive in self.drives:
            self.observe(seen.DiskSample(drive.name, self.read_ahead_bytes, drive.counters()))
        counts = (
            ((self._cached_mib + self.untracked_mib) * self.cell, 1 << 60) if count_cache else ()
        )
        limit_bytes, free_bytes = self.memory_mib * self.cell, max(0, self.free_mib) * self.cell
        self.observe(seen.MemorySample("machine", limit_bytes, free_bytes, False, *counts))

    def plan(self):
        return plan(Snapshot(self.now, self.node, self.settings, self.directives, self.ssd))

    def _act(self, action):
        verb, file, (start, end), *_ = action
        data, done_mib = self.files.get(file.path) or self._metas[file.path], 0
        self.observe(seen.Started(action))
        if not self.advising:
            self.observe(seen.Finished(action, end - start, dry_run=True))
            return
        if verb is Verb.READ:
            done_mib = self._request(data, start // self.cell, -(-end // self.cell))
        elif verb is Verb.EVICT:
            done_mib = sum(self.drop(data, span) for span in action.ranges)
        else:
            part = slice(start // self.cell, end // self.cell)
            done_mib = data.cells[part].count(DIRTY)
            data.cells[part] = data.cells[part].replace(bytes([DIRTY]), bytes([CACHED]))
        self.observe(seen.Finished(action, done_mib * self.cell))
        self.actions.append(action)

    def tick(self):
        self.now, self._ticks = self.now + self.tick_s, self._ticks + 1
        self._finish_requests()
        for reader in list(self.readers):
            self._advance(reader)
        self._reclaim()
        self.sense(count_cache=self._ticks % round(0.48 / self.tick_s) == 1)
        for action in self.plan() if self.acts else ():
            self._act(action)

    def run(self, seconds):
        for _ in range(round(seconds / self.tick_s)):
            self.tick()

    def settle(self, seconds=4):
        """Let time pass without advice."""
        acts, self.acts = self.acts, False
        self.run(seconds)
        self.acts = acts

    def done_mib(self, verb):
        tallies = self.node.ledger.done_bytes.items()
        return sum(done_bytes for tally, done_bytes in tallies if tally.verb is verb) / self.cell
