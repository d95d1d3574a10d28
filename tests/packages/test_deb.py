"""The .deb under real systemd, on machines with no network, compiler or usable Python."""

import json
import os
import shutil
import subprocess

import pytest

from bench.rig.shell import RigError, cache_dir, run
from tests.command import site
from tests.machine import AS_HDFS, booted, shown, status
from tests.printed_steps import follow, instructions
from tests.source import CHECKOUT, copy_checkout
from tests.worker.rig import eventually

pytestmark = pytest.mark.platforms

# Debian 11 has its own Python 3.9, which is too old for hadvise. Debian 13 has none at all.
RELEASES = {
    "bullseye": "systemd,libudev1,openssl,python3,python3-apt",
    "trixie": "systemd,libudev1,openssl",
}
LAST_RELEASE = "d005e65"
UNITS = "hadvise", "hadvise-coordinator"
BUNDLED_PYTHON = "/usr/lib/hadvise/bin/python3"
WRITE_A_BLOCK = """
import pathlib
from hadvise.operate.demo.traffic import DataNode, filler
DataNode(pathlib.Path("/grid/hdfs")).write_block(0, filler(64 << 20))
"""


@pytest.fixture(scope="module")
def checkouts(tmp_path_factory):
    """The last release and this one, with wheels for an interpreter that runs on any Debian."""
    top, [tools] = tmp_path_factory.mktemp("checkouts"), (cache_dir() / "packaging").glob("tools-*")
    (top / "old").mkdir()
    archive = f'git -c safe.directory="$0" -C "$0" archive {LAST_RELEASE} | tar -x -C "$1"'
    run("sh", "-c", archive, CHECKOUT, top / "old")
    [compiler] = tools.glob("bin/*-conda-linux-gnu-gcc")
    build = (
        "env",
        f"CC={compiler}",
        f"LDSHARED={compiler} -shared",
        tools / "bin/python",
        "-m",
        "pip",
    )
    for source in (top / "old", copy_checkout(top / "new")):
        run(*build, "wheel", "--quiet", "--wheel-dir", source / "wheels", f"{source}[cluster]")
    return top, tools


@pytest.fixture(params=RELEASES)
def machine(request, deb, checkouts, on_disk, tmp_path):
    top, tools = checkouts
    binds = {deb: "/root/hadvise.deb", on_disk: "/grid", top: "/source", tools: "/srv/python"}
    with booted(
        tmp_path, binds, release=request.param, packages=RELEASES[request.param]
    ) as machine:
        machine.run("systemd-sysusers", "--inline", "u hdfs -")
        machine.run("sh", "-c", "chmod 755 /grid && install -d -ohdfs /grid/hdfs")
        yield machine


def install_hadoop(machine):
    (conf := machine.root / "etc/hadoop/conf").mkdir(parents=True)
    (conf / "hdfs-site.xml").write_text(site(dfs_datanode_data_dir="/grid/hdfs"))


def install(machine):
    return machine.run("dpkg", "--install", "/root/hadvise.deb")


def run_install(machine, checkout, *words, python="/srv/python/bin/python3"):
    [wheel] = machine.run("sh", "-c", f"ls /source/{checkout}/wheels/hadvise-*").split()
    offline = "PIP_NO_INDEX=1", f"PIP_FIND_LINKS=/source/{checkout}/wheels", f"PYTHON={python}"
    return machine.run("env", *offline, f"/source/{checkout}/systemd/install", *words, wheel)


def has_joined(machine):
    return (status(machine)["cluster"] or {}).get("connected")


def leftovers(machine):
    places = "/etc", "/opt", "/run", "/usr", "/var/lib", "-xdev"
    found = machine.run("find", *places, "-name", "*hadvise*", "-prune").split()
    return [path for path in found if not path.startswith(("/var/lib/dpkg", "/run/systemd"))]


