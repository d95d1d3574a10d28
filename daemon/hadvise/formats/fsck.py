"""Reading the text of the NameNode's fsck. Pure.

Of the calls that list a file's blocks, fsck alone leaves the access time as it is, and says which
DataNode has each part of an erasure-coded block group.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from hadvise.common.units import KIB
from hadvise.formats.hdfs import POOL

FILE_LINE = re.compile(
    r"(/.*) \d+ bytes, (?:replicated: replication=\d+|erasure-coded: policy=(\S+)), \d+ block\(s\)"
)
# A block that is being written has "Expected_repl" there, and is left out.
BLOCK_LINE = re.compile(rf"\d+\. ({POOL.pattern}):blk_(-?\d+)_\d+ len=(\d+) (?:Live_repl|MISSING)")
_REPLICA = re.compile(r"(?:blk_(-\d+):)?DatanodeInfoWithStorage\[([^,]+),")
_POLICY = re.compile(r".*-(\d+)-\d+-(\d+)k")
# The NameNode escapes these in a request as if for HTML, and a line break could forge an entry.
_UNSAFE = re.compile(r"""[<>&"'\r\n]""")


class FsckBlock(NamedTuple):
    id: int
    size: int
    addresses: list[str]
    """The IP address and port of each DataNode that has it."""


class FsckFile(NamedTuple):
    path: str
    pool: str
    blocks: list[FsckBlock]


def can_check(path: str) -> bool:
    return not _UNSAFE.search(path)


def data_block_sizes(group_bytes: int, data_blocks: int, cell_bytes: int) -> list[int]:
    """A group's bytes are dealt out to its data blocks, a cell at a time."""
    stripes, rest = divmod(group_bytes, data_blocks * cell_bytes)
    tails = (min(max(rest - index * cell_bytes, 0), cell_bytes) for index in range(data_blocks))
    return [stripes * cell_bytes + tail for tail in tails]


def _blocks(first_id: int, size: int, line: str, policy: str | None) -> Iterator[FsckBlock]:
    replicas = _REPLICA.findall(line)
    if not policy:
        yield FsckBlock(first_id, size, [address for _, address in replicas])
    elif shape := _POLICY.fullmatch(policy):  # Parity is left out: a healthy read never needs it.
        sizes = data_block_sizes(size, int(shape[1]), int(shape[2]) * KIB)
        for number, part_bytes in enumerate(sizes, first_id):
            yield FsckBlock(number, part_bytes, [at for id_, at in replicas if id_ == str(number)])


def parse_files(text: str) -> list[FsckFile]:
    """From `fsck -files -blocks -locations`: the files that have at least one complete block."""
    files: dict[str, FsckFile] = {}
    path, policy = "", None
    for line in text.split("\n"):
        if found := BLOCK_LINE.match(line):
            blocks = _blocks(int(found[2]), int(found[3]), line, policy)
            file = files.setdefault(path, FsckFile(path, found[1], []))
            file.blocks.extend(block for block in blocks if block.size)
        elif found := FILE_LINE.match(line):
            path, policy = found[1], found[2]
    return [file for file in files.values() if file.path and file.blocks]


def parse_owners(text: str, asked: int) -> tuple[dict[int, str], bool]:
    """From `fsck -blockId`: each block's file, and whether a name may have forged lines.

    A true answer has one entry for each block that was asked about, and forgery can only add.
    """
    found = re.findall(r"^Block Id: blk_(-?\d+)\nBlock belongs to: (/.*)\nNo\. of Exp", text, re.M)
    missing = len(re.findall(r"^Block blk_-?\d+ does not exist$", text, re.M))
    counts = len(found), text.count("\nBlock Id: "), text.count("\nNo. of Exp")
    return {int(number): path for number, path in found}, set(counts) != {asked - missing}
