"""The nodes: which are alive, how much each can cache, and the orders that wait for each."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import islice
from statistics import median_high
from typing import NamedTuple, get_args

from hadvise.api.cluster import (
    MAX_INTERVAL_S,
    MAX_NAMES_BYTES,
    MAX_ORDERS,
    MAX_PIN_S,
    CacheOrder,
    NodeReport,
    OrderVerb,
    ReportReply,
    RequestError,
    Tier,
)
from hadvise.coordinator.core.catalog import HdfsFile
from hadvise.policy.inputs import Block, Node

MAX_KNOWN, MAX_LIVE = 100_000, 20_000
# Nodes are asked to report less often as there are more of them.
MIN_INTERVAL_S, REPORTS_PER_S = 1, 600
MISSED_REPORTS, GRACE_S = 3, 5
# A node's offer is trusted up to this many times the median of those that have that medium.
MAX_OF_MEDIAN = 4
# Under a new leader every node has its whole cache to list. They take turns, or replies would wait.
MAX_LISTING_BLOCKS, LISTED_AT_ONCE, TURN_S = 8192, 512, 1
MAX_FETCHING = 8
FETCH_TIMEOUT_S = 120
REMEMBERED_FAILURES = 64
# Of nodes that are refused, for their id or their protocol.
REFUSAL_SHOWN_S, MAX_MISMATCHED = 120, 1000

TierBlock = tuple[Tier, Block]


class PinTerms(NamedTuple):
    until: float = 0
    directory_id: int = 0
    columns: tuple[str, ...] = ()
    share: float = 1
    """Those columns take this share of a file's last block."""

    def of_block(self, file: HdfsFile, position: int) -> "PinTerms":
        """Only a file's last block has the footer that says where its columns are."""
        is_whole = self.columns and position < len(file.blocks) - 1
        return self._replace(columns=(), share=1) if is_whole else self

    def cost(self, file: HdfsFile, position: int) -> int:
        return max(1, int(file.sizes[position] * self.of_block(file, position).share))


NO_PIN = PinTerms()


class Unsent(NamedTuple):
    verb: OrderVerb
    pin: PinTerms


@dataclass(slots=True, eq=False)
class LiveNode:
    """A node in one session."""

    number: Node
    session: str
    claimant: tuple[str, str]
    """The name and the instance that its reports give."""
    heard_at: float
    may_pin: bool = False
    """It reports with the operator's token, as every node did up to release 0.2.0."""
    reports: int = 0
    last_reply: ReportReply | None = None
    offered: dict[Tier, int] = field(default_factory=dict)
    temporary: Mapping[str, int] = field(default_factory=dict)
    unlisted: int = 0
    duplicate: tuple[str, float] | None = None
    """The name of another node that has claimed this one's id, and when it last did."""
    orders: dict[TierBlock, Unsent] = field(default_factory=dict)
    """A later order for a copy replaces an unsent one."""
    fetches: dict[TierBlock, Unsent] = field(default_factory=dict)
    fetching: dict[TierBlock, float] = field(default_factory=dict)
    """When each fetch was sent."""
    failed: dict[Block, float] = field(default_factory=dict)
    questions: list[CacheOrder] = field(default_factory=list)
    """Orders that change nothing in its cache."""

    def order(self, verb: OrderVerb, copy: TierBlock, pin: PinTerms = NO_PIN) -> None:
        self.orders.pop(copy, None)
        self.fetches.pop(copy, None)
        self.fetching.pop(copy, None)
        unsent = _UNPINNED[verb] if pin is NO_PIN else Unsent(verb, pin)
        (self.fetches if verb.endswith("fetch") else self.orders)[copy] = unsent

    def note_failure(self, block: Block, now: float) -> None:
        self.failed[block] = now
        if len(self.failed) > REMEMBERED_FAILURES:
            del self.failed[next(iter(self.failed))]

    def overdue(self, now: float) -> list[TierBlock]:
        return [copy for copy, at in self.fetching.items() if now - at > FETCH_TIMEOUT_S]

    def duplicate_name(self, now: float) -> str | None:
        is_recent = self.duplicate and now - self.duplicate[1] < REFUSAL_SHOWN_S
        return self.duplicate[0] if self.duplicate and is_recent else None

    def take_orders(
        self, name_of: Callable[[Block], str], sizes: Callable[[Block], tuple[int, int]], now: float
    ) -> list[CacheOrder]:
        """`sizes` gives that of a block's input, and that of its wanted part or 0."""
        for copy in list(islice(self.fetches, MAX_FETCHING - len(self.fetching))):
            self.orders[copy], self.fetching[copy] = self.fetches.pop(copy), now
        taken, self.questions, names_bytes = self.questions, [], 0
        for medium, block in list(islice(self.orders, MAX_ORDERS - len(taken))):
            verb, (until, pin_id, columns, _) = self.orders.pop((medium, block))
            pinned_s = min(max(0, round(until - now)), MAX_PIN_S) if until else 0
            input_bytes, part_bytes = sizes(block)
            terms = pinned_s, input_bytes, pin_id, part_bytes * (medium == "ram"), columns
            taken.append(CacheOrder(verb, medium, name_of(block), *terms))
            if (names_bytes := names_bytes + len(ascii(columns))) > MAX_NAMES_BYTES:
                break
        self.orders = self.orders or {}  # An emptied dict keeps its memory.
        return taken


