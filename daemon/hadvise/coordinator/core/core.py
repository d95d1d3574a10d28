"""The coordinator's state and decisions, without I/O or a clock: a report in, a reply out.

Every call waits while the core is at work. So work that grows with a table is a generator, which
yields after each small piece, and expects anything to have changed when it goes on.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from hadvise.api.cluster import (
    MAX_NODE_BYTES,
    PROTOCOL,
    Change,
    NodeReport,
    ReportReply,
    RequestError,
)
from hadvise.common.units import format_size
from hadvise.config.coordinator import Options
from hadvise.coordinator.core.catalog import HdfsFile, LocatedFile
from hadvise.coordinator.core.changes import Changes
from hadvise.coordinator.core.jobs import Jobs
from hadvise.coordinator.core.nodes import NO_PIN, LiveNode, Nodes, PinTerms
from hadvise.coordinator.core.pins import Pins
from hadvise.coordinator.core.placement import Placement
from hadvise.coordinator.core.read_sets import ReadSets
from hadvise.coordinator.core.scans import Scan, Scans
from hadvise.coordinator.core.summaries import Summaries
from hadvise.coordinator.core.waves import WavePrefetcher
from hadvise.policy.affinity import Affinities
from hadvise.policy.catalog import POLICIES
from hadvise.policy.inputs import Block
from hadvise.policy.temporary import TemporaryHistory

DEAD_PER_STEP = 16
# A change that begins an input costs about 0.2 ms. The rest of a report waits in the backlog.
CHANGES_AT_ONCE = 128
MAX_BACKLOG, MAX_BACKLOG_FOR_LISTS = 200_000, 10_000


class DuplicateNodeError(RequestError):
    pass


class Core:
    def __init__(self, options: Options) -> None:
        self.options, self.nodes = options, Nodes()
        self.placement = placement = Placement(
            POLICIES[options.policy], self.nodes, options.max_blocks
        )
        self.catalog, self.summaries = placement.catalog, Summaries(options.max_blocks)
        self.pins = Pins(placement, self.nodes, options.pin_quota_bytes, self._summarized_on)
        self.jobs = Jobs(Affinities(options.affinities), TemporaryHistory())
        self._scans = Scans(placement, self.jobs, self._scan_ended)
        self._read_sets = ReadSets(placement)
        self._waves = WavePrefetcher(placement) if options.prefetch else None
        self.changes = Changes(
            *(self.nodes, placement, self.pins, self.jobs),
            *(self._scans, self._read_sets, self.summaries),
            has_namenode=bool(options.namenodes),
        )
        self.columns = self.changes.columns
        self.backlog: deque[tuple[LiveNode, Change]] = deque()
        self.reserved_bytes = self.reports = 0

    def report(
        self, report: NodeReport, now: float, *, busy: bool = False, may_pin: bool = False
    ) -> ReportReply:
        """If `busy`, its changes wait for `catch_up`, and their orders for the next report."""
        node = self._node_for(report, now)
        if report.number == node.reports and node.last_reply:
            return node.last_reply  # That reply was lost.
        if report.number != node.reports + 1:
            raise RequestError(409, "this report is out of turn. Begin a new session")
        self.reports, node.may_pin = self.reports + 1, may_pin
        self.nodes.heard(node, report, now)
        temporary = {job: min(size, MAX_NODE_BYTES) for job, size in report.temporary.items()}
        self.jobs.temporary_changed(node.temporary, temporary)
        node.temporary = temporary
        self.placement.fit(node, self.reserved_bytes // len(self.nodes.live))
        self._take_summary(node, report)
        changes = report.changes + report.part_changes
        may_wait = MAX_BACKLOG if busy or self.backlog else len(changes) - CHANGES_AT_ONCE
        self.backlog.extend((node, change) for change in changes)
        while len(self.backlog) > max(may_wait, 0):
            self.catch_up(now)
        for medium, block in node.overdue(now):
            self.placement.lost(medium, self.catalog.by_block[block], block, node, now)
        self.placement.demote(now)
        orders = node.take_orders(self.catalog.name, self.placement.sizes_for_order, now)
        has_room = len(self.backlog) < MAX_BACKLOG_FOR_LISTS and self.changes.has_room_for_lists
        may_list = self.nodes.may_list(node, report, now, has_room=has_room)
        node.last_reply = ReportReply(
            orders, self.nodes.interval_s, may_list, may_pin, protocol=PROTOCOL
        )
        return node.last_reply

    def _take_summary(self, node: LiveNode, report: NodeReport) -> None:
        for part in report.summary if report.number == 1 else ():
            with suppress(RequestError):  # Of one pool too many.
                self.catalog.block(part.pool, 0)
                self.summaries.add(node, part.pool, part.blocks)

    def catch_up(self, now: float) -> None:
        """Apply the oldest change that waits."""
        with suppress(RequestError):  # Of one pool too many.
            self.changes.apply(*self.backlog.popleft(), now)

    def _node_for(self, report: NodeReport, now: float) -> LiveNode:
        number = self.nodes.number_of(report.node, report.name)
        node = self.nodes.live.get(number)
        if node and node.session == report.session:
            return node
        if (
            node
            and node.claimant != (report.name, report.instance)
            and not self.nodes.is_dead(node, now)
        ):
            node.duplicate = report.name, now
            raise DuplicateNodeError(
                423,
                f"{node.claimant[0]} and {report.name} both have the DataNode id {report.node}. "
                "Was a volume cloned or moved?",
            )
        if report.number != 1:
            raise RequestError(409, "this session is not known. Begin a new one")
        if node:
            self._forget(node)
        return self.nodes.join(number, report, now)

    def _forget(self, node: LiveNode) -> None:
        self.nodes.leave(node)
        self.jobs.temporary_changed(node.temporary, {})
        for tier in self.placement.tiers:
            tier.cache.empty(node.number)

    def stepping(self, now: float) -> Iterator[None]:
        """Once a second."""
        for _ in range(DEAD_PER_STEP):
            if dead := self.nodes.longest_dead(now):
                self._forget(dead)
                yield
        self.nodes.compare_offers()
        yield from self.changes.stepping(now)
        yield from self._read_sets.stepping(now, self.changes.is_wanted)
        self.jobs.retire(now, self.nodes.interval_s)
        self.reserved_bytes = self.jobs.coming_temporary_bytes()
        yield from self._scans.stepping(now)
        yield from self.pins.stepping(now)
        for job in list(self.jobs.by_id.values()):
            if self._waves and not job.ended:
                self._waves.prefetch(job, self._scans, now)
                yield
        self.placement.demote(now)
        if self.summaries.blocks and not self.is_catching_up:
            self.summaries.clear()

    @property
    def is_catching_up(self) -> bool:
        is_listing = any(node.unlisted for node in self.nodes.live.values())
        return is_listing or bool(self.backlog or self.changes.unnamed_blocks)

    def _scan_ended(self, scan: Scan, now: float) -> None:
        if self._waves:
            self._waves.replace(scan, now)

    def _summarized_on(self, block: Block) -> list[LiveNode]:
        nodes = self.summaries.holders(*self.catalog.parts(block)) if self.summaries.blocks else ()
        return [node for node in nodes if self.nodes.live.get(node.number) is node]

    def locate(
        self, job_id: str, blocks: Iterable[tuple[str, int, int]], now: float
    ) -> list[list[str]]:
        """For each pool, id and size that a job will read: the DataNodes that cache it."""
        job, found = self.jobs.named(job_id, now), []
        for pool, block_id, size in blocks:
            holders = []
            if self.catalog.knows_pool(pool):  # Any user may ask, so they cannot add one.
                block = self.catalog.block(pool, block_id)
                holders = self.placement.holders(block)
                holders = holders or [node.number for node in self._summarized_on(block)]
                if job:
                    self.jobs.expect(job, block, size, holders)
                    self._read_sets.asked(job, block, now)
                    self.changes.want(block)
            found.append([self.nodes.ids[number] for number in holders])
        return found

    def learn(self, located: Sequence[LocatedFile], now: float) -> list[HdfsFile]:
        return self.still_known([self.changes.learn(file, now) for file in located])

    def still_known(self, files: Sequence[HdfsFile | None]) -> list[HdfsFile]:
        """In a full table, a later file may have taken an earlier one's place."""
        known = [file for file in files if file and self.catalog.files.get(file.key) is file]
        if len(known) < len(files):
            raise RequestError(409, "the coordinator's table of blocks is full. Raise --max-blocks")
        return known

    def check_room_to_warm(self, size: int) -> None:
        if size > (room := self.placement.ram.cache.state.capacity_bytes):
            raise RequestError(
                409, f"that is {format_size(size)}, and the nodes offer {format_size(room)}"
            )

    def warming(
        self, files: Sequence[HdfsFile], now: float, terms: PinTerms = NO_PIN
    ) -> Iterator[None]:
        placement = self.placement

        def is_known(file: HdfsFile) -> bool:
            return self.catalog.files.get(file.key) is file

        yield from placement.grouping.expecting(
            (file, file.path, file.cost_bytes) for file in filter(is_known, files) if file.path
        )
        for file in filter(is_known, files):
            item = self._scans.of(file, None, now).items[placement.ram]
            for position in range(len(file.blocks)):
                placement.warm(item, file, position, terms, now)
            yield
