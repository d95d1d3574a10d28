"""Cache directives: the blocks that a node has been ordered to hold, within its own limits."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import ceil, inf

from hadvise.api.cluster import CacheOrder, Change, Tier
from hadvise.common.ranges import NO_RANGES, Ranges
from hadvise.worker.limits import MAX_VOLUME_FILES

MAX_DIRECTIVES = MAX_VOLUME_FILES // 2
# The coordinator learns only with the next report that a node has less to offer.
MAX_OF_OFFER = 1.25
# How long a block may be missing. A `keep` is for one that was there a moment ago.
TIMEOUT_S = {"keep": 5, "prefetch": 30, "fetch": 100}
# In a new session, what is not ordered again within this time is the node's own once more.
RENEW_S = 30


def key_of(block: str) -> str:
    """From the protocol's name to that of `watch.names`."""
    return "/blk_".join(block.rsplit(":blk_", 1))


def block_of(key: str) -> str:
    return key.replace("/blk_", ":blk_")


@dataclass(slots=True, eq=False)
class Directive:
    key: str
    verb: str
    awaited: bool
    """The coordinator waits to hear that the block is there."""
    pinned_until: float = 0
    pin_id: int = 0
    missing_since: float | None = None
    expires_at: float = inf
    size: int = 0
    input_bytes: int = 0
    searching: bool = False
    asked_for: bool = False
    """By an operator."""
    block_bytes: int = 0
    part_bytes: int = 0
    """If it is only for the extents that jobs read, or for `columns`."""
    columns: tuple[str, ...] = ()
    ranges: Ranges = NO_RANGES
    """Where those columns are, once the footer has said."""

    @property
    def is_for_extents(self) -> bool:
        """For whichever jobs read, and not for named columns or the whole block."""
        return bool(self.part_bytes) and not self.columns

    def is_overdue(self, now: float) -> bool:
        timeout_s = TIMEOUT_S["fetch" if self.pinned_until > now else self.verb]
        return self.missing_since is not None and now - self.missing_since > timeout_s


class DirectiveTable:
    """Of one tier. No I/O."""

    def __init__(self, tier: Tier, report_change: Callable[[Change], None]) -> None:
        self._tier, self._report_change = tier, report_change
        self.by_key: dict[str, Directive] = {}
        self.unmet: dict[Directive, None] = {}
        self.offered_bytes = self.size_bytes = self.refusals = 0

    def add(self, order: CacheOrder, now: float) -> None:
        key = key_of(order.block)
        if not (directive := self.by_key.get(key)):
            if len(self.by_key) >= MAX_DIRECTIVES:
                self.refusals += 1
                self._report_change(Change("lost", self._tier, order.block))
                return
            directive = self.by_key[key] = Directive(key, order.verb, awaited=False)
        directive.verb, directive.awaited, directive.expires_at = (
            order.verb,
            order.verb != "keep",
            inf,
        )
        directive.input_bytes, directive.pin_id = order.input_bytes, order.pin_id
        if directive.columns != order.columns:
            directive.columns, directive.ranges = order.columns, NO_RANGES
        directive.part_bytes = order.part_bytes
        directive.asked_for |= order.verb == "fetch"
        directive.pinned_until = now + order.pinned_s if order.pinned_s else 0
        directive.missing_since, self.unmet[directive] = None, None

    def measure(self, directive: Directive, block_bytes: int) -> bool:
        """False, and it is given up, if it would take more than the node has offered."""
        size = directive.ranges.size_bytes or directive.part_bytes or block_bytes
        total = self.size_bytes + size - directive.size
        if size > directive.size and total > self.offered_bytes * MAX_OF_OFFER:
            self.refusals += 1
            self.give_up(directive)
            return False
        self.size_bytes, directive.size, directive.block_bytes = total, size, block_bytes
        return True

    def met(self, directive: Directive, now: float) -> None:
        self.unmet.pop(directive, None)
        if directive.awaited:
            self._report_change(self.listed(directive.key, directive.block_bytes, now))
        directive.verb, directive.awaited, directive.missing_since, directive.searching = (
            "keep",
            False,
            None,
            False,
        )

    def missing(self, directive: Directive, now: float) -> bool:
        """False if it has now been given up."""
        self.unmet[directive] = None
        directive.missing_since = (
            now if directive.missing_since is None else directive.missing_since
        )
        if overdue := directive.is_overdue(now):
            self.give_up(directive)
        return not overdue

    def give_up(self, directive: Directive) -> None:
        self.remove(directive.key)
        self._report_change(
            Change("lost", self._tier, block_of(directive.key), part_bytes=directive.part_bytes)
        )

    def remove(self, key: str) -> None:
        if directive := self.by_key.pop(key, None):
            self.unmet.pop(directive, None)
            self.size_bytes -= directive.size

    def listed(self, key: str, size: int, now: float) -> Change:
        directive = self.by_key.get(key)
        pinned_s = max(0, ceil(directive.pinned_until - now)) if directive else 0
        pin_id = directive.pin_id if directive and pinned_s else 0
        part_bytes = directive.part_bytes if directive else 0
        return Change("has", self._tier, block_of(key), size, "", pinned_s, pin_id, part_bytes)

    def await_renewal(self, now: float) -> None:
        for directive in self.by_key.values():
            directive.expires_at = min(directive.expires_at, now + RENEW_S)

    def current(self, now: float, *, has_leader: bool) -> Iterator[Directive]:
        """Ends those that have expired. A pin lasts out its time with or without a coordinator."""
        for directive in list(self.by_key.values()):
            if directive.pinned_until <= now and (now >= directive.expires_at or not has_leader):
                self.give_up(directive)
            else:
                yield directive
