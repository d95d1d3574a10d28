"""The replayed short-circuit client makes the calls that Hadoop's does."""

import os
import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from inotify_simple import INotify, flags

from hadvise.common.units import KIB, MIB, Span
from hadvise.operate.demo.traffic import DataNode, ShortCircuitClient, drain

CONTENT = random.Random(1).randbytes(2 * MIB + 512 * KIB)


@pytest.fixture
def datanode(tmp_path):
    datanode = DataNode(tmp_path)
    for number in range(3):
        datanode.write_block(number, [CONTENT])
    return datanode


@pytest.fixture
def events(datanode):
    """Returns the opens and closes since it was last called."""
    names = {datanode.block_path(n).name: f"block {n}" for n in range(3)}
    names |= {datanode.meta_path(n).name: f"meta {n}" for n in range(3)}
    with INotify() as inotify:
        inotify.add_watch(datanode.block_path(0).parent, flags.OPEN | flags.CLOSE_NOWRITE)
        yield lambda: [
            f"{'open' if event.mask & flags.OPEN else 'close'} {names[event.name]}"
            for event in inotify.read(timeout=0)
        ]


@pytest.mark.parametrize("span", [None, Span(700, MIB + 900), Span(2 * MIB, 9 * MIB)])
def test_it_returns_the_bytes_that_were_asked_for(datanode, span):
    with closing(ShortCircuitClient(datanode)) as client:
        assert b"".join(client.read_block(0, span)) == CONTENT[slice(*span or (None,))]


def test_it_reads_the_header_and_then_whole_buffers_each_with_its_checksums(datanode, monkeypatch):
    calls, pread = [], os.pread

    def logged(fd, size, offset):
        calls.append((size, offset))
        return pread(fd, size, offset)

    monkeypatch.setattr(os, "pread", logged)
    with closing(ShortCircuitClient(datanode)) as client:
        drain(client.read_block(0, Span(600, MIB + 600)))
    assert calls == [(7, 0), (MIB, 512), (8 * KIB, 11), (MIB, MIB + 512), (8 * KIB, 8 * KIB + 11)]


def test_readers_of_a_block_share_one_open_until_the_client_ends(datanode, events):
    with closing(ShortCircuitClient(datanode)) as client, ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda _: drain(client.read_block(0)), range(8)))
        assert events() == ["open block 0", "open meta 0"]
    assert events() == ["close block 0", "close meta 0"]


def test_the_longest_idle_replica_is_closed_and_never_one_in_use(datanode, events):
    with closing(ShortCircuitClient(datanode, max_idle_replicas=1)) as client:
        next(in_use := client.read_block(0))
        drain(client.read_block(1))
        events()
        drain(client.read_block(2))
        assert events() == ["open block 2", "open meta 2", "close block 1", "close meta 1"]
        drain(in_use)
        assert events() == ["close block 2", "close meta 2"]
