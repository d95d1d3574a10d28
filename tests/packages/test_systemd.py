"""The service, installed in a bare root under real systemd, beside another user's DataNode."""

import json
import re
import shutil
import subprocess
from contextlib import contextmanager

import pytest

from bench.rig.shell import RigError
from hadvise.operate.demo.traffic import POOL, DataNode
from tests.command import site
from tests.machine import AS_HDFS, booted, install, shown, status
from tests.printed_steps import follow, instructions
from tests.worker.rig import about, cached_mib, eventually, make_cold, may_be_written

pytestmark = pytest.mark.lane("cpu")

TRAFFIC = """
import itertools, pathlib, sys
from hadvise.operate.demo.traffic import *
node = DataNode(pathlib.Path("/grid/hdfs"))
{}
print("done", flush=True)
sys.stdin.read()
"""


@contextmanager
def datanode_doing(machine, statements):
    command = machine.command(*AS_HDFS, "/opt/hadvise/bin/python", "-c", TRAFFIC.format(statements))
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"done\n"
        yield


def done_mib(machine, what):
    return sum(disk[f"{what}_bytes"] for disk in status(machine)["disks"].values()) >> 20


@pytest.fixture(scope="module")
def grid(disk):
    (disk.mount / "grid").mkdir()
    yield disk.mount / "grid"
    shutil.rmtree(disk.mount / "grid")


@pytest.fixture(scope="module")
def machine(grid, release, tmp_path_factory):
    directory = tmp_path_factory.mktemp("systemd")
    with booted(directory, {release: "/source", grid: "/grid"}) as machine:
        machine.run("systemd-sysusers", "--inline", "u hdfs -")
        machine.run("install", "-d", "-m700", "-ohdfs", "-ghdfs", "/grid/hdfs")
        assert "hadvise is waiting for Hadoop" in install(machine)
        (conf := machine.root / "etc/hadoop/conf").mkdir(parents=True)
        (conf / "hdfs-site.xml").write_text(site(dfs_datanode_data_dir="/grid/${user.name}"))
        eventually(lambda: status(machine)["data_dirs"], "Hadoop to be found", 30)
        assert shown(machine, "NRestarts") == "0"
        yield machine


def test_it_starts_with_no_settings_as_its_own_user_and_without_a_memory_ceiling(machine):
    assert status(machine)["data_dirs"] == ["/grid/hdfs"]
    names = ("ActiveState", "UnitFileState", "User", "MemoryMax", "MemoryHigh")
    expected = ["active", "enabled", "hadvise", "infinity", "infinity"]
    assert [shown(machine, name) for name in names] == expected
    assert json.loads(machine.run("hadvise", "doctor", "--json"))["healthy"]


def test_without_an_ssd_the_datanode_s_user_can_report(machine):
    machine.run(*AS_HDFS, "sh", "-c", "echo 1 alive 0 > /run/hadvise/reads")
    eventually(lambda: status(machine)["plugin"]["connected"], "the plug-in's report")


def test_systemd_finds_the_unit_sound_and_its_exposure_at_most_3(machine):
    verify = "systemd-analyze verify --man=no hadvise.service 2>&1"
    assert machine.run("sh", "-c", verify) == ""
    report = machine.run("systemd-analyze", "security", "--no-pager", "hadvise")
    assert float(re.search(r"exposure level for hadvise.service: ([\d.]+)", report)[1]) <= 3.0


