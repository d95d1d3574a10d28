"""The name of a copy, the plug-in's reports and the daemon's offer. Pure."""

import re
import sys
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

_REPLICA = r"(BP-[\w.:%-]{1,160})\+blk_(-?\d{1,19})_(\d{1,19})_(\d{1,13})"
_NAME = re.compile(_REPLICA, re.ASCII)
_REPORT = re.compile(
    r"1 (start|sent|end|other|disk|direct|ssd|served|bad) "
    r"(\S{1,230}) (\d{1,13}) ([\w-]{1,64}) (\d{1,13})",
    re.ASCII,
)
_ALIVE = re.compile(r"1 alive (\d{1,18})", re.ASCII)
_VERSION = re.compile(r"1 version ([\w.+!-]{1,64})", re.ASCII)


class Replica(NamedTuple):
    """Content is known by all four. An append or a truncation changes the last two."""

    pool: str
    block: int
    stamp: int
    length: int

    @classmethod
    def named(cls, name: str) -> "Replica | None":
        match = _NAME.fullmatch(name)
        found = cls(sys.intern(match[1]), *map(int, match.groups()[1:])) if match else None
        return found if found and found.name == name else None

    @property
    def name(self) -> str:
        return f"{self.pool}+blk_{self.block}_{self.stamp}_{self.length}"

    @property
    def key(self) -> str:
        """As `watch.names` has it."""
        return f"{self.pool}/blk_{self.block}"


# A request makes several reports, and a block gets many requests.
_replica_named = lru_cache(maxsize=1024)(Replica.named)


class ReadReport(NamedTuple):
    verb: str
    """A read has begun on `disk`, on `ssd`, or `direct` where no copy could serve it. A read of a
    copy has ended (`served`), or has found it `bad`. A read whose read-ahead is left to us says
    `start` in place of `disk`, `sent` after a wait for the disk and every 8 MiB, and `end`. The
    scanner, the balancer and re-replication say `other` as they begin."""
    replica: Replica
    offset: int
    """Where the request began."""
    application: str
    """Or "-"."""
    served_bytes: int
    """So far: from the copy with `served`, and from the original with `sent` and `end`."""

    @property
    def served_most(self) -> bool:
        """Of the block, from its copy."""
        return self.verb == "served" and self.served_bytes * 2 > self.replica.length


class Alive(NamedTuple):
    lost: int
    """Reports that the plug-in has dropped since it last said."""


class PluginVersion(NamedTuple):
    """It follows each `Alive`, except from the plug-in of release 0.2.0."""

    text: str


def parse_report(line: str) -> ReadReport | Alive | PluginVersion | None:
    if match := _REPORT.fullmatch(line):
        verb, name, offset, application, served = match.groups()
        if not (replica := _replica_named(name)):
            return None
        return ReadReport(verb, replica, int(offset), application, min(int(served), replica.length))
    if match := _VERSION.fullmatch(line):
        return PluginVersion(match[1])
    return Alive(int(match[1])) if (match := _ALIVE.fullmatch(line)) else None


class ReadAhead(NamedTuple):
    """The DataNode leaves the read-ahead of clients' reads to us."""

    linger: bool = False
    """It gives a client the time to hang up before it reads the disk."""
    first_read_bytes: int = 0
    """It asks the disk for this much as each request begins."""


def format_offer(
    copy_dirs: Iterable[str],
    containers_by_local_dir: Mapping[str, int],
    *,
    short_circuit: bool,
    read_ahead: ReadAhead | None = None,
    quiet: bool = False,
) -> str:
    """The offer tells the plug-in where the copies are, and which local dirs have room.

    With `quiet`, the DataNode reports only the reads that copies serve.
    """
    lines = ["hadvise-offer 1", *(f"copies {path}" for path in copy_dirs)]
    lines += ["short-circuit"] * short_circuit + ["quiet"] * quiet
    if read_ahead:
        linger, first_bytes = read_ahead
        lines += ["read-ahead", *["linger"] * linger]
        lines += [f"first-read {first_bytes}"] * bool(first_bytes)
    lines += [f"local {count} {path}" for path, count in containers_by_local_dir.items()]
    return "".join(f"{line}\n" for line in lines)
