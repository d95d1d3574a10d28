"""Blocks with real checksums, and an SSD under the real daemon."""

import os
import struct
import zlib

from hadvise.api.control import ask
from hadvise.common.units import MIB
from hadvise.config.ssd import DIRECTORY
from hadvise.formats.plugin import Replica
from hadvise.operate.demo.traffic import FIRST_BLOCK_ID, POOL, drain
from tests.worker.rig import eventually, make_cold


def meta_of(content, chunk=512):
    sums = (zlib.crc32(content[at : at + chunk]) for at in range(0, len(content), chunk))
    return struct.pack(">hBi", 1, 1, chunk) + b"".join(crc.to_bytes(4, "big") for crc in sums)


def flip(path, at):
    with open(path, "r+b") as file:
        byte = os.pread(file.fileno(), 1, at)
        os.pwrite(file.fileno(), bytes([byte[0] ^ 1]), at)


class SsdNode:
    """Under `mru` a block leaves memory as soon as it has been read, so no limit is needed."""

    def __init__(self, worker, ssd_dir):
        self.worker, self.ssd_dir, self.store = worker, ssd_dir, ssd_dir / DIRECTORY
        self.datanode = worker.datanode
        ssd_dir.mkdir(exist_ok=True)

    def start(self, *flags, size="64MiB", **options):
        ssd = "--ssd-dir", self.ssd_dir, "--ssd-size", size
        self.daemon = self.worker.start("--policy=mru", *ssd, *flags, **options)
        eventually(lambda: self.drive()["state"] != "starting", "the SSD")
        return self.daemon

    def stop(self):
        self.daemon.process.terminate()
        self.daemon.process.wait()

    def status(self):
        return ask(self.daemon.state_dir, "status")["ssd"]

    def drive(self):
        return self.status()["drives"][0]

    def block(self, number, size=8 * MIB):
        path, meta = self.datanode.block_path(number), self.datanode.meta_path(number)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content := os.urandom(size))
        meta.write_bytes(meta_of(content))
        make_cold(path, meta)
        return path

    def replica(self, number):
        size = self.datanode.block_path(number).stat().st_size
        return Replica(POOL, FIRST_BLOCK_ID + number, 1001, size)

    def copy(self, number):
        return self.store / self.replica(number).name

    def copies(self):
        names = map(Replica.named, os.listdir(self.store))
        return sorted(replica.block - FIRST_BLOCK_ID for replica in names if replica)

    def read(self, *numbers):
        """Each read is seen to have ended before the next begins."""
        for number in numbers:
            seen = self._bytes_read()
            drain(self.datanode.read_block(number))
            eventually(lambda seen=seen: self._bytes_read() > seen, f"the read of block {number}")

    def _bytes_read(self):
        """A block of 1 MiB takes hardly more calls than a small read, and so is unknown."""
        gain = ask(self.daemon.state_dir, "status")["estimated_gain"]
        return gain["read_bytes"] + gain["unknown_bytes"]

    def cache(self, *numbers):
        self.read(*numbers, *numbers)
        eventually(lambda: set(numbers) <= set(self.copies()), f"copies of {numbers}")

    def report(self, verb, number, served=0):
        line = f"1 {verb} {self.replica(number).name} 0 application_1_0001 {served}\n"
        (self.worker.state_dir / "reads").write_text(line)

    def offer(self):
        """Its lines about the SSD, or None if there is no offer."""
        if not (path := self.worker.state_dir / "offer").exists():
            return None
        lines = path.read_text().splitlines()
        return [line for line in lines if line.startswith(("copies ", "local "))]
