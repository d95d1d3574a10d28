"""The plug-in leaves a real DataNode's read-ahead to the daemon, whose part the test plays."""

import os
import random
import re
import subprocess
import threading
import time
import zlib
from contextlib import ExitStack, contextmanager

import pytest

from bench.rig.disk import slow_disk
from bench.rig.hadoop import DATANODE, NAMENODE, PLUGIN, base_site, lone_host
from bench.rig.hadoop_client import hadoop_client
from bench.rig.hadoop_install import VERSION
from hadvise.common.units import GIB, MIB
from hadvise.formats.plugin import ReadAhead, format_offer
from hadvise.worker.sense.plugin import PluginConnection
from tests.hadoop.cluster import plugin
from tests.worker.rig import cached_mib, eventually, make_cold

pytestmark = [pytest.mark.lane("jvm"), pytest.mark.slow]

LENGTH = 32 * MIB + 122
# Hadoop 3.5 cannot use the rig's libhadoop.so, and without it gives no advice to take over.
VERSIONS = [VERSION, pytest.param("3.3.6", marks=pytest.mark.platforms)]


class FakeDaemon:
    def __init__(self, state_dir):
        self.link, self.reports, self.text = PluginConnection(state_dir), [], None
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def _run(self):
        while not self._stopped.wait(0.01):
            self.link.offer(self.text, now := time.monotonic())
            self.reports += self.link.read(now)

    def offer(self, **lines):
        self.text = format_offer([], {}, short_circuit=False, **lines)

    def close_pipe(self):
        """As a kill would. The offer stays fresh, so that only the pipe can tell."""
        with open(os.devnull) as null:
            os.dup2(null.fileno(), self.link.fileno(), inheritable=False)

    def stop(self):
        self._stopped.set()
        self._thread.join()
        os.close(self.link.fileno())

    def heard(self, verb):
        return [report for report in self.reports if report.verb == verb]


