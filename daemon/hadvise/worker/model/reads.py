"""The reads that are under way."""

from collections import defaultdict

from hadvise.common.units import NEVER, Span
from hadvise.formats.hdfs import DATA_BYTES_PER_META_BYTE, DataNodeReads
from hadvise.worker.file import File, FileSet
from hadvise.worker.model.hang_ups import HangUps
from hadvise.worker.model.read import Read
from hadvise.worker.model.read_lengths import ReadLengths
from hadvise.worker.model.streams import Stream

# A volume's scanner opens its next block within this time of closing the last.
SCANNER_GAP_S = 0.2


class Reads:
    def __init__(self, datanode: DataNodeReads) -> None:
        self.datanode = datanode
        self.active: dict[File, Read] = {}
        self.streaming: dict[Read, None] = {}
        """Those with a job's reader that has missed the cache, or may be about to."""
        self.by_hdfs: dict[Read, None] = {}
        """Those of the scanner, the balancer and re-replication."""
        self.called_at = NEVER
        """When a job's calls were last counted, for any block."""
        self.prefetched_at = self.hidden_at = NEVER
        """When a block last got a prefetch, and when the kernel last hid the cache of one."""
        self.lengths: defaultdict[str, ReadLengths] = defaultdict(ReadLengths)
        """By the path of the volume."""
        self.hang_ups = HangUps()
        self._metas_opened_first: FileSet = {}
        self._scanned_at: dict[str, float] = {}
        """By the path of the volume: when HDFS last closed a block that it had read itself."""

    def configured(self, datanode: DataNodeReads) -> None:
        self.datanode = datanode

    def first_read_bytes(self, now: float) -> int:
        """One length serves all volumes, so it is the least that any asks for."""
        lengths = (each.first_read_bytes(now) for each in self.lengths.values())
        return min(filter(None, lengths), default=0)

    def begin_or_continue(self, file: File, backlog_s: float, now: float) -> Read:
        if not (read := self.active.get(file)):
            read = self.active[file] = Read(file, now, self.datanode.client_buffer_bytes)
        read.active_at, read.backlog_s = now, backlog_s
        return read

    def opened(self, read: Read, meta: File | None, now: float) -> None:
        """The DataNode opens the meta file first to stream a block, and second for a client."""
        read.opens += 1
        read.awaits_meta = meta not in self._metas_opened_first
        if meta and not read.awaits_meta:
            del self._metas_opened_first[meta]
            read.by_datanode = True
            read.stride_bytes = self.datanode.buffer_bytes * DATA_BYTES_PER_META_BYTE
            # This spares the probes that would find it out. If it is a job, a later probe shows it.
            if now - self._scanned_at.pop(read.file.root.path, NEVER) < SCANNER_GAP_S:
                self.read_by_hdfs(read)
        self._index(read)

    def meta_opened(self, meta: File, block: File | None) -> None:
        if (read := self.active.get(block) if block else None) and read.awaits_meta:
            read.awaits_meta = False
        else:
            self._metas_opened_first[meta] = None

    def read_by_hdfs(self, read: Read) -> None:
        if not read.streams:
            read.add(Stream(0, 0, is_job=False))
            self._index(read)

    def called(self, read: Read, data_calls: int, meta_calls: int, now: float) -> None:
        read.called(data_calls, meta_calls)
        if read not in self.by_hdfs:
            self.called_at = now

    def requested(self, read: Read, sent: Span, *, ended: bool) -> Stream:
        stream = read.requested(sent, ended=ended)
        if ended and sent.end < read.file.size:
            self.hang_ups.request_ended(sent.length, self.datanode.packet_bytes, read.active_at)
        self._index(read)
        return stream

    def closed(self, file: File, now: float) -> None:
        self._metas_opened_first.pop(file, None)
        if read := self.active.get(file):
            read.file_closed(now)
            if read in self.by_hdfs:
                self._scanned_at[file.root.path] = now
            self._index(read)

    def probed(
        self, read: Read, lead_bytes: int, now: float, *, prefetching: bool, arriving: bool
    ) -> bool:
        if read.file.root.holds_blocks and not read.file.visible:
            self.hidden_at = now
        moved = read.probed(lead_bytes, now, prefetching=prefetching, arriving=arriving)
        self._index(read)
        return moved

    def prefetch_started(self, file: File, span: Span, backlog_s: float, now: float) -> None:
        if read := self.active.get(file):
            read.prefetch_started(span, backlog_s)
            self.prefetched_at = now if file.root.holds_blocks else self.prefetched_at

    def prefetch_ended(self, file: File, span: Span, reached: int) -> None:
        if read := self.active.get(file):
            read.prefetch_ended(span, reached)

    def end(self, file: File) -> None:
        self._metas_opened_first.pop(file, None)
        if read := self.active.pop(file, None):
            self.streaming.pop(read, None)
            self.by_hdfs.pop(read, None)

    def _index(self, read: Read) -> None:
        self.streaming.pop(read, None)
        self.by_hdfs.pop(read, None)
        if read.by_hdfs_itself:
            self.by_hdfs[read] = None
        elif read.live_streams:
            self.streaming[read] = None
