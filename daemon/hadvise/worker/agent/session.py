"""A node's reports, so numbered that loss, repetition and reordering change nothing. Pure."""

import secrets
from collections import deque
from collections.abc import Iterable, Mapping
from itertools import islice, takewhile
from typing import NamedTuple

from msgspec.structs import replace

from hadvise.api.cluster import (
    MAX_BLOCK_BYTES,
    MAX_CHANGES,
    MAX_NAMES_BYTES,
    MAX_NODE_BYTES,
    MAX_PIN_S,
    MAX_POOLS,
    MAX_SUMMARY_BLOCKS,
    PROTOCOL,
    Change,
    NodeReport,
    ReportReply,
    Summary,
)

MAX_UNSENT = 16_384


class Identity(NamedTuple):
    id: str
    name: str
    instance: str = "-"
    pools: tuple[str, ...] = ()
    """The block pools that its DataNode serves."""


class Capacity(NamedTuple):
    ram_bytes: int
    ssd_bytes: int
    temporary: Mapping[str, int]
    """The bytes of temporary data that each application has here."""


class Session:
    def __init__(self, cached: Iterable[Change]) -> None:
        """A coordinator that meets a new session forgets what the node had, and is told anew.
        `cached` has the pinned blocks first."""
        self._name, self._number = secrets.token_hex(8), 0
        self._inventory, self._may_list = deque(cached), 0
        self._changes: deque[Change] = deque()
        self._unanswered: NodeReport | None = None
        self.overflowed = False

    def report_change(self, change: Change) -> None:
        if len(self._changes) < MAX_UNSENT:
            self._changes.append(change)
        else:  # A lost read does no harm. Any other lost change takes a new session.
            self.overflowed |= change.verb != "read"

    @property
    def has_more(self) -> bool:
        return bool(self._inventory and self._may_list) or len(self._changes) >= MAX_CHANGES

    def report(self, who: Identity, capacity: Capacity) -> NodeReport:
        if not self._unanswered:
            summary = [] if self._number else _summary(self._inventory, who.pools)
            changes = _take(self._inventory, self._may_list)
            changes += _take(self._changes, MAX_CHANGES - len(changes))
            self._number += 1
            pins = takewhile(lambda change: change.pinned_s, self._inventory)
            self._unanswered = NodeReport(
                protocol=PROTOCOL,
                node=who.id,
                name=who.name,
                instance=who.instance,
                session=self._name,
                number=self._number,
                changes=[_within_limits(change) for change in changes if not change.is_of_part],
                part_changes=_with_few_names(_within_limits(c) for c in changes if c.is_of_part),
                unlisted=len(self._inventory),
                unlisted_pins=sum(1 for _ in pins),
                summary=summary,
                ram_bytes=min(capacity.ram_bytes, MAX_NODE_BYTES),
                ssd_bytes=min(capacity.ssd_bytes, MAX_NODE_BYTES),
                temporary={job: min(n, MAX_NODE_BYTES) for job, n in capacity.temporary.items()},
            )
        return self._unanswered

    def answered(self, reply: ReportReply) -> None:
        self._unanswered, self._may_list = None, reply.inventory


def _within_limits(change: Change) -> Change:
    """One number beyond the protocol's limits would have the whole report refused."""
    size, pinned_s = min(change.size, MAX_BLOCK_BYTES), min(change.pinned_s, MAX_PIN_S)
    return replace(change, size=size, pinned_s=pinned_s)


def _with_few_names(changes: Iterable[Change]) -> list[Change]:
    """Beyond a limit, reads go without their columns' names. Those before are a fair sample."""
    kept, left_bytes = [], MAX_NAMES_BYTES
    for change in changes:
        left_bytes -= len(ascii(change.columns))
        is_over = left_bytes < 0 and change.verb == "read"
        kept.append(replace(change, columns=()) if is_over else change)
    return kept


def _take(changes: deque[Change], most: int) -> list[Change]:
    return [changes.popleft() for _ in range(min(most, len(changes)))]


def _summary(cached: Iterable[Change], pools: Iterable[str]) -> list[Summary]:
    """It has even the pools with nothing cached. A coordinator ignores a job's request for blocks
    of a pool that no node has named, and then cannot tell which reads are that job's."""
    by_pool: dict[str, list[int]] = {}
    for change in islice(cached, MAX_SUMMARY_BLOCKS):
        pool, _, number = change.block.rpartition(":blk_")
        if -(1 << 63) <= int(number) < 1 << 63:
            by_pool.setdefault(pool, []).append(int(number))
    for pool in pools:
        by_pool.setdefault(pool, [])
    return [Summary(*part) for part in islice(by_pool.items(), MAX_POOLS)]
