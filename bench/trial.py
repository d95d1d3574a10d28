"""Whether `hadvise trial` gives the right verdict where the effect is known."""

import json
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from random import Random

from bench import replays
from bench.busy_time import busy_time
from bench.cases import CASES
from bench.figure import Figure
from bench.measure import HADVISE, Case, daemon_of, loaded_node
from bench.rig.cgroup import memory_limit
from bench.rig.daemon import Build
from bench.rig.shell import RigError
from bench.simulated_trials import NODES, simulated_trial

SIMULATED_TRIALS = 1000
REPORTS = Path("build/trials")


def _trial(
    directory: Path, build: Build, case: Case, policy: str, period_s: int, pairs: int, right: str
) -> Iterator[Figure]:
    """The workload is played again and again for as long as the command runs."""
    setup = replace(HADVISE, flags=[f"--policy={policy}"], build=build)
    REPORTS.mkdir(parents=True, exist_ok=True)
    with loaded_node(directory, case) as node, ExitStack() as undo:
        [disk] = node.disks
        cgroup = undo.enter_context(memory_limit(case.memory_bytes))
        work = undo.enter_context(case.workload.ready(node, setup, cgroup))
        disk.set_read_ahead(setup.read_ahead_kib)
        disk.make_cold()
        daemon = undo.enter_context(daemon_of(setup, node, cgroup))
        assert daemon
        disk.set_speed(case.disk_bytes_per_s, case.seek_s)
        undo.callback(disk.set_speed, None)
        command: list[str | Path] = [build.executable, "trial", "--state-dir", daemon.state_dir]
        command += [f"--duration={2 * pairs * period_s}s", f"--period={period_s}s", "--json"]
        command += ["--html", directory / "report.html"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as trial:
            undo.callback(trial.kill)
            while trial.poll() is None:
                work()
            printed, errors = trial.communicate()
    if trial.returncode:
        raise RigError(f"hadvise trial failed: {errors.decode()}")
    shutil.copy(directory / "report.html", REPORTS / f"{case.name}-{policy}.html")
    report = json.loads(printed)
    yield Figure(f"verdict `{report['verdict']}` is `{right}`", report["verdict"] == right, least=1)
    for name, found in report["measures"].items():
        yield Figure(f"{name} for each GiB, advice off", found["off"])
        yield Figure(f"{name} for each GiB, advice on", found["on"])
    for end in ("low", "high"):
        if (change := report["measures"].get("busy_s", {}).get(end)) is not None:
            yield Figure(f"change of busy_s: the {end} end of its interval", 100 * change, "%")


def loop(directory: Path, build: Build) -> Iterator[Figure]:
    case = replace(CASES["loop"], workload=replays.ONE_PASS)
    return _trial(directory, build, case, "adaptive", 30, 5, "better")


def shuffle(directory: Path, build: Build) -> Iterator[Figure]:
    """A period must outlast a whole shuffle, whose first seconds get no help from prefetch."""
    return _trial(directory, build, CASES["sweep"], "adaptive", 30, 6, "better")


def mru(directory: Path, build: Build) -> Iterator[Figure]:
    case = replace(CASES["hot"], workload=replays.HOT_TABLE_ALONE)
    return _trial(directory, build, case, "mru", 9, 5, "worse")


def without_effect(_: Path, __: Build) -> Iterator[Figure]:
    for node in NODES:
        verdicts = [simulated_trial(Random(n), node, 1).verdict for n in range(SIMULATED_TRIALS)]
        neither = sum(verdict not in ("better", "worse") for verdict in verdicts) / len(verdicts)
        yield Figure(f"{node}: neither better nor worse", 100 * neither, "%", least=95)


TRIALS = {
    "trial-loop": loop,
    "trial-shuffle": shuffle,
    "trial-mru": mru,
    "trial-null": without_effect,
    "trial-busy-time": busy_time,
}
