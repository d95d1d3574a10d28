"""One machine under real systemd, set up by what `hadvise setup` prints:
Hadoop, the service, an SSD and a coordinator, each as its own user, in one limit of memory."""

import json
import random
import shutil
import zlib
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

from bench.rig.container import Container
from bench.rig.disk import plain_disk, slow_disk
from bench.rig.hadoop import JVM_FLAGS, QUICK_FLAGS, Hadoop, base_site, hadoop_services
from bench.rig.hadoop_client import hadoop_client
from bench.rig.hadoop_install import install_hadoop
from hadvise.common.units import GIB, MIB
from tests.hadoop.cluster import BRISK_JOBS, in_order, plugin, records
from tests.machine import AS_HDFS, booted, install, status
from tests.printed_steps import follow, instructions, own_copy
from tests.worker.rig import eventually

pytestmark = pytest.mark.lane("jvm", last=True)

MEMORY_BYTES = 1536 * MIB
LARGE_FILES = 12
READY = {
    "DataNode": "Successfully sent block report",
    "NodeManager": "Registered with ResourceManager",
    "ResourceManager": "registered with capability",
}
SETTINGS = 'ssd_per_container = "32MiB"\n'


@dataclass(frozen=True)
class HadoopUnits(Hadoop):
    machine: Container | None = None

    @property
    def inside(self):
        return tuple(self.machine.command(*AS_HDFS))

    @contextmanager
    def service(self, hadoop_class, *arguments, cgroup=None):
        command, log = self.command(hadoop_class, *arguments), self.log(hadoop_class)
        log.touch()
        unit = f"--unit={log.name}", "--uid=hdfs", "--nice=10", f"-pStandardError=file:{log}"
        unit += ("-pKillSignal=KILL",)  # Or the machine would take half a minute to stop.
        self.machine.run("systemd-run", *unit, *command[command.index(AS_HDFS[-1]) + 1 :])
        yield


def java_dirs():
    """Debian keeps the JDK's settings in /etc."""
    home = Path(shutil.which("java")).resolve().parents[1]
    return {path: str(path) for path in (home, *Path("/etc").glob("java-*"))}


def set_up(machine, hadoop, *words):
    def restart(service):
        hadoop.log(service).write_text("")
        machine.run("systemctl", "restart", service)
        hadoop.await_line(service, READY[service])

    screen = machine.run("hadvise", "setup", *words, "--jar=/root/plugin.jar")
    inside = Path(f"/proc/{machine.init_pid}/root")
    steps = [step for step in instructions(screen) if "Prometheus" not in step.step]
    follow(steps, lambda line: machine.run("sh", "-c", line), restart, inside)


@pytest.fixture
def site(root, release, tmp_path):
    with ExitStack() as undo:
        hdd = undo.enter_context(slow_disk(tmp_path / "hdd", 4 * GIB))
        ssd = undo.enter_context(plain_disk(tmp_path / "ssd", 2 * GIB))
        (home := tmp_path / "hadoop").mkdir()
        binds = {release: "/source", hdd.mount: "/hdd", ssd.mount: "/ssd", home: str(home)}
        binds |= {own_copy(install_hadoop(), tmp_path / "jars"): "/opt/jars", **java_dirs()}
        binds |= {plugin(): "/root/plugin.jar"}
        machine = undo.enter_context(booted(tmp_path, binds, MEMORY_BYTES))
        machine.run("systemd-sysusers", "--inline", "u hdfs -")
        machine.run("install", "-d", "-ohdfs", "/hdd/data", "/hdd/local")
        machine.run("install", "-d", "-ohdfs", home, home / "logs")
        machine.run(
            "sh", "-c", 'echo "127.0.0.1 localhost $(cat /proc/sys/kernel/hostname)" >/etc/hosts'
        )

        (machine.root / "etc/hadvise").mkdir()
        (machine.root / "etc/hadvise/hadvise.toml").write_text(SETTINGS)
        hadoop = HadoopUnits(Path("/opt/jars"), home, 0, JVM_FLAGS + QUICK_FLAGS, machine)
        keys = base_site(hadoop, Path("/hdd/data"), Path("/hdd/local")) | BRISK_JOBS
        undo.enter_context(hadoop_services(hadoop, keys))
        install(machine, "coordinator")
        install(machine)
        set_up(machine, hadoop, "ssd", "--ssd-dir=/ssd/hadvise")
        set_up(machine, hadoop, "cluster", "--coordinator=localhost")
        yield machine, undo.enter_context(hadoop_client(hadoop)), hdd, home