class Node:
    def __init__(self, directory, version, undo):
        self.state_dir = directory / "state"
        self.state_dir.mkdir(0o700)
        self.disk = undo.enter_context(slow_disk(directory / "hdd", 2 * GIB))
        self.hadoop = undo.enter_context(lone_host(directory / "hadoop", version, quick=True))
        site = base_site(self.hadoop, self.disk.data_dir, self.disk.local_dir)
        site |= {**PLUGIN, "hadvise.state.dir": str(self.state_dir)}
        self.hadoop.configure(site, plugin())
        self.hadoop.format()
        undo.enter_context(self.hadoop.service(NAMENODE))
        self.running = undo.enter_context(ExitStack())
        self.datanode = self.running.enter_context(self.hadoop.service(DATANODE))
        self.client = undo.enter_context(hadoop_client(self.hadoop))
        self.hadoop.await_line(NAMENODE, "Leaving safe mode")
        # Text, since the shell prints some of it.
        self.content = random.Random(1).randbytes(LENGTH // 2).hex().encode()
        (directory / "source").write_bytes(self.content)
        self.client.shell("-put", directory / "source", "/file")
        (self.block,) = self.disk.data_dir.glob("**/finalized/**/blk_??????????")

    def read_all(self):
        assert self.client.read("/file") == [zlib.crc32(self.content)]

    def await_verb(self, daemon, verb):
        """Read until the plug-in has seen the offer that makes it say this."""

        def is_said():
            daemon.reports.clear()
            self.client.shell("-tail", "/file")
            time.sleep(0.1)
            return daemon.heard(verb) if verb else not daemon.reports

        eventually(is_said, f"the verb {verb}")
        daemon.reports.clear()

    @contextmanager
    def traced(self):
        """Yield a function that gives the DataNode's calls on the block so far."""
        log = self.state_dir.with_name("calls")
        command = ["strace", "-f", "-y", "-e", "trace=sendfile,fadvise64", "-P", self.block]
        command += ["-o", log, "-p", str(self.datanode.pid)]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as strace:
            try:
                assert "attached" in strace.stderr.readline()
                yield log.read_text
            finally:
                strace.terminate()


@pytest.fixture(scope="module", params=VERSIONS)
def node(root, tmp_path_factory, request):
    with ExitStack() as undo:
        yield Node(tmp_path_factory.mktemp("read-ahead"), request.param, undo)


@pytest.fixture
def daemon(node):
    daemon = FakeDaemon(node.state_dir)
    try:
        daemon.offer(read_ahead=ReadAhead())
        node.await_verb(daemon, "start")
        yield daemon
    finally:
        daemon.stop()


def test_a_request_is_sent_by_sendfile_and_nothing_is_read_far_beyond_it(node, daemon):
    make_cold(node.block)
    with node.traced() as calls:
        node.client.shell("-head", "/file")
        eventually(lambda: daemon.heard("end"), "the request's end")
    sent = daemon.heard("end")[0].served_bytes
    assert 0 < sent < LENGTH / 2
    assert cached_mib(node.block) < sent / MIB + 0.5  # The kernel's own read-ahead stays.
    assert "sendfile(" in calls()
    assert "fadvise" not in calls()


def test_a_request_reports_its_start_its_waits_for_the_disk_and_its_end(node, daemon):
    make_cold(node.block)
    node.disk.set_speed(100e6)
    node.read_all()
    node.disk.set_speed(None)
    eventually(lambda: daemon.heard("end"), "the request's end")
    assert re.fullmatch("start( sent){30,} end", " ".join(r.verb for r in daemon.reports))
    progress = [report.served_bytes for report in daemon.reports]
    assert (progress[0], progress[-1], progress) == (0, LENGTH, sorted(progress))
    ((replica, offset, application),) = {report[1:4] for report in daemon.reports}
    assert (f"blk_{replica.block}", replica.length, offset) == (node.block.name, LENGTH, 0)
    assert application.startswith("client_")


def test_a_reader_that_hangs_up_costs_no_read_beyond_what_is_cached(node, daemon):
    def hangs_up_in_time():
        make_cold(node.block)
        with node.block.open("rb") as block:
            os.posix_fadvise(block.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
            block.read(MIB // 4)
        daemon.reports.clear()
        node.client.shell("-head", "/file")
        eventually(lambda: daemon.heard("end"), "the request's end")
        return cached_mib(node.block) == 0.25

    # Without lingering, up to half of the requests are in time by chance.
    daemon.offer(read_ahead=ReadAhead(linger=True))
    eventually(lambda: all(hangs_up_in_time() for _ in range(12)), "requests without a miss", 30)
    node.read_all()
    assert "sendChunks() exception" not in node.hadoop.log(DATANODE).read_text()


def test_the_first_read_of_a_request_has_the_length_that_the_daemon_names(node, daemon):
    daemon.offer(read_ahead=ReadAhead(first_read_bytes=409600))
    with node.traced() as calls:

        def is_asked_for():
            node.client.shell("-head", "/file")
            return ", 0, 409600, POSIX_FADV_WILLNEED)" in calls()

        eventually(is_asked_for, "the plug-in's advice")


def test_quiet_stops_the_reports_and_not_the_take_over(node, daemon):
    daemon.offer(read_ahead=ReadAhead(), quiet=True)
    node.await_verb(daemon, None)
    with node.traced() as calls:
        node.read_all()
    assert "sendfile(" in calls()
    assert "fadvise" not in calls()
    assert not daemon.reports


@pytest.mark.safety
@pytest.mark.parametrize("lapse", ["withdrawn", "killed", "hung"])
def test_hadoop_reads_ahead_again_even_in_mid_request(node, daemon, lapse):
    node.client.run("begin", "/file")
    if lapse == "withdrawn":
        daemon.text = None
    elif lapse == "killed":
        daemon.close_pipe()
    else:
        daemon.link.offer = lambda text, now: None

    def is_stock():
        node.client.shell("-head", "/file")
        return "FADV_SEQUENTIAL" in calls()

    with node.traced() as calls:
        eventually(is_stock, "stock reads")
        assert int(node.client.run("finish", "/file")) == zlib.crc32(node.content[1:])
    advised = re.findall(rf", (\d+), {4 * MIB}, POSIX_FADV_WILLNEED", calls())
    assert max(map(int, advised)) > 24 * MIB


def test_the_scanner_is_reported_and_a_datanode_that_drops_behind_is_left_alone(node, daemon):
    node.running.close()
    for cursor in node.disk.data_dir.rglob("scanner.cursor"):
        cursor.unlink()
    drops = "-Ddfs.datanode.drop.cache.behind.reads=true"
    with node.hadoop.service(DATANODE, drops):
        eventually(lambda: daemon.heard("other"), "the scanner", 60)
        node.hadoop.await_line(DATANODE, "Successfully sent block report")
        node.read_all()
        eventually(lambda: daemon.heard("disk"), "the report")
    assert [report.verb for report in daemon.reports] == ["other", "disk"]
