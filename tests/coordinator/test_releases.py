"""A fleet upgrades one machine at a time, so each side must work with the last release's other."""

import sys
from pathlib import Path

import pytest

from bench.rig.daemon import HADVISE, Build
from bench.rig.shell import run
from tests.coordinator.site import block, call, free_port, kill, located, pinned, shares
from tests.worker.rig import eventually

pytestmark = pytest.mark.lane("cpu")

RELEASES = {"0.2.0": "d9c4117"}


@pytest.fixture(scope="module", params=RELEASES)
def released(request, tmp_path_factory):
    top, checkout = tmp_path_factory.mktemp(f"{request.param}-"), Path(__file__).parents[2]
    run("git", "-C", checkout, "archive", f"--output={top}/source.tar", RELEASES[request.param])
    run("tar", "-C", top, "-xf", top / "source.tar")
    run(sys.executable, "-m", "venv", top / "venv")
    run("env", "-u", "PYTHONPATH", top / "venv/bin/pip", "install", "--quiet", f"{top}[cluster]")
    (script := top / "hadvise").write_text(
        f'#!/bin/sh\nexec {top}/venv/bin/python -Im hadvise "$@"'
    )
    script.chmod(0o755)
    return script


@pytest.mark.platforms
@pytest.mark.parametrize("old", ["node", "coordinator"])
def test_reads_orders_and_a_new_leader_s_list_pass_between_releases(worker, start, released, old):
    node, leader = (released if old == side else HADVISE for side in ("node", "coordinator"))
    path, options = (
        worker.block(0, 16),
        {"listen": f"127.0.0.1:{free_port()}", "executable": leader},
    )
    coordinator = start(**options)
    daemon = worker.start(*coordinator.flags, build=Build(node))
    eventually(lambda: call(coordinator, "nodes")["nodes"], "the node")
    worker.read_until(path, lambda: shares(coordinator) == {block(0): 1}, "the read")
    eventually(lambda: daemon.status()["cluster"]["ram"]["kept_blocks"] == 1, "the order")
    coordinator.process.terminate()
    coordinator.process.wait()
    coordinator = start(**options)
    eventually(lambda: shares(coordinator) == {block(0): 1}, "the list")
    for command in {released, leader}:
        assert "100%" in run(command, "cache", "ls", *coordinator.flags)


@pytest.mark.platforms
def test_the_pins_that_a_release_s_nodes_hold_are_stored_at_the_upgrade(
    worker, start, released, files, namenode
):
    (worker.datanode.volume / "current").mkdir()
    (worker.datanode.volume / "current/VERSION").write_text("datanodeUuid=dn\n")
    files += [located("/t/a", 0), located("/one", 1)]
    for number in range(2):
        worker.block(number, 16)
    flags, options = ("--namenode", namenode.url), {"listen": f"127.0.0.1:{free_port()}"}
    old = start(*flags, state="same", executable=released, **options)
    daemon = worker.start(*old.flags, build=Build(released))
    eventually(lambda: any(node["ram_bytes"] for node in call(old, "nodes")["nodes"]), "the node")
    for path in ("/t", "/one"):
        old.cache("pin", path, "--ttl=1h")
    eventually(lambda: shares(old) == {"/t/a": 1, "/one": 1}, "the pins")
    eventually(lambda: daemon.status()["cluster"]["ram"]["kept_blocks"] == 2, "the orders")
    kill(old)
    new = start(*flags, state="same", **options)
    eventually(lambda: new.log.read_text().count("took over the pin") == 2, "the take-over")
    kill(daemon)
    kill(new)
    again = start(*flags, "--pin-quota=1GiB", state="same")
    eventually(lambda: pinned(again) == {"/t/a", "/one"}, "the stored pins")
