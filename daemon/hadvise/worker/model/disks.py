"""How busy and how fast each disk is, from the kernel's counters."""

from dataclasses import dataclass

from hadvise.common.units import KIB, MB, MIB, NEVER, align_up
from hadvise.formats.hdfs import DataNodeReads
from hadvise.kernel.types import DiskCounters
from hadvise.worker.observations import DiskSample

# Until a disk has shown otherwise, it is taken for an ordinary spinning one.
USUAL_BYTES_PER_S, USUAL_SEEK_S = 150 * MB, 0.008
USUAL_SEEK_BYTES = int(USUAL_BYTES_PER_S * USUAL_SEEK_S)
# A batch that takes as long as this many seeks loses 2% to its own.
SEEKS_PER_BATCH = 55
MIN_BATCH_BYTES, MAX_BATCH_BYTES = 8 * MIB, 128 * MIB
# A request this small is nearly all seek. One four times as large or more shows the rate.
SMALL_REQUEST_BYTES = 64 * KIB
MEASURED_OVER_BUSY_S = 0.5
# Seeking makes a disk look slow, so its best recent rate is the one that a batch will get.
RATE_FADE = 0.98
# With reads under way for less than this share of the time, a disk counts as not being read.
READING_SHARE = 0.1
HUNG_AFTER_S = 5
# Reads are in bulk once they are this far ahead of a rate that the volume scanner stays under.
BULK_BYTES, SCANNER_BYTES_PER_S = 4 * MIB, 2 * MIB


@dataclass(slots=True)
class Disk:
    name: str
    read_ahead_bytes: int = 128 * KIB
    max_request_bytes: int = 0
    counters: DiskCounters | None = None
    has_device: bool = False
    reading: bool = True
    queue_empty: bool = False
    hung: bool = False
    """It has requests, and has finished none for a long time."""
    others_at: float = NEVER
    """When it was last seen at any work but our flushes."""
    read_in_bulk_at: float = NEVER
    backlog_until: float = NEVER
    """When it should have finished what we have asked of it."""
    bytes_per_s: float | None = None
    seek_s: float | None = None
    """These two are None until they have been measured."""
    _measured_from: DiskCounters | None = None
    _sampled_at: float = NEVER
    _moved_at: float = NEVER
    _bulk_bytes: float = 0

    @property
    def seek_bytes(self) -> int:
        """What it could have read during a seek. Spinning disks differ little in that."""
        if not (self.bytes_per_s and self.seek_s):
            return USUAL_SEEK_BYTES
        # While a spinning disk only seeks, its rate is measured too low.
        least_bytes = USUAL_SEEK_BYTES * (self.seek_s > USUAL_SEEK_S / 4)
        return max(int(self.bytes_per_s * self.seek_s), least_bytes)

    @property
    def batch_bytes(self) -> int:
        batch_bytes = align_up(self.seek_bytes * SEEKS_PER_BATCH, MIN_BATCH_BYTES)
        return max(MIN_BATCH_BYTES, min(batch_bytes, MAX_BATCH_BYTES))

    def lead_bytes(self, datanode: DataNodeReads) -> int:
        """How far ahead of a reader the cache can be filled without us.

        The kernel cuts the DataNode's WILLNEED to one request, or to its own window if that is
        more. It keeps up to two windows ahead, and the DataNode has it double them.
        """
        cut_bytes = max(self.max_request_bytes, 2 * self.read_ahead_bytes)
        hadoop_bytes = datanode.read_ahead_bytes
        if self.max_request_bytes:
            hadoop_bytes = min(hadoop_bytes, cut_bytes)
        window_bytes = 2 * self.read_ahead_bytes
        return max(hadoop_bytes, datanode.client_buffer_bytes, window_bytes) + window_bytes

    def read_time_s(self, size_bytes: int) -> float:
        """With one seek."""
        return (self.seek_bytes + size_bytes) / (self.bytes_per_s or USUAL_BYTES_PER_S)

    def backlog_s(self, now: float) -> float:
        return max(0, self.backlog_until - now)

    def request(self, size_bytes: int, now: float) -> None:
        transfer_s = size_bytes / (self.bytes_per_s or USUAL_BYTES_PER_S)
        self.backlog_until = max(self.backlog_until, now) + transfer_s
        self.queue_empty = False

    def sampled(self, sample: DiskSample, now: float, *, has_our_requests: bool) -> None:
        """`has_our_requests` says that some have yet to be handed to the kernel."""
        old, new, elapsed_s = self.counters, sample.counters, now - self._sampled_at
        self.read_ahead_bytes, self.counters, self._sampled_at = sample.read_ahead_bytes, new, now
        self.has_device, self.max_request_bytes = sample.has_device, sample.max_request_bytes
        if not (old and new) or new.requests < old.requests:  # It may have been plugged in anew.
            self._measured_from, self._moved_at = new, now
            self.queue_empty = self.hung = False
            return
        if not new.in_flight or new.moved_bytes != old.moved_bytes:
            self._moved_at = now
        self.hung = now - self._moved_at > HUNG_AFTER_S
        self.reading = new.reading_s - old.reading_s > elapsed_s * READING_SHARE
        self.queue_empty = not new.in_flight
        excess_bytes = new.read_bytes - old.read_bytes - elapsed_s * SCANNER_BYTES_PER_S
        self._bulk_bytes = max(0, self._bulk_bytes + excess_bytes)
        if self._bulk_bytes > BULK_BYTES:
            self._bulk_bytes, self.read_in_bulk_at = 0, now
        if self.reading or (new.in_flight and now - self.backlog_until > MEASURED_OVER_BUSY_S):
            self.others_at = now
        if self.queue_empty and not has_our_requests:
            self.backlog_until = min(self.backlog_until, now)
        self._measure(new)

    def _measure(self, new: DiskCounters) -> None:
        old = self._measured_from or new
        busy_s, requests = new.busy_s - old.busy_s, new.requests - old.requests
        if busy_s < MEASURED_OVER_BUSY_S or not requests:
            return
        self._measured_from = new
        moved_bytes, read_bytes = new.moved_bytes - old.moved_bytes, new.read_bytes - old.read_bytes
        if moved_bytes >= requests * 4 * SMALL_REQUEST_BYTES:
            self.bytes_per_s = max(moved_bytes / busy_s, (self.bytes_per_s or 0) * RATE_FADE)
        # Not from writes, which a drive's cache takes without a seek.
        elif moved_bytes <= requests * SMALL_REQUEST_BYTES and read_bytes * 2 > moved_bytes:
            transfer_s = moved_bytes / self.bytes_per_s if self.bytes_per_s else 0
            seek_s = max(busy_s - transfer_s, busy_s / 10) / requests
            self.seek_s = (seek_s + 3 * (self.seek_s or seek_s)) / 4
