"""The installed `hadvise run`, as a child process."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from bench.rig.cgroup import Cgroup
from bench.rig.shell import RigError, run, stop, wait_until
from hadvise.api.control import ask
from hadvise.common.errors import HadviseError

HADVISE = Path(sys.executable).with_name("hadvise")
OLD_KERNEL = (sys.executable, "-I", str(Path(__file__).with_name("old_kernel.py")))


@dataclass(frozen=True)
class Build:
    """Which `hadvise` runs, and how."""

    executable: Path = HADVISE
    mincore: bool = False
    """Refuse it `cachestat`."""

    @property
    def command(self) -> list[str | Path]:
        return [*(OLD_KERNEL if self.mincore else ()), self.executable]


THIS_BUILD = Build()


@dataclass(frozen=True)
class RunningDaemon:
    process: subprocess.Popen[bytes]
    state_dir: Path
    executable: Path = HADVISE

    def ask(self, *command: str | Path) -> Any:
        return json.loads(run(self.executable, *command, "--json", "--state-dir", self.state_dir))

    def status(self) -> Any:
        return self.ask("status")

    def cpu_s(self) -> float:
        times = psutil.Process(self.process.pid).cpu_times()
        return times.user + times.system

    def check_alive(self) -> None:
        if self.process.poll() is not None:
            raise RigError(f"hadvise ended with status {self.process.returncode}")

    def hears_plugin(self) -> bool:
        return bool(ask(self.state_dir, "status")["plugin"]["connected"])

    def is_watching(self) -> bool:
        self.check_alive()
        try:
            return bool(ask(self.state_dir, "status")["watching"])  # The command is dear to poll.
        except HadviseError:
            return False


@contextmanager
def hadvise_run(
    state_dir: Path,
    *flags: str | Path,
    cgroup: Cgroup | None = None,
    prefix: Sequence[str] = (),
    metrics: str | None = "127.0.0.1:0",
    build: Build = THIS_BUILD,
) -> Iterator[RunningDaemon]:
    """Yield the daemon once it is watching. It logs to `state_dir`.log."""
    command: list[str | Path] = [*prefix, *build.command, "run", "--state-dir", state_dir]
    # Neither the settings nor the port of a service on this machine. Later flags override these.
    command += [f"--config={os.devnull}", *([f"--metrics={metrics}"] if metrics else []), *flags]
    with state_dir.with_suffix(".log").open("ab") as log:
        process = subprocess.Popen(cgroup.wrap(*command) if cgroup else command, stderr=log)
    try:
        daemon = RunningDaemon(process, state_dir, build.executable)
        wait_until(daemon.is_watching, "hadvise to start watching", 30)
        yield daemon
    finally:
        stop(process)
