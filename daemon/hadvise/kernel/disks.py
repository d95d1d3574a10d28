"""From a file to the physical disks under it, and how busy those are.

It goes by sysfs alone, which is there in a container without udev and in a sandbox without /dev.
"""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

from hadvise.common.units import KIB
from hadvise.kernel.files import read_small
from hadvise.kernel.mounts import read_mounts
from hadvise.kernel.types import DiskCounters

SECTOR_BYTES = 512


@dataclass(frozen=True)
class BlockDevice:
    """One physical disk, or the several under a RAID or LVM volume. May have no device at all."""

    name: str
    members: tuple[Path, ...] = ()
    read_ahead_bytes: int = 128 * KIB
    top: str = ""
    """The device that the file system is on, whose read-ahead is the one that counts."""
    rotational: bool = False
    read_ahead_path: str = field(default="", compare=False)
    max_request_bytes: int = 0
    """Or 0 if it is unknown."""

    def refreshed(self) -> "BlockDevice":
        """With the read-ahead that it has now. No event tells of a change."""
        try:
            return replace(self, read_ahead_bytes=int(read_small(self.read_ahead_path)) * KIB)
        except (OSError, ValueError):
            return self

    def counters(self) -> DiskCounters | None:
        """None if it has been unplugged."""
        try:
            rows = [list(map(int, read_small(f"{m}/stat").split())) for m in self.members]
        except OSError:
            return None
        return DiskCounters(
            sum(row[2] for row in rows) * SECTOR_BYTES,
            sum(row[6] for row in rows) * SECTOR_BYTES,
            sum(row[3] for row in rows) / 1000,
            max((row[9] for row in rows), default=0) / 1000,
            sum(row[8] for row in rows),
            sum(row[0] + row[4] for row in rows),
            sum(row[0] for row in rows),
        )


def _whole(device: Path) -> Path:
    device = device.resolve(strict=True)
    return device.parent if (device / "partition").exists() else device


def _physical(device: Path) -> set[Path]:
    """Down through partitions, dm and md."""
    below = {disk for slave in _whole(device).glob("slaves/*") for disk in _physical(slave)}
    return below or {_whole(device)}


def _named_device(source: str, sys: Path) -> Path | None:
    name = source.rpartition("/")[2]
    if not source.startswith("/dev/"):
        return None
    if (device := sys / "class/block" / name).exists():
        return device
    mapped = (
        n.parents[1] for n in sys.glob("class/block/*/dm/name") if n.read_text() == f"{name}\n"
    )
    return next(mapped, None)


def _mounted_devices(path: str, sys: Path, proc: Path) -> list[Path]:
    """btrfs gives its files the number of no disk. Its mount names one, and sysfs the others."""
    mounts = [m for m in read_mounts(proc) if Path(path).is_relative_to(m.point)]
    mount = max(reversed(mounts), key=lambda mount: len(mount.point))
    for option in mount.options if mount.filesystem == "overlay" else ():
        # An overlay's new files are in its upper directory.
        name, _, value = option.partition("=")
        if name == "upperdir" and os.major(n := os.stat(value).st_dev):
            return [sys / f"dev/block/{os.major(n)}:{os.minor(n)}"]
    if not (device := _named_device(mount.source, sys)):
        return []
    pool = next(sys.glob(f"fs/btrfs/*/devices/{device.name}"), None)
    return sorted(pool.parent.iterdir()) if pool else [device]


def _max_request_bytes(device: Path) -> int:
    limit = device / "queue/max_sectors_kb"
    return int(read_small(str(limit))) * KIB if limit.exists() else 0


def find_disk(
    number: int, path: str, sys: Path = Path("/sys"), proc: Path = Path("/proc")
) -> BlockDevice:
    """`number` is the st_dev of `path`."""
    label = f"{os.major(number)}:{os.minor(number)}"
    try:
        on_device = os.major(number) > 0
        tops = [sys / "dev/block" / label] if on_device else _mounted_devices(path, sys, proc)
        if not tops:
            return BlockDevice(label)
        members = sorted({d for top in tops for d in _physical(top)}, key=lambda disk: disk.name)
        read_ahead_path = f"{_whole(tops[0])}/queue/read_ahead_kb"
        return BlockDevice(
            "+".join(member.name for member in members),
            tuple(members),
            int(read_small(read_ahead_path)) * KIB,
            _whole(tops[0]).name,
            any(read_small(f"{member}/queue/rotational") == "1\n" for member in members),
            read_ahead_path,
            _max_request_bytes(_whole(tops[0])),
        )
    except (OSError, ValueError):
        return BlockDevice(label)
