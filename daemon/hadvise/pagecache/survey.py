"""Which files to look at in this tick, and what follows from each look."""

import logging
import time
from collections import deque
from itertools import islice

from hadvise.pagecache.attention import BRIEF_S, Attention
from hadvise.pagecache.blocks import Blocks
from hadvise.pagecache.load import Disks
from hadvise.pagecache.pressure import Pressure
from hadvise.pagecache.readers import Readers
from hadvise.pagecache.sensor import Sensor
from hadvise.pagecache.state import NEVER, PAUSED_AFTER_S, TrackedFile
from hadvise.pagecache.streams import PROOF_BYTES, Stream
from hadvise.pagecache.table import FileTable
from hadvise.units import MIB
from hadvise.watch.limits import MAX_FILES, Limit, limit_of
from hadvise.watch.names import Kind
from hadvise.watch.stalls import StalledError

log = logging.getLogger(__name__)

# A tick stops looking after this long. The rest wait for the next one.
SLICE_S = 0.02
NEW_READER_S, NEW_READER_LOOK_S = 0.05, 0.015
COLD_LOOK_S = 0.04
WARM_LOOK_S = 0.12
SPILL_LOOK_S = 0.48
# A large file of small pages is dear to count, so it is counted more rarely.
CPU_SHARE_PER_FILE, MAX_COSTLY_WAIT_S = 0.002, 0.5
# Short-circuit clients keep hundreds of idle files open, so a still reader is seen ever less.
STILL_READER_S, SLOWEST_LOOK_S = 2, 5
# A file that was wholly cached is taken to be so for this long, for each time it has been read.
TRUST_CACHED_S, MAX_TRUST_READS = 0.5, 8
TRUST_RUN_S = 2
PARKED_AFTER_S = 10
# A DataNode sends on until the socket's buffers are full, however little its client takes.
SAMPLE_BYTES = 16 * MIB
MOSTLY_CACHED_SHARE = 0.8
# Compaction and proactive reclaim take a few pages, whatever else is cached.
LEFT_BY_RECLAIM_SHARE = 0.8
WRITEBACK_LOOK_S = 0.12
# The kernel reclaims and writes without a word, so every file is looked at in its turn.
SWEEP_S, SWEEP_FILES, SWEEP_AFTER_S = 0.5, 2, 4
OLDEST_FILES, DOUBTED_OUTPUTS = 3, 16
MISSING_S = 1


def _has_parked(file: TrackedFile, now: float) -> bool:
    watched = file.role.kind is Kind.BLOCK and file.read_watch is not None and not file.growing
    return watched and now - max(file.unread_since, file.opened_at) > PARKED_AFTER_S


def _note_sampling(file: TrackedFile, now: float) -> None:
    stream = file.stream
    if not stream or file.role.kind is not Kind.BLOCK:
        return
    if file.wholly_cached or stream.progress >= SAMPLE_BYTES:
        # The real reader has come. The sampler still stands there after it has left.
        file.sampled_to = file.sampled_to and file.size
    elif not (file.sampled_to or file.queued) and now - stream.moved_at > PAUSED_AFTER_S:
        file.sampled_to = stream.frontier if stream.has_cursor else 0


def _affordable(file: TrackedFile, wait_s: float) -> float:
    return max(wait_s, min(file.look_cost_s / CPU_SHARE_PER_FILE, MAX_COSTLY_WAIT_S))


def _is_served(file: TrackedFile, stream: Stream) -> bool:
    """The reader is well inside a cached run, so its position is all that can be news."""
    return stream.frontier >= file.size or (
        stream.has_cursor and stream.position + PROOF_BYTES < stream.advanced_to
    )


def _pace(file: TrackedFile, now: float) -> float:
    """How long until the next look at an open file."""
    stream = file.stream
    still_s = now - max(file.opened_at, file.written_at, stream.moved_at if stream else NEVER)
    if still_s > STILL_READER_S:
        wait_s = min(still_s / 16, SLOWEST_LOOK_S)
    elif file.growing:
        wait_s = _affordable(file, WARM_LOOK_S if file.role.kind is Kind.BLOCK else SPILL_LOOK_S)
    elif file.role.kind is Kind.MAP_OUTPUT:
        wait_s = _affordable(file, WARM_LOOK_S if file.wholly_cached else COLD_LOOK_S)
    elif file.wholly_cached or (stream and _is_served(file, stream)):
        wait_s = WARM_LOOK_S
    else:
        wait_s = NEW_READER_LOOK_S if now - file.opened_at < NEW_READER_S else COLD_LOOK_S
    return wait_s


