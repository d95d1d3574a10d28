"""DataNodes' logs with `clienttrace` at DEBUG, which has the range of every read."""

import re
from collections import Counter
from collections.abc import Iterable
from math import ceil

from hadvise.formats.hdfs import DATA_BYTES_PER_META_BYTE, SUM_BYTES
from hadvise.simulate.trace import Sampling, Trace
from hadvise.simulate.traces.accesses import BlockAccess, trace_of_accesses
from hadvise.simulate.traces.audit_times import time_in
from hadvise.simulate.traces.lines import Line, LineTally, TraceError, TraceFile, without_repeats
from hadvise.simulate.traces.sampler import Sampler, text_hash

LOGGER = "org.apache.hadoop.hdfs.server.datanode.DataNode.clienttrace"
_OPERATION, _SHORT_CIRCUIT = ", op: HDFS_", "op: REQUEST_SHORT_CIRCUIT_FDS"
_RECORD = re.compile(
    r"bytes: (\d{1,18}), op: HDFS_(READ|WRITE), cliID: [^,]*, offset: (\d{1,18}), "
    r"srvID: ([^,]*), blockid: ([^,:]+:blk_-?\d+)_\d+, duration",
    re.ASCII,
)
_OF_DATANODE = re.compile(r"datanode\.DataNode|clienttrace:|op: HDFS_(READ|WRITE), cliID")
# What was read of all blocks is added up for periods of this length.
PERIOD_S = 10


def is_datanode_log(source: TraceFile) -> bool:
    return any(map(_OF_DATANODE.search, source.head))


def _access_in(text: str) -> tuple[BlockAccess, str]:
    """With its DataNode. Raises ValueError."""
    if not (match := _RECORD.search(text)):
        raise ValueError("it lacks bytes, an offset or a block")
    size, operation, offset, server, block = match.groups()
    time_s = time_in(text[: match.start()])
    if operation == "WRITE":
        return BlockAccess(time_s, "write", block, int(size)), server
    checksums = ceil(int(size) / SUM_BYTES / (DATA_BYTES_PER_META_BYTE + 1))
    return BlockAccess(
        time_s, "read", block, int(size) - checksums * SUM_BYTES, int(offset)
    ), server


def read_clienttrace(sources: Iterable[TraceFile], share: float | None) -> Trace:
    """A long log is sampled by block."""
    sampler, servers, read_bytes = Sampler[BlockAccess](share), set(), Counter[float]()
    short_circuits = 0
    for source, batches in without_repeats(sources, lambda text: _OPERATION in text):
        tally = LineTally(source, "a DataNode's log")
        for first_number, texts, ended in batches:
            for number, text in enumerate(texts, first_number):
                short_circuits += _SHORT_CIRCUIT in text
                if _OPERATION not in text:
                    continue
                try:
                    access, server = _access_in(text)
                except ValueError as damage:
                    tally.skip(Line(number, text, ended), str(damage))
                    continue
                tally.understood += 1
                servers.add(server)
                if access.size > 0:
                    sampler.add(text_hash(access.block), access)
                    read_bytes[access.time_s // PERIOD_S * PERIOD_S] += access.size * (
                        access.verb == "read"
                    )
        tally.judge()
    if not any(read_bytes.values()):
        raise TraceError(f"the DataNode has logged no reads. Set its logger {LOGGER} to DEBUG")
    sample = sampler.finish()
    trace = trace_of_accesses("clienttrace", sorted(sample.kept))
    trace.addresses = len(servers)
    trace.notes.append("The log names no jobs, so each request counts as one.")
    if sample.share < 1:
        trace.sampling = Sampling(sample.share, list(read_bytes.items()))
        trace.notes.append(f"A sample of {sample.share:.2%} of the blocks was simulated.")
    if short_circuits:
        trace.warn(
            f"Clients opened blocks by short circuit {short_circuits:,} times. What they read is "
            "not in the log."
        )
    return trace
