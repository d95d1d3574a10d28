"""The parts put together, and one tick of them: sense, model, plan, act."""

from collections.abc import Iterable, Sequence
from math import ceil
from typing import TYPE_CHECKING

from hadvise.common.units import NEVER
from hadvise.config.cluster import ClusterSettings
from hadvise.config.settings import Settings
from hadvise.config.ssd import SsdSettings
from hadvise.formats.hdfs import DataNodeReads
from hadvise.formats.plugin import ReadAhead, ReadReport, format_offer
from hadvise.kernel.cache import PageCache
from hadvise.kernel.dirty_age import dirty_age_s
from hadvise.worker.act.executor import Executor
from hadvise.worker.actions import Action, Verb
from hadvise.worker.arbiter import plan
from hadvise.worker.events import Event, RootChanged, is_read_of_block
from hadvise.worker.limits import Limit
from hadvise.worker.mechanisms.snapshot import Directives, Snapshot, SsdView
from hadvise.worker.model.apply import apply
from hadvise.worker.model.block_uses import BlockRead, PartRead
from hadvise.worker.model.node import Node
from hadvise.worker.observations import Configured, Observation, SsdMemory, Started
from hadvise.worker.sense.plugin import PluginConnection
from hadvise.worker.sense.reports import observations_of
from hadvise.worker.sense.sensor import Sensor
from hadvise.worker.sense.shedding import is_quiet
from hadvise.worker.sense.timing import FAST_S, SLOW_S, STEADY_S, URGENT_S
from hadvise.worker.sense.watch.limits import RECENT_S, limit_of
from hadvise.worker.sense.watch.watcher import Watcher
from hadvise.worker.ssd.originals import Originals
from hadvise.worker.ssd.tier import SsdTier

if TYPE_CHECKING:
    from hadvise.worker.agent.agent import Agent

# Heaps grow, and disks fall idle, without an event. So ticks stay frequent for a while after one.
ALERT_FOR_S = 5
# With probes overdue for longer, advice comes too late to be of use.
MAX_LAG_S = 2


