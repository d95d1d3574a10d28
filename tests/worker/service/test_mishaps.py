"""Kills, ports, clocks, names and old kernels."""

import os
import random
import re
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle
from pathlib import Path

import pytest

from bench.rig.daemon import HADVISE
from bench.rig.shell import run
from hadvise.common.units import GIB, MIB
from hadvise.config.settings import DEFAULT_METRICS
from hadvise.operate.demo.traffic import MapReduceJob, drain, filler
from tests.command import OLD_KERNEL, UNPRIVILEGED, hadvise
from tests.worker.rig import (
    about,
    cached_mib,
    eventually,
    let_the_daemon_act,
    make_cold,
    may_be_reclaimed,
    sync,
)


@pytest.mark.safety
def test_killed_at_any_moment_it_harms_no_data_and_starts_again(worker, tmp_path):
    def content(number):
        return b"".join(map(bytes, worker.datanode.read_block(number)))

    def traffic():
        for number in cycle(numbers):
            if done.is_set():
                return
            packets = list(filler(8 * MIB))
            # A block that is synced can be evicted, even if the disk is never idle for a flush.
            worker.datanode.write_block(number, packets, sync=number % 2)
            written[number] = b"".join(packets)
            assert content(number) == written[number]
            time.sleep(0.2)

    def has_advised():
        return re.search("(evict|flush) '", log.read_text()) or writer.done()

    def kill(*, while_it_advises):
        with (
            log.open("wb") as errors,
            subprocess.Popen([HADVISE, "run", "--verbose", *flags], stderr=errors) as process,
        ):
            try:
                if while_it_advises:
                    eventually(has_advised, "advice", 30)
                time.sleep(rng.uniform(0, 0.6))
            finally:
                process.kill()
        assert process.returncode == -9

    # `mru` may search /proc for 2 s before it evicts. With this many blocks, none is replaced
    # so soon.
    numbers = range(24)
    rng, done, written, log = random.Random(1), threading.Event(), {}, tmp_path / "killed.log"
    flags = ("--policy=mru", "--metrics=off", "--state-dir", worker.state_dir, *worker.dir_flags)
    with ThreadPoolExecutor() as threads:
        writer = threads.submit(traffic)
        try:
            for number in range(8):
                kill(while_it_advises=number % 2)
            eventually(lambda: len(written) == len(numbers) or writer.done(), "all of the blocks")
        finally:
            done.set()
    writer.result()
    make_cold(*map(worker.datanode.block_path, written))
    assert [number for number in numbers if content(number) != written[number]] == []
    worker.start("--policy=mru")
    worker.read_until(worker.datanode.block_path(0), lambda: worker.done_mib("evicted"), "advice")


def test_a_metrics_port_that_was_asked_for_and_is_in_use_is_named(worker):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        flags = ("--metrics", address, "--state-dir", worker.state_dir, *worker.dir_flags)
        done = hadvise("run", *flags)
    assert done.returncode == 1
    assert f"{address}: Address already in use" in done.stderr
    assert not list(worker.state_dir.iterdir())


def test_the_default_port_is_on_loopback_and_is_waited_for_when_in_use(worker, tmp_path):
    own_network = ("unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh")
    first = worker.start(prefix=own_network, metrics=None)
    assert first.status()["metrics"] == f"127.0.0.1:{DEFAULT_METRICS.port}"
    worker.state_dir = tmp_path / "second"
    second = worker.start(
        prefix=("nsenter", "--net", f"--target={first.process.pid}"), metrics=None
    )
    assert "Address already in use" in second.status()["metrics_error"]
    first.process.terminate()
    eventually(lambda: second.status()["metrics"], "the port")


