"""The real daemon on the real kernel, under a real coordinator."""

import json
import re
import signal
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from kazoo.client import KazooClient
from kazoo.exceptions import NoAuthError, NotEmptyError

from bench.rig.cgroup import memory_limit
from bench.rig.coordinator import zookeeper
from bench.rig.disk import plain_disk
from hadvise.api.control import ask
from hadvise.common.units import MIB
from hadvise.coordinator.server.zookeeper_store import PASSWORDS_FILE
from hadvise.operate.demo.traffic import drain
from hadvise.worker.model.reads import SCANNER_GAP_S
from tests.command import hadvise
from tests.coordinator.site import block, call, free_port, kill, located, pinned, request, shares
from tests.worker.rig import (
    about,
    cached_mib,
    eventually,
    let_the_daemon_act,
    make_cold,
    may_be_reclaimed,
)
from tests.worker.ssd.node import SsdNode

pytestmark = pytest.mark.lane("cpu")


@pytest.fixture
def node(worker):
    (worker.datanode.volume / "current").mkdir()
    (worker.datanode.volume / "current/VERSION").write_text("#Mon\ndatanodeUuid=dn\n")
    return worker


def status(node):
    return ask(node.state_dir, "status")["cluster"]


def join(node, coordinator, *flags, **options):
    node.start(*coordinator.flags, *flags, **options)
    eventually(lambda: status(node)["connected"], "the node to join")


@may_be_reclaimed
def test_warm_brings_a_directory_in_and_what_is_not_there_is_named(node, start, files, namenode):
    paths = [node.block(number, 16, cold=True) for number in range(3)]
    files += [
        located("/t/a", 0),
        located("/t/day/b", 1),
        located("/t/_hidden", 2),
        located("/gone", 9),
    ]
    join(node, coordinator := start("--namenode", namenode.url))
    done = hadvise("cache", "warm", "hdfs://somewhere:8020/t/", *coordinator.flags)
    assert done.stdout == "Cached /t (2 files, 32 MiB).\n", done.stderr
    assert list(map(cached_mib, paths)) == [about(16), about(16), 0]
    assert cached_mib(node.datanode.meta_path(0)) > 0
    for path, message in (
        ("/no", "does not exist"),
        ("t", "from its root"),
        ("/gone", "only 0 MiB"),
    ):
        done = hadvise("cache", "warm", path, *coordinator.flags)
        assert (done.returncode, message in done.stderr) == (1, True), done.stderr
    assert "32 MiB of" in hadvise("cache", "nodes", *coordinator.flags).stdout
    assert "it keeps 32 MiB" in " ".join(
        hadvise("status", "--state-dir", node.state_dir).stdout.split()
    )


@may_be_reclaimed
def test_a_small_input_stays_through_a_scan_that_the_node_s_own_policy_would_prefer(
    node, start, files, namenode
):
    paths = [node.block(number, 16, cold=True) for number in range(26)]
    files += [located("/small", 0, 1), located("/scan", *range(2, 26))]
    coordinator = start("--namenode", namenode.url, "--policy=life")
    with memory_limit(256 * MIB) as cgroup:
        join(node, coordinator, "--policy=lru", cgroup=cgroup)
        with cgroup.joined():
            for number in range(26):
                drain(node.datanode.read_block(number))
                if number == 1:
                    eventually(lambda: status(node)["ram"]["kept_blocks"] == 2, "the orders")
                eventually(
                    lambda: ask(node.state_dir, "status")["memory"]["free_bytes"] > 12 * MIB, "room"
                )
        eventually(lambda: sum(map(cached_mib, paths[:2])) == about(32), "the small input")
        assert sum(map(cached_mib, paths)) < 256
        eventually(lambda: shares(coordinator)["/small"] == 1, "the view")
        node.undo.close()


@may_be_reclaimed
def test_a_pin_is_mended_and_outlives_a_restart_and_a_power_cut(node, start, files, namenode):
    path, options = node.block(0, 16, cold=True), {"listen": f"127.0.0.1:{free_port()}"}
    files.append(located("/pinned", 0))

    def start_both():
        coordinator = start("--namenode", namenode.url, state="state-of-all", **options)
        join(node, coordinator, f"--token-file={coordinator.state_dir}/node-token", "--policy=mru")
        return coordinator

    coordinator = start_both()
    assert coordinator.cache("pin", "/pinned", "--ttl=1h")["size_bytes"] == 16 * MIB
    eventually(lambda: shares(coordinator) == {"/pinned": 1}, "the fetch")
    make_cold(path)
    eventually(lambda: node.done_mib("read") > 30, "the second fetch")
    eventually((node.state_dir / "kept.json").exists, "the note")
    for has_power in (True, False):
        kill(node.daemon)
        kill(coordinator)
        if not has_power:
            (node.state_dir / "kept.json").unlink()
            make_cold(path)
        coordinator = start_both()
        eventually(lambda it=coordinator: shares(it) == {"/pinned": 1}, "the view", 30)
        assert 3500 < call(coordinator, "files")["files"][0]["pinned_for_s"] <= 3600
        assert cached_mib(path) == about(16)
        assert not (has_power and node.done_mib("read"))
    assert coordinator.cache("unpin", "/pinned")["count"] == 1
    assert call(coordinator, "files")["files"][0]["pinned_for_s"] is None