_UNPINNED = {verb: Unsent(verb, NO_PIN) for verb in get_args(OrderVerb)}


class Nodes:
    def __init__(self) -> None:
        self._numbers: dict[str, Node] = {}
        self.ids: list[str] = []
        self.names: list[str] = []
        """Of every node that we have heard of. The NameNode's name for it wins, as jobs use it."""
        self.live: OrderedDict[Node, LiveNode] = OrderedDict()
        """The longest silent first."""
        self._most_bytes: dict[Tier, int] = {}
        self._turns: dict[Node, tuple[float, int]] = {}
        """Until when each node may list how many blocks."""
        self._with_unlisted_pins: set[Node] = set()
        self._mismatched: OrderedDict[str, tuple[int, float]] = OrderedDict()
        """By name: another protocol that a node speaks, and when it last did."""

    @property
    def interval_s(self) -> float:
        return min(max(MIN_INTERVAL_S, len(self.live) / REPORTS_PER_S), MAX_INTERVAL_S)

    @property
    def are_listing_pins(self) -> bool:
        return bool(self._with_unlisted_pins)

    def number_of(self, node_id: str, name: str, *, by_namenode: bool = False) -> Node:
        if (number := self._numbers.get(node_id)) is None:
            if len(self.ids) >= MAX_KNOWN:
                raise RequestError(429, f"{MAX_KNOWN:,} nodes have been seen, which is the limit")
            number = self._numbers[node_id] = len(self.ids)
            self.ids.append(node_id)
            self.names.append(name)
        elif by_namenode:
            self.names[number] = name
        return number

    def join(self, number: Node, report: NodeReport, now: float) -> LiveNode:
        if len(self.live) >= MAX_LIVE:
            raise RequestError(429, f"{MAX_LIVE:,} nodes have joined, which is the limit")
        self._mismatched.pop(report.name, None)
        claimant = report.name, report.instance
        node = self.live[number] = LiveNode(number, report.session, claimant, now)
        return node

    def note_mismatch(self, name: str, protocol: int, now: float) -> None:
        self._mismatched[name] = protocol, now
        self._mismatched.move_to_end(name)
        if len(self._mismatched) > MAX_MISMATCHED:
            self._mismatched.popitem(last=False)

    def mismatched(self, now: float) -> dict[str, int]:
        """The protocol of each node that has lately been refused for it."""
        seen = self._mismatched.items()
        return {name: protocol for name, (protocol, at) in seen if now - at < REFUSAL_SHOWN_S}

    def leave(self, node: LiveNode) -> None:
        del self.live[node.number]
        self._with_unlisted_pins.discard(node.number)

    def heard(self, node: LiveNode, report: NodeReport, now: float) -> None:
        node.heard_at, node.reports, node.unlisted = now, report.number, report.unlisted
        node.offered = {"ram": report.ram_bytes, "ssd": report.ssd_bytes}
        self.live.move_to_end(node.number)
        if report.unlisted_pins:
            self._with_unlisted_pins.add(node.number)
        else:
            self._with_unlisted_pins.discard(node.number)

    def may_list(self, node: LiveNode, report: NodeReport, now: float, *, has_room: bool) -> int:
        """How many blocks the node may list next. All nodes list their pins before the rest."""
        self._turns.pop(node.number, None)
        count = report.unlisted_pins if self._with_unlisted_pins else report.unlisted
        if not (has_room and (count := min(count, LISTED_AT_ONCE))):
            return 0
        self._turns = {number: turn for number, turn in self._turns.items() if turn[0] > now}
        if sum(granted for _, granted in self._turns.values()) + count > MAX_LISTING_BLOCKS:
            return 0
        self._turns[node.number] = now + TURN_S, count
        return count

    def is_dead(self, node: LiveNode, now: float) -> bool:
        interval_s = max(self.interval_s, node.last_reply.interval_s if node.last_reply else 0)
        return now - node.heard_at > interval_s * MISSED_REPORTS + GRACE_S

    def longest_dead(self, now: float) -> LiveNode | None:
        node = next(iter(self.live.values()), None)
        return node if node and self.is_dead(node, now) else None

    def trusted_bytes(self, node: LiveNode, medium: Tier) -> int:
        offered = node.offered.get(medium, 0)
        return min(offered, self._most_bytes.get(medium, offered))

    def compare_offers(self) -> None:
        self._most_bytes = {}
        for medium in get_args(Tier):
            if offers := [n.offered[medium] for n in self.live.values() if n.offered.get(medium)]:
                self._most_bytes[medium] = median_high(offers) * MAX_OF_MEDIAN
