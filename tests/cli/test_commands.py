"""The installed command, as a user runs it."""

import json
import os
import signal
import time

import pytest

from tests.command import UNPRIVILEGED, hadvise
from tests.worker.rig import may_be_written, read_some

pytestmark = [pytest.mark.lane("jvm"), pytest.mark.exclusive_hadoop]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "at least one --data-dir or --local-dir"),
        (["--data-dir", "/no/such\x1b"], r"--data-dir '/no/such\x1b' does not exist"),
        (["--local-dir", "/etc/passwd"], "--local-dir '/etc/passwd' is not a directory"),
        (["--data-dir", "/", "--policy", "fifo"], "'fifo' is not one of 'adaptive', 'lru'"),
        (["--data-dir", "/", "--dirty-age", "0"], "--dirty-age must be between 1s and 1d"),
        (["--data-dir", "/", "--metrics", "x:y"], "--metrics must be HOST:PORT"),
        (["--config", "/no/such"], "cannot read /no/such"),
    ],
)
def test_wrong_usage_exits_2_and_names_the_cause(arguments, message, tmp_path):
    done = hadvise("run", "--state-dir", tmp_path, *arguments)
    assert done.returncode == 2
    assert message in done.stderr


@pytest.mark.parametrize("flag", ["--data-dir", "--state-dir"])
def test_a_missing_right_is_named(root, tmp_path, flag):
    theirs = tmp_path / "theirs"
    theirs.mkdir(mode=0o700)
    os.chown(theirs, 65534, 65534)
    flags = {"--data-dir": tmp_path, "--state-dir": tmp_path, flag: theirs}
    done = hadvise("run", *(word for pair in flags.items() for word in pair), prefix=UNPRIVILEGED)
    assert done.returncode == 1
    assert str(theirs) in done.stderr
    assert "permission" in done.stderr.lower()


def test_status_fails_without_a_daemon(tmp_path):
    done = hadvise("status", "--state-dir", tmp_path)
    assert (done.returncode, done.stdout) == (1, "")
    assert "not running" in done.stderr


def test_sigterm_stops_it_within_two_seconds_with_a_disk_s_queue_full(worker, disk):
    worker.block(0, 512, cold=True)
    daemon = worker.start()
    reader = worker.keep_open(worker.datanode.read_block(0))
    daemon.process.send_signal(signal.SIGSTOP)
    read_some(reader, 64)
    disk.set_speed(5e6)
    daemon.process.send_signal(signal.SIGCONT)
    time.sleep(0.5)
    daemon.process.terminate()
    try:
        assert daemon.process.wait(2) == 0
    finally:
        disk.set_speed(None)
    assert not list(worker.state_dir.iterdir())


def test_a_second_daemon_is_refused_and_a_killed_one_leaves_nothing_in_the_way(worker):
    first = worker.start()
    second = hadvise("run", "--state-dir", worker.state_dir, *worker.dir_flags)
    assert second.returncode == 1
    assert "another hadvise is running" in second.stderr
    assert first.status()["pid"] == first.process.pid
    first.process.kill()
    first.process.wait()
    assert hadvise("status", "--state-dir", worker.state_dir).returncode == 1
    assert worker.start().status()["watching"]


@may_be_written
@pytest.mark.parametrize(("flags", "at_rest"), [((), "cached"), (("--policy=mru",), "absent")])
def test_the_demo_needs_no_privilege_adds_up_and_cleans_up(on_disk, flags, at_rest):
    done = hadvise("demo", "--json", "--dir", on_disk, *flags, prefix=UNPRIVILEGED)
    assert done.returncode == 0, done.stderr
    steps, status = json.loads(done.stdout).values()
    without, advised = (sum(file["cached_bytes"] for file in step["files"]) for step in steps[-2:])
    assert 9 << 20 <= advised < min(12 << 20, without)
    assert [set(step["files"][0]["cells"]) for step in steps[:-2]] == [
        *({at_rest}, {"cached"}, {at_rest}),
        *({"dirty"}, {"dirty"}, {"cached"}),
    ]
    [disk] = status["disks"].values()
    for action, key in (("read", "read"), ("flush", "flushed"), ("evict", "evicted")):
        told = sum(a["bytes"] for step in steps for a in step["advice"] if a["action"] == action)
        assert told == disk[f"{key}_bytes"]
        assert bool(told) == (action != "evict" or bool(flags))
    assert sum(a["bytes"] for a in steps[0]["advice"] if a["action"] == "flush") <= 65 << 20
    assert not list(on_disk.iterdir())


def test_the_demo_says_why_it_cannot_run_on_tmpfs():
    done = hadvise("demo", "--dir", "/dev/shm")
    assert done.returncode == 1
    assert "not tmpfs" in done.stderr
