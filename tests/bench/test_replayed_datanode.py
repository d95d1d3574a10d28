"""The replayed DataNode's advice, against what strace showed of Hadoop 3.4.1's."""

import os
import random
import time
from dataclasses import replace

import pytest

from hadvise.common.units import KIB, MIB, Span
from hadvise.operate.demo.traffic import DataNode, drain

CONTENT = random.Random(1).randbytes(3 * MIB + 1000)
SEQUENTIAL = (0, 0, os.POSIX_FADV_SEQUENTIAL)
AHEAD, DROP = os.POSIX_FADV_WILLNEED, os.POSIX_FADV_DONTNEED


@pytest.fixture
def datanode(tmp_path):
    (datanode := DataNode(tmp_path, buffer_bytes=128 * KIB)).write_block(0, [CONTENT])
    return datanode


@pytest.fixture
def advice(monkeypatch):
    given = []
    monkeypatch.setattr(os, "posix_fadvise", lambda _, *call: given.append(call))
    return given


@pytest.mark.parametrize(
    ("span", "readahead_bytes", "expected"),
    [
        (Span(1_000_000, 1_600_000), 4 * MIB, [SEQUENTIAL, (999_936, 4 * MIB, AHEAD)]),
        (Span(1_000_000, 1_600_000), 0, [SEQUENTIAL]),
        (Span(3_000_000, 3_020_000), 4 * MIB, []),
    ],
)
def test_only_a_long_request_reads_ahead_and_past_its_end(
    datanode, advice, span, readahead_bytes, expected
):
    packets = replace(datanode, readahead_bytes=readahead_bytes).read_block(0, span)
    assert b"".join(map(bytes, packets)) == CONTENT[span.start : span.end]
    assert advice == expected


@pytest.mark.parametrize(
    "read",
    [
        lambda datanode: datanode.scan_block(0, 1000 * MIB),
        lambda datanode: datanode.copy_block(0),
        lambda datanode: drain(replace(datanode, drop_behind=True).read_block(0)),
    ],
)
def test_the_scanner_and_the_balancer_advise_as_a_client_with_drop_behind(datanode, advice, read):
    read(datanode)
    assert advice == [
        SEQUENTIAL,
        (0, 4 * MIB, AHEAD),
        (0, MIB, DROP),
        (MIB, MIB, DROP),
        (2 * MIB, 4 * MIB, AHEAD),
        (2 * MIB, MIB, DROP),
        (3 * MIB, 1000, DROP),
    ]


def test_the_scanner_keeps_to_its_rate(datanode):
    started = time.monotonic()
    datanode.scan_block(0, 6 * MIB)
    assert time.monotonic() - started >= 0.5


def test_a_packet_may_be_larger_than_a_socket_s_buffer(datanode):
    packets = replace(datanode, buffer_bytes=2 * MIB).read_block(0)
    assert b"".join(map(bytes, packets)) == CONTENT
