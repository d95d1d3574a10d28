"""The real daemon on the real kernel: the paper's rule of eviction."""

import re
import signal
import time
from itertools import count

import pytest

from hadvise.common.units import MIB
from hadvise.operate.demo.traffic import drain, filler
from tests.command import hadvise
from tests.worker.report.test_metrics import get
from tests.worker.rig import (
    about,
    cached_mib,
    eventually,
    let_the_daemon_act,
    may_be_reclaimed,
    read_some,
    sync,
)

pytestmark = pytest.mark.each_file_system


@may_be_reclaimed
def test_a_block_goes_with_its_meta_file_as_soon_as_it_has_been_read(worker):
    block, unread = worker.block(0), worker.block(1)
    worker.start("--policy=mru")
    drain(worker.datanode.read_block(0))
    eventually(lambda: cached_mib(block) + cached_mib(worker.datanode.meta_path(0)) == 0, "both")
    assert cached_mib(unread) == about(64)
    eventually(lambda: worker.done_mib("evicted") >= 60, "the count")


@may_be_reclaimed
def test_a_block_goes_as_soon_as_it_has_been_flushed(worker):
    worker.start("--policy=mru")
    worker.datanode.write_block(0, filler(64 * MIB))
    eventually(lambda: worker.done_mib("evicted") >= 60, "the eviction")
    assert cached_mib(worker.datanode.block_path(0)) == 0


@may_be_reclaimed
def test_a_block_stays_for_a_second_reader_even_when_inotify_merged_their_opens(worker):
    block = worker.block(0)
    worker.start("--policy=mru")
    with worker.unseen():
        paused = worker.keep_open(block.open("rb"))
        with block.open("rb") as quick:
            quick.read()
        paused.read(MIB)
    with paused:
        let_the_daemon_act()
        assert cached_mib(block) == about(64)
    eventually(lambda: worker.done_mib("evicted") >= 60, "the eviction after the last reader")


@may_be_reclaimed
def test_a_block_stays_for_a_reader_that_came_before_the_daemon(worker):
    block = worker.block(0)
    read_some(worker.keep_open(worker.datanode.read_block(0)), 1)
    worker.start("--policy=mru")
    drain(worker.datanode.read_block(0))
    let_the_daemon_act()
    assert cached_mib(block) == about(64)


@may_be_reclaimed
def test_a_block_goes_when_inotify_merged_its_readers_closes(worker):
    block = worker.block(0)
    daemon = worker.start("--policy=mru")
    with block.open("rb") as first:
        time.sleep(0.3)
        with block.open("rb") as second:
            time.sleep(0.3)
            daemon.process.send_signal(signal.SIGSTOP)
            assert first.read() == second.read()
    daemon.process.send_signal(signal.SIGCONT)
    eventually(lambda: worker.done_mib("evicted") >= 60, "the eviction")


@may_be_reclaimed
def test_a_reduce_file_goes_behind_its_reader(worker):
    path = worker.reduce_input(0)
    sync(path)
    worker.start("--policy=mru")
    with path.open("rb", buffering=0) as file:
        file.read(16 * MIB)
        # The search of /proc for its reader is rationed, and the small machine is slow at it.
        eventually(lambda: worker.done_mib("evicted"), "an eviction", 90)
        eventually(lambda: cached_mib(path, 0, 16 * MIB) == 0, "the part that was read")
        assert cached_mib(path, 16 * MIB) == about(16)
        file.read()
    eventually(lambda: cached_mib(path) == 0, "the rest")


@may_be_reclaimed
def test_retries_of_one_partition_leave_the_others_cached(worker):
    output = worker.map_output(0)
    sync(output)
    daemon = worker.start("--policy=mru")
    let_the_daemon_act()
    for _ in range(4):
        drain(worker.job.serve(0, 1, drop=False))
        time.sleep(0.2)
    let_the_daemon_act()
    assert [shuffle["fetches"] for shuffle in daemon.status()["shuffles"]] == [4]
    assert cached_mib(output) == about(32)


@pytest.mark.safety
def test_a_dry_run_says_what_it_would_do_and_does_none_of_it(worker, trace):
    def plans_a_flush():
        """With a new block each time, since the kernel may have written the last."""
        worker.datanode.write_block(next(numbers), filler(16 * MIB))
        let_the_daemon_act()
        return "would flush" in worker.log()

    warm, cold, numbers = worker.block(0), worker.block(1, cold=True), count(2)
    worker.start("--policy=mru", "--dry-run", prefix=trace.prefix)
    worker.read_until(warm, lambda: f"would evict '{warm}'" in worker.log(), "a planned eviction")
    read_some(worker.keep_open(worker.datanode.read_block(1)), 16)
    eventually(lambda: "would read" in worker.log(), "a planned read")
    eventually(plans_a_flush, "a planned flush")
    assert trace.opens(warm)
    assert [call for path in worker.directory.rglob("*") for call in trace.advice(path)] == []
    assert cached_mib(cold) < 24
    assert worker.log().count(f"would evict '{warm}'") == 1


@may_be_reclaimed
def test_a_dry_run_s_plans_are_shown_as_plans_and_stay_out_of_the_totals(worker, tmp_path):
    (settings := tmp_path / "settings").write_text("dry_run = true")
    block = worker.block(0, 16)
    daemon = worker.start("--policy=mru", "--config", settings)
    worker.read_until(block, lambda: daemon.status()["planned_advice"], "a planned eviction")
    flags = "--state-dir", worker.state_dir
    screen = " ".join(hadvise("status", *flags).stdout.split())
    assert "in a dry run, and gives no advice" in screen
    assert re.search(r"would have read .* and evicted 1\d.* MiB\. .* ago: would evict", screen)
    assert "would evict" in hadvise("explain", block, *flags).stdout
    page = get(daemon.status()["metrics"], "/metrics")
    assert ("planned_bytes_total{" in page, "hadvise_advised_bytes_total{" in page) == (True, False)
    block.unlink()
    worker.datanode.meta_path(0).unlink()
    settings.write_text("")
    daemon.ask("reload")
    status = daemon.status()
    assert (status["dry_run"], status["advice"], worker.done_mib("evicted")) == (False, [], 0)
    assert all(decision["dry_run"] for decision in status["decisions"])
    assert "Dry run" not in hadvise("status", *flags).stdout