@may_be_reclaimed
def test_a_pinned_directory_follows_its_files_also_under_a_new_leader(node, start, files, namenode):
    paths, listen = [node.block(n, 16, cold=True) for n in range(4)], f"127.0.0.1:{free_port()}"
    files += [located("/t/day=1/a", 0), located("/t/day=1/b", 1), located("/t/day=0/old", 3)]
    join(node, coordinator := start("--namenode", namenode.url, listen=listen, state="same"))
    assert coordinator.cache("pin", "/t", "--ttl=1h")["count"] == 3
    eventually(lambda: sum(shares(coordinator).values()) == 3, "the fetches")
    kill(coordinator)
    files[:] = located("/t/day=1/renamed", 0), located("/trash/b", 1), files[2]
    coordinator = start("--namenode", namenode.url, listen=listen, state="same")

    def held():
        listed = call(coordinator, "files")["files"]
        return {file["path"] for file in listed if file["pinned_for_s"] and file["cached_share"]}

    eventually(lambda: held() == {"/t/day=1/renamed", "/t/day=0/old"}, "the pins", 30)
    assert coordinator.cache("unpin", "/t/day=0")["count"] == 1
    files.append(located("/t/day=2/new", 2))
    eventually(lambda: held() == {"/t/day=1/renamed", "/t/day=2/new"}, "the new file", 30)
    assert cached_mib(paths[2]) == about(16)
    screen = " ".join(hadvise("cache", "ls", "--by=table", *coordinator.flags).stdout.split())
    assert "/t 3 48 MiB 48 MiB 100% 32 MiB" in screen
    assert "/t is pinned for 60 min" in screen


@may_be_reclaimed
def test_a_block_that_only_the_volume_scanner_reads_is_neither_reported_nor_kept(node, start):
    paths = [node.block(number, 4, cold=True) for number in range(2)]
    join(node, coordinator := start())
    node.datanode.scan_block(0, 4 * MIB)
    time.sleep(SCANNER_GAP_S)  # What is opened sooner passes for the scanner's next block.
    node.read_until(paths[1], lambda: block(1) in shares(coordinator), "a job's later read")
    eventually(lambda: status(node)["ram"]["kept_blocks"], "the order")
    assert (call(coordinator, "status")["known_blocks"], status(node)["ram"]["kept_blocks"]) == (
        1,
        1,
    )


def test_a_second_node_with_the_same_id_is_refused_and_says_why(node, start):
    coordinator, first = start(), {"node": "dn", "name": "first", "session": "s", "changes": []}
    numbers = iter(range(1, 1000))

    def keep_reporting():
        call(coordinator, "report", **first, number=next(numbers), ram_bytes=0, ssd_bytes=0)
        time.sleep(0.2)

    keep_reporting()
    node.start(*coordinator.flags)
    eventually(lambda: keep_reporting() or status(node)["error"], "the refusal")
    assert "both have the DataNode id dn" in status(node)["error"]
    assert "both have the DataNode id dn" in coordinator.log.read_text()
    assert "same DataNode id" in " ".join(
        hadvise("cache", "nodes", *coordinator.flags).stdout.split()
    )


def test_with_the_coordinator_hung_the_node_goes_on_and_says_so(node, start):
    path = node.block(0, 16)
    join(node, coordinator := start(), "--policy=mru")
    coordinator.process.send_signal(signal.SIGSTOP)
    try:
        node.read_until(path, lambda: cached_mib(path) == 0, "its own eviction")
        eventually(lambda: "timed out" in (status(node)["error"] or ""), "the complaint")
        assert "no coordinator answers" in hadvise("doctor", "--state-dir", node.state_dir).stdout
    finally:
        coordinator.process.send_signal(signal.SIGCONT)
    eventually(lambda: status(node)["connected"], "the reunion")


@pytest.mark.safety
def test_a_node_takes_no_more_than_it_offers_and_no_path(node, undo):
    paths = [node.block(number, 16, cold=True) for number in range(20)]
    replies = [
        [["fetch", "ram", str(paths[0]), 0, 0]],
        [["fetch", "ram", block(n), 60, 0] for n in range(20)],
    ]

    class Greedy(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            orders = replies.pop(0) if replies and self.path == "/v1/report" else []
            body = {"orders": orders, "interval_s": 1, "inventory": 0}
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + json.dumps(body).encode())

    server = undo.enter_context(HTTPServer(("127.0.0.1", 0), Greedy))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    undo.callback(server.shutdown)
    with memory_limit(192 * MIB) as cgroup:
        node.start(f"--coordinator=127.0.0.1:{server.server_port}", cgroup=cgroup)
        eventually(lambda: status(node)["refused_orders"] >= 9, "the refusals")
        eventually(lambda: sum(map(cached_mib, paths)) >= 64, "the fetches")
        assert re.search(r"reply is bad: .*orders\[0\]\[2\]", node.log())
        node.undo.close()


