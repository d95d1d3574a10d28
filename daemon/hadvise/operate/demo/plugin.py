"""A DataNode with hadvise's plug-in, as the daemon and the page cache see it."""

import os
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from hadvise.common.units import MIB, Span, align_down
from hadvise.operate.demo.traffic import CHUNK_BYTES, POOL, DataNode, Packet
from hadvise.worker.sense.plugin import OFFER_NAME, PIPE_NAME

# A packet that takes this long has waited for the disk.
SLOW_PACKET_S = 0.0005
REPORT_EVERY_BYTES = 8 * MIB


@dataclass(frozen=True)
class PluggedInDataNode:
    datanode: DataNode
    state_dir: Path

    def read_block(self, number: int, span: Span | None = None) -> Iterator[Packet]:
        offer, block = self.state_dir / OFFER_NAME, self.datanode.block_path(number)
        if not (offer.exists() and "read-ahead" in offer.read_text().splitlines()):
            yield from self.datanode.read_block(number, span)
            return
        size, offset = block.stat().st_size, span.start if span else 0
        start = align_down(offset, CHUNK_BYTES)
        pipe = os.open(self.state_dir / PIPE_NAME, os.O_WRONLY)
        sent_bytes, reported_bytes = offset - start, 0

        def report(verb: str, size_bytes: int) -> None:
            line = f"1 {verb} {POOL}+{block.name}_1001_{size} {start} - {size_bytes}\n"
            os.write(pipe, line.encode())

        try:
            asked_at = time.monotonic()
            datanode = replace(self.datanode, plugin=lambda: report("start", 0))
            for packet in datanode.read_block(number, span):
                sent_bytes += len(packet)
                is_slow = time.monotonic() - asked_at > SLOW_PACKET_S
                if is_slow or sent_bytes - reported_bytes >= REPORT_EVERY_BYTES:
                    report("sent", reported_bytes := sent_bytes)
                yield packet
                asked_at = time.monotonic()
        finally:
            report("end", sent_bytes)
            os.close(pipe)
