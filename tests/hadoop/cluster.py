"""Real Hadoop with the plug-in, a hard disk, an SSD for copies and an SSD for local dirs."""

import os
import re
import zlib
from contextlib import ExitStack, contextmanager
from functools import cache

from bench.rig.daemon import hadvise_run
from bench.rig.disk import plain_disk, slow_disk
from bench.rig.hadoop import hadoop_node
from bench.rig.hadoop_client import hadoop_client
from bench.rig.hadoop_install import build_plugin
from bench.rig.shell import cache_dir
from hadvise.api.control import ask
from hadvise.common.units import GIB, MIB
from hadvise.config.ssd import DIRECTORY
from hadvise.worker.ssd.partial import SUFFIX
from tests.worker.rig import eventually, let_the_daemon_act

plugin = cache(build_plugin)
# By default a small job spends most of its time waiting for the next heartbeat or poll.
BRISK_JOBS = {
    "yarn.resourcemanager.nodemanagers.heartbeat-interval-ms": "200",
    "yarn.app.mapreduce.am.scheduler.heartbeat.interval-ms": "200",
    "mapreduce.client.completion.pollinterval": "200",
    "mapreduce.client.progressmonitor.pollinterval": "200",
}


class Cluster:
    def __init__(self, directory, version, undo):
        self.directory, self.state_dir = directory, directory / "state"
        self.disk = undo.enter_context(slow_disk(directory / "hdd", 2 * GIB))
        self.ssd = undo.enter_context(slow_disk(directory / "ssd", 512 * MIB))
        self.local_ssd = undo.enter_context(plain_disk(directory / "local-ssd", 512 * MIB))
        self.data_dir = self.disk.data_dir
        self.local_dirs = [self.disk.local_dir, self.local_ssd.local_dir]
        for made in (self.data_dir, *self.local_dirs):
            made.mkdir()
        # Hadoop refuses a socket beneath /tmp.
        socket = cache_dir() / f"datanode-{os.getpid()}"
        undo.callback(socket.unlink, missing_ok=True)
        settings = {
            "hadvise.state.dir": str(self.state_dir),
            "yarn.nodemanager.local-dirs": ",".join(map(str, self.local_dirs)),
            "dfs.domain.socket.path": str(socket),
            "dfs.heartbeat.interval": "1",
            **BRISK_JOBS,
        }
        options = {"version": version, "plugin": plugin(), "quick": True}
        start = hadoop_node(directory / "hadoop", self.data_dir, directory, settings, **options)
        self.hadoop = undo.enter_context(start)
        self.client = undo.enter_context(hadoop_client(self.hadoop))
        self._jobs = 0

    @contextmanager
    def advised(self, ssd, more="", policy="mru"):
        """Under `mru` a block leaves memory as soon as it has been read."""
        (settings := self.directory / "settings").write_text(f'ssd_per_container = "32MiB"\n{more}')
        flags = [
            f"--policy={policy}",
            "--verbose",
            "--config",
            settings,
            "--data-dir",
            self.data_dir,
        ]
        flags += ["--ssd-dir", ssd.mount, *(f"--local-dir={path}" for path in self.local_dirs)]
        self.store = ssd.mount / DIRECTORY
        with hadvise_run(self.state_dir, *flags) as self.daemon:
            eventually(lambda: self.status()["plugin"]["connected"], "the plug-in")
            yield self

    def status(self):
        return ask(self.state_dir, "status")

    def count(self, key):
        return self.status()["ssd"][key]

    def put(self, path, content):
        (source := self.directory / "source").write_bytes(content)
        self.client.shell("-put", "-f", source, path)

    def blocks(self, path):
        return re.findall(r":(blk_\d+_\d+) len", self.client.run("fsck", path, "-files", "-blocks"))

    def copies(self, path):
        names = [(block, name) for block in self.blocks(path) for name in os.listdir(self.store)]
        return [self.store / name for block, name in names if re.search(rf"\+{block}_\d+$", name)]

    def cache(self, *paths, **options):
        """Read them until the SSD serves them all."""
        blocks = sum(len(self.blocks(path)) for path in paths)

        def served():
            hits = self.count("hits")
            self.client.read(*paths, **options)
            quiet = self.status()["uptime_s"] + 0.5
            eventually(lambda: self.status()["uptime_s"] > quiet, "the reports")
            return self.count("hits") == hits + blocks

        eventually(served, f"the SSD to serve {paths}", 60)
        return self.copies(paths[0])[0]

    def check(self, path, content, **options):
        assert self.client.read(path, **options) == [zlib.crc32(content)]

    def check_ranges(self, path, content, *spans):
        """By positional reads, as Parquet's."""
        sums = self.client.run("ranges", path, *(edge for span in spans for edge in span))
        assert list(map(int, sums.split())) == [zlib.crc32(content[a:b]) for a, b in spans]

    def cache_ranges(self, path, content, *spans):
        """Read them until the SSD serves them all. Returns the partial copy."""

        def served():
            misses = self.count("misses")
            self.check_ranges(path, content, *spans)
            let_the_daemon_act()
            return self.count("misses") == misses

        eventually(served, f"the SSD to serve parts of {path}", 60)
        [block] = self.blocks(path)
        [copy] = self.store.glob(f"*+{block}_*{SUFFIX}")
        return copy

    def check_healthy(self):
        report = self.client.run("fsck", "/")
        assert "is HEALTHY" in report
        assert re.search(r"Corrupt blocks:\s+0", report)
        assert "reportBadBlocks" not in self.log("NameNode")

    def log(self, service):
        return (self.directory / "hadoop/logs" / service).read_text()

    def sort(self, source):
        """A real job. Returns its output."""
        self._jobs += 1
        self.client.run("examples.terasort.TeraSort", source, f"/sorted-{self._jobs}")
        self.client.shell("-getmerge", f"/sorted-{self._jobs}/part-*", self.directory / "sorted")
        return (self.directory / "sorted").read_bytes()


@contextmanager
def real_cluster(directory, version):
    with ExitStack() as undo:
        yield Cluster(directory, version, undo)


def records(rng, count):
    return rng.randbytes(100 * count)


def in_order(content):
    return b"".join(sorted(content[at : at + 100] for at in range(0, len(content), 100)))
