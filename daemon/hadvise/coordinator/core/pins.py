"""The files that are kept in memory because the list of pins says so."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from hadvise.api.cluster import MAX_COLUMNS, OrderVerb, RequestError
from hadvise.common.units import NEVER, format_size
from hadvise.coordinator.core.catalog import HdfsFile
from hadvise.coordinator.core.nodes import NO_PIN, LiveNode, Nodes, PinTerms
from hadvise.coordinator.core.paths import is_within
from hadvise.coordinator.core.pin_list import MAX_PINS, FilePin, PinList
from hadvise.coordinator.core.placement import Placement
from hadvise.policy.inputs import Block, Input

DEFAULT_QUOTA_SHARE = 1 / 4
PINS_PER_STEP = 2000
# A new leader gives nodes this long to list what they have, before it fetches what seems missing.
SETTLE_S = 5
# After a power cut the NameNode may answer before it knows where the replicas are.
RELOCATE_S = 30


@dataclass(slots=True)
class Pin:
    file: HdfsFile
    terms: PinTerms
    item: Input
    """Held open, so that the file stays in the catalog while none of it is cached."""
    complete_at: float
    located_at: float
    version: object = None
    """As the file was listed when it was pinned."""

    def is_beneath(self, top: str) -> bool:
        return bool(self.file.path and is_within(self.file.path, top))

    def is_stuck(self, now: float) -> bool:
        """Its replicas may have moved, or it may have been deleted."""
        return not self.item.whole and now - self.located_at > RELOCATE_S


@dataclass(slots=True, eq=False)
class PinnedDirectory:
    """How the following of a directory's files goes."""

    path: str
    listed_at: float = NEVER
    left_out: int = 0
    """Files for which the quota had no room, at the last listing."""
    problem: str | None = None
    """Why the last listing failed, if it did."""


