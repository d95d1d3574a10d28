"""`hadvise fleet`, with real daemons that each have a host name of their own."""

import json
import signal
import subprocess
import time
from contextlib import ExitStack

import pytest

from bench.rig.coordinator import hadvise_coordinator, zookeeper
from bench.rig.daemon import HADVISE, hadvise_run
from bench.rig.namenode import Files, stand_in_namenode
from hadvise.api.control import ask
from tests.command import hadvise
from tests.coordinator.site import TOKEN, call, free_port, kill, request, token_of
from tests.worker.rig import eventually

pytestmark = pytest.mark.lane("cpu")


class Site:
    def __init__(self, directory, volume, undo):
        self.directory, self.volume, self.undo = directory, volume, undo
        self.ports = free_port(), free_port()
        (token := directory / "token").write_text(TOKEN)
        self.flags = [
            f"--token-file={token}",
            *(f"--coordinator=127.0.0.1:{p}" for p in self.ports),
        ]

    def coordinator(self, *flags, number=0):
        state_dir, listen = self.directory / f"c{number}", f"127.0.0.1:{self.ports[number]}"
        token = self.directory / "token"
        run = hadvise_coordinator(
            state_dir, "--fleet-only", *flags, listen=listen, token_file=token
        )
        return self.undo.enter_context(run)

    def daemon(self, name, *flags):
        named = "unshare", "--uts", "sh", "-c", f'hostname {name}; exec "$@"', "sh"
        flags = f"--data-dir={self.volume}", *self.flags, *flags
        return self.undo.enter_context(hadvise_run(self.directory / name, *flags, prefix=named))

    def fleet(self, *words):
        return hadvise("fleet", *words, *self.flags)

    def trial(self, *words):
        command = [HADVISE, "fleet", "trial", "--json", *words, *self.flags]
        process = self.undo.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
        self.undo.callback(process.kill)
        return process

    def status(self, name):
        return ask(self.directory / name, "status")

    def paused(self, names="ab"):
        return [self.status(name)["paused"] for name in names]

    def in_trial(self, names="ab"):
        return [self.status(name)["trial"] for name in names]


@pytest.fixture
def site(on_disk, tmp_path):
    with ExitStack() as undo:
        yield Site(tmp_path, on_disk, undo)
    for log in tmp_path.glob("*.log"):
        assert "Traceback" not in log.read_text(), log.read_text()


def await_states(coordinator, **wanted):
    def states():
        return {w["name"]: w["state"] for w in call(coordinator, "fleet/status")["workers"]}

    eventually(lambda: states() == wanted, f"the states {wanted}", 30)


def test_an_operator_sees_and_stops_all_workers_and_one_that_was_away_stops_when_it_returns(site):
    coordinator = site.coordinator()
    a, away, _ = site.daemon("a"), site.daemon("b"), site.daemon("c", "--dry-run")
    await_states(coordinator, a="advising", b="advising", c="dry run")
    (a.state_dir / "reads").write_text("1 alive 0\n1 version 9.9\n")
    eventually(lambda: "9.9" in request(coordinator, "GET", "/")[1], "the plug-in's version")
    assert "3 workers: 2 advising, 1 dry run." in site.fleet("status").stdout
    assert site.status("a")["cluster"] is None
    assert "--fleet-only" in hadvise("cache", "nodes", *site.flags).stderr

    kill(away)
    done = site.fleet("pause")
    assert (done.returncode, site.paused("ac")) == (1, [True, True])
    assert "2 of 3 workers have confirmed the pause" in done.stdout
    assert "\nb  " in done.stdout
    assert 'workers{state="silent"} 1.0' in request(coordinator, "GET", "/metrics")[1]

    kill(coordinator)
    kill(a)
    site.daemon("a")
    assert "paused by `hadvise fleet pause`" in hadvise("status", "--state-dir", a.state_dir).stdout
    coordinator = site.coordinator()
    site.daemon("b")
    await_states(coordinator, a="paused", b="paused", c="paused")

    a.ask("resume")
    away.ask("pause")
    await_states(coordinator, a="advising", b="paused", c="paused")
    assert site.fleet("pause", "a").returncode == 0
    assert site.paused() == [True, True]
    done = site.fleet("resume")
    assert (done.returncode, site.paused("abc")) == (0, [False, True, False])
    assert "paused on the worker itself" in done.stdout
    assert "resumed all workers" in coordinator.log.read_text()