@may_be_written
def test_from_inside_its_sandbox_it_reloads_flushes_evicts_and_reads_ahead(machine, grid):
    (machine.root / "etc/hadvise/hadvise.toml").write_text('policy = "mru"')
    machine.run("systemctl", "reload", "hadvise")
    eventually(lambda: status(machine)["policy"] == "mru", "the reload")
    block = DataNode(grid / "hdfs").block_path(0)
    # A retry finds the counters as its first attempt left them.
    before = {what: done_mib(machine, what) for what in ("evicted", "flushed", "read")}

    def more_mib(what):
        return done_mib(machine, what) - before[what]

    with datanode_doing(machine, "node.write_block(0, filler(64 << 20))"):
        eventually(lambda: more_mib("evicted") >= 60, "the eviction")
        assert more_mib("flushed") >= 60
        assert cached_mib(block) < 4
    make_cold(block)
    # Unseen, for the reason that `Worker.stop_a_reader_at` gives.
    machine.run("systemctl", "kill", "--signal=STOP", "hadvise")
    with datanode_doing(machine, "r = node.read_block(0); drain(itertools.islice(r, 320))"):
        machine.run("systemctl", "kill", "--signal=CONT", "hadvise")
        eventually(lambda: cached_mib(block) == about(64), "read advance")
        eventually(lambda: more_mib("read") >= 32, "it to be counted as ours")
    assert status(machine)["sees_dirty"]
    assert status(machine)["sees_readers"]
    assert status(machine)["metrics"] == "127.0.0.1:9795"
    assert shown(machine, "NRestarts") == "0"


def test_installed_again_it_may_write_to_an_ssd_and_lets_the_datanode_read(machine):
    settings = 'policy = "mru"\nssd_dirs = ["/grid/an ssd"]\nssd_size = "64MiB"'
    (machine.root / "etc/hadvise/hadvise.toml").write_text(settings)
    install(machine)
    reads = """
import struct, time, zlib
node.write_block(1, [bytes(1 << 20)], sync=True)
sums = zlib.crc32(bytes(512)).to_bytes(4, "big") * 2048
node.meta_path(1).write_bytes(struct.pack(">hBi", 1, 1, 512) + sums)
for _ in range(3):
    time.sleep(0.7)
    drain(node.read_block(1))
open("/run/hadvise/reads", "w").write("1 alive 0\\n")
"""
    with datanode_doing(machine, reads):
        eventually(lambda: status(machine)["ssd"]["drives"][0]["copies"], "a copy")
    eventually(lambda: status(machine)["plugin"]["connected"], "the plug-in's report")
    [store] = machine.run(*AS_HDFS, "sed", "-n", "s/^copies //p", "/run/hadvise/offer").splitlines()
    copy = f"{store}/{POOL}+blk_1073741825_1001_1048576"
    assert machine.run(*AS_HDFS, "wc", "-c", copy).startswith("1048576")


def test_a_bad_reload_shows_in_systemctl_and_as_an_error_in_the_journal(machine):
    (machine.root / "etc/hadvise/hadvise.toml").write_text("polcy = 1")
    with pytest.raises(RigError, match="failed"):
        machine.run("systemctl", "reload", "hadvise")
    eventually(lambda: "reload failed" in shown(machine, "StatusText"), "the status line")
    errors = machine.run("journalctl", "--unit=hadvise", "--priority=err", "--output=cat")
    assert "the reload failed, and the old settings stay" in errors
    (machine.root / "etc/hadvise/hadvise.toml").write_text("")


@pytest.mark.safety
def test_only_root_and_the_service_s_group_may_ask(machine):
    with pytest.raises(RigError, match="no permission"):
        machine.run(*AS_HDFS, "hadvise", "pause")
    assert "advising" in machine.run(*AS_HDFS[:-1], "--groups=hadvise", "hadvise", "status")


def test_systemd_starts_it_again_when_it_stops_making_progress(machine):
    drop_in = machine.root / "etc/systemd/system/hadvise.service.d"
    drop_in.mkdir(exist_ok=True)
    (drop_in / "quick.conf").write_text(
        "[Service]\nWatchdogSec=3\nRestartSec=0\nWatchdogSignal=KILL"
    )
    machine.run("systemctl", "daemon-reload")
    machine.run("systemctl", "restart", "hadvise")
    eventually(lambda: status(machine)["uptime_s"] > 5, "a fed watchdog to let it live")
    assert shown(machine, "NRestarts") == "0"
    machine.run("systemctl", "kill", "--signal=STOP", "hadvise")
    eventually(lambda: shown(machine, "NRestarts") == "1", "the restart")
    eventually(lambda: shown(machine, "ActiveState") == "active", "the new daemon")
    shutil.rmtree(drop_in)