class Pins:
    def __init__(
        self,
        placement: Placement,
        nodes: Nodes,
        quota_bytes: int | None,
        summarized_on: Callable[[Block], list[LiveNode]],
    ) -> None:
        self._placement, self._tier, self._nodes = placement, placement.pinned, nodes
        self._quota_bytes, self._summarized_on = quota_bytes, summarized_on
        self._catalog, self.stored = placement.catalog, PinList()
        self.by_file: OrderedDict[HdfsFile, Pin] = OrderedDict()
        self.directories: dict[str, PinnedDirectory] = {}
        self.pinned_bytes = 0
        self._by_first_block: dict[str, Pin] = {}
        self.new_paths: dict[str, str] = {}
        """By first block: the singly pinned files whose stored paths are out of date."""
        self._claims: dict[HdfsFile, PinTerms] = {}
        """Pins of an older release that nodes have reported, and that are yet to be stored."""

    @property
    def quota_bytes(self) -> int:
        if self._quota_bytes is not None:
            return self._quota_bytes
        offered = sum(self._nodes.trusted_bytes(node, "ram") for node in self._nodes.live.values())
        return int(offered * DEFAULT_QUOTA_SHARE)

    def take(self, stored: PinList) -> None:
        """The caller then reviews the files that the change concerns."""
        self.stored, before = stored, self.directories
        self.directories = {at: before.get(at) or PinnedDirectory(at) for at in stored.directories}
        renamed = ((key, path, stored.files.get(key)) for key, path in self.new_paths.items())
        self.new_paths = {key: path for key, path, pin in renamed if pin and pin.path != path}
        self._claims = {f: terms for f, terms in self._claims.items() if self._may_adopt(f, terms)}

    def listed(self, path: str, now: float) -> None:
        """An operator has just pinned all of that directory's files."""
        if path in self.directories:
            self.directories[path] = PinnedDirectory(path, now)

    def _may_adopt(self, file: HdfsFile, terms: PinTerms) -> bool:
        return self.stored.may_adopt(file.path, self._catalog.name(file.key), terms.directory_id)

    def claims(self) -> list[tuple[FilePin, int]]:
        named = ((file, terms) for file, terms in self._claims.items() if file.path)
        return [(self.file_pin(file, terms.until), terms.directory_id) for file, terms in named]

    def file_pin(self, file: HdfsFile, until: float) -> FilePin:
        return FilePin(until, str(file.path), tuple(map(self._catalog.name, file.blocks)))

    def singly_pinned(self, stored: PinList, top: str) -> set[str]:
        """The first blocks of such files at that path or beneath it."""
        paths = {key: pin.path for key, pin in stored.files.items()} | self.new_paths
        return {key for key, path in paths.items() if is_within(path, top)}

    def files_to_locate(self, now: float) -> list[FilePin]:
        pins = ((held, self._by_first_block.get(key)) for key, held in self.stored.files.items())
        return [held for held, pin in pins if not pin or pin.is_stuck(now)]

    def unlocated_paths(self) -> list[str]:
        files = self.stored.files
        return [files[key].path for key in files.keys() - self._by_first_block.keys()]

    def _terms(self, file: HdfsFile, now: float, reported_id: int = 0) -> PinTerms | None:
        """Of all pins that apply to it, the longest holds, with the columns of all."""
        name = self._catalog.name(file.key)
        if file.path:
            found = self.stored.terms_of(file.path, name)
            if (held := self.stored.files.get(name)) and held.path != file.path:
                self.new_paths[name] = file.path
            else:
                self.new_paths.pop(name, None)
        else:
            found = self.stored.terms_of_unnamed(name, reported_id)
        if (claim := self._claims.get(file)) and not self._may_adopt(file, claim):
            del self._claims[file]
        current = [terms for terms in (*found, self._claims.get(file, NO_PIN)) if now < terms.until]
        if not current or not all(terms.columns for terms in current):
            return max(current)._replace(columns=(), share=1) if current else None
        shares = {terms.columns: terms.share for terms in current}
        names = tuple(dict.fromkeys(chain.from_iterable(shares)))
        is_few = len(names) <= MAX_COLUMNS
        return max(current)._replace(
            columns=names * is_few, share=min(1, sum(shares.values())) if is_few else 1
        )

    def check_quota(self, files: int, size: int) -> None:
        """For so many more files, and bytes."""
        if size > 0 and self.pinned_bytes + size > (quota := self.quota_bytes):
            raise RequestError(
                409,
                f"pins may take {format_size(quota)}. They have {format_size(self.pinned_bytes)}, "
                f"and this is {format_size(size)} more. Unpin something, or raise --pin-quota",
            )
        if len(self.by_file) + files > MAX_PINS:
            raise RequestError(409, f"at most {MAX_PINS:,} files can be pinned")

    def pin(
        self, file: HdfsFile, now: float, version: object = None, *, at_once: bool = True
    ) -> None:
        """It has just been located. Unless `at_once`, nodes first get time to list their copies."""
        if not (terms := self._terms(file, now)):
            return
        pin = self._with_terms(self.by_file.get(file) or self._add(file, terms, now), terms, now)
        pin.version, pin.located_at = version or pin.version, now
        self._complete(pin, now, may_fetch=at_once)

    def _add(self, file: HdfsFile, terms: PinTerms, now: float) -> Pin:
        for position in range(len(file.blocks)):
            self._placement.set_cost(file, position, terms.cost(file, position))
        item = self._tier.cache.open(file, file.cost_bytes, now)
        pin = self.by_file[file] = Pin(file, terms, item, now + SETTLE_S, now)
        self.pinned_bytes += file.cost_bytes
        if file.path:
            self._by_first_block[self._catalog.name(file.key)] = pin
        return pin

    def _with_terms(self, pin: Pin, terms: PinTerms, now: float) -> Pin:
        """Other columns take other room, so they make a new pin."""
        file = pin.file
        if (terms.columns, terms.share) != (pin.terms.columns, pin.terms.share):
            self.end(file)
            new = self._add(file, terms, now)
            new.version = pin.version
            return new
        if terms != pin.terms:
            pin.terms = terms
            for block, (_, nodes) in pin.item.holders.items():
                verb: OrderVerb = "keep" if self._tier.holders(file, block) else "fetch"
                of_block = terms.of_block(file, file.position(block))
                self._nodes.live[nodes[0]].order(verb, (self._tier.medium, block), of_block)
        return pin

    def review(self, files: Iterable[HdfsFile], now: float) -> None:
        """After a change of the list, or of these files' paths."""
        for pin in filter(None, map(self.by_file.get, files)):
            if terms := self._terms(pin.file, now, pin.terms.directory_id):
                self._with_terms(pin, terms, now)
            else:
                self.release([pin.file], now)

    def inherit_claim(self, file: HdfsFile, earlier: Iterable[HdfsFile]) -> None:
        """The blocks of `earlier` turn out to be this file's."""
        if claim := max(filter(None, map(self._claims.get, earlier)), default=None):
            self._claims[file] = claim

    def restore(
        self, file: HdfsFile, position: int, node: LiveNode, reported: PinTerms, now: float
    ) -> None:
        """A node says that it holds this block under a pin. It may have missed the unpin."""
        pin, block = self.by_file.get(file), file.blocks[position]
        if not pin and len(self.by_file) < MAX_PINS:
            if node.may_pin and self._may_adopt(file, reported):
                self._claims[file] = reported
            if terms := self._terms(file, now, reported.directory_id):
                pin = self._add(file, terms, now)
        if pin and not self._tier.holders(file, block):  # No fetch elsewhere is needed now.
            for number in set(self._tier.planned(file, block)) - {node.number}:
                self._tier.discard(file, block, number)
        if pin and node.number in self._tier.planned(file, block):
            self._tier.arrived(file, block, node)
        elif not (pin and block not in pin.item.holders and self._put(pin, position, node, "keep")):
            self._placement.ram.discard(file, block, node.number)
            node.order("drop", ("ram", block))

    def end(self, file: HdfsFile) -> None:
        self._claims.pop(file, None)
        if not (pin := self.by_file.pop(file, None)):
            return
        self.pinned_bytes -= file.cost_bytes
        self._by_first_block.pop(self._catalog.name(file.key), None)
        self._tier.cache.drop(pin.item)
        self._tier.cache.close(pin.item)
        self._tier.cache.history.forget(file)

    def release(self, files: Iterable[HdfsFile], now: float) -> None:
        """End their pins. What is cached stays so for as long as the policy likes."""
        for file in filter(self.by_file.__contains__, files):
            copies = list(self._placement.copies_of(file))
            self.end(file)
            for tier, block, number in copies:
                node = self._nodes.live[number]
                self._placement.fit(node, 0)
                self._placement.has(tier.medium, file, file.position(block), node, now)

    def stepping(self, now: float) -> Iterator[None]:
        for file in list(islice(self.by_file, PINS_PER_STEP)):
            yield
            if not (pin := self.by_file.get(file)):
                continue
            self.by_file.move_to_end(file)
            if now >= pin.terms.until:
                self.review([file], now)
            elif not (file.path or pin.item.holders):  # Only a node's word had tied it to a pin.
                self.release([file], now)
            elif not pin.item.whole and now >= pin.complete_at:
                self._complete(pin, now, may_fetch=not self._nodes.are_listing_pins)

    def _complete(self, pin: Pin, now: float, *, may_fetch: bool) -> None:
        file, ram = pin.file, self._placement.ram
        for position, block in enumerate(file.blocks):
            if block in pin.item.holders:
                continue
            cached_on = [self._nodes.live[number] for number in ram.holders(file, block)]
            cached_on += self._summarized_on(block)
            if any(self._put(pin, position, node, "keep") for node in cached_on):
                continue
            if node := may_fetch and self._tier.best_replica(pin.item, file, position, now):
                self._put(pin, position, node, "fetch")
        pin.complete_at = now + SETTLE_S

    def _put(self, pin: Pin, position: int, node: LiveNode, verb: OrderVerb) -> bool:
        file, block = pin.file, pin.file.blocks[position]
        if self._tier.cache.free_bytes[node.number] < file.cost(position):
            return False  # One pin never evicts another.
        for tier in (self._placement.ram, self._placement.ssd):
            for number in tier.planned(file, block):
                tier.discard(file, block, number)
        return self._tier.put(pin.item, file, position, node, verb, pin=pin.terms)
