"""Orders for the SSD. The tier's size and its budget of writes still hold."""

from collections.abc import Callable, Iterator
from functools import partial

from hadvise.api.cluster import CacheOrder, Change
from hadvise.common.units import MIB
from hadvise.worker.agent.directives import MAX_DIRECTIVES, Directive, DirectiveTable, key_of
from hadvise.worker.agent.finder import BlockFinder
from hadvise.worker.ssd.originals import Original
from hadvise.worker.ssd.tier import SsdTier

# The rest is for blocks that are read in small pieces, which only the node knows of.
OFFERED_SHARE = 0.9
# A coordinator cannot track all copies of every large SSD. Beyond this, the node chooses its own.
MAX_OFFERED_BYTES = MAX_DIRECTIVES * 128 * MIB


class SsdDirectives:
    def __init__(
        self, tier: SsdTier, finder: BlockFinder, report_change: Callable[[Change], None]
    ) -> None:
        self.tier, self._finder, self._now = tier, finder, 0.0
        self.directives = DirectiveTable("ssd", report_change)
        self._known: set[str] = set()
        """The copies that the coordinator has been told of."""
        self._report_change = report_change

    def apply_order(self, order: CacheOrder, now: float) -> None:
        key = key_of(order.block)
        if order.verb != "drop":
            self.directives.add(order, now)
            return
        self.directives.remove(key)
        self.tier.candidates.withdraw(key)
        if not self._is_large and (copy := self.tier.copies.whole.get(key)):
            self.tier.copies.remove(copy)

    def inventory(self, now: float) -> Iterator[Change]:
        self.directives.await_renewal(now)
        self._known.clear()
        return self._unreported(now)

    @property
    def _is_large(self) -> bool:
        """Then only the copies that were ordered are listed, and a `drop` leaves the copy."""
        size_bytes = sum(drive.regions.size_bytes for drive in self.tier.drives)
        many = len(self.tier.copies.whole) > MAX_DIRECTIVES
        return many or size_bytes * OFFERED_SHARE > MAX_OFFERED_BYTES

    def _unreported(self, now: float) -> Iterator[Change]:
        copies = self.tier.copies.whole
        listed = self.directives.by_key.keys() if self._is_large else copies.keys()
        self._known = {key for key in self._known if key in copies}
        for key in listed - self._known:
            if key in copies and copies[key].published:
                self._known.add(key)
                yield self.directives.listed(key, copies[key].replica.length, now)

    def review(self, now: float, *, has_leader: bool, offering: bool) -> None:
        self.tier.candidates.coordinator_decides = has_leader and not self._is_large
        limit_bytes = sum(drive.limit_bytes for drive in self.tier.drives)
        limit_bytes = max(0, limit_bytes - self.tier.copies.partial_bytes)
        self.directives.offered_bytes = (
            min(int(limit_bytes * OFFERED_SHARE), MAX_OFFERED_BYTES) * offering
        )
        for directive in self.directives.current(now, has_leader=has_leader):
            if directive.key not in self.tier.copies.whole:
                self.directives.unmet[directive] = None
        if any(drive.found for drive in self.tier.drives) or not has_leader:
            return
        for change in self._unreported(now):  # Such as those of an SSD that has come back.
            self._report_change(change)

    def fulfil(self, now: float) -> None:
        self._now = now
        for directive in list(self.directives.unmet):
            copy = self.tier.copies.whole.get(directive.key)
            if copy and copy.published:
                if self.directives.measure(directive, copy.replica.length):
                    self._known.add(directive.key)
                    self.directives.met(directive, now)
            elif not self.directives.missing(directive, now):
                self.tier.candidates.withdraw(directive.key)
            elif not (copy or directive.searching or directive.verb == "keep"):
                directive.searching = self._finder.find(
                    directive.key, partial(self._found, directive)
                )

    def _found(self, directive: Directive, original: Original | OSError | None) -> None:
        if self.directives.by_key.get(directive.key) is not directive:
            return
        fast = self.tier.settings.fast_volumes
        if not isinstance(original, Original) or original.root.path in fast:
            self.directives.give_up(directive)
        elif self.directives.measure(directive, original.replica.length):
            self.tier.candidates.order(original)
