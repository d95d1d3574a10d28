"""One read of a file: from the first open or read call until its readers have gone quiet."""

from dataclasses import dataclass, field

from hadvise.common.ranges import NO_RANGES, Ranges
from hadvise.common.units import NEVER, PAGE_BYTES, Span
from hadvise.worker.file import File
from hadvise.worker.model.streams import DROP_BEHIND_BYTES, Stream
from hadvise.worker.model.tables import CHECKSUM_CHUNK_BYTES, Columns, Projection

MAX_STREAMS, MAX_RANGES = 8, 1024
# A read ends after so long without a call: one that looks complete, one whose reader may be back
# for another column, a short-circuit client's small one, and one that has stalled.
COMPLETE_AFTER_S, CLOSED_AFTER_S, SMALL_AFTER_S, STALLED_AFTER_S = 0.05, 0.25, 1, 10


@dataclass(slots=True, eq=False)
class Read:
    file: File
    started_at: float
    stride_bytes: int
    """Of the block, between two reads of its meta file."""
    by_datanode: bool = False
    """Otherwise by a client that keeps the file open, or by some other program."""
    awaits_meta: bool = False
    """It has opened the block, and not yet the meta file."""
    opens: int = 0
    closes: int = 0
    data_calls: int = 0
    meta_calls: int = 0
    active_at: float = NEVER
    backlog_s: float = 0
    """What was queued for the disk at `active_at`. The reader may be waiting behind it."""
    probed_at: float = NEVER
    streams: list[Stream] = field(default_factory=list)
    """The one that has moved last comes last."""
    requests: list[Span] = field(default_factory=list)
    """Those that the plug-in has reported to their end."""
    is_reported: bool = False
    projections: dict[int, Projection] = field(default_factory=dict)
    """By row group."""
    found_cached: Ranges = NO_RANGES
    """What was cached as it began, and has stayed so."""
    missed: Ranges = NO_RANGES
    """What unreported readers have brought into the cache."""
    prefetched: Ranges = NO_RANGES
    reclaimed_bytes: int = 0
    """Of our prefetch, before its reader came."""
    _left: Ranges = NO_RANGES
    """What the last probe did not show of our prefetch."""
    is_first: bool = False
    """The file had never been probed, so what it found cached is none of our doing."""
    _start_unseen: bool = False
    """No probe shows what was cached before its readers came."""

    def __post_init__(self) -> None:
        self.found_cached = self.file.runs
        self.is_first = self._start_unseen = not self.file.visible

    @property
    def counted_bytes(self) -> int:
        """By the count of calls. The first call after an open reads only the header."""
        return max(0, self.meta_calls - self.opens) * self.stride_bytes

    @property
    def least_bytes(self) -> int:
        """The second call after an open may be for the checksums of a single packet."""
        return max(0, self.meta_calls - 2 * self.opens) * self.stride_bytes

    @property
    def closed(self) -> bool:
        return self.closes >= self.opens > 0

    @property
    def live_streams(self) -> list[Stream]:
        return [stream for stream in self.streams if not stream.ended]

    @property
    def by_hdfs_itself(self) -> bool:
        """By the scanner, the balancer or re-replication, and by no job."""
        is_alone = len(self.streams) == 1 and self.opens <= 1
        return is_alone and self.streams[0].is_job is False

    @property
    def is_sequential(self) -> bool:
        return any(stream.is_job and not stream.is_reported for stream in self.streams)

    @property
    def is_full(self) -> bool:
        """A full read is ended, and its readers go on in a new one."""
        return len(self.requests) + len(self.missed) + len(self.prefetched) >= MAX_RANGES

    @property
    def ends_at(self) -> float:
        """Unless another call comes first."""
        file = self.file
        if not file.root.holds_blocks:  # Its calls are not counted, so silence shows nothing.
            return float("inf") if file.opens else self.active_at
        if self.is_reported:
            is_under_way = bool(self.live_streams)
            is_complete = not is_under_way and sum(r.length for r in self.requests) >= file.size
        else:
            is_under_way = not self.closed and (self.by_datanode or self.is_sequential)
            looks_whole = 0 < self.least_bytes >= file.size * 7 / 8 - self.stride_bytes
            is_counted = 0 < file.size <= self.counted_bytes and not self.by_datanode
            is_complete = looks_whole if self.closed else is_counted
        # A block under a steady flow of small reads would otherwise be in one endless read.
        is_long = self.active_at - self.started_at > STALLED_AFTER_S and not is_under_way
        if is_long or self.is_full:
            return self.active_at
        if self.closed and not is_under_way:
            may_return = bool(self.data_calls or self.streams) and not self.by_hdfs_itself
            return self.active_at + CLOSED_AFTER_S * (may_return and not is_complete)
        if is_complete:
            return self.active_at + COMPLETE_AFTER_S
        quiet_s = STALLED_AFTER_S if is_under_way else SMALL_AFTER_S
        return self.active_at + quiet_s + 2 * self.backlog_s

    def ready_to(self, stream: Stream) -> int:
        """How far its reader can go without a miss, once our prefetch has arrived."""
        at, runs = stream.reached, self.file.runs
        while (end := max(runs.run_at(at).end, self.prefetched.run_at(at).end)) > at:
            at = end
        return at

    def span_in(self, columns: Columns, stream: Stream) -> Span:
        """What its reader has asked for so far.

        ORC asks for each part of a chunk by itself, and the last may be a tiny dictionary. Rounded
        down, that request begins where one for the next chunk would. Only its length tells.
        """
        start = stream.start
        if stream.is_reported and stream.reached - start <= CHECKSUM_CHUNK_BYTES:
            for chunk in columns.within(Span(start, start + 1)):
                if chunk.column in self.projections.get(chunk.group, ())[-1:]:
                    return Span(start, start)
        return columns.span_of(stream)

    def end_of(self, stream: Stream) -> int:
        """A stream need not be prefetched beyond where another has begun."""
        later = (other.start for other in self.live_streams if other.start > stream.start)
        return min(later, default=self.file.size)

    def called(self, data_calls: int, meta_calls: int) -> None:
        self.data_calls += data_calls
        self.meta_calls += meta_calls
        # Calls are counted after the close that has followed them.
        sharing = (self.live_streams or self.streams)[-max(1, self.opens - self.closes) :]
        for stream in () if self.is_reported else sharing:
            stream.counted_bytes += meta_calls * self.stride_bytes // len(sharing)

    def file_closed(self, now: float) -> None:
        self.closes, self.awaits_meta, self.active_at = self.closes + 1, False, now
        for stream in self.streams:
            stream.ended |= self.closed and not stream.is_reported

    def requested(self, sent: Span, *, ended: bool) -> Stream:
        if not self.is_reported:  # What was inferred until now was this same request.
            self.is_reported, self.streams = True, []
        same = (s for s in self.live_streams if s.start == sent.start and (sent.length or ended))
        stream = next(same, None) or self.add(Stream(sent.start, sent.start, True, is_job=True))
        stream.reached, stream.ended = max(stream.reached, sent.end), ended
        if ended and sent.length:
            self.requests.append(sent)
        return stream

    def add(self, stream: Stream) -> Stream:
        if len(self.streams) >= MAX_STREAMS:
            self.streams.remove(max(self.streams, key=lambda other: other.ended))
        self.streams.append(stream)
        return stream

    def prefetch_started(self, span: Span, backlog_s: float) -> None:
        for stream in self.live_streams:
            if stream.reached <= span.start <= self.ready_to(stream):
                stream.prefetched_to = span.end
        self.prefetched, self.backlog_s = self.prefetched | [span], backlog_s

    def prefetch_ended(self, span: Span, reached: int) -> None:
        """Short of the span's end, or past it by the kernel's last window."""
        self.prefetched = (self.prefetched - Ranges(span)) | [Span(span.start, reached)]
        for stream in (s for s in self.streams if s.prefetched_to == span.end):
            stream.prefetched_to = reached

    def probed(self, lead_bytes: int, now: float, *, prefetching: bool, arriving: bool) -> bool:
        """Take in the file's new runs. Returns whether a reader has moved.

        `arriving` says that the probe may not show all that we have prefetched.
        """
        runs, is_first_probe, self.probed_at = self.file.runs, self.probed_at == NEVER, now
        if not is_first_probe and self.file.root.holds_blocks:
            self._note_dropping(self.missed | self.found_cached)
        # Once pages have left, what is there says nothing of these readers. At the first probe,
        # it is our record from an earlier read that says nothing.
        if (self.found_cached - runs).size_bytes > DROP_BEHIND_BYTES // 2:
            self._start_unseen = is_first_probe
        if self._start_unseen and is_first_probe:
            self.found_cached = runs
        self.found_cached &= runs
        self._note_reclaim(arriving=prefetching or arriving)
        if self.is_reported or prefetching:  # Our prefetch may yet run past its end.
            return False
        if self._start_unseen and not self.missed:
            self.found_cached -= self._runs_of_these_readers(lead_bytes)
        grown = runs - (self.found_cached | self.missed | self.prefetched)
        self.missed |= grown
        # Less is a stray page beside a new run, or the rounding of a prefetch.
        moves = [
            span for span in grown if span.length > 4 * PAGE_BYTES or span.end == self.file.size
        ]
        for span in moves:
            self._follow(span, lead_bytes)
        positions, streams = self.file.positions, self.live_streams
        if streams and len(positions) == 1 and not self.file.root.holds_blocks:
            streams[-1].reached = max(streams[-1].reached, positions[0])
        return bool(moves)

    def _note_reclaim(self, *, arriving: bool) -> None:
        """Pages that have left may lie behind their reader. If they come back, it has missed."""
        runs = self.file.runs
        back, self._left = self._left & runs, NO_RANGES if arriving else self.prefetched - runs
        if back.size_bytes > 4 * PAGE_BYTES and not (arriving or self.is_reported):
            missed_at = back.hull.start
            lost = back | self._left.within(Span(missed_at, self.file.size))
            self.prefetched, self._left = self.prefetched - lost, self._left - lost
            self.reclaimed_bytes += lost.size_bytes
            for stream in (s for s in self.live_streams if s.reached <= back.hull.end):
                stream.prefetched_to = min(stream.prefetched_to, missed_at)

    def _runs_of_these_readers(self, lead_bytes: int) -> Ranges:
        """With no earlier probe to compare: the runs that their calls can account for.

        It is asked again at each probe, since a call is counted only some time after its pages.
        """
        runs = self.file.runs
        if self.file.wholly_cached or len(runs) > max(1, self.opens):
            return NO_RANGES
        if self.opens and not self.meta_calls and self.data_calls:
            return runs
        most_bytes = self.meta_calls * self.stride_bytes + lead_bytes
        return Ranges.of(run for run in runs if run.length <= most_bytes)

    def _follow(self, grown: Span, lead_bytes: int) -> None:
        run = self.file.runs.run_at(grown.start)
        if stream := self._owner(grown, lead_bytes):
            self.streams.remove(stream)
        else:
            # A miss at the end of a cached run may be the read-ahead of a reader inside that run.
            came_bytes = self.least_bytes * (not self.streams and self.opens <= 1)
            start = max(run.start, min(grown.start - came_bytes, grown.end - lead_bytes))
            stream = Stream(start, start, ended=self.closed, counted_bytes=came_bytes)
        self.add(stream)
        stream.missed_to = grown.end
        stream.reached = max(stream.reached, grown.end - lead_bytes)
        if stream.reached - run.start > DROP_BEHIND_BYTES or not self.file.root.holds_blocks:
            stream.is_job = True

    def _owner(self, grown: Span, lead_bytes: int) -> Stream | None:
        """The stream whose reader has brought in this range."""
        if self.by_hdfs_itself:
            return self.streams[0]
        for stream in reversed(self.streams):
            # A short-circuit client that misses beyond our prefetch, with too few calls to have
            # read that far, has skipped ahead.
            has_skipped = stream.position + lead_bytes < stream.prefetched_to < grown.end
            has_skipped &= self.meta_calls > 0 and not self.by_datanode
            is_next = stream.start <= grown.start <= self.ready_to(stream)
            if is_next and stream.ended == self.closed and not has_skipped:
                return stream
        return None

    def _note_dropping(self, known: Ranges) -> None:
        """The kernel reclaims old pages. Only the reader drops those that it has just read."""
        lost = known - self.file.runs
        streams = self.streams
        if not streams and self.opens == 1:  # A cached block's reader has no miss to be seen by.
            first = next(iter(known), Span(0, 0)).start
            streams = [Stream(first, first)]
        for stream in streams:
            dropped_bytes = lost.run_at(stream.start).length
            if stream.is_job is None and dropped_bytes >= DROP_BEHIND_BYTES // 2:
                stream.is_job, self.streams = False, streams