class Advisor:
    def __init__(
        self,
        watcher: Watcher,
        cache: PageCache,
        plugin: PluginConnection,
        settings: Settings,
        ssd: SsdSettings,
        cluster: ClusterSettings | None,
        datanode: DataNodeReads,
    ) -> None:
        self.watcher, self.cache, self.plugin = watcher, cache, plugin
        self.configure(settings, ssd, cluster, datanode)
        configured = self._configured(paused=False)
        self.node = Node(configured, dirty_age_s(), watcher.limits.met, sees_dirty=cache.sees_dirty)
        self.sensor = Sensor(self.node, watcher, cache)
        self.executor = Executor(cache, watcher.own_opens, self.sensor.memory.own_limit)
        self._tier: SsdTier | None = None
        self.agent: Agent | None = None
        self.devices_changed = False
        self.reads_ahead = False
        """Whether we have offered to take over the DataNode's read-ahead."""
        self._active_at = NEVER

    def configure(
        self,
        settings: Settings,
        ssd: SsdSettings,
        cluster: ClusterSettings | None,
        datanode: DataNodeReads,
    ) -> None:
        """From any thread. The next tick follows it."""
        self.settings, self._ssd_settings, self._cluster_settings = settings, ssd, cluster
        self._datanode = datanode
        self.plugin.admit(ssd.datanode_uids, ssd.nodemanager_uids, everyone=ssd.short_circuit)

    @property
    def ssd(self) -> SsdTier | None:
        """None in a dry run, where the tier only removes the copies of deleted blocks."""
        return tier if (tier := self._tier) and not tier.settings.dry_run else None

    @property
    def paused(self) -> bool:
        """It goes on watching, so that it can resume with a true view."""
        return self.executor.workers.paused

    @paused.setter
    def paused(self, paused: bool) -> None:
        self.executor.workers.paused = paused

    def tick(self, events: Sequence[Event], reports: Sequence[ReadReport], now: float) -> float:
        """Returns when the next tick is due, if no event comes before."""
        self._follow_settings(now)
        if self.devices_changed or any(isinstance(event, RootChanged) for event in events):
            self.devices_changed = False
            self.track([self.sensor.map_volumes()], now)
        self.track([*events, *self.executor.collect()], now)
        self._hear_plugin(events, reports, now)
        try:
            self.track(self.sensor.shed_events(events, now), now)
            at_work = bool(self.ssd or self.agent) or now - self._active_at < ALERT_FOR_S
            self.track(self.sensor.observe(now, disks_at_work=at_work), now)
            actions = self._plan(now)
            self._act(actions, now)
        except OSError as error:
            if limit_of(error) is not Limit.DESCRIPTORS:
                raise
            self.watcher.limits.met(Limit.DESCRIPTORS)
            return now + SLOW_S
        self.sensor.note_changes()
        acted = any(action.verb is not Verb.COPY for action in actions)  # A copy may be refused.
        return self._next_tick_at(events, acted, now)

    def track(self, observations: Iterable[Observation], now: float) -> None:
        for observation in observations:
            apply(self.node, observation, now)

    def _configured(self, *, paused: bool) -> Configured:
        settings = self.settings
        advising = not (paused or settings.dry_run)
        return Configured(
            settings.policy,
            settings.keeps_blocks,
            settings.keep_free_bytes,
            advising,
            self._datanode,
        )

    def _follow_settings(self, now: float) -> None:
        if (configured := self._configured(paused=self.paused)) != self.node.uses.settings:
            self.track([configured], now)
        if self._tier and self._tier.settings != self._ssd_settings:
            self.track([*self._tier.stop(), SsdMemory()], now)
            self._tier = None
        if self._ssd_settings.dirs and not self._tier:
            originals = Originals(self.watcher.own_opens, self.cache)
            self._tier = SsdTier(self._ssd_settings, originals, self.sensor.footers, self.node)
        wanted, agent = self._cluster_settings, self.agent
        if agent and (agent.settings, agent.ssd and agent.ssd.tier) != (wanted, self.ssd):
            agent.stop()
            self.agent = None
        if wanted and not self.agent:
            from hadvise.worker.agent.agent import Agent  # A node by itself is spared it.

            self.agent = Agent(wanted, self.node, self.sensor.footers, self.ssd, now)

    def _hear_plugin(
        self, events: Sequence[Event], reports: Sequence[ReadReport], now: float
    ) -> None:
        self.track(observations_of(reports), now)
        if self._tier:
            self.track(self._tier.observe(events, reports, now), now)
        if self.agent:
            self.agent.observe(reports)
        self.reads_ahead = False
        self.plugin.offer(None if self.paused else self._offer(now), now)

    def _offer(self, now: float) -> str | None:
        """Hadoop's own read-ahead returns whenever we could not stand in for it."""
        node, settings = self.node, self.settings
        volumes = [root for root in self.watcher.roots if root.holds_blocks]
        quiet = bool(self.sensor.shedding.directories) and not (self.ssd or self.agent)
        quiet = quiet and all(is_quiet(node, root, now) for root in volumes)
        self.reads_ahead = (
            Snapshot(now, node, settings).uses("read_advance")
            and not (settings.dry_run or quiet or self.watcher.unwatched)
            and self.sensor.schedule.lag_s(now) < MAX_LAG_S
            and now - node.reads.hidden_at > RECENT_S
            and bool(volumes)
        )
        how = ReadAhead(node.reads.hang_ups.are_usual(now), node.reads.first_read_bytes(now))
        read_ahead = how if self.reads_ahead else None
        if self.ssd:
            return self.ssd.offer(read_ahead)
        return format_offer((), {}, short_circuit=False, read_ahead=read_ahead, quiet=quiet)

    def _plan(self, now: float) -> list[Action]:
        ssd, agent = self.ssd, self.agent
        for use in self.node.uses.take_uses():
            if ssd:
                ssd.used(use, now)
            if agent and isinstance(use, BlockRead):
                agent.block_read(use)
            elif agent and isinstance(use, PartRead):
                agent.part_read(use)
        if agent:
            self.track(agent.step(now, offering=self.node.uses.settings.advising), now)
        if ssd:
            self.track([ssd.step(now, paused=self.paused)], now)
        directives = agent.ram.for_planner() if agent else Directives()
        snapshot = Snapshot(
            now, self.node, self.settings, directives, ssd.view(now) if ssd else SsdView()
        )
        return [] if self.paused else plan(snapshot)

    def _act(self, actions: list[Action], now: float) -> None:
        for action in actions:
            is_copy = action.verb is Verb.COPY
            ssd = self.ssd if is_copy or action.copy_first else None
            if ssd and (copy := ssd.copier.start(action.file, action.reason)):
                self.track([Started(copy)], now)
            elif not (is_copy or self.node.ledger.is_copying(action.file)):
                disk = self.node.disks[action.file.disk]
                self.track(self.executor.start(action, disk, dry_run=self.settings.dry_run), now)

    def readers_wait(self, now: float) -> bool:
        """Readers depend on our prefetch, and any delay may cost them a seek."""
        prefetched_at = max(self.node.reads.prefetched_at, self.node.shuffles.begun_prefetched_at)
        return now - prefetched_at < ALERT_FOR_S

    def _next_tick_at(self, events: Sequence[Event], acted: bool, now: float) -> float:
        node = self.node
        reading = now - node.reads.called_at < STEADY_S
        fetching = bool(self.agent and self.agent.at_work)
        # The scanners' reads never stop, so only a job's count.
        has_readers = reading or len(node.reads.active) > len(node.reads.by_hdfs)
        had_events = has_readers or not all(map(is_read_of_block, events))
        is_changing = node.dirty.is_changing(now) or self.sensor.shedding.directories
        if had_events or acted or fetching or node.ledger.in_flight or is_changing:
            self._active_at = now
        filling = node.memory.short and node.dirty.is_changing(now)
        if acted or filling or reading or (self.ssd and self.ssd.at_work):
            wait_s = FAST_S
        else:
            wait_s = STEADY_S if now - self._active_at < ALERT_FOR_S else SLOW_S
        # On a grid, so that one tick serves many timers.
        probe_at = max(now, min(self.sensor.schedule.next_due_at(), now + wait_s))
        grid_s = URGENT_S if self.readers_wait(now) else FAST_S / 2
        if wait_s == SLOW_S and probe_at > now:  # No job is at work, so no timer is pressing.
            grid_s = SLOW_S
        return min((now // wait_s + 1) * wait_s, ceil(probe_at / grid_s) * grid_s)