def test_it_installs_waits_advises_coordinates_upgrades_and_goes(machine, on_disk):
    install(machine)
    assert machine.run("hadvise", "--version") == "hadvise 0.3.0\n"
    assert shown(machine, "StatusText") in ("", "Waiting for Hadoop or Spark")
    install_hadoop(machine)
    eventually(lambda: status(machine)["data_dirs"] == ["/grid/hdfs"], "Hadoop to be found", 30)
    assert [shown(machine, key) for key in ("NRestarts", "UnitFileState")] == ["0", "enabled"]
    assert json.loads(machine.run("hadvise", "doctor", "--json"))["healthy"]

    (settings := machine.root / "etc/hadvise/hadvise.toml").write_text("polcy = 1")
    with pytest.raises(RigError, match="failed"):
        machine.run("systemctl", "reload", "hadvise")
    settings.write_text('policy = "mru"\n')
    machine.run("systemctl", "reload", "hadvise")
    machine.run(*AS_HDFS, BUNDLED_PYTHON, "-c", WRITE_A_BLOCK)
    eventually(
        lambda: sum(d["evicted_bytes"] for d in status(machine)["disks"].values()) > 60 << 20,
        "advice",
    )
    assert "Verdict" in machine.run("hadvise", "trial", "--duration=2s", "--html=/root/trial.html")
    machine.run(BUNDLED_PYTHON, "-c", "import kazoo.client, gssapi, ssl, lzma, bz2")

    steps = list(
        instructions(machine.run("hadvise", "setup", "cluster", "--coordinator=127.0.0.1"))
    )
    ours = [step for step in steps if step.step.startswith(("Start the", "Join"))]
    follow(ours, lambda line: machine.run("sh", "-c", line), None, machine.root)
    eventually(lambda: has_joined(machine), "the node to join")
    with pytest.raises(RigError, match="Permission denied"):
        machine.run(*AS_HDFS, "cat", "/run/hadvise-coordinator/token")

    pids = [shown(machine, "MainPID", unit) for unit in UNITS]
    machine.run("hadvise", "pause")
    install(machine)
    assert not {*pids, "0"} & {shown(machine, "MainPID", unit) for unit in UNITS}
    assert (status(machine)["paused"], status(machine)["policy"]) == (True, "mru")
    machine.run("systemctl", "stop", "hadvise")
    install(machine)
    assert shown(machine, "ActiveState") == "inactive"

    machine.run("dpkg", "--remove", "hadvise")
    assert [shown(machine, "LoadState", unit) for unit in UNITS] == ["not-found"] * 2
    assert settings.exists()
    install(machine)
    assert status(machine)["paused"]
    settings.write_text("")
    steps = list(instructions(machine.run("hadvise", "setup", "ssd", "--ssd-dir=/grid/an ssd")))
    ours = [step for step in steps if step.step == steps[0].step]
    follow(ours, lambda line: machine.run("sh", "-c", line), None, machine.root)
    copies = on_disk / "an ssd/hadvise-copies-1"
    eventually((copies / "wear.json").exists, "the SSD")
    (copies / "BP-1+blk_1_1_1").write_text("1")
    machine.run("dpkg", "--purge", "hadvise")
    assert not copies.exists()
    assert leftovers(machine) == []


def test_it_takes_over_from_the_last_release_s_own_installer(machine):
    install_hadoop(machine)
    run_install(machine, "old")
    # That release's unit for the coordinator does not load before systemd 251.
    is_old = int(machine.run("systemctl", "--version").split()[1]) < 251
    run_install(machine, "new" if is_old else "old", "coordinator")
    settings = 'coordinator = "127.0.0.1:9796"\ntoken_file = "token"\npolicy = "lru"'
    (machine.root / "etc/hadvise/hadvise.toml").write_text(settings)
    machine.run("hadvise", "pause")
    install(machine)
    assert (status(machine)["paused"], status(machine)["policy"]) == (True, "lru")
    eventually(lambda: has_joined(machine), "the node to join")
    for unit in UNITS:
        assert shown(machine, "UnitFileState", unit) == "enabled"
        assert machine.run("readlink", f"/proc/{shown(machine, 'MainPID', unit)}/exe").startswith(
            BUNDLED_PYTHON
        )
    assert not [path for path in leftovers(machine) if path.startswith(("/opt", "/usr/local"))]
    with pytest.raises(RigError, match="package is installed"):
        run_install(machine, "new")
    with pytest.raises(RigError, match="package is installed"):
        machine.run("/source/new/systemd/uninstall")


@pytest.mark.parametrize("machine", ["bullseye"], indirect=True)
def test_the_installer_gives_another_python_a_new_environment_or_leaves_the_old(machine):
    def interpreter():
        return machine.run("readlink", f"/proc/{shown(machine, 'MainPID')}/exe")

    install_hadoop(machine)
    run_install(machine, "new", "coordinator")
    run_install(machine, "new")
    with pytest.raises(RigError, match=r"is not Python 3\.10 or later"):
        run_install(machine, "new", python="/usr/bin/python3")
    machine.run("systemctl", "restart", "hadvise")
    assert interpreter().startswith("/srv/python/")
    machine.run("sh", "-c", "mkdir /srv/other && mount --bind /srv/python /srv/other")
    assert "hadvise is advising" in run_install(machine, "new", python="/srv/other/bin/python3")
    assert interpreter().startswith("/srv/other/")
    assert shown(machine, "ActiveState", "hadvise-coordinator") == "active"


