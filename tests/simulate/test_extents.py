"""Traces that say which part of a block was read: recordings, and the DataNode's clienttrace."""

import gzip
import json
import random
from math import ceil

import pytest

from hadvise.common.errors import HadviseError
from hadvise.common.units import KIB, MIB
from hadvise.policy.catalog import POLICIES
from hadvise.policy.worth import worth
from hadvise.simulate.extent_cache import ExtentCache
from hadvise.simulate.runs import run_pooled
from hadvise.simulate.trace import Event
from hadvise.simulate.traces import sampler
from hadvise.simulate.traces.load import load_trace
from hadvise.worker.model.disks import USUAL_SEEK_BYTES
from tests.command import hadvise, hadvise_json

pytestmark = pytest.mark.lane("cpu")

POOL = "BP-1-10.0.0.1-1700000000000"
BANNER = (
    "2024-03-01 09:59:00,000 INFO org.apache.hadoop.hdfs.server.datanode.DataNode: STARTUP_MSG\n"
)


def logged(second, block, start, size, op="READ", server="a", volume="volume: /data/1, "):
    """As Hadoop 3.4.1 writes it. 3.3 names no volume."""
    sent = size + 4 * ceil(size / 512) * (op == "READ")
    return (
        f"2024-03-01 10:{second // 60:02}:{second % 60:02},000 DEBUG clienttrace: "
        f"src: /10.0.0.1:9866, dest: /10.0.0.2:41000, {volume}bytes: {sent}, op: HDFS_{op}, "
        f"cliID: DFSClient_NONMAPREDUCE_-1_1, offset: {start}, srvID: {server}, "
        f"blockid: {POOL}:blk_{block}_1001, duration(ns): 1000\n"
    )


@pytest.fixture
def load(tmp_path):
    def load(*texts, share=None):
        for number, text in enumerate(texts):
            (tmp_path / f"{number}.log.gz").write_bytes(gzip.compress(text.encode()))
        return load_trace([tmp_path], None, None, lambda _: None, share)

    return load


def hit_ratio(trace, policy="lru", cache_bytes=1 << 40):
    return run_pooled(trace, policy, cache_bytes).byte_hit_ratio


def test_other_columns_of_a_block_do_not_hit_and_requests_that_overlap_do(load):
    ranges = [(0, 2), (8, 2), (1, 2), (8, 2)]
    trace = load(
        BANNER + "".join(logged(n, 1, a * MIB, b * MIB) for n, (a, b) in enumerate(ranges))
    )
    assert (trace.read_bytes(), trace.distinct_bytes()) == (8 * MIB, 5 * MIB)
    assert hit_ratio(trace) == hit_ratio(trace, "adaptive") == 3 / 8


def test_a_written_block_is_cached_and_a_split_s_overrun_leaves_it_whole(load):
    reads = logged(1, 1, 0, 64 * KIB) + logged(2, 1, 0, 64 * MIB, volume="")
    trace = load(logged(0, 1, 0, 64 * MIB, "WRITE") + reads)
    assert (trace.extents, hit_ratio(trace)) == ({}, 1)


def test_logs_of_several_nodes_are_joined_in_order_and_a_copy_counts_once(load):
    one, other = logged(9, 1, MIB, MIB), logged(3, 1, MIB, MIB, server="b")
    trace = load(one, other, one)
    assert ([read.time_s % 60 for read in trace.reads], trace.addresses) == ([3, 9], 2)


def test_what_a_log_lacks_is_said(load):
    with pytest.raises(HadviseError, match=r"DataNode\.clienttrace to DEBUG"):
        load(BANNER + logged(0, 1, 0, MIB, "WRITE"))
    direct = "2024-03-01 10:00:00,000 INFO clienttrace: op: REQUEST_SHORT_CIRCUIT_FDS, blockid: 1\n"
    [warning] = load(logged(0, 1, 0, MIB) + direct).warnings
    assert "short circuit" in warning
    with pytest.raises(HadviseError, match="line 1: it lacks bytes"):
        load(logged(0, 1, 0, MIB).replace("offset", "off"))


