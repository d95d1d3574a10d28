"""What a `warm` or a `pin` takes of a path: its last partitions, and the room for some columns."""

import re
import time
from collections.abc import Sequence
from typing import Annotated

from msgspec import Meta, Struct

from hadvise.api.cache import MAX_LAST_PARTITIONS
from hadvise.api.cluster import CacheOrder, ColumnNames, RequestError
from hadvise.coordinator.core.catalog import HdfsFile
from hadvise.coordinator.hadoop.hdfs import Listed
from hadvise.coordinator.locked_core import LockedCore

# A node reports at least once a minute, and answers in the report after its order.
MEASURE_WITHIN_S, MEASURE_WITHIN_INTERVALS, POLL_S = 10, 2, 0.05
# Hive's transaction directories lie inside a partition.
_TRANSACTION = re.compile(r"/(base|delta|delete_delta)_\d[^/]*$", re.ASCII)
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class Selection(Struct, frozen=True):
    columns: ColumnNames = ()
    last: Annotated[int, Meta(ge=0, le=MAX_LAST_PARTITIONS)] = 0
    """So many partitions, or with 0 all."""


def _partition_of(path: str) -> str:
    return _TRANSACTION.sub("", path.rpartition("/")[0])


def _in_order(partition: str) -> tuple[bool, list[tuple[str, int, str]]]:
    """Numbers go by their value, so that month=10 follows month=9."""
    parts = re.findall(r"(\D*)0*(\d*)", partition, re.ASCII)
    return _NULL_PARTITION not in partition, [(text, len(digits), digits) for text, digits in parts]


def in_last_partitions(listed: Sequence[Listed], count: int) -> list[Listed]:
    """A partition is a directory that has files. With a `count` of 0, all are taken."""
    partitions = sorted({_partition_of(each.path) for each in listed}, key=_in_order)
    last = set(partitions[-count:])
    return [each for each in listed if _partition_of(each.path) in last]


def cost_of(listed: Listed, share: float) -> int:
    """Only a file's last block has the footer that says where its columns are."""
    size, block_bytes = listed.file.size, listed.file.block_bytes
    last_bytes = (size - 1) % block_bytes + 1 if block_bytes else size
    return size - last_bytes + int(last_bytes * share)


def share_of_columns(core: LockedCore, sample: HdfsFile, names: Sequence[str]) -> float:
    """How much of a file's last block they take. Only a node that has the block can tell."""
    block = sample.blocks[-1]
    with core() as (locked, now):
        measured, live = locked.columns.measured, locked.nodes.live
        nodes = [live[at] for at in sample.replicas_at(len(sample.blocks) - 1) if at in live]
        measured[block] = None
        for node in nodes:
            node.questions = [
                CacheOrder("measure", "ram", locked.catalog.name(block), columns=(*names,))
            ]
        give_up_at = now + MEASURE_WITHIN_S + MEASURE_WITHIN_INTERVALS * locked.nodes.interval_s
    while nodes and measured[block] is None and time.monotonic() < give_up_at:
        time.sleep(POLL_S)
    with core():
        sizes = measured.pop(block)
    if sizes is None:
        raise RequestError(
            409,
            f"no node has found a Parquet or ORC footer in {sample.path!r}. The nodes that have "
            "it may also be away or paused",
        )
    if missing := [name for name in names if name not in sizes]:
        raise RequestError(404, f"{sample.path!r} has no column {', '.join(map(repr, missing))}")
    return min(1, sum(sizes.values()) / sample.sizes[-1])
