"""status, top, explain, pause and resume, of a real daemon."""

import re
import shlex

import pytest

from bench.rig.cgroup import memory_limit
from bench.rig.daemon import HADVISE
from bench.rig.shell import run
from hadvise.common.text import printable
from hadvise.common.units import MIB
from hadvise.operate.demo.traffic import drain, filler
from tests.command import hadvise
from tests.worker.rig import (
    about,
    cached_mib,
    dirty_mib,
    eventually,
    let_the_daemon_act,
    may_be_reclaimed,
    may_be_written,
    read_some,
)


def screen(worker, *command):
    done = hadvise(*command, "--state-dir", worker.state_dir)
    assert done.returncode == 0, done.stderr
    assert "\x1b" not in done.stdout
    assert max(len(line) for line in done.stdout.splitlines() if line[:1] != "/") <= 80
    return done.stdout


def test_a_name_cannot_drive_the_terminal():
    assert printable("é\x1b[2J\n\udcff\u202e") == r"é\x1b[2J\n\udcff\u202e"


@may_be_reclaimed
def test_status_shows_the_disk_and_what_was_done(worker, disk):
    worker.start("--policy=mru")
    assert re.search(rf"^{disk.sysfs.name} +ok", screen(worker, "status"), re.MULTILINE)
    worker.block(0)
    eventually(lambda: worker.done_mib("evicted") >= 60, "an eviction")
    assert "evict 64 MiB of blk_1073741824" in screen(worker, "status")


@pytest.mark.parametrize(
    ("policy", "hit_mib", "verdict"), [("adaptive", 64, "No change"), ("mru", 0, "Loss (estimate)")]
)
@may_be_reclaimed
def test_the_gain_is_an_estimate_that_can_show_a_loss(worker, policy, hit_mib, verdict):
    worker.block(0, cold=True)
    daemon = worker.start(f"--policy={policy}")
    for goal_mib in (60, 120):
        drain(worker.datanode.read_block(0))
        if policy == "mru":  # Eviction waits for a search of /proc, which can take 2 s.
            eventually(lambda mib=goal_mib: worker.done_mib("evicted") >= mib, "an eviction")
        let_the_daemon_act()
    gain = {key: value / MIB for key, value in daemon.status()["estimated_gain"].items()}
    assert (gain["read_bytes"], gain["lru_hit_bytes"]) == (128, 64)
    assert gain["hit_bytes"] == about(hit_mib)
    assert verdict in screen(worker, "status")


@may_be_reclaimed
def test_the_gain_on_a_loop_is_close_to_what_the_disk_was_spared(worker, disk):
    for number in range(20):
        worker.block(number, 32, cold=True)
    cgroup = worker.undo.enter_context(memory_limit(512 * MIB))
    daemon = worker.start(cgroup=cgroup)
    disk.set_speed(300e6)
    before = disk.counters().read_bytes
    with cgroup.joined():
        for number in [*range(20)] * 3:
            drain(worker.datanode.read_block(number))
    let_the_daemon_act()
    spared = 60 * 32 * MIB - (disk.counters().read_bytes - before)
    assert daemon.status()["estimated_gain"]["saved_bytes"] == pytest.approx(spared, rel=0.25)


@may_be_reclaimed
def test_explain_gives_the_class_the_map_and_the_decisions_with_their_reasons(worker):
    block = worker.block(0, 256, cold=True)
    daemon = worker.start("--policy=mru")
    read_some(worker.keep_open(worker.datanode.read_block(0)), 8)
    eventually(lambda: worker.done_mib("read") > 16, "read advance")
    let_the_daemon_act()
    assert daemon.ask("explain", block)["residency"]["cached_bytes"] / MIB == about(
        cached_mib(block)
    )
    text = screen(worker, "explain", block)
    assert "Class:  block" in text
    assert re.search(r"\[[#+]{4,}\.{20,}\]", text)
    assert "a sequential reader is on its way" in text


def test_explain_says_why_a_file_is_left_alone(worker):
    worker.start()
    (worker.datanode.volume / "in_use.lock").touch()
    assert "allow-list" in screen(worker, "explain", worker.datanode.volume / "in_use.lock")
    assert "outside the watched" in screen(worker, "explain", __file__)
    done = hadvise("explain", worker.datanode.block_path(7), "--state-dir", worker.state_dir)
    assert done.returncode == 1
    assert "does not exist" in done.stderr


@pytest.mark.safety
def test_paused_it_does_nothing_and_resumed_it_acts(worker, trace):
    daemon = worker.start("--policy=mru", prefix=trace.prefix)
    assert "is now paused" in screen(worker, "pause")
    assert daemon.ask("pause") == {"paused": True, "changed": False}
    assert "hadvise is paused" in screen(worker, "status")
    worker.datanode.write_block(0, filler(16 * MIB))
    block = worker.datanode.block_path(0)
    let_the_daemon_act()
    assert trace.advice(block) == []
    assert "is now advising" in screen(worker, "resume")
    worker.read_until(block, lambda: worker.done_mib("evicted") >= 14, "the flush and the eviction")
    assert trace.advice(block)


@may_be_written
def test_resumed_it_catches_up_with_what_happened_meanwhile(worker):
    daemon = worker.start("--policy=mru")
    daemon.ask("pause")
    worker.datanode.write_block(0, filler(16 * MIB))
    let_the_daemon_act()
    assert dirty_mib(worker.datanode.block_path(0)) == 16
    daemon.ask("resume")
    eventually(lambda: worker.done_mib("evicted") >= 14, "the flush and the eviction")


@may_be_written
def test_top_piped_is_one_frame_with_the_largest_files_first(worker, disk):
    daemon = worker.start()
    worker.reduce_input(0, 8)
    worker.map_output(0, 32)
    let_the_daemon_act()
    text = screen(worker, "top", "--interval=0.2")
    assert 0 < text.index("m_000000_0/file.out ") < text.index("r_000000_0/map_0.out")
    assert daemon.ask("top", "--interval=0.2")["rates"][disk.sysfs.name]["evicted_bytes_per_s"] == 0


def test_top_in_a_real_terminal_follows_the_cache_and_quits_on_q(worker, tmp_path):
    def pane():
        return run(*tmux, "capture-pane", "-p")

    worker.start()
    tmux = ("tmux", "-S", tmp_path / "tmux")
    top = shlex.join(map(str, (HADVISE, "top", "--state-dir", worker.state_dir)))
    run(*tmux, "new-session", "-d", "-x80", "-y24", f"{top}; echo ended with $?; cat")
    worker.undo.callback(run, *tmux, "kill-server")
    eventually(lambda: "Disk, MiB/s" in pane(), "the first frame")
    for number in range(30):
        worker.block(number, 1)
    eventually(lambda: pane().count("blk_") >= 15, "the new blocks")
    assert pane().startswith("hadvise is advising")
    run(*tmux, "send-keys", "q")
    eventually(lambda: pane().strip() == "ended with 0", "the terminal to be put back")
