"""The memory that a worker's page cache is charged to: a cgroup with a limit, or the machine."""

import mmap
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from hadvise.kernel.files import read_small
from hadvise.kernel.mounts import read_mounts
from hadvise.units import KIB


class MemoryScope(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def limit_bytes(self) -> int: ...

    def free_bytes(self) -> int:
        """What can still be taken before the kernel begins to reclaim."""

    def cache_bytes(self) -> int: ...


def _field(text: str, name: str) -> int:
    return int(f"\n{text}".partition(f"\n{name}")[2].split(maxsplit=1)[0])


@dataclass(frozen=True)
class Machine:
    meminfo: str
    limit_bytes: int
    reserve_bytes: int
    name: str = "machine"

    def free_bytes(self) -> int:
        return max(0, _field(read_small(self.meminfo), "MemFree:") * KIB - self.reserve_bytes)

    def cache_bytes(self) -> int:
        text = read_small(self.meminfo)
        return (_field(text, "Active(file):") + _field(text, "Inactive(file):")) * KIB


@dataclass(frozen=True)
class Cgroup:
    name: str
    limit_bytes: int
    version: int

    def free_bytes(self) -> int:
        usage = "memory.usage_in_bytes" if self.version == 1 else "memory.current"
        return max(0, self.limit_bytes - int(read_small(f"{self.name}/{usage}")))

    def cache_bytes(self) -> int:
        text = read_small(f"{self.name}/memory.stat")
        prefix = "total_" if self.version == 1 else ""
        return _field(text, f"{prefix}active_file ") + _field(text, f"{prefix}inactive_file ")


def _reserve_bytes(zoneinfo: str) -> int:
    """Free memory that is not to be had: kswapd works until each zone is at its high mark."""
    pages = 0
    for zone in zoneinfo.split("pages free")[1:]:
        lines = "\n".join(line.strip() for line in zone.splitlines())
        protection = lines.partition("protection: (")[2].partition(")")[0].split(",")
        pages += min(_field(lines, "managed "), _field(lines, "high ") + max(map(int, protection)))
    return pages * mmap.PAGESIZE


def proactively_reclaimed_bytes(proc: Path = Path("/proc")) -> int:
    """What programs have asked the kernel to reclaim since boot. 0 where it is not counted."""
    try:
        return _field((proc / "vmstat").read_text(), "pgsteal_proactive ") * mmap.PAGESIZE
    except (OSError, IndexError):
        return 0


def _memory_cgroup(proc: Path, pid: int | str) -> tuple[Path, Path, int] | None:
    """The process's cgroup directory, the top of its hierarchy, and the version."""
    entries = [line.split(":", 2) for line in read_small(f"{proc}/{pid}/cgroup").splitlines()]
    paths = {1: [path for _, names, path in entries if "memory" in names.split(",")]}
    paths[2] = [] if paths[1] else [path for number, _, path in entries if number == "0"]
    for mount in read_mounts(proc):
        if mount.filesystem == "cgroup" and "memory" in mount.options:
            version = 1
        elif mount.filesystem == "cgroup2":
            version = 2
        else:
            continue
        for path in map(Path, paths[version]):
            if path.is_relative_to(mount.root) and ".." not in path.parts:
                return mount.point / path.relative_to(mount.root), Path(mount.point), version
    return None


def _total_bytes(proc: Path) -> int:
    return _field(read_small(f"{proc}/meminfo"), "MemTotal:") * KIB


def limited_cgroups(proc: Path, pid: int | str) -> list[Cgroup]:
    """Those over a process whose limit can be reached."""
    total_bytes = _total_bytes(proc)
    return [cgroup for cgroup in _cgroups_over(proc, pid) if cgroup.limit_bytes < total_bytes]


def _cgroups_over(proc: Path, pid: int | str) -> Iterator[Cgroup]:
    try:
        found = _memory_cgroup(proc, pid)
    except OSError:  # The process has ended.
        return
    if not found:
        return
    leaf, top, version = found
    names = ["memory.limit_in_bytes"] if version == 1 else ["memory.high", "memory.max"]
    for directory in (d for d in (leaf, *leaf.parents) if d.is_relative_to(top)):
        for name in names:
            try:
                yield Cgroup(str(directory), int(read_small(f"{directory}/{name}")), version)
            except (OSError, ValueError):  # No controller here, or the limit is "max".
                continue


def find_scope(worker_pid: int | None, proc: Path = Path("/proc")) -> MemoryScope:
    """The tightest limit over the worker, or else over us, or else the machine."""
    for pid in (worker_pid, "self") if worker_pid else ("self",):
        if limited := limited_cgroups(proc, pid):
            return min(limited, key=lambda cgroup: cgroup.limit_bytes)
    reserve_bytes = _reserve_bytes((proc / "zoneinfo").read_text())
    return Machine(f"{proc}/meminfo", _total_bytes(proc), reserve_bytes)
