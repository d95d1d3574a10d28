"""A Hadoop worker's file traffic, call for call, without Hadoop.

The demo, the tests and the benchmark all play this. It includes the advice that Hadoop itself
gives when libhadoop is loaded, so that nothing is measured against a weakened stock node.
"""

import os
import socket
import struct
import threading
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain, islice, repeat
from pathlib import Path
from typing import BinaryIO

from hadvise.common.units import KIB, MIB, Span, align_down
from hadvise.formats.hdfs import DATA_BYTES_PER_META_BYTE
from hadvise.kernel.checksums import HEADER

PACKET_BYTES = 64 * KIB
LONG_READ_BYTES = 256 * KIB
READAHEAD_BYTES = 4 * MIB
DROP_BEHIND_BYTES = MIB
THROTTLE_PERIOD_S = 0.5
SYNC_BEHIND_BYTES = 8 * MIB
CHUNK_BYTES = 512  # dfs.bytes-per-checksum
SHORT_CIRCUIT_BUFFER_BYTES = MIB  # dfs.client.read.shortcircuit.buffer.size
MAX_IDLE_REPLICAS = 256  # dfs.client.read.shortcircuit.streams.cache.size
FIRST_BLOCK_ID = 1 << 30
POOL = "BP-1-127.0.0.1-1700000000000"

Packet = bytes | memoryview
Transfer = Callable[[BinaryIO, Span], Packet]


