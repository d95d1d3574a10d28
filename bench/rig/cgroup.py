"""A small node: a memory cgroup nested under the one that we are in."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from bench.rig.shell import RigError, wait_until

ROOT = Path("/sys/fs/cgroup")


@dataclass(frozen=True)
class Cgroup:
    path: Path

    @property
    def is_version_1(self) -> bool:
        return (self.path / "memory.limit_in_bytes").exists()

    def cache_bytes(self) -> int:
        stat = dict(map(str.split, (self.path / "memory.stat").read_text().splitlines()))
        return int(stat["inactive_file"]) + int(stat["active_file"])

    def wrap(self, *command: str | Path) -> list[str | Path]:
        """The same command, started inside the cgroup."""
        return ["sh", "-c", 'echo $$ >"$0" && exec "$@"', self.path / "cgroup.procs", *command]

    @contextmanager
    def joined(self) -> Iterator[None]:
        """Put this process inside for a while."""
        own = _own_cgroup()[0]
        (self.path / "cgroup.procs").write_text(str(os.getpid()))
        try:
            yield
        finally:
            (own / "cgroup.procs").write_text(str(os.getpid()))


def _own_cgroup() -> tuple[Path, int]:
    """Its directory in the hierarchy of the memory controller, and that one's version."""
    lines = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    for _, controllers, path in lines:
        if "memory" in controllers.split(","):
            return ROOT / "memory" / path.lstrip("/"), 1
    return ROOT / lines[-1][2].lstrip("/"), 2


def _parent_and_limit_file() -> tuple[Path, str]:
    own, version = _own_cgroup()
    if version == 1:
        return own, "memory.limit_in_bytes"
    # In version 2 a cgroup with processes cannot limit its children, so go up to one that can.
    for parent in (own, *own.parents):
        enabled = parent / "cgroup.subtree_control"
        if enabled.exists() and "memory" in enabled.read_text().split():
            return parent, "memory.max"
    raise RigError("no cgroup above this process has the memory controller")


@contextmanager
def memory_limit(limit_bytes: int) -> Iterator[Cgroup]:
    parent, limit_file = _parent_and_limit_file()
    path = parent / f"hadvise-rig-{uuid.uuid4().hex[:8]}"
    path.mkdir()
    try:
        (path / limit_file).write_text(str(limit_bytes))
        yield Cgroup(path)
    finally:
        wait_until(lambda: not (path / "cgroup.procs").read_text(), f"{path} to empty", 30)
        path.rmdir()
