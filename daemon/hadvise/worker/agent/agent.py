"""A node's side of the cluster: what it reports in each tick, and the orders that it takes."""

from collections import Counter, OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from hadvise.api.client import Client
from hadvise.api.cluster import APPLICATION, BLOCK, MAX_APPLICATIONS, OWN_NODE, Caller, Change
from hadvise.common.errors import HadviseError
from hadvise.common.ranges import NO_RANGES, Ranges
from hadvise.common.units import NEVER, Span
from hadvise.config.cluster import ClusterSettings
from hadvise.config.lasting import lasting_dir
from hadvise.formats.names import Kind, Root
from hadvise.formats.plugin import ReadReport
from hadvise.worker.agent import parts
from hadvise.worker.agent.directives import block_of
from hadvise.worker.agent.finder import BlockFinder
from hadvise.worker.agent.kept import KeptFile
from hadvise.worker.agent.ram import CACHED_SHARE, RamDirectives
from hadvise.worker.agent.reporter import CoordinatorApi, Reporter
from hadvise.worker.agent.session import Capacity
from hadvise.worker.agent.ssd import SsdDirectives
from hadvise.worker.model.block_uses import BlockRead, PartRead
from hadvise.worker.model.node import Node
from hadvise.worker.model.read_lengths import SMALL_READ_BYTES
from hadvise.worker.observations import Observation
from hadvise.worker.sense.footers import FooterReader
from hadvise.worker.ssd.tier import SsdTier

# Of the memory that blocks could fill. The rest is for scans, and stays under the node's policy.
OFFERED_SHARE = 0.75
# Tasks' heaps come and go within seconds, and the offer should not follow each.
OFFER_HALF_LIFE_S = 20
REVIEW_S, SAVE_S, FIRST_REPORT_S = 1, 2, 1
REPORT_TIMEOUT_S = 3
REMEMBERED_READERS = 4096


@dataclass(frozen=True)
class _Unstarted:
    """An embedded coordinator that could not start. The node says why, and goes on by itself."""

    cause: str

    def call(self, route: str, arguments: Mapping[str, Any], caller: Caller = OWN_NODE) -> Any:
        raise HadviseError(self.cause)

    def close(self) -> None:
        pass


def _coordinator(settings: ClusterSettings) -> CoordinatorApi:
    if not settings.embedded:
        return Client(settings.access, REPORT_TIMEOUT_S)
    from hadvise.coordinator.coordinator import Coordinator  # Most nodes are spared its memory.
    from hadvise.coordinator.pin_store import PINS
    from hadvise.coordinator.stores import FileStore

    try:
        return Coordinator(settings.embedded, FileStore(lasting_dir(settings.state_dir), PINS))
    except HadviseError as error:
        return _Unstarted(str(error))