def test_only_an_operator_gives_orders_and_a_bad_one_changes_nothing(site):
    coordinator = site.coordinator()
    for role in ("viewer", "node", "job"):
        for verb in ("pause", "resume", "forget", "trial"):
            token = token_of(coordinator, role)
            assert request(coordinator, "POST", f"/v1/fleet/{verb}", "{}", token)[0] == 403
    beat = {"name": "a", "instance": "i", "version": "<i>", "state": "<b>", "problem": "<u>\x1b"}
    for route, body in (
        ("fleet/pause", '{"worker": ["a"]}'),
        ("fleet/pause", '{"workers": ["\\ud800"]}'),
        ("heartbeat", json.dumps(beat | {"problem": "\ud800"})),
        ("fleet/forget", "{}"),
        ("fleet/trial", "{}"),
        ("heartbeat", '{"name": "<b>", "instance": "i", "version": "", "state": ""}'),
    ):
        assert request(coordinator, "POST", f"/v1/{route}", body)[0] == 400, route
    assert call(coordinator, "heartbeat", token_of(coordinator, "node"), **beat)["order"] is None
    page = request(coordinator, "GET", "/", token=token_of(coordinator, "viewer"))[1]
    assert "&lt;u&gt;" in page
    assert not any(text in page for text in ("<b>", "<i>", "<u>"))
    assert "<u>\\x1b" in site.fleet("status").stdout


def answer_as_yarn(_route, query):
    """Its clock is an hour ahead. A job of 0.4 s has ended every half second."""
    now_ms = int(time.time() * 1000) + 3_600_000
    app = {"name": "report 7", "queue": "etl", "finalStatus": "SUCCEEDED", "elapsedTime": 5}
    since_ms = int(query.get("finishedTimeBegin", now_ms))
    apps = [
        app | {"id": f"application_1_{end // 500}", "startedTime": end - 400, "finishedTime": end}
        for end in range(since_ms - since_ms % 500, now_ms, 500)
    ]
    running = app | {"id": "application_1_1", "finalStatus": "UNDEFINED", "startedTime": now_ms - 5}
    return 200, json.dumps({"apps": {"app": apps if "finishedTimeBegin" in query else [running]}})


@pytest.mark.slow
def test_a_trial_switches_the_workers_together_and_outlasts_its_leader(site, tmp_path):
    site.undo.enter_context(zookeeper(tmp_path / "zookeeper", port := free_port()))
    yarn = site.undo.enter_context(stand_in_namenode(Files()))
    yarn.answer = answer_as_yarn
    flags = f"--zookeeper=127.0.0.1:{port}", f"--resourcemanager={yarn.url}"
    first = site.coordinator(*flags)
    eventually(lambda: "true" in request(first, "GET", "/health")[1], "a leader", 60)
    site.coordinator(*flags, number=1)
    site.daemon("a"), site.daemon("b"), site.daemon("c").ask("pause")
    await_states(first, a="advising", b="advising", c="paused")
    trial = site.trial("--duration=24s", "--period=3s", "*", "--html", tmp_path / "trial.html")
    eventually(lambda: site.paused() == [True, True], "a period without advice")
    first.process.terminate()
    eventually(lambda: site.paused() == [False, False], "a period with advice")
    assert site.in_trial("abc") == [True, True, False]
    report = json.loads(trial.communicate()[0])
    assert (trial.returncode, report["ended_early"]) == (0, None)
    assert [(worker["name"], worker["pairs"]) for worker in report["workers"]] == [
        ("a", 4),
        ("b", 4),
    ]
    [queue] = report["queues"]
    assert (queue["name"], queue["runs"]) == ("etl", pytest.approx(47, abs=2))
    assert "c (paused)" in (tmp_path / "trial.html").read_text()
    assert (site.paused("abc"), site.in_trial()) == ([False, False, True], [False, False])


def test_however_a_trial_ends_each_worker_is_as_it_was(site):
    def begin():
        await_states(coordinator, a="advising", b="paused")
        trial = site.trial("--duration=1h", "--period=2s", "*")
        eventually(lambda: all(site.in_trial()), "the trial")
        return trial

    def await_end(paused):
        eventually(lambda: not any(site.in_trial()), "its end", 30)
        assert site.paused() == paused

    coordinator = site.coordinator()
    site.daemon("a"), site.daemon("b")
    await_states(coordinator, a="advising", b="advising")
    assert site.fleet("pause", "b").returncode == 0
    (trial := begin()).send_signal(signal.SIGINT)
    assert json.loads(trial.communicate()[0])["ended_early"] == "it got SIGINT"
    await_end([False, True])
    begin().kill()
    await_end([False, True])
    trial = begin()
    assert site.fleet("pause").returncode == 0
    assert (site.paused(), site.in_trial()) == ([True, True], [False, False])
    assert "hadvise fleet pause" in json.loads(trial.communicate()[0])["ended_early"]
