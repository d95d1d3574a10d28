"""What an idle daemon costs with a full SSD of 16 TB. The blocks are sparse files."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil

from bench.figure import Figure
from bench.footprint import VOLUMES, idle_cpu_percent, resident_mib
from bench.rig.daemon import RunningDaemon, hadvise_run
from bench.rig.disk import plain_disk
from bench.rig.shell import wait_until
from hadvise.common.units import GIB, MIB, TB
from hadvise.config.ssd import DIRECTORY
from hadvise.formats.names import Root
from hadvise.formats.plugin import Replica
from hadvise.operate.demo.traffic import FIRST_BLOCK_ID, POOL
from hadvise.worker.ssd import extents, partial
from hadvise.worker.ssd.originals import Original

COPIES = 200_000
WHOLE_BYTES, WIDE_BYTES = 64 * MIB, 256 * MIB
EXTENTS = [
    extents.CopiedExtent(start, start + 2 * MIB) for start in range(0, 38 * 6 * MIB, 6 * MIB)
]
LINKS_PER_FILE = 50_000


def _drive(daemon: RunningDaemon) -> Any:
    return daemon.status()["ssd"]["drives"][0]


@contextmanager
def _full(
    directory: Path, block_bytes: int, make_copy: Callable[[Path, Replica], None]
) -> Iterator[RunningDaemon]:
    with plain_disk(directory / "disk", 4 * GIB, inodes=4 * COPIES) as disk:
        volumes = [Root(str(disk.mount / f"data{n}"), holds_blocks=True) for n in range(VOLUMES)]
        (store := disk.mount / "ssd" / DIRECTORY).mkdir(parents=True)
        for number in range(COPIES):
            replica = Replica(POOL, FIRST_BLOCK_ID + number, 1001 + number, block_bytes - number)
            original = Original.in_volume(volumes[number % VOLUMES], replica)
            os.makedirs(original.directory, exist_ok=True)
            _sparse(original.path, replica.length)
            _sparse(original.meta_path, 0)
            make_copy(store, replica)
        flags = [f"--data-dir={volume.path}" for volume in volumes]
        flags += [f"--ssd-dir={store.parent}", "--ssd-size=16TB"]
        with hadvise_run(directory / "state", *flags) as daemon:
            yield daemon


def _sparse(path: str | Path, size_bytes: int) -> None:
    os.mknod(path)
    os.truncate(path, size_bytes)


def _idle(daemon: RunningDaemon) -> Iterator[Figure]:
    started = time.monotonic()
    wait_until(lambda: _drive(daemon)["copies"] >= COPIES, "the copies", 120)
    yield Figure("until all copies are loaded", time.monotonic() - started, "s")
    yield Figure("CPU", idle_cpu_percent(daemon), "% of a core", 1)
    yield Figure("copies", _drive(daemon)["copies"], least=COPIES)
    yield Figure("their size", _drive(daemon)["copied_bytes"] / TB, "TB")


def whole_copies(directory: Path) -> Iterator[Figure]:
    with _full(directory, WHOLE_BYTES, lambda at, r: _sparse(at / r.name, r.length)) as daemon:
        yield from _idle(daemon)
        yield Figure("resident", resident_mib(daemon), "MiB", 150)


def _link_partial_copy(store: Path, replica: Replica) -> None:
    """Many share one file, which really has its extents."""
    shared = store.parent / f"shared-{(replica.block - FIRST_BLOCK_ID) // LINKS_PER_FILE}"
    if not shared.exists():
        _sparse(shared, WIDE_BYTES + partial.PAGE_BYTES)
        with shared.open("r+b") as file:
            for extent in EXTENTS:
                os.pwrite(file.fileno(), b"x" * extent.span.length, extent.start)
    os.link(shared, store / (replica.name + partial.SUFFIX))


def partial_copies(directory: Path) -> Iterator[Figure]:
    """The daemon lists a copy's extents at its first read. Those lists are made here instead."""
    with _full(directory, WIDE_BYTES, _link_partial_copy) as daemon:
        yield from _idle(daemon)
        daemon_mib = resident_mib(daemon)
    before = psutil.Process().memory_info().rss
    lists = [extents.pack(EXTENTS) for _ in range(COPIES)]
    lists_mib = (psutil.Process().memory_info().rss - before) / MIB
    yield Figure("extents", sum(map(extents.count, lists)))
    yield Figure("resident", daemon_mib, "MiB")
    yield Figure("with the lists of extents", daemon_mib + lists_mib, "MiB", 300)