class Agent:
    def __init__(
        self,
        settings: ClusterSettings,
        node: Node,
        footers: FooterReader,
        tier: SsdTier | None,
        now: float,
    ) -> None:
        self.settings, self._node = settings, node
        self.coordinator = _coordinator(settings)
        self.reporter = Reporter(self.coordinator, settings.volumes, self._inventory)
        self._finder = BlockFinder(self._working_volumes)
        self._on_ssd = tier.copies.ranges_of if tier else lambda key: NO_RANGES
        self.ram = RamDirectives(
            node, self._finder, footers, self._on_ssd, self.reporter.report_change
        )
        self.ssd = SsdDirectives(tier, self._finder, self.reporter.report_change) if tier else None
        self._readers: OrderedDict[str, str] = OrderedDict()
        """By block: the application that last opened it."""
        self._capacity_bytes = 0.0
        self._started_at, self._reviewed_at, self._saved_at = now, NEVER, now
        self._kept = KeptFile(settings.state_dir)
        self._remembered = self._kept.load()

    def stop(self) -> None:
        self.reporter.executor.submit(self.coordinator.close, lambda _: None)
        self.reporter.executor.stop()
        self._finder.executor.stop()
        if self.ssd:
            self.ssd.tier.candidates.coordinator_decides = False

    @property
    def at_work(self) -> bool:
        return bool(self.ram.directives.unmet or self._finder.executor.outstanding)

    def _working_volumes(self) -> list[Root]:
        states, of_root = self._node.disks, self._node.disk_of_root
        volumes = self.settings.volumes
        return [
            root for root in volumes if root.path in of_root and not states[of_root[root.path]].hung
        ]

    def block_read(self, read: BlockRead) -> None:
        file = read.file
        self.ram.was_read(file.role.key)
        hit = read.hit_bytes >= file.size * CACHED_SHARE
        self._report_read("ram" if hit else "disk", file.role.key, file.size)

    def part_read(self, read: PartRead) -> None:
        file, size_bytes = read.file, sum(span.length for span in read.spans)
        hit = read.hit_bytes >= size_bytes * CACHED_SHARE
        self._report_part("ram" if hit else "disk", file.role.key, file.size, read.spans)

    def _report_part(
        self, tier: Literal["ram", "ssd", "disk"], key: str, size: int, spans: Sequence[Span]
    ) -> None:
        """A footer alone is no read of a table, nor is the line that ends a split of text."""
        file, read = self._node.files.find(Kind.BLOCK, key), Ranges.of(spans)
        columns = self._node.tables.columns_of(file) if file else None
        names = parts.columns_read(columns, spans) if columns else ()
        is_data = bool(names) if columns else read.size_bytes > SMALL_READ_BYTES
        if is_data and BLOCK.fullmatch(block := block_of(key)):
            self.ram.was_read(key)
            part_bytes = (parts.hot_ranges(self._node, key) | self._on_ssd(key) | read).size_bytes
            reader, sizes = self._readers.get(key, ""), (part_bytes, read.size_bytes, names)
            self.reporter.report_change(Change("read", tier, block, size, reader, 0, 0, *sizes))

    def _report_read(self, tier: Literal["ram", "ssd", "disk"], key: str, size: int) -> None:
        if BLOCK.fullmatch(block := block_of(key)):
            self.reporter.report_change(
                Change("read", tier, block, size, self._readers.pop(key, ""))
            )

    def observe(self, reports: Sequence[ReadReport]) -> None:
        for report in reports:
            verb, replica, offset, application, served_bytes = report
            if report.served_most:
                self._report_read("ssd", replica.key, replica.length)
            elif verb == "served" and self.ssd and replica.key not in self.ssd.tier.copies.whole:
                served = Span(offset, offset + served_bytes)
                self._report_part("ssd", replica.key, replica.length, [served])
            elif verb != "served" and APPLICATION.fullmatch(application):
                self._readers[replica.key] = application
                if len(self._readers) > REMEMBERED_READERS:
                    self._readers.popitem(last=False)

    def step(self, now: float, *, offering: bool) -> list[Observation]:
        """A node that is paused, or in a dry run, reports its reads and offers nothing."""
        self._finder.executor.collect()
        if now - self._reviewed_at >= REVIEW_S:
            self._review(now, offering=offering)
        if now - self._started_at > FIRST_REPORT_S:  # It first probes the blocks of kept.json.
            for order in self.reporter.exchange(self._offer, now):
                if side := self.ram if order.tier == "ram" else self.ssd:
                    side.apply_order(order, now)
                elif order.verb != "drop":
                    self.reporter.report_change(Change("lost", order.tier, order.block))
        self.ram.fulfil(now)
        if self.ssd:
            self.ssd.fulfil(now)
        return self.ram.take_observations()

    def _review(self, now: float, *, offering: bool) -> None:
        kept = 2 ** ((self._reviewed_at - now) / OFFER_HALF_LIFE_S)
        self._capacity_bytes *= kept
        self._capacity_bytes += self._node.memory.block_capacity_bytes * (1 - kept)
        self.ram.directives.offered_bytes = int(self._capacity_bytes * OFFERED_SHARE) * offering
        self._reviewed_at = now
        while self._remembered and self._working_volumes():
            self.ram.apply_order(self._remembered.pop(), now)
        has_leader = self.reporter.has_leader(now)
        starting = not self.reporter.reports and now - self._started_at < OFFER_HALF_LIFE_S
        self.ram.review(now, has_leader=has_leader or starting)
        if self.ssd:
            self.ssd.review(now, has_leader=has_leader, offering=offering)
        if now - self._saved_at >= SAVE_S and not self._remembered:
            self._saved_at = now
            self._kept.save(self.ram.directives.by_key.values(), now)

    def _inventory(self, now: float) -> Iterator[Change]:
        changes = (*self.ram.inventory(now), *(self.ssd.inventory(now) if self.ssd else ()))
        return (change for change in changes if BLOCK.fullmatch(change.block))

    def _offer(self) -> Capacity:
        temporary: Counter[str] = Counter()
        for job, size in self._node.files.temporary_bytes.items():
            temporary[job.rpartition("/")[2]] += size
        largest = temporary.most_common(MAX_APPLICATIONS)
        return Capacity(
            self.ram.directives.offered_bytes,
            self.ssd.directives.offered_bytes if self.ssd else 0,
            {job: size for job, size in largest if APPLICATION.fullmatch(job)},
        )
