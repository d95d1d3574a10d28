"""What the daemon itself costs: when idle, under a flood of events, and over a long churn."""

import hashlib
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from statistics import median

import psutil

from bench.figure import Figure
from bench.rig.cgroup import memory_limit
from bench.rig.daemon import Build, RunningDaemon, hadvise_run
from bench.rig.disk import plain_disk
from bench.rig.shell import run
from hadvise.common.units import GIB, MIB
from hadvise.operate.demo.traffic import DataNode, MapReduceJob, drain, filler

VOLUMES = 12
LEAVES = 1024
IDLE_S, SETTLE_S = 65, 6  # Long enough for one routine search for Hadoop.
EVENTS_PER_S, FLOOD_S = 20_000, 20
SOAK_S, SOAK_SAMPLE_S = 1200, 5
SOAK_BLOCKS, SOAK_BLOCK_BYTES = 48, 16 * MIB


@contextmanager
def _node(directory: Path, blocks: int) -> Iterator[list[Path]]:
    """Volumes of empty blocks, spread over all of their leaves as on an old node."""
    with ExitStack() as undo:
        inodes = 2 * blocks // VOLUMES + 100_000
        disks = [
            undo.enter_context(plain_disk(directory / f"disk{n}", 4 * GIB, inodes=inodes))
            for n in range(VOLUMES)
        ]
        for disk in disks:
            datanode = DataNode(disk.data_dir)
            disk.local_dir.mkdir()
            for leaf in range(LEAVES):
                first = (leaf >> 5 << 16) + ((leaf & 31) << 8)
                datanode.block_path(first).parent.mkdir(parents=True)
                stem = str(datanode.block_path(first).parent / "blk_")
                for number in range(-((leaf - blocks // VOLUMES - 1) // LEAVES)):
                    os.mknod(f"{stem}{(1 << 30) + first + number}")
                    os.mknod(f"{stem}{(1 << 30) + first + number}_1001.meta")
            disk.remount()  # Cold, as after a boot.
        yield [disk.mount for disk in disks]


def write_hadoop_conf(conf: Path, mounts: list[Path], buffer_bytes: int = 4096) -> None:
    conf.mkdir()
    lists = {"dfs.datanode.data.dir": "data", "yarn.nodemanager.local-dirs": "local"}
    properties = "".join(
        f'<property name="{key}" value="{",".join(str(mount / name) for mount in mounts)}"/>'
        for key, name in lists.items()
    )
    properties += f'<property name="io.file.buffer.size" value="{buffer_bytes}"/>'
    for name in ("core-site.xml", "hdfs-site.xml", "yarn-site.xml"):
        (conf / name).write_text(f"<configuration>{properties}</configuration>")


def resident_mib(daemon: RunningDaemon) -> float:
    return psutil.Process(daemon.process.pid).memory_info().rss / MIB


def idle_cpu_percent(daemon: RunningDaemon) -> float:
    time.sleep(SETTLE_S)
    before_s = daemon.cpu_s()
    time.sleep(IDLE_S)
    daemon.check_alive()
    return (daemon.cpu_s() - before_s) / IDLE_S * 100


def _status_s(daemon: RunningDaemon) -> float:
    def once() -> float:
        started = time.monotonic()
        run(daemon.executable, "status", "--state-dir", daemon.state_dir)
        return time.monotonic() - started

    return median(once() for _ in range(11))


def idle(blocks: int, most_mib: int, directory: Path, build: Build) -> Iterator[Figure]:
    with _node(directory, blocks) as mounts:
        write_hadoop_conf(directory / "conf", mounts)
        started = time.monotonic()
        flags = ("--hadoop-conf", directory / "conf")
        with hadvise_run(directory / "state", *flags, build=build) as daemon:
            yield Figure("start, with cold directories", time.monotonic() - started, "s")
            yield Figure("directories watched", daemon.status()["watched_directories"])
            yield Figure("CPU", idle_cpu_percent(daemon), "% of a core", 0.5)
            yield Figure("status", _status_s(daemon), "s", 0.3)
            yield Figure("resident", resident_mib(daemon), "MiB", most_mib)


def flood(directory: Path, build: Build) -> Iterator[Figure]:
    """Blocks are opened and closed, and spills made and deleted: all of them events of ours."""
    with plain_disk(directory / "disk", 4 * GIB) as disk:
        datanode, job = DataNode(disk.data_dir), MapReduceJob(disk.local_dir)
        job.directory.mkdir(parents=True)
        for number in range(2000):
            datanode.write_block(number, filler(64 << 10))
        blocks = [datanode.block_path(number) for number in range(2000)]
        flags = ("--data-dir", datanode.volume, "--local-dir", job.local_dir)
        with hadvise_run(directory / "state", *flags, build=build) as daemon:
            made, before_s, started = 0, daemon.cpu_s(), time.monotonic()
            for step in range(EVENTS_PER_S * FLOOD_S // 10 + 1000):
                for block in range(3 * step, 3 * step + 3):
                    os.close(os.open(blocks[block % len(blocks)], os.O_RDONLY))
                os.close(os.open(job.spill_path(step), os.O_WRONLY | os.O_CREAT))
                job.spill_path(step - 500).unlink(missing_ok=True)
                made += 9 + (step >= 500)
                if step % 20 == 0:
                    time.sleep(max(0, started + made / (EVENTS_PER_S * 1.01) - time.monotonic()))
            elapsed_s = time.monotonic() - started
            yield Figure("events made", made // elapsed_s, "a second", least=EVENTS_PER_S)
            yield Figure("CPU", (daemon.cpu_s() - before_s) / elapsed_s * 100, "% of a core")
            yield Figure("status", _status_s(daemon), "s", 0.3)
            yield Figure("overflows", daemon.status()["event_overflows"], most=0)


def _facts(path: Path) -> tuple[int, bytes]:
    return path.stat().st_mtime_ns, hashlib.sha256(path.read_bytes()).digest()


def _churn(datanode: DataNode, local_dir: Path, number: int) -> int:
    """One small job, and the deletion of its files. Returns how many were found changed."""
    job, result = MapReduceJob(local_dir, number), SOAK_BLOCKS + number
    for mapper in range(4):
        job.write_map_output(mapper, datanode.read_block((4 * number + mapper) % SOAK_BLOCKS), 2)
    made = {path: _facts(path) for path in job.directory.rglob("file.out*")}
    for reducer in range(2):
        for mapper in range(4):
            job.write_reduce_input(reducer, mapper, job.serve(mapper, reducer, drop=False))
        time.sleep(0.1)
    drain(job.merge(0, range(4)))
    datanode.write_block(result, job.merge(1, range(4)))
    made |= {
        path: _facts(path) for path in (datanode.block_path(result), datanode.meta_path(result))
    }
    time.sleep(0.3)
    changed = sum(_facts(path) != facts for path, facts in made.items())
    shutil.rmtree(job.directory)
    datanode.block_path(result).unlink()
    datanode.meta_path(result).unlink()
    return changed


def _watches(daemon: RunningDaemon) -> int:
    count = 0
    for info in Path(f"/proc/{daemon.process.pid}/fdinfo").iterdir():
        try:
            count += info.read_text().count("inotify wd:")
        except OSError:  # Closed meanwhile.
            continue
    return count


def soak(directory: Path, build: Build) -> Iterator[Figure]:
    """In a cgroup smaller than its input, so that it reads ahead, flushes and evicts throughout."""
    with plain_disk(directory / "disk", 4 * GIB) as disk, memory_limit(512 * MIB) as cgroup:
        datanode, local_dir = DataNode(disk.data_dir), disk.local_dir
        local_dir.mkdir()
        for number in range(SOAK_BLOCKS):
            datanode.write_block(number, filler(SOAK_BLOCK_BYTES))
        inputs = {path: _facts(path) for path in datanode.volume.rglob("blk_*")}
        disk.remount()
        flags = ("--data-dir", datanode.volume, "--local-dir", local_dir)
        samples: list[tuple[float, int, int]] = []
        with (
            hadvise_run(directory / "state", *flags, cgroup=cgroup, build=build) as daemon,
            cgroup.joined(),
        ):
            process, started, jobs, changed = (
                psutil.Process(daemon.process.pid),
                time.monotonic(),
                0,
                0,
            )
            while (elapsed_s := time.monotonic() - started) < SOAK_S:
                changed, jobs = changed + _churn(datanode, local_dir, jobs), jobs + 1
                if elapsed_s > len(samples) * SOAK_SAMPLE_S:
                    disks = daemon.status()["disks"].values()
                    samples.append((resident_mib(daemon), process.num_fds(), _watches(daemon)))
        yield Figure("jobs", jobs)
        for key in ("read_bytes", "flushed_bytes", "evicted_bytes"):
            done_gib = sum(disk[key] for disk in disks) / GIB
            yield Figure(key.replace("_bytes", " by the daemon"), done_gib, "GiB")
        quarter = len(samples) // 4
        measures = (("resident", "MiB", 1), ("descriptors", "", 4), ("watches", "", 16))
        for (name, unit, slack), column in zip(measures, zip(*samples, strict=True), strict=True):
            early, late = median(column[quarter : 2 * quarter]), median(column[-quarter:])
            yield Figure(f"{name}, second quarter", early, unit)
            yield Figure(f"{name}, last quarter", late, unit, early + slack)
        changed += sum(_facts(path) != facts for path, facts in inputs.items())
        yield Figure("files changed", changed, most=0)


FOOTPRINTS: dict[str, Callable[[Path, Build], Iterator[Figure]]] = {
    "idle-100k": partial(idle, 100_000, 60),
    "idle-1m": partial(idle, 1_000_000, 80),
    "flood": flood,
    "soak": soak,
}
