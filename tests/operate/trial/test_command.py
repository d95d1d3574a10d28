"""`hadvise trial` on the real daemon. bench/trial.py checks its verdicts on real workloads."""

import json
import re
import signal
import subprocess
from contextlib import contextmanager
from random import Random

import pytest
from msgspec.structs import asdict

from bench.rig.daemon import HADVISE
from bench.simulated_trials import simulated_trial
from hadvise.api.control import ask
from hadvise.cli.screens.trial_page import trial_page
from hadvise.common.units import MIB
from hadvise.operate.trial.outcome import NodeTrialReport
from hadvise.worker.service.switch import LEASE_S
from tests.command import hadvise
from tests.worker.rig import eventually

# Through short-lived children, as a node's tasks come and go.
READER = 'while :; do dd if="$0" of=/dev/null bs=1M iflag=direct status=none; sleep 0.05; done'


@contextmanager
def trial(worker, *flags):
    command = [HADVISE, "trial", "--state-dir", worker.state_dir, "--json", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            eventually(lambda: worker.daemon.status()["trial"], "the trial to begin")
            yield process
        finally:
            process.kill()


def state(worker):
    status = worker.daemon.status()
    return status["trial"], status["paused"]


def test_it_switches_measures_reports_and_shows_its_progress(worker, tmp_path):
    (data := worker.directory / "other").write_bytes(bytes(8 * MIB))
    worker.start()
    reader = worker.undo.enter_context(subprocess.Popen(["sh", "-c", READER, data]))
    worker.undo.callback(reader.kill)
    seen = set()
    with trial(worker, "--duration=8s", "--period=2s", "--html", tmp_path / "t.html") as process:
        eventually(lambda: seen.add(state(worker)) or process.poll() is not None, "its end", 60)
        printed, progress = process.communicate()
    report = json.loads(printed)
    assert process.returncode == 0
    assert seen >= {(True, True), (True, False)}
    assert state(worker) == (False, False)
    assert report["verdict"] == "too little data"
    assert report["periods"]
    for period in report["periods"]:
        assert period["delivered_bytes"] >= period["disk_bytes"] - 8 * MIB > 0
        assert period["requests"] > 0
    assert b"A verdict takes 8 periods" in progress
    assert re.search(rb"Period 4 of 4: advice (on|off); 2 s left", progress)
    assert "Verdict: too little data" in (tmp_path / "t.html").read_text()


@pytest.mark.parametrize("paused", [False, True])
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGHUP, signal.SIGKILL])
@pytest.mark.safety
def test_however_it_ends_the_daemon_is_as_before(worker, ending, paused):
    worker.start()
    ask(worker.state_dir, "pause" if paused else "resume")
    with trial(worker, "--duration=1h", "--period=1s") as process:
        eventually(lambda: state(worker) == (True, not paused), "the other state")
        process.send_signal(ending)
        printed, _ = process.communicate()
    eventually(lambda: state(worker) == (False, paused), "the old state", 3 * LEASE_S)
    assert ending == signal.SIGKILL or ending.name in json.loads(printed)["ended_early"]


def test_a_second_trial_is_refused_and_the_operator_s_pause_ends_the_first(worker):
    daemon = worker.start("--dry-run")
    with trial(worker, "--duration=1h") as process:
        second = hadvise("trial", "--duration=1h", "--state-dir", worker.state_dir)
        assert (second.returncode, "another trial" in second.stderr) == (1, True)
        assert daemon.ask("pause")["changed"]
        printed, warnings = process.communicate()
    assert "hadvise pause" in json.loads(printed)["ended_early"]
    assert b"dry run" in warnings
    assert state(worker) == (False, True)


@pytest.mark.parametrize("restart", [False, True])
def test_a_trial_that_was_suspended_does_not_undo_a_pause_when_it_is_continued(worker, restart):
    daemon = worker.start()
    with trial(worker, "--duration=1h", "--period=1s") as process:
        process.send_signal(signal.SIGSTOP)
        if restart:
            daemon.ask("pause")
            daemon.process.kill()
            daemon.process.wait()
            worker.start()
        else:
            eventually(lambda: not state(worker)[0], "the lease to run out")
            daemon.ask("pause")
        process.send_signal(signal.SIGCONT)
        printed, _ = process.communicate(timeout=60)
    assert "hadvise pause" in json.loads(printed)["ended_early"]
    assert state(worker) == (False, True)


def test_a_change_of_policy_ends_it_and_a_reload_that_changes_nothing_does_not(worker, tmp_path):
    (settings := tmp_path / "settings").touch()
    worker.start("--config", settings)
    with trial(worker, "--duration=1h", "--period=1s") as process:
        ask(worker.state_dir, "reload", 60)
        eventually(lambda: b"Period 3 " in process.stderr.readline(), "some periods")
        settings.write_text('policy = "mru"')
        ask(worker.state_dir, "reload", 60)
        report = json.loads(process.communicate()[0])
    assert (report["policy"], "was changed" in report["ended_early"]) == ("adaptive", True)


def test_the_page_is_written_though_the_report_cannot_be_printed(worker, tmp_path):
    worker.start()
    flags = "--duration=2s", "--state-dir", worker.state_dir, "--html", tmp_path / "t.html"
    done = hadvise("trial", *flags, prefix=("sh", "-c", '"$@" >/dev/full', "sh"))
    assert done.returncode == 1
    assert done.stderr.endswith("cannot be printed: No space left on device\n")
    assert "Verdict" in (tmp_path / "t.html").read_text()


def test_it_outlasts_a_restart_of_the_daemon(worker):
    first = worker.start()
    with trial(worker, "--duration=1h", "--period=1s") as process:
        first.process.terminate()
        first.process.wait()
        eventually(lambda: b"Period 3 " in process.stderr.readline(), "some periods")
        worker.start()
        eventually(lambda: state(worker)[0], "the trial to go on")
        process.terminate()
        assert "left out" in " ".join(json.loads(process.communicate()[0])["notes"])


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ((), 2, "--duration"),
        (("--duration=5",), 2, "a number and a unit"),
        (("--duration=1m", "--period=40s"), 2, "from 2 to 10,000 periods"),
        (("--duration=1m", "--html=/nowhere/t.html"), 2, "cannot write /nowhere/t.html"),
        (("--duration=1m",), 1, "is not running"),
    ],
)
def test_what_is_wrong_is_said_before_it_starts(tmp_path, flags, status, message):
    done = hadvise("trial", "--state-dir", tmp_path, *flags)
    assert (done.returncode, message in done.stderr) == (status, True), done.stderr


@pytest.mark.parametrize("effect", [0, 0.6, 1, 50])
def test_the_page_fetches_nothing_and_keeps_names_as_text(effect):
    facts = {"host": "<script>\x1b", "started": "2026-01-05T09:00:00+00:00", "policy": "adaptive"}
    facts |= {"elapsed_s": 28800, "period_s": 1200, "warm_up_s": 400, "disks": ["sda"]}
    report = simulated_trial(Random(1), "bursts", effect)
    page = trial_page(NodeTrialReport(**asdict(report) | facts, stall_source="psi"))
    assert page.count("<svg") == 6
    assert ("over +999%" in page) == (effect == 50)
    assert "&lt;script&gt;\\x1b" in page
    assert not re.search(r"<(script|link|img)|src=|href=|url\(|\b(nan|inf)\b", page)