def test_a_long_log_is_sampled_by_block(load, monkeypatch):
    rng = random.Random(0)
    blocks = rng.choices(range(2000), [1 / (n + 20) for n in range(2000)], k=20000)
    text = "".join(logged(n // 10, b, rng.randrange(4) * MIB, MIB) for n, b in enumerate(blocks))
    exact = hit_ratio(load(text), "adaptive", 1000 * MIB)
    monkeypatch.setattr(sampler, "MAX_EXACT_RECORDS", 8000)
    monkeypatch.setattr(sampler, "SAMPLED_RECORDS", 6000)
    sampled = load(text)
    assert (sampled.share < 0.5, sampled.read_bytes()) == (True, 20000 * MIB)
    assert hit_ratio(sampled, "adaptive", 1000 * MIB) == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize("seed", range(20))
def test_the_cache_evicts_the_extent_that_is_worth_least(seed):
    rng, capacity = random.Random(seed), 8 * MIB
    sizes = [rng.choice((1, 2, 16)) * 64 * KIB for _ in range(40)]
    cache = ExtentCache(POLICIES["adaptive"], capacity, range(len(sizes)))
    held, uses, used_at, now = {}, [0] * len(sizes), {}, 0
    hit_bytes = expected_bytes = 0
    for key in rng.choices(range(len(sizes)), range(1, 1 + len(sizes)), k=600):
        hit_bytes += cache.use(Event(0, key, sizes[key], 0))
        expected_bytes, now = expected_bytes + held.get(key, 0), now + sizes[key] / capacity
        held[key], uses[key], used_at[key] = sizes[key], uses[key] + 1, now
        while (excess := sum(held.values()) - capacity) > 0:
            bids = {
                k: (worth(sizes[k], uses[k], now - used_at[k], USUAL_SEEK_BYTES), -used_at[k])
                for k in held
                if held[k]
            }
            victim = min(bids, key=bids.get)
            held[victim] = max(0, held[victim] - excess)
    assert hit_bytes == pytest.approx(expected_bytes, rel=0.02)


def recording(*accesses):
    header = {"format": "hadvise-recording", "version": 2}
    return "".join(f"{json.dumps(line)}\n" for line in (header, *accesses))


def queries(columns_of):
    """Each reads some columns of 1 MiB in four blocks, and then a scan floods the cache."""
    for second, columns in enumerate(columns_of):
        for block in range(4):
            for start, name in columns.items():
                yield [second, "read", f"{POOL}/blk_{block}", MIB, start * MIB, "ab12", name]
        yield [second, "read", f"{POOL}/blk_{100 + second}", 32 * MIB]


def test_columns_that_are_read_again_outlast_scans_and_are_worth_a_pin(tmp_path):
    hot = {0: "", 2: "shop", 5: "it's", 7: "a,b"}
    (path := tmp_path / "rec").write_text(
        recording(*queries(hot | {10 + n: f"c{n}"} for n in range(9)))
    )
    (listing := tmp_path / "fsck").write_text(
        "".join(
            f"/db/sales/day={n}/f 99 bytes, replicated: replication=3, 1 block(s):  OK\n"
            f"0. {POOL}:blk_{n}_1001 len=99 Live_repl=3\n\n"
            for n in range(4)
        )
    )
    flags = "--cache-size=24MiB", "--policy=lru", "--policy=adaptive"
    outcome = hadvise_json("simulate", path, "--listing", listing, *flags)
    hit_mib = [result["byte_hit_ratio"] * 9 * 52 for result in outcome["results"]]
    assert hit_mib == pytest.approx([0, 8 * 16])
    [pin] = outcome["plan"]["pins"]
    assert (pin["path"], pin["columns"], pin["size_bytes"]) == (
        "/db/sales",
        ["shop", "it's"],
        8 * MIB,
    )
    assert pin["command"] == """hadvise cache pin /db/sales '--columns=shop,it'"'"'s' --ttl 7d"""
    printed = " ".join(hadvise("simulate", path, *flags).stdout.split())
    assert "pin DIRECTORY '--columns=shop" in printed
    assert "hdfs fsck / -files -blocks" in printed
    listing.write_text("-rw-r--r--   3 etl hadoop 1 2024-03-01 09:00 /a\n")
    assert "hdfs fsck" in hadvise("simulate", path, "--listing", listing).stderr


def test_a_deleted_block_s_extents_leave_and_reads_that_were_not_located_are_a_warning(tmp_path):
    read = ["read", "b", MIB, MIB]
    accesses = [0, *read], [1, "delete", "b", 0], [2, *read], [3, "unlocated", "c", MIB]
    (path := tmp_path / "rec").write_text(recording(*accesses))
    trace = load_trace([path], None, None, lambda _: None)
    assert hit_ratio(trace) == hit_ratio(trace, "adaptive") == 0
    assert "with the plug-in" in trace.warnings[0]
