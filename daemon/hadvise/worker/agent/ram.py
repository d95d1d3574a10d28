"""Orders for memory, as what the planner should keep, fetch, and evict first."""

from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Iterator
from functools import partial
from math import inf

from hadvise.api.cluster import CacheOrder, Change
from hadvise.common.ranges import NO_RANGES, Ranges
from hadvise.common.units import Span
from hadvise.formats.names import Kind, Role
from hadvise.worker import events
from hadvise.worker.agent import parts
from hadvise.worker.agent.directives import (
    MAX_DIRECTIVES,
    Directive,
    DirectiveTable,
    block_of,
    key_of,
)
from hadvise.worker.agent.finder import BlockFinder
from hadvise.worker.file import File
from hadvise.worker.mechanisms.snapshot import KEPT_WORTH, Directives, Fetch, Keep
from hadvise.worker.model.node import Node
from hadvise.worker.observations import Observation, Recheck
from hadvise.worker.sense.footers import FooterReader
from hadvise.worker.ssd.originals import Original

# The kernel takes a few pages of any file.
CACHED_SHARE = 0.9
RECHECKS_PER_REVIEW = 8


def is_cached(file: File) -> bool:
    return file.visible and 0 < file.size * CACHED_SHARE <= file.residency.cached


class RamDirectives:
    def __init__(
        self,
        node: Node,
        finder: BlockFinder,
        footers: FooterReader,
        on_ssd: Callable[[str], Ranges],
        report_change: Callable[[Change], None],
    ) -> None:
        self._footers, self._on_ssd, self._report_change = footers, on_ssd, report_change
        self._to_measure: Directive | None = None
        self._node, self._finder, self._now = node, finder, 0.0
        self.directives = DirectiveTable("ram", report_change)
        self._dropped: OrderedDict[str, None] = OrderedDict()
        self._to_recheck: deque[str] = deque()
        self._fetches: list[Fetch] = []
        self._kept_bytes: Counter[Keep] = Counter()
        self._observations: list[Observation] = []

    def take_observations(self) -> list[Observation]:
        """What the models of the page cache should be told."""
        observations, self._observations = self._observations, []
        return observations

    def _block(self, key: str) -> File | None:
        return self._node.files.find(Kind.BLOCK, key)

    def apply_order(self, order: CacheOrder, now: float) -> None:
        key = key_of(order.block)
        if order.verb == "measure":
            self._to_measure = Directive(
                key, "keep", True, missing_since=now, columns=order.columns
            )
            return
        self._dropped.pop(key, None)
        if order.verb != "drop":
            self.directives.add(order, now)
            return
        # Extents that have only lost their place in the cluster go back to our own ranking.
        was_part = (directive := self.directives.by_key.get(key)) and directive.part_bytes
        self.directives.remove(key)
        if self._is_used_whole(self._block(key)) and not was_part:
            self._dropped[key] = None
            if len(self._dropped) > MAX_DIRECTIVES:
                self._dropped.popitem(last=False)

    def was_read(self, key: str) -> None:
        self._dropped.pop(key, None)

    def inventory(self, now: float) -> Iterator[Change]:
        """The pinned first, and then the kept, since the coordinator takes what fits."""
        self.directives.await_renewal(now)
        for directive in sorted(
            self.directives.by_key.values(), key=lambda directive: -directive.pinned_until
        ):
            if directive.size and directive.missing_since is None:
                yield self.directives.listed(directive.key, directive.block_bytes, now)
            else:
                directive.awaited = True  # It is listed once it has been found.
        blocks = self._node.blocks
        for key, file in reversed(blocks.ranked.items()):
            if key not in self.directives.by_key and blocks.usage(file).reads and is_cached(file):
                yield self.directives.listed(key, file.size, now)

    def review(self, now: float, *, has_leader: bool) -> None:
        """Once a second. Only when memory is short does the kernel take pages without a word."""
        self._kept_bytes.clear()
        for directive in self.directives.current(now, has_leader=has_leader):
            file = self._block(directive.key)
            if not self._is_held(directive, file):
                self.directives.unmet[directive] = None
            elif file and not (directive.part_bytes or directive.ranges):
                self._kept_bytes[self._keep(file)] += file.residency.clean
        for key in [key for key in self._dropped if not self._block(key)]:
            del self._dropped[key]
        if self._node.memory.short and not self._to_recheck:
            self._to_recheck.extend(self.directives.by_key)
        for _ in range(min(len(self._to_recheck), RECHECKS_PER_REVIEW)):
            if file := self._block(self._to_recheck.popleft()):
                self._observations.append(Recheck(file))

    def _is_used_whole(self, file: File | None) -> bool:
        """Otherwise jobs now read parts of it, which only the plug-in could tell a coordinator. An
        order for the whole block is then out of date."""
        if not file or file.role.key in self._node.extents.of:
            return False
        return not self._node.blocks.usage(file).last_read_in_part

    def _is_held(self, directive: Directive, file: File | None) -> bool:
        if directive.ranges:
            missing = directive.ranges - file.runs if file else directive.ranges
            return missing.size_bytes <= directive.ranges.size_bytes * (1 - CACHED_SHARE)
        if directive.is_for_extents:
            record = self._node.extents.of.get(directive.key)
            cached_bytes = record.cached_bytes if record else 0
            # It stays this node's while its hottest columns do, in memory or on the SSD.
            return (
                cached_bytes + self._on_ssd(directive.key).size_bytes
            ) * 2 > directive.part_bytes
        return bool(file and is_cached(file))

    def fulfil(self, now: float) -> None:
        self._now, self._fetches = now, []
        for file, read in self._node.reads.active.items() if self._dropped else ():
            if not read.by_hdfs_itself:  # Also one that is too short to be reported.
                self.was_read(file.role.key)
        for directive in list(self.directives.unmet):
            if directive.is_for_extents:
                self._keep_extents(directive)
            else:
                self._bring_in(directive)
        if self._to_measure:
            self._measure(self._to_measure)

    def _keep_extents(self, directive: Directive) -> None:
        """Those that jobs read. The order does not say which they are, so none is fetched."""
        record, file = self._node.extents.of.get(directive.key), self._block(directive.key)
        block_bytes = record.size if record else file.size if file else directive.block_bytes
        if not self._is_held(directive, file):
            self.directives.give_up(directive)
        elif self.directives.measure(directive, block_bytes):
            self.directives.met(directive, self._now)

    def _bring_in(self, directive: Directive) -> None:
        file, now = self._located(directive), self._now
        if file and directive.columns and not directive.ranges:
            # Without a footer that has them, all of the block is wanted.
            columns = self._node.tables.columns_of(file)
            directive.ranges = parts.ranges_of(columns, directive.columns) if columns else NO_RANGES
        if file and not self.directives.measure(directive, file.size):
            return
        if file and self._is_held(directive, file) and not self._is_arriving(directive, file):
            self._settle(directive, file)
        elif self.directives.missing(directive, now) and file and file.role.finished:
            is_urgent = directive.verb == "fetch" or directive.pinned_until > now
            if is_urgent or directive.verb != "keep" or self._is_used_whole(file):
                self._fetches.append(Fetch(file, is_urgent, directive.ranges))

    def _located(self, directive: Directive) -> File | None:
        """None while the block is being found and probed, and for columns its footer read."""
        if not (file := self._block(directive.key)):
            directive.searching = directive.searching or self._finder.find(
                directive.key, partial(self._found, directive)
            )
            return None
        directive.searching, advising = False, self._node.uses.settings.advising
        if not file.id:  # It has been read too briefly to be worth a probe.
            self._observations.append(Recheck(file))
        elif directive.columns and not (directive.ranges or self._node.tables.has_tried(file)):
            if advising:
                self._footers.ask(file, self._now)
        elif file.visible:
            return file
        return None

    def _measure(self, question: Directive) -> None:
        if file := self._located(question):
            if columns := self._node.tables.columns_of(file):
                sizes = parts.sizes_of(columns, question.columns)
                self._report_change(
                    Change("measured", "ram", block_of(question.key), columns=sizes)
                )
            self._to_measure = None
        elif question.is_overdue(self._now):
            self._to_measure = None

    def _is_arriving(self, directive: Directive, file: File) -> bool:
        is_whole = not directive.ranges - file.runs if directive.ranges else file.wholly_cached
        return directive.missing_since is not None and not is_whole

    def _settle(self, directive: Directive, file: File) -> None:
        self.directives.met(directive, self._now)
        if not self._node.blocks.is_ranked(file):  # So that it is evicted in its turn.
            self._observations.append(Recheck(file, rank=True, extents=directive.ranges))

    def _found(self, directive: Directive, original: Original | OSError | None) -> None:
        if not isinstance(original, Original):
            if self.directives.by_key.get(directive.key) is directive:
                self.directives.give_up(directive)
            return
        for kind, path in ((Kind.BLOCK, original.path), (Kind.META, original.meta_path)):
            if path not in self._node.files.by_path:
                found = events.FileEvent(
                    events.FileChange.FOUND, original.root, path, Role(kind, directive.key)
                )
                self._observations.append(found)

    def for_planner(self) -> Directives:
        return Directives(
            self._keep,
            self._dropped,
            self._fetches,
            self._input_bytes,
            self._kept_bytes,
            self._weight,
        )

    def _weight(self, key: str, extent: Span) -> float:
        directive = self.directives.by_key.get(key)
        if not directive or (directive.ranges and not directive.ranges.bytes_in(extent)):
            return 1
        return inf if directive.pinned_until > self._now else KEPT_WORTH

    def _input_bytes(self, file: File) -> int:
        return self.directives.by_key[file.role.key].input_bytes or file.size

    def _keep(self, file: File) -> Keep:
        directive = self.directives.by_key.get(file.role.key)
        if not directive or directive.ranges or directive.is_for_extents:
            return Keep.NO
        if directive.pinned_until > self._now:
            return Keep.PINNED
        proven = directive.asked_for or self._node.blocks.usage(file).reads > 1
        return Keep.PROVEN if proven else Keep.UNPROVEN