class Survey:
    def __init__(
        self,
        table: FileTable,
        sensor: Sensor,
        readers: Readers,
        disks: Disks,
        pressure: Pressure,
        blocks: Blocks,
        attention: Attention,
    ) -> None:
        self._attention = attention
        self._table, self._sensor, self._readers = table, sensor, readers
        self._disks, self._pressure, self._blocks = disks, pressure, blocks
        self._sweep: deque[TrackedFile] = deque()
        self._missing: deque[tuple[float, TrackedFile]] = deque(maxlen=MAX_FILES)
        self._swept_at = self._tight_at = NEVER
        self.refusals = 0
        self.notes_sampling = False

    def refresh(self, now: float) -> None:
        table, deadline = self._table, time.monotonic() + SLICE_S
        self._put_off_brief_reads(now)
        # A search needs the inode, and following a reader needs the search.
        for file in [file for file in table.open if not (file.id or file.passed_over)]:
            if time.monotonic() < deadline:
                self.look(file, now)
        self._readers.search_if_due(now)
        due = [file for file in table.open if file.look_at <= now]
        for file in sorted(due, key=lambda file: file.look_at):
            if time.monotonic() < deadline:
                self._look_at_open(file, now)
        deadline = time.monotonic() + SLICE_S
        while table.stale and time.monotonic() < deadline:
            self._look_at_changed(table.stale.take(), now)
        for file in [file for file in table.dirty if file.residency.writeback]:
            due_at = file.measured_at + _affordable(file, WRITEBACK_LOOK_S)
            if now >= due_at and time.monotonic() < deadline:
                self.look(file, now)
        self._tight_at = now if self._pressure.state.tight else self._tight_at
        if now - self._swept_at >= SWEEP_S:
            self._sweep_on(now)

    def _put_off_brief_reads(self, now: float) -> None:
        for file in self._table.open:
            if file.look_at <= now:
                is_new = file.look_at == NEVER and not file.passed_over
                file.passed_over = is_new and self._attention.passes_over(file, now)
                if file.passed_over:
                    file.look_at = now + BRIEF_S

    def next_look_at(self, now: float) -> float:
        if self._table.stale:
            return now
        writing_back = any(file.residency.writeback for file in self._table.dirty)
        soonest = now + (WRITEBACK_LOOK_S if writing_back else SLOWEST_LOOK_S)
        return min((soonest, *(file.look_at for file in self._table.open)))

    def look(self, file: TrackedFile, now: float, *, follow_reader: bool = False) -> None:
        if file.gone:
            return
        try:
            self._sensor.look(file, now, follow_reader=follow_reader)
        except FileNotFoundError:
            # Renamed or deleted, and the event is on its way. If it is still missing at the next
            # look, that event was lost.
            if file.missing_since is None:
                file.missing_since = now
                self._missing.append((now + MISSING_S, file))
            elif now - file.missing_since >= MISSING_S:
                self._table.forget(file, deleted=True)
            return
        except StalledError:  # All of that tree is looked at again once it answers.
            return
        except OSError as error:
            if limit_of(error) is Limit.DESCRIPTORS:
                self._table.stale.add(file)
                raise
            self.refusals += 1
            log.warning("leaving %r alone: %s", file.path, error.strerror)
            self._table.forget(file, deleted=False)
            return
        file.missing_since = None
        if not file.in_use:
            self._settle(file, now)

    def _recently_whole(self, file: TrackedFile, now: float) -> bool:
        trusted_s = TRUST_CACHED_S * min(max(1, file.reads), MAX_TRUST_READS)
        trusted = file.role.kind in (Kind.BLOCK, Kind.META) and not file.growing
        return trusted and file.wholly_cached and now - file.measured_at < trusted_s

    def _look_at_open(self, file: TrackedFile, now: float) -> None:
        stream = file.stream
        if file.role.kind in (Kind.META, Kind.INDEX):
            file.look_at = now + SLOWEST_LOOK_S
            if not self._recently_whole(file, now):
                self.look(file, now)
            return
        if _has_parked(file, now):
            file.parked, file.use_unrecorded = True, file.use_unrecorded or file.accessed
            file.accessed, file.look_at = False, now + SLOWEST_LOOK_S
            self.look(file, now)
            return
        if stream and _is_served(file, stream) and now - file.measured_at < TRUST_RUN_S:
            self._sensor.follow_within(file, stream.position + stream.ahead, now)
            if not _is_served(file, stream):
                self.look(file, now, follow_reader=True)
        elif not self._recently_whole(file, now):
            self.look(file, now, follow_reader=True)
        if self.notes_sampling:
            _note_sampling(file, now)
        wait_s = _pace(file, now)
        # On a grid, so that one tick serves all the files of one pace.
        file.look_at = (now // wait_s + 1) * wait_s

    def _look_at_changed(self, file: TrackedFile, now: float) -> None:
        if not file.opens:
            file.passed_over = False
        if file.passed_over or (not file.opens and self._attention.passes_over(file, now)):
            file.use_unrecorded = file.read_unrecorded = False
            if not (file.id or file.opens):
                self._table.forget(file, deleted=False)
            return
        if not self._recently_whole(file, now):
            self.look(file, now)
        elif not file.in_use:
            self._settle(file, now)
        read_in = file.residency.cached - file.cached_when_opened >= MIB
        if read_in and not (file.wholly_cached or file.opens) and file.searched_at < file.opened_at:
            # Read in part, and closed? Or inotify merged two opens, and one reader is still there.
            self._readers.search_if_affordable(now)
        if file.role.kind is Kind.INDEX and file.wholly_cached:
            output = self._table.by_key.get((Kind.MAP_OUTPUT, file.role.key))
            if output and not output.segments and not output.index_tried:
                self._table.stale.add(output)

    def _settle(self, file: TrackedFile, now: float) -> None:
        """Nobody is using the file: draw the conclusions of its last use."""
        stream, file.stream = file.stream, None
        dropped_to, file.dropped_to = file.dropped_to, 0
        habit, file.habit, file.asked_from = file.habit, None, 0
        used, file.use_unrecorded = file.use_unrecorded, False
        was_read, file.read_unrecorded = file.read_unrecorded, False
        if file.role.kind is not Kind.BLOCK:
            return
        in_pieces = False
        if used and stream and stream.cold:
            for lengths in filter(None, (self._disks.states[file.disk].lengths, habit)):
                lengths.record(stream, file.size, wholly_cached=file.wholly_cached, now=now)
            short = not stream.advanced_to and stream.progress < PROOF_BYTES
            in_pieces = short and file.residency.cached < file.size * MOSTLY_CACHED_SHARE
        if used and not in_pieces and (dropped_to + file.residency.cached) * 2 > file.size:
            file.managed = True
            self._pressure.block_used(file, now, was_read=was_read)
            self._blocks.used(file, self._pressure, now, was_read=was_read)
        elif file.managed and (in_pieces or not file.residency.cached):
            file.managed = False
            self._blocks.left_cache(file.role.key)

    def _sweep_on(self, now: float) -> None:
        self._swept_at = now
        while self._missing and self._missing[0][0] < now:
            _, file = self._missing.popleft()
            if file.missing_since is not None and not file.gone:
                self._table.stale.add(file)
        files = self._table.files
        if not self._sweep:
            self._sweep.extend(files.values())
        turn = [self._sweep.popleft() for _ in range(min(SWEEP_FILES, len(self._sweep)))]
        turn = [file for file in turn if now - file.measured_at >= SWEEP_AFTER_S]
        memory = self._pressure.state
        if memory.tight and memory.stale_foreign_bytes:
            # When the kernel runs out of stale cache, it comes to these first.
            cached = (f for f in files.values() if f.residency.clean >= MIB and not f.in_use)
            turn += islice((f for f in cached if f.managed and f.reads <= 1), OLDEST_FILES)
        elif not memory.tight:
            # There is room again, for whatever map output the kernel took meanwhile.
            outputs = (f for f in self._table.temporary if f.role.kind is Kind.MAP_OUTPUT)
            doubted = (f for f in outputs if f.measured_at <= self._tight_at and not f.opens)
            turn += islice(doubted, DOUBTED_OUTPUTS)
        for file in turn:
            if not file.opens and not file.queued and file not in self._table.stale:
                self._sweep_file(file, now)

    def _sweep_file(self, file: TrackedFile, now: float) -> None:
        cached_before = file.residency.cached
        self.look(file, now)
        cached = file.residency.cached
        is_ours = file.managed or file in self._table.temporary or not cached
        if is_ours and cached <= min(cached_before - MIB, file.size * LEFT_BY_RECLAIM_SHARE):
            self._pressure.kernel_took_ours(now)
        # A map output and its index are kept for their count of fetches, and to be brought back.
        keep = file.role.kind in (Kind.MAP_OUTPUT, Kind.INDEX)
        if not keep and not file.residency.cached and not file.in_use:
            self._table.forget(file, deleted=False)