def test_what_memory_cannot_keep_is_copied_to_the_ssd_by_order(node, start, tmp_path):
    with plain_disk(tmp_path / "ssd", 128 * MIB, inodes=64) as disk:
        ssd = SsdNode(node, disk.mount / "cache")
        for number in range(2):
            ssd.block(number)
        coordinator = start()
        # Two others have next to no memory, so this one is believed to have none either.
        other = {"name": "other", "session": "s", "ram_bytes": 1, "ssd_bytes": 0}
        numbers = iter(range(1, 1000))

        def all_live():
            number = next(numbers)
            for name in ("a", "b"):
                call(coordinator, "report", **other, node=name, number=number, changes=[])
            let_the_daemon_act()
            return len(call(coordinator, "nodes")["nodes"]) == 3

        ssd.start(*coordinator.flags)
        eventually(all_live, "the nodes")
        for _ in range(2):
            assert all_live()
        ssd.read(0, 1)
        for _ in range(3):
            assert all_live()
        ssd.read(0)
        eventually(lambda: all_live() and ssd.copies() == [0], "the copy")
        eventually(lambda: all_live() and shares(coordinator) == {block(0): 1}, "the view")
        assert call(coordinator, "files")["files"][0]["ssd_bytes"] == 8 * MIB
        ssd.datanode.block_path(0).unlink()
        eventually(lambda: all_live() and not shares(coordinator), "the deletion")
        ssd.stop()


@may_be_reclaimed
def test_a_daemon_by_itself_embeds_the_same_logic(node, files, namenode):
    path = node.block(0, 16, cold=True)
    files.append(located("/table", 0))
    daemon = node.start("--namenode", namenode.url)
    eventually(lambda: status(node)["connected"], "the embedded coordinator")
    assert [entry["id"] for entry in daemon.ask("cache", "nodes")["nodes"]] == ["dn"]
    assert daemon.ask("cache", "warm", "/table")["cached_bytes"] == 16 * MIB
    assert cached_mib(path) == about(16)
    daemon.ask("cache", "pin", "/table", "--ttl=1h")
    eventually(lambda: "uid 0 pinned '/table' for 3600 s" in node.log(), "the log's line")
    kill(daemon)
    (node.state_dir / "kept.json").unlink(missing_ok=True)
    daemon = node.start("--namenode", namenode.url)
    eventually(lambda: [f for f in daemon.ask("cache", "ls")["files"] if f["pinned_for_s"]], "it")
    kill(daemon)
    (node.state_dir / "pins.json").write_text("{")
    node.start("--namenode", namenode.url)
    eventually(lambda: "pins.json' are damaged" in (status(node)["error"] or ""), "the complaint")


def test_zookeeper_elects_one_leader_and_after_its_death_the_view_is_right_in_15_s(
    node, start, files, namenode, tmp_path, undo
):
    node.block(0, 16)
    files.append(located("/table", 0))
    keeper = undo.enter_context(zookeeper(tmp_path / "zookeeper", port := free_port()))
    flags = f"--zookeeper=127.0.0.1:{port}/test", "--namenode", namenode.url

    def leads(coordinator):
        return "true" in request(coordinator, "GET", "/health")[1]

    first = start(*flags)
    eventually(lambda: leads(first), "a leader", 60)
    second = start(*flags)
    eventually(lambda: first.url in request(second, "GET", "/v1/nodes")[1], "the standby")
    join(node, second, f"--coordinator={first.url}")
    first.cache("pin", "/table", "--ttl=1h")
    eventually(lambda: shares(first) == {"/table": 1}, "the pin")
    first.process.kill()
    eventually(lambda: leads(second) and shares(second) == {"/table": 1}, "the new leader", 15)
    assert pinned(second) == {"/table"}
    third = start(*flags)
    eventually(lambda: second.url in request(third, "GET", "/v1/nodes")[1], "the standby")
    undo.callback((admin := KazooClient(f"127.0.0.1:{port}")).close)
    admin.start()
    undo.callback(admin.stop)
    with pytest.raises(NoAuthError):
        admin.get("/test/pins")
    admin.add_auth("digest", f"hadvise:{(first.state_dir / PASSWORDS_FILE).read_text()}")
    admin.delete(f"/test/leader/{min(admin.get_children('/test/leader'), key=lambda n: n[-10:])}")
    eventually(lambda: leads(third) and not leads(second), "one leader after the znode's deletion")
    third.process.terminate()

    def is_deleted():
        with suppress(NotEmptyError):  # A coordinator has stood for election meanwhile.
            return admin.delete("/test", recursive=True) or True

    eventually(is_deleted, "the deletion")
    admin.stop()
    eventually(lambda: leads(second), "a leader after the whole path's deletion")
    keeper.send_signal(signal.SIGSTOP)
    try:
        eventually(lambda: not leads(second), "it to step down")
    finally:
        keeper.send_signal(signal.SIGCONT)
    eventually(lambda: leads(second) and shares(second) == {"/table": 1}, "it to lead again", 30)