@pytest.mark.platforms
def test_memory_ssd_and_coordinator_serve_one_node_and_a_job_gives_the_right_output(site):
    machine, client, hdd, home = site

    def cache(*words):
        return json.loads(machine.run("hadvise", "cache", *words, "--json"))

    def put(path, content):
        (home / "source").write_bytes(content)
        client.shell("-put", home / "source", path)

    eventually(lambda: status(machine)["plugin"]["connected"], "the plug-in")
    eventually(lambda: cache("nodes")["nodes"], "the node to join")
    found = status(machine)
    assert (found["data_dirs"], found["memory"]["limit_bytes"]) == (["/hdd/data"], MEMORY_BYTES)

    rows, large = records(random.Random(1), 150_000), random.Random(2).randbytes(64 * MIB)
    put("/rows", rows)
    paths = [f"/large-{number}" for number in range(LARGE_FILES)]
    for path in paths:
        put(path, large)
    cache("pin", "/rows", "--ttl=1h")
    # Or the coordinator would have it all fetched before any reader came.
    hdd.make_cold()
    hdd.set_speed(100e6)
    client.read(*paths[:4], threads=2)

    def pass_spares_the_hard_disk():
        before = hdd.counters().read_bytes
        assert client.read(*paths) == [zlib.crc32(large)] * LARGE_FILES
        return hdd.counters().read_bytes - before < 16 * MIB and status(machine)["ssd"]["hits"]

    hdd.set_speed(400e6)
    eventually(pass_spares_the_hard_disk, "memory and the SSD to hold it all", 120)
    eventually(lambda: cache("ls", "/rows")["files"][0]["cached_share"] == 1, "the pin to hold")

    client.run("examples.terasort.TeraSort", "/rows", "/sorted")
    client.shell("-getmerge", "/sorted/part-*", home / "sorted")
    assert (home / "sorted").read_bytes() == in_order(rows)
    reasons = {advice["reason"] for advice in status(machine)["advice"]}
    assert reasons >= {"sequential_reader", "disk_idle", "on_ssd"}
    assert "/ssd/yarn-local/usercache" in "".join(
        path.read_text() for path in home.glob("logs/tasks/*/*/launch_container.sh")
    )
    assert "is HEALTHY" in client.run("fsck", "/")
    findings = json.loads(machine.run("hadvise", "doctor", "--json"))["findings"]
    steps = [f for f in findings if f["message"].startswith(("ssd, step", "cluster, step"))]
    assert [step["level"] for step in steps] == ["ok"] * 12, steps
    [cached] = [
        g
        for g in json.loads(machine.run("hadvise", "top", "--by=path", "--json"))["groups"]
        if g["name"] == "hdfs:/"
    ]
    assert cached["cached_bytes"] > 10 * MIB
    assert "\nhdfs " in machine.run("hadvise", "top", "--by=user")
    assert (
        json.loads(machine.run("hadvise", "explain", "/rows", "--json"))["cached_bytes"] > 10 * MIB
    )
    for unit in ("hadvise", "hadvise-coordinator"):
        assert machine.run("systemctl", "show", "--value", "-pNRestarts", unit) == "0\n"
        assert machine.run("journalctl", "-q", f"--unit={unit}", "--priority=err") == ""
