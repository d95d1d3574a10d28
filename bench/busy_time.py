"""Whether a trial's busy time is right on older kernels, against the emulated disk's own account.

The guest runs this module. It reads in several patterns, and measures each as the daemon would.
"""

import json
import os
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from random import Random

from bench.figure import Figure
from bench.rig.daemon import Build
from bench.rig.disk import PlainDisk, slow_disk
from bench.rig.shell import RigError
from bench.rig.small_machine import KERNELS, small_machine
from hadvise.common.units import GIB, KIB, MB, MIB
from hadvise.kernel.busy_time import BusySampler
from hadvise.kernel.disks import BlockDevice

FILE_BYTES, READING_S, MARK = 768 * MIB, 15, "bench: "
# By name: the readers, the size of each read, and a reader's mean pause between two.
PATTERNS = {
    "8 scattered readers": (8, 64 * KIB, 0),
    "the same with pauses": (8, 64 * KIB, 0.6),
    "batches with pauses": (1, 8 * MIB, 0.6),
}
MAX_ERROR_PERCENT = 10
# A seek then lasts 8 of the guest's clock ticks, as a real disk's does on a kernel of 1,000 Hz.
BYTES_PER_S = 15 * MB


def _read(path: Path, size: int, pause_s: float, seed: int) -> None:
    rng, ends_at = Random(seed), time.monotonic() + READING_S
    with path.open("rb", buffering=0) as file:
        os.posix_fadvise(fd := file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        while time.monotonic() < ends_at:
            os.pread(fd, size, at := rng.randrange(FILE_BYTES // size) * size)
            os.posix_fadvise(fd, at, size, os.POSIX_FADV_DONTNEED)
            time.sleep(rng.uniform(0, 2 * pause_s))


def _in_guest(path: Path) -> None:
    disk = PlainDisk(path.parent, Path("/sys/block/ubdb"))
    sampler = BusySampler(lambda: True)
    sampler.follow([BlockDevice("ubdb", (disk.sysfs,))])
    print(MARK + "null", flush=True)
    for readers, size, pause_s in PATTERNS.values():
        time.sleep(1)  # For the host to read its account, or to slow the disk.
        kernel_s, sampled_s = disk.counters().busy_s, sampler.busy_s
        with ThreadPoolExecutor(readers) as pool:
            list(pool.map(partial(_read, path, size, pause_s), range(readers)))
        found = {"io_ticks": disk.counters().busy_s - kernel_s, "ours": sampler.busy_s - sampled_s}
        print(MARK + json.dumps(found), flush=True)
    time.sleep(1)


def busy_time(directory: Path, _: Build) -> Iterator[Figure]:
    with slow_disk(directory, GIB) as disk:
        (path := disk.mount / "file").write_bytes(bytes(FILE_BYTES))
        disk.hand_to_guest()
        for kernel in KERNELS:
            command = [sys.executable, "-m", __name__, str(path)]
            disks, names, true_s = {disk.image: disk.mount}, iter(PATTERNS), 0.0
            with small_machine(command, GIB // 2, kernel=kernel, disks=disks) as machine:
                for line in (line for line in machine.lines() if line.startswith(MARK)):
                    before_s, true_s = true_s, disk.true_busy_s()
                    if not (found := json.loads(line.removeprefix(MARK))):
                        disk.spin(BYTES_PER_S)
                        continue
                    name = f"{kernel}, {next(names)}"
                    error = {key: 100 * (s / (true_s - before_s) - 1) for key, s in found.items()}
                    yield Figure(f"{name}: io_ticks' error", error["io_ticks"], "%")
                    yield Figure(f"{name}: our error", abs(error["ours"]), "%", MAX_ERROR_PERCENT)
                disk.set_speed(None)
                if machine.wait():
                    raise RigError(f"the readers on Linux {kernel} failed")


if __name__ == "__main__":
    _in_guest(Path(sys.argv[1]))