@pytest.mark.parametrize("machine", ["bullseye"], indirect=True)
def test_the_ansible_role_installs_changes_nothing_twice_reloads_and_removes(
    machine, deb, tmp_path
):
    def play(inventory="hosts", **variables):
        command = (
            "ansible-playbook",
            "-i",
            tmp_path / inventory,
            CHECKOUT / "packaging/ansible/site.yml",
        )
        extra = json.dumps({"hadvise_package": str(deb), "ansible_become": False, **variables})
        done = subprocess.run(
            [*command, "-e", extra],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            env=os.environ | {"HOME": str(tmp_path), "LC_ALL": "C.UTF-8"},
        )
        return done.returncode, done.stdout + done.stderr

    # In place of ssh: its last argument is the command.
    enter = " ".join(map(str, machine.command("HOME=/root")))
    (ssh := tmp_path / "ssh").write_text(
        f'#!/bin/sh\nfor last; do :; done\nexec {enter} sh -c "$last"\n'
    )
    ssh.chmod(0o755)
    (tmp_path / "hosts").write_text(
        f"[workers]\nworker ansible_ssh_executable={ssh} ansible_ssh_transfer_method=piped\n"
    )
    install_hadoop(machine)
    settings = {"dry_run": True, "disable": ["early_write"], "keep_free": "1GiB"}
    code, printed = play(hadvise_settings=settings)
    assert code == 0, printed
    assert status(machine)["dry_run"]
    assert "changed=0" in play(hadvise_settings=settings)[1]
    pid = status(machine)["pid"]
    assert play(hadvise_settings={"polcy": "lru"})[0] != 0
    assert play(hadvise_package="/missing.deb")[0] != 0  # It has written the settings by then.
    assert play()[0] == 0
    assert (status(machine)["dry_run"], status(machine)["pid"]) == (False, pid)

    machine.run("hadvise", "credentials", "127.0.0.1")
    (machine.root / "etc/hadvise/coordinator.env").write_text(
        "OPTIONS=--tls-cert /run/hadvise-coordinator/coordinator.pem"
    )
    machine.run("systemctl", "start", "hadvise-coordinator")
    (copies := tmp_path / "credentials").mkdir()
    for name in ("coordinator-ca.pem", "node-token", "job-token"):
        shutil.move(machine.root / "etc/hadvise" / name, copies)
    assert "Set hadvise_credentials" in play(hadvise_coordinators=["127.0.0.1"])[1]
    code, printed = play(hadvise_coordinators=["127.0.0.1"], hadvise_credentials=str(copies))
    assert (code, (copies / "node-token").read_text() in printed) == (0, False), printed
    eventually(lambda: has_joined(machine), "the node to join")
    cluster = status(machine)["cluster"]
    assert (cluster["coordinator"], cluster["as_operator"]) == ("https://127.0.0.1", False)

    jar = "hadvise-hadoop.jar"  # Hadoop's home is guessed, since none of it runs.
    (libraries := machine.root / "opt/hadoop/share/hadoop/common/lib").mkdir(
        parents=True, exist_ok=True
    )
    (libraries.parent / "hadoop-common-3.4.1.jar").touch()
    (libraries / jar).write_text("of an old release")
    shutil.copy(copies / "coordinator-ca.pem", machine.root / "etc/hadvise")
    (tmp_path / "both").write_text((tmp_path / "hosts").read_text() + "[coordinators]\nworker\n")
    fleet = {"hadvise_coordinators": ["127.0.0.1"], "hadvise_credentials": str(tmp_path / "new")}
    code, printed = play("both", **fleet)
    assert (code, (tmp_path / "new/token").read_text() in printed) == (0, False), printed
    eventually(lambda: "1 advising" in machine.run("hadvise", "fleet", "status"), "the worker")
    assert "1 of 1 workers have confirmed" in machine.run("hadvise", "fleet", "pause")
    assert (status(machine)["paused"], status(machine)["cluster"]) == (True, None)
    assert (libraries / jar).read_bytes() == (machine.root / "usr/share/hadvise" / jar).read_bytes()
    assert "changed=0" in play("both", **fleet)[1]
    assert play(hadvise_state="absent")[0] == 0
    assert shown(machine, "LoadState") == "not-found"
