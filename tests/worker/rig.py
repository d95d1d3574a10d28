"""A worker's directories under the real daemon."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from itertools import islice

import pytest

from bench.rig.daemon import RunningDaemon, hadvise_run
from bench.rig.shell import wait_until
from hadvise.api.control import ask
from hadvise.common.units import MIB
from hadvise.operate.demo.traffic import PACKET_BYTES, DataNode, MapReduceJob, drain, filler
from tests.pages import cached_mib as cached_mib
from tests.pages import dirty_mib as dirty_mib

# Many ticks of the daemon, the idle ones included.
QUIET_S = 1.2
SPARE_BLOCK = 99

# The other thread is xdist's, and the forked tasks use nothing of it.
may_fork = pytest.mark.filterwarnings("ignore:.*use of fork.. may lead to:DeprecationWarning")
# The two reasons for a retry. Proactive reclaim can do both, and any cgroup's reclaim the second.
may_be_reclaimed = pytest.mark.retry("the kernel may reclaim the clean pages that it counts")
may_be_written = pytest.mark.retry("the kernel may write, and then reclaim, its dirty pages")

_CHURN = """
import itertools, os, sys, tempfile, time
with tempfile.TemporaryFile(dir=sys.argv[1]) as holes:
    holes.truncate(1 << 30)
    for mib in itertools.cycle(range(1024)):
        os.pread(holes.fileno(), 1 << 20, mib << 20)
        time.sleep(0.005)
"""


def about(mib):
    """A kernel may take a few clean pages at any time: for compaction, or in proactive reclaim."""
    return pytest.approx(mib, rel=0.08)


def sync(*paths):
    for path in paths:
        with open(path, "rb") as file:
            os.fsync(file.fileno())


def make_cold(*paths):
    sync(*paths)
    for path in paths:
        with open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def eventually(condition, what, patience_s=15):
    wait_until(condition, what, patience_s)


def let_the_daemon_act():
    time.sleep(QUIET_S)


def read_some(packets, mib):
    drain(islice(packets, int(mib * MIB) // PACKET_BYTES))


@contextmanager
def at_its_limit(cgroup, directory):
    """Keep it full of clean pages. Under version 1, that must stop the daemon's writes."""
    hits = cgroup.path / "memory.failcnt"
    with subprocess.Popen(cgroup.wrap(sys.executable, "-c", _CHURN, directory)) as churn:
        try:
            if cgroup.is_version_1:
                eventually(lambda: int(hits.read_text()), "the limit")
            let_the_daemon_act()
            yield
        finally:
            churn.kill()


class Daemon(RunningDaemon):
    def status(self):
        """Tests poll it, so it asks by the socket. The command would keep a core busy."""
        return ask(self.state_dir, "status")


class Worker:
    def __init__(self, directory, state_dir, undo):
        self.directory, self.state_dir, self.undo = directory, state_dir, undo
        self.datanode = DataNode(directory / "data")
        self.job = MapReduceJob(directory / "local")
        self.datanode.volume.mkdir()
        self.job.local_dir.mkdir()
        self.dir_flags = ("--data-dir", self.datanode.volume, "--local-dir", self.job.local_dir)

    def start(self, *flags, **options):
        run = hadvise_run(self.state_dir, *self.dir_flags, "--verbose", *flags, **options)
        self.daemon = Daemon(self.undo.enter_context(run).process, self.state_dir)
        return self.daemon

    @contextmanager
    def unseen(self):
        """The daemon sees the outcome of what is done in here, and none of its steps."""
        self.daemon.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.daemon.process.pid, os.WSTOPPED)  # All of its threads.
        try:
            yield
        finally:
            self.daemon.process.send_signal(signal.SIGCONT)

    def stop_a_reader_at(self, number, mib):
        """The daemon sees all of its misses. Of a reader that stops inside a prefetch it has only
        a count of calls, which inotify's merging makes too low."""
        reader = self.keep_open(self.datanode.read_block(number))
        with self.unseen():
            read_some(reader, mib)
        return reader

    def log(self):
        return self.state_dir.with_suffix(".log").read_text()

    def done_mib(self, what):
        return sum(disk[f"{what}_bytes"] for disk in self.daemon.status()["disks"].values()) / MIB

    def read_until(self, path, condition, what):
        """Again and again, since the kernel may take the pages before the daemon gets to them."""

        def holds_after_a_read():
            with path.open("rb") as file:
                file.read()
                time.sleep(0.2)  # As a real reader, it stays long enough to be found in /proc.
            time.sleep(0.3)
            return condition()

        eventually(holds_after_a_read, what)

    def provoke_advice(self, trace):
        """Show that the daemon acts under `mru`, and that the trace sees it. Returns the block."""
        block = self.block(SPARE_BLOCK, 8)
        self.read_until(block, lambda: trace.advice(block), "advice on a block")
        let_the_daemon_act()
        return block

    def block(self, number, mib=64, *, cold=False):
        self.datanode.write_block(number, filler(mib * MIB), sync=True)
        if cold:
            make_cold(self.datanode.block_path(number), self.datanode.meta_path(number))
        return self.datanode.block_path(number)

    def map_output(self, mapper, mib=32, reducers=4):
        self.job.write_map_output(mapper, filler(mib * MIB), reducers)
        return self.job.map_output_path(mapper)

    def reduce_input(self, mapper, mib=32):
        self.job.write_reduce_input(0, mapper, filler(mib * MIB))
        return self.job.reduce_input_path(0, mapper)

    def keep_open(self, resource):
        self.undo.callback(resource.close)
        return resource