def test_an_upgrade_keeps_the_settings_and_a_pause_and_the_removal_leaves_only_the_settings(
    machine, grid
):
    (machine.root / "etc/hadvise/hadvise.toml").write_text('policy = "mru"')
    machine.run("hadvise", "pause")
    assert re.search("hadvise is paused.*policy mru", install(machine))
    for verb in ("stop", "start"):  # Like a reboot, this empties /run/hadvise.
        machine.run("systemctl", verb, "hadvise")
    assert status(machine)["paused"]
    machine.run("hadvise", "resume")
    assert "hadvise is advising" in install(machine)
    settings = 'ssd_dirs = ["/grid/another ssd"]'
    for text in (settings, ""):  # It is no longer named when hadvise is removed.
        (machine.root / "etc/hadvise/hadvise.toml").write_text(text)
        install(machine)
        eventually(lambda: list(grid.glob("another ssd/*/wear.json")), "its use")
    (grid / f"another ssd/hadvise-copies-1/{POOL}+blk_1_1_1").write_text("1")
    machine.run("/opt/hadvise/uninstall")
    assert not list(grid.glob("*/hadvise-copies-1"))
    assert shown(machine, "LoadState") == "not-found"
    left = machine.run(
        "find", "/opt", "/usr/local", "/etc", "/run", "/var/lib", "-name", "*hadvise*"
    )
    assert left.split() == ["/etc/hadvise", "/etc/hadvise/hadvise.toml"]


def test_the_coordinator_is_installed_beside_it_and_the_node_joins_as_printed(machine):
    assert "The coordinator runs" in install(machine, "coordinator")
    unit = "hadvise-coordinator.service"
    assert machine.run("sh", "-c", f"systemd-analyze verify --man=no {unit} 2>&1") == ""
    report = machine.run("systemd-analyze", "security", "--no-pager", unit)
    assert float(re.search(rf"exposure level for {unit}: ([\d.]+)", report)[1]) <= 2.0
    assert "No node has joined" in machine.run("hadvise", "cache", "nodes")
    # As release 0.2.0 had it set up.
    settings = 'coordinator = "127.0.0.1:9796"\ntoken_file = "token"'
    (machine.root / "etc/hadvise/hadvise.toml").write_text(settings)
    install(machine)
    nodes = "hadvise", "cache", "nodes", "--json"
    eventually(lambda: json.loads(machine.run(*nodes))["nodes"], "the node to join")

    screen = machine.run("hadvise", "setup", "cluster", "--jar=/etc/passwd")
    steps = [step for step in instructions(screen) if step.step.startswith(("Start the", "Join"))]
    follow(steps, lambda line: machine.run("sh", "-c", line), None, machine.root)
    eventually(lambda: json.loads(machine.run(*nodes))["nodes"], "the node to join again")
    eventually(lambda: status(machine)["cluster"]["connected"], "it to know")
    cluster = status(machine)["cluster"]
    assert (cluster["coordinator"], cluster["as_operator"]) == ("https://127.0.0.1:9796", False)
    with pytest.raises(RigError, match="nothing is pinned"):
        machine.run("hadvise", "cache", "unpin", "/")
    with pytest.raises(RigError, match="takes the operator's token"):
        machine.run("hadvise", "cache", "unpin", "/", "--token-file=/etc/hadvise/node-token")
    assert machine.run("ls", "/var/lib/hadvise-coordinator/pins.json")
    with pytest.raises(RigError, match="Permission denied"):
        machine.run(*AS_HDFS, *nodes)
    places = "/etc/hadvise", "/run/hadvise-coordinator", "/var/lib/hadvise-coordinator/"
    search = f"grep -rlE 'PRIVATE KEY|^[0-9a-f]{{64}}$' {' '.join(places)} 2>/dev/null; true"
    assert machine.run(*AS_HDFS, "sh", "-c", search) == "/etc/hadvise/job-token\n"
    machine.run("/opt/hadvise/uninstall")
    assert not list(machine.root.glob("etc/systemd/system/**/hadvise*.service"))