@may_be_reclaimed
def test_a_jump_of_the_clock_changes_nothing(worker, trace, tmp_path):
    """Without cachestat, the age of a file is all that keeps its dirty pages from an eviction."""
    offset = tmp_path / "offset"
    library = tmp_path / "shifted_clock.so"
    run("cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("shifted_clock.c"))
    fake = (f"CLOCK_SHIFT={offset}", f"LD_PRELOAD={library}")
    daemon = worker.start("--policy=mru", prefix=(*trace.prefix, "env", *fake, *OLD_KERNEL))
    unwritten = worker.reduce_input(0, 16)
    for number, jump in enumerate((400 * 86400, -400 * 86400)):
        let_the_daemon_act()
        (tmp_path / "next").write_text(str(jump))
        (tmp_path / "next").rename(offset)
        unwritten.read_bytes()
        goal = worker.done_mib("evicted") + 14
        block = worker.block(number, 16)
        eventually(lambda goal=goal: worker.done_mib("evicted") >= goal, "advice")
        eventually(lambda block=block: trace.advice(block), "advice on that block")
    let_the_daemon_act()
    assert not re.search("DONTNEED|sync", str(trace.advice(unwritten)))
    assert 0 < daemon.status()["uptime_s"] < 100
    assert len({line[:4] for line in worker.log().splitlines()}) == 3  # It saw three years.


@may_be_reclaimed
def test_without_cachestat_it_reads_ahead_flushes_and_evicts_and_says_what_it_cannot_see(worker):
    cold = worker.block(0, cold=True)
    os.utime(cold, (0, 0))
    daemon = worker.start("--policy=mru", prefix=OLD_KERNEL)
    reader = worker.stop_a_reader_at(0, 20)  # Over the quarter that earns it all of its block.
    eventually(lambda: cached_mib(cold) == about(64), "read advance")
    drain(reader)
    worker.datanode.write_block(1, filler(32 * MIB))
    eventually(lambda: worker.done_mib("evicted") >= 90, "both to be evicted")
    assert worker.done_mib("flushed") >= 30
    assert not daemon.status()["sees_dirty"]
    assert "unknown" in hadvise("status", "--state-dir", worker.state_dir).stdout


@pytest.mark.safety
def test_residency_that_the_kernel_hides_is_unknown_and_gets_no_advice(worker, trace):
    path = worker.reduce_input(0, 8)
    sync(path)
    os.utime(path, (0, 0))  # Or it would be spared as possibly dirty.
    os.chown(path, 54321, 54321)
    daemon = worker.start("--policy=mru", prefix=(*trace.prefix, *UNPRIVILEGED, *OLD_KERNEL))
    path.read_bytes()
    let_the_daemon_act()
    screen = hadvise("status", "--state-dir", worker.state_dir).stdout
    assert "reduce input 1 unknown unknown" in " ".join(screen.split())
    assert daemon.ask("explain", path)["residency"] is None
    worker.provoke_advice(trace)
    assert trace.advice(path) == []


@pytest.mark.safety
def test_names_that_hold_escapes_or_no_encoding_are_advised_and_shown_escaped(worker):
    user = os.fsdecode(b"a\n\x1b[2J\xff[bold]")
    directory = worker.job.local_dir / f"usercache/{user}/appcache/application_1_1/output"
    directory.mkdir(parents=True)
    path = directory / "attempt_1_1_r_000000_0/map_0.out"
    path.parent.mkdir()
    (directory / os.fsdecode(b"\xff\n")).touch()
    path.write_bytes(bytes(8 * MIB))
    sync(path)
    os.utime(path, (0, 0))  # Without cachestat, only an old file is known to be clean.
    worker.start("--policy=mru")
    worker.read_until(path, lambda: worker.done_mib("evicted") >= 7, "the eviction")
    screen = hadvise("explain", path, "--state-dir", worker.state_dir).stdout
    for text in (screen, worker.log()):
        assert r"a\n\x1b[2J\udcff[bold]" in text
        assert "\x1b" not in text


def test_a_huge_index_and_a_truncated_one_cost_little_and_bring_nothing_back(worker, disk):
    jobs = [MapReduceJob(worker.job.local_dir, number) for number in (1, 2)]
    for job, size in zip(jobs, (30, 32 * GIB), strict=True):
        job.write_map_output(0, filler(16 * MIB), 4)
        os.truncate(f"{job.map_output_path(0)}.index", size)
        make_cold(job.map_output_path(0), f"{job.map_output_path(0)}.index")
    worker.start()
    let_the_daemon_act()
    assert [cached_mib(job.map_output_path(0)) for job in jobs] == [0, 0]
    assert worker.done_mib("read") < 1
