"""From a name as `top` prints it, or a block's id, to the file on this node."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from itertools import islice

from hadvise.common.errors import HadviseError
from hadvise.formats.names import Root
from hadvise.worker.report.explain import turn_at_the_disks

MAX_MATCHES, MAX_BLOCKS = 20, 1000
_BLOCK = re.compile(r"(?:(BP-[\w.-]+)[:/])?blk_(-?\d{1,19})(_\d+(\.meta)?)?", re.ASCII)
_POOL = re.compile(r"BP-[\w.-]+", re.ASCII)


def _replicas(pool: str, number: int, name: str, roots: Iterable[Root]) -> list[str]:
    """Where `DatanodeUtil.idToBlockDir` puts it, or among the blocks being written."""
    places = f"finalized/subdir{number >> 16 & 31}/subdir{number >> 8 & 31}", "rbw"
    return [
        path
        for root in roots
        if root.holds_blocks
        for place in places
        for path in glob.glob(f"{glob.escape(root.path)}/current/{pool}/current/{place}/{name}")
        if not os.path.islink(path)
    ]


def find_by_name(name: str, tracked: Iterable[str], roots: Sequence[Root]) -> list[str]:
    name = name.removesuffix("*")  # It marks an open file.
    if block := _BLOCK.fullmatch(name):
        # fsck adds the generation stamp to a block's name.
        file_name = f"blk_{block[2]}{block[3] if block[4] else ''}"
        if found := [p for p in tracked if p.endswith(f"/{file_name}") and (block[1] or "") in p]:
            return found[:MAX_MATCHES]
        with turn_at_the_disks():
            return _replicas(block[1] or "BP-*", int(block[2]), file_name, roots)[:MAX_MATCHES]
    ending = name.removeprefix("...") if name.startswith("...") or "/" in name else f"/{name}"
    return list(islice((path for path in tracked if ending and path.endswith(ending)), MAX_MATCHES))


def find_blocks(pool: str, numbers: Sequence[object], roots: Sequence[Root]) -> list[str | None]:
    ids = [number for number in numbers if isinstance(number, int)]
    if not _POOL.fullmatch(pool) or len(ids) < len(numbers) or len(ids) > MAX_BLOCKS:
        raise HadviseError(f"a request takes a block pool and at most {MAX_BLOCKS} block ids")
    with turn_at_the_disks():
        return [next(iter(_replicas(pool, n, f"blk_{n}", roots)), None) for n in ids]