def filler(size_bytes: int) -> Iterator[Packet]:
    """Packets of arbitrary content."""
    return repeat(os.urandom(PACKET_BYTES), size_bytes // PACKET_BYTES)


def drain(packets: Iterable[Packet]) -> None:
    for _ in packets:
        pass


def _drop(file: BinaryIO, span: Span) -> None:
    if span.length:
        os.posix_fadvise(file.fileno(), span.start, span.length, os.POSIX_FADV_DONTNEED)


def _read_ahead(file: BinaryIO, offset: int, span: Span) -> None:
    """MapReduce asks for another window when half of the last is used, up to the end only."""
    if (offset - span.start) % (READAHEAD_BYTES // 2) == 0:
        length = min(READAHEAD_BYTES, span.end - offset)
        os.posix_fadvise(file.fileno(), offset, length, os.POSIX_FADV_WILLNEED)


@contextmanager
def _sender(packet_bytes: int) -> Iterator[Transfer]:
    """Passes a range through a socket by sendfile, which leaves the file's position alone."""
    buffer = memoryview(bytearray(packet_bytes))
    server, client = socket.socketpair()
    server.setblocking(False)  # One thread plays both ends, and a packet may not fit the socket.

    def send(file: BinaryIO, span: Span) -> Packet:
        done = 0
        while done < span.length and (
            sent := os.sendfile(
                server.fileno(), file.fileno(), span.start + done, span.length - done
            )
        ):
            done += client.recv_into(buffer[done:], sent, socket.MSG_WAITALL)
        return buffer[:done]

    with server, client:
        yield send


def _packets(span: Span, packet_bytes: int) -> Iterator[Span]:
    starts = range(span.start, span.end, packet_bytes)
    return (Span(start, min(start + packet_bytes, span.end)) for start in starts)


def _write(path: Path, packets: Iterable[Packet]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb", buffering=0) as file:
        for packet in packets:
            file.write(packet)


@dataclass(frozen=True)
class DataNode:
    volume: Path
    drop_behind: bool = False
    """Hadoop's drop-behind for reads and writes, and its sync-behind."""
    buffer_bytes: int = 4 * KIB
    """io.file.buffer.size"""
    readahead_bytes: int = READAHEAD_BYTES
    """dfs.datanode.readahead.bytes, where 0 is off."""
    plugin: Callable[[], None] | None = None
    """Called as a request begins, by a plug-in that keeps the DataNode's advice from the block."""

    def block_path(self, number: int) -> Path:
        block = FIRST_BLOCK_ID + number
        leaf = f"subdir{block >> 16 & 31}/subdir{block >> 8 & 31}"
        return self.volume / "current" / POOL / "current/finalized" / leaf / f"blk_{block}"

    def meta_path(self, number: int) -> Path:
        data = self.block_path(number)
        return data.with_name(f"{data.name}_1001.meta")

    def write_block(self, number: int, packets: Iterable[Packet], *, sync: bool = False) -> None:
        """Its meta file has the right size, and no real checksums."""
        final_data, final_meta = self.block_path(number), self.meta_path(number)
        rbw = final_data.parents[3] / "rbw"
        rbw.mkdir(parents=True, exist_ok=True)
        (rbw / final_data.name).open("xb").close()
        with (
            (rbw / final_data.name).open("r+b", buffering=0) as data,
            (rbw / final_meta.name).open("wb") as meta,
        ):
            meta.write(bytes(HEADER.size))
            written = 0
            for packet in packets:
                written += data.write(packet)
                meta.write(bytes(len(packet) // DATA_BYTES_PER_META_BYTE))
                if self.drop_behind and written % SYNC_BEHIND_BYTES == 0:
                    # Starts writing the new part and drops the clean part, as Hadoop's two
                    # calls do.
                    _drop(data, Span(0, written))
            if sync:
                meta.flush()
                os.fsync(meta.fileno())
                os.fsync(data.fileno())
        final_data.parent.mkdir(parents=True, exist_ok=True)
        (rbw / final_meta.name).rename(final_meta)
        (rbw / final_data.name).rename(final_data)

    def _send_block(
        self,
        number: int,
        wanted: Span | None,
        transfer: Transfer,
        packet_bytes: int,
        *,
        drops: bool,
    ) -> Iterator[Packet]:
        """BlockSender, through which all three kinds of reader go. It sends whole chunks."""
        with self.meta_path(number).open("rb", buffering=self.buffer_bytes) as meta:
            meta.read(HEADER.size)
            with self.block_path(number).open("rb", buffering=0) as data:
                size = os.fstat(data.fileno()).st_size
                start, end = wanted or Span(0, size)
                span = Span(align_down(start, CHUNK_BYTES), min(end + -end % CHUNK_BYTES, size))
                meta.seek(HEADER.size + span.start // DATA_BYTES_PER_META_BYTE)
                asks_again_at = dropped_to = data.seek(span.start)
                if self.plugin:
                    self.plugin()
                if long_read := span.length > LONG_READ_BYTES and not self.plugin:
                    os.posix_fadvise(data.fileno(), 0, 0, os.POSIX_FADV_SEQUENTIAL)
                drops = drops or (self.drop_behind and long_read)
                window = self.readahead_bytes * long_read
                for part in _packets(span, packet_bytes):
                    if window and part.start >= asks_again_at:  # Past the request's end too.
                        os.posix_fadvise(data.fileno(), part.start, window, os.POSIX_FADV_WILLNEED)
                        asks_again_at = part.start + window // 2
                    meta.read(part.length // DATA_BYTES_PER_META_BYTE)
                    yield transfer(data, part)[max(0, start - part.start) : end - part.start]
                    if drops and (
                        part.end - dropped_to >= DROP_BEHIND_BYTES or part.end == span.end
                    ):
                        _drop(data, Span(dropped_to, part.end))
                        dropped_to = part.end

    def _serve(self, number: int, span: Span | None, *, drops: bool) -> Iterator[Packet]:
        packet_bytes = max(PACKET_BYTES, self.buffer_bytes)
        with _sender(packet_bytes) as send:
            yield from self._send_block(number, span, send, packet_bytes, drops=drops)

    def read_block(self, number: int, span: Span | None = None) -> Iterator[Packet]:
        return self._serve(number, span, drops=False)

    def copy_block(self, number: int) -> None:
        """For the balancer or re-replication, which always drop behind."""
        drain(self._serve(number, None, drops=True))

    def scan_block(self, number: int, bytes_per_s: float = MIB) -> None:
        """The volume scanner reads a buffer at a time, in bursts, and always drops behind."""

        def read(file: BinaryIO, span: Span) -> Packet:
            return file.read(span.length)

        started, done = time.monotonic(), 0
        for packet in self._send_block(number, None, read, self.buffer_bytes, drops=True):
            done += len(packet)
            periods = done // (bytes_per_s * THROTTLE_PERIOD_S)
            if (early_s := started + periods * THROTTLE_PERIOD_S - time.monotonic()) > 0:
                time.sleep(early_s)


@dataclass
class _Replica:
    data: BinaryIO
    meta: BinaryIO
    size_bytes: int
    readers: int = 1

    def close(self) -> None:
        self.data.close()
        self.meta.close()

    def fill_buffer(self, offset: int) -> bytes:
        """BlockReaderLocal reads a whole buffer however little is wanted, then its checksums."""
        data = b""
        while (room := SHORT_CIRCUIT_BUFFER_BYTES - len(data)) and (
            more := os.pread(self.data.fileno(), room, offset + len(data))
        ):
            data += more
        checksum_bytes = -(-len(data) // CHUNK_BYTES) * CHUNK_BYTES // DATA_BYTES_PER_META_BYTE
        checksums_at = HEADER.size + offset // DATA_BYTES_PER_META_BYTE
        os.pread(self.meta.fileno(), checksum_bytes, checksums_at)
        return data


class ShortCircuitClient:
    """One client process with short-circuit reads on. Its threads may share it.

    It gives no advice, and keeps replicas open, so a second read raises no open and no read ends
    with a close. Hadoop also closes a replica that is deleted or idle for 5 minutes; this does not.
    """

    def __init__(self, datanode: DataNode, max_idle_replicas: int = MAX_IDLE_REPLICAS) -> None:
        self._datanode, self._max_idle_replicas = datanode, max_idle_replicas
        self._replicas: dict[int, _Replica] = {}
        self._idle: dict[int, None] = {}  # The longest idle comes first.
        self._opening: dict[int, threading.Lock] = {}
        self._lock = threading.Lock()

    def _open(self, number: int) -> _Replica:
        """The DataNode opens the block and then its meta file, and passes both descriptors.

        Closing its own copies raises no event, so the same opens made here look the same.
        """
        with ExitStack() as on_error:
            data = on_error.enter_context(self._datanode.block_path(number).open("rb", buffering=0))
            meta = on_error.enter_context(self._datanode.meta_path(number).open("rb", buffering=0))
            os.pread(meta.fileno(), HEADER.size, 0)
            on_error.pop_all()
        return _Replica(data, meta, os.fstat(data.fileno()).st_size)

    @contextmanager
    def _replica(self, number: int) -> Iterator[_Replica]:
        with self._lock:
            opening = self._opening.setdefault(number, threading.Lock())
        # Only readers of the same block wait for an open, which may take a seek.
        with opening:
            with self._lock:
                if replica := self._replicas.get(number):
                    replica.readers += 1
                    self._idle.pop(number, None)
            if not replica:
                replica = self._replicas[number] = self._open(number)
        try:
            yield replica
        finally:
            self._release(number, replica)

    def _release(self, number: int, replica: _Replica) -> None:
        with self._lock:
            replica.readers -= 1
            if not replica.readers and number in self._replicas:
                self._idle[number] = None
            if len(self._idle) > self._max_idle_replicas:
                del self._idle[oldest := next(iter(self._idle))]
                self._replicas.pop(oldest).close()

    def read_block(self, number: int, span: Span | None = None) -> Iterator[Packet]:
        with self._replica(number) as replica:
            start, end = span or Span(0, replica.size_bytes)
            end = min(end, replica.size_bytes)
            for offset in range(align_down(start, CHUNK_BYTES), end, SHORT_CIRCUIT_BUFFER_BYTES):
                buffer = memoryview(replica.fill_buffer(offset))
                wanted = buffer[max(0, start - offset) : end - offset]
                for at in range(0, len(wanted), PACKET_BYTES):
                    yield wanted[at : at + PACKET_BYTES]

    def close(self) -> None:
        """As when the process ends."""
        with self._lock:
            self._idle.clear()
            while self._replicas:
                self._replicas.popitem()[1].close()


@dataclass(frozen=True)
class MapReduceJob:
    local_dir: Path
    number: int = 1

    @property
    def directory(self) -> Path:
        application = f"application_1700000000000_{self.number:04}"
        return self.local_dir / "usercache/demo/appcache" / application

    def _attempt(self, side: str, task: int) -> str:
        return f"attempt_1700000000000_{self.number:04}_{side}_{task:06}_0"

    def spill_path(self, mapper: int) -> Path:
        return self.directory / f"{self._attempt('m', mapper)}_spill_0.out"

    def map_output_path(self, mapper: int) -> Path:
        return self.directory / "output" / self._attempt("m", mapper) / "file.out"

    def reduce_input_path(self, reducer: int, mapper: int) -> Path:
        return self.directory / "output" / self._attempt("r", reducer) / f"map_{mapper}.out"

    def write_map_output(self, mapper: int, packets: Iterable[Packet], reducers: int) -> None:
        """A map with one spill, which is renamed to become its output."""
        output = self.map_output_path(mapper)
        _write(self.spill_path(mapper), packets)
        output.parent.mkdir(parents=True, exist_ok=True)
        self.spill_path(mapper).rename(output)
        length = output.stat().st_size // reducers
        index = b"".join(struct.pack(">3q", r * length, length, length) for r in range(reducers))
        _write(output.with_name("file.out.index"), [index, struct.pack(">q", zlib.crc32(index))])

    def serve(self, mapper: int, reducer: int, *, drop: bool = True) -> Iterator[Packet]:
        """One segment, as the NodeManager sends it. `drop` is mapreduce.shuffle.manage.os.cache."""
        output = self.map_output_path(mapper)
        index = output.with_name("file.out.index").read_bytes()
        start, _, length = struct.unpack_from(">3q", index, 24 * reducer)
        segment = Span(start, start + length)
        with output.open("rb", buffering=0) as file, _sender(PACKET_BYTES) as send:
            for part in _packets(segment, PACKET_BYTES):
                _read_ahead(file, part.start, segment)
                yield send(file, part)
            if drop:
                _drop(file, segment)

    def write_reduce_input(self, reducer: int, mapper: int, packets: Iterable[Packet]) -> None:
        fetched = self.reduce_input_path(reducer, mapper)
        partial = fetched.with_name(f"{fetched.name}1")
        _write(partial, packets)
        partial.rename(fetched)

    def merge(self, reducer: int, mappers: Iterable[int]) -> Iterator[Packet]:
        """Read a reducer's files side by side, and delete each at its end."""
        with ExitStack() as files:
            paths = [self.reduce_input_path(reducer, mapper) for mapper in mappers]
            inputs = {path: files.enter_context(path.open("rb", buffering=0)) for path in paths}
            sizes = {path: path.stat().st_size for path in paths}
            while inputs:
                for path, file in list(inputs.items()):
                    if (offset := file.tell()) < sizes[path]:
                        _read_ahead(file, offset, Span(0, sizes[path]))
                        yield file.read(PACKET_BYTES)
                    else:
                        inputs.pop(path).close()
                        path.unlink()


def in_blocks(packets: Iterable[Packet], block_bytes: int) -> Iterator[Iterator[Packet]]:
    """Cut a stream into blocks. Each must be used up before the next is taken."""
    stream = iter(packets)
    for first in stream:
        yield chain([first], islice(stream, block_bytes // PACKET_BYTES - 1))
