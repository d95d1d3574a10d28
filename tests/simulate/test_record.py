"""`hadvise record` beside the real daemon, and its replay."""

import json
import signal
import subprocess

import pytest

from bench.rig.daemon import HADVISE
from hadvise.common.units import MIB
from hadvise.operate.demo.traffic import drain
from hadvise.worker.model.journal import LEASE_S, MAX_ACCESSES, Journal
from tests.command import hadvise, hadvise_json
from tests.worker.rig import eventually

pytestmark = pytest.mark.lane("cpu")


def start_recording(worker, path, *flags):
    command = [HADVISE, "record", path, "--state-dir", worker.state_dir, *flags]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    recorder = worker.undo.enter_context(subprocess.Popen(command, **pipes))
    worker.undo.callback(recorder.kill)
    eventually(lambda: path.exists() and path.stat().st_size, "the header")
    return recorder


def accesses(path):
    return [json.loads(line)[1:] for line in path.read_text().splitlines()[1:]]


def test_a_recording_has_what_happened_and_replays(worker, tmp_path):
    cold = worker.block(1, mib=16, cold=True)
    worker.start("--dry-run")
    plain, hashed = tmp_path / "plain", tmp_path / "hashed"
    recorders = [
        start_recording(worker, plain, "--json"),
        start_recording(worker, hashed, "--json", "--hash-names"),
    ]

    def read():
        drain(worker.datanode.read_block(1))

    for count, step in enumerate((read, read, lambda: worker.block(2, mib=8), cold.unlink), 1):
        step()
        eventually(lambda count=count: len(accesses(plain)) == count, f"access {count}")
    for recorder, number in zip(recorders, (signal.SIGINT, signal.SIGTERM), strict=True):
        recorder.send_signal(number)
        assert json.loads(recorder.communicate()[0])["accesses"] == 4
        assert recorder.returncode == 0

    expected = [("read", 16 * MIB), ("read", 16 * MIB), ("write", 8 * MIB), ("delete", 0)]
    for path in (plain, hashed):
        assert [(verb, size) for verb, _, size in accesses(path)] == expected
        assert ("1073741825" in path.read_text()) == (path == plain)
        assert path.stat().st_mode & 0o777 == 0o600
        replay = hadvise_json("simulate", path, "--policy=lru", "--cache-size=1GB")
        assert replay["byte_hit_ratio"] == 0.5


def test_it_stops_at_its_size_or_time_and_says_so_when_the_daemon_goes(worker, tmp_path):
    daemon = worker.start()
    small, brief, endless = (tmp_path / name for name in ("small", "brief", "endless"))
    capped = start_recording(worker, small, "--max-size=1KiB")
    timed = start_recording(worker, brief, "--duration=1s")
    orphan = start_recording(worker, endless)
    for number in range(40):
        worker.block(number, mib=1)
    assert "It has reached --max-size" in capped.communicate(timeout=20)[0]
    assert 900 < small.stat().st_size <= 1024
    assert timed.communicate(timeout=20)[0].startswith("Saved")

    saved = small.read_bytes()
    done = hadvise("record", small, "--state-dir", worker.state_dir)
    assert (done.returncode, small.read_bytes()) == (1, saved)
    assert "File exists" in done.stderr

    daemon.process.terminate()
    error = orphan.communicate(timeout=20)[1]
    assert orphan.returncode == 1
    assert f"is whole, with {len(accesses(endless))} accesses" in error


def test_without_a_daemon_no_file_is_made(tmp_path):
    done = hadvise("record", tmp_path / "out", "--state-dir", tmp_path)
    assert (done.returncode, list(tmp_path.iterdir())) == (1, [])
    assert "not running" in done.stderr


@pytest.mark.parametrize(("now", "kept"), [(1, MAX_ACCESSES), (LEASE_S + 1, 0)])
def test_the_journal_is_limited_and_counts_what_it_lost(now, kept):
    journal = Journal()
    total = journal.since(None, 0).total
    for number in range(MAX_ACCESSES + 5):
        journal.add(now, "read", str(number), 1)
    answer = journal.since(total, now)
    assert (len(answer.accesses), answer.lost) == (kept, MAX_ACCESSES + 5 - kept)
