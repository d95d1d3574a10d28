"""The parts put together, and one tick of them: sense, decide, act."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from hadvise.config.cluster import ClusterSettings
from hadvise.config.settings import Settings
from hadvise.config.ssd import SsdSettings
from hadvise.kernel.cache import PageCache
from hadvise.pagecache.actor import Actor
from hadvise.pagecache.applications import Applications
from hadvise.pagecache.attention import Attention
from hadvise.pagecache.blocks import Blocks
from hadvise.pagecache.load import Disks
from hadvise.pagecache.plan.planner import plan
from hadvise.pagecache.plan.snapshot import NO_GUIDANCE, Action, Snapshot, Verb
from hadvise.pagecache.pressure import Pressure
from hadvise.pagecache.readers import Readers
from hadvise.pagecache.sensor import Sensor
from hadvise.pagecache.state import NEVER, TrackedFile
from hadvise.pagecache.survey import Survey
from hadvise.pagecache.table import FileTable
from hadvise.plugin.link import Link
from hadvise.ssd.originals import Originals
from hadvise.ssd.tier import SsdTier
from hadvise.watch.events import Event, RootChanged
from hadvise.watch.limits import Limit, limit_of
from hadvise.watch.names import Kind
from hadvise.watch.watcher import Watcher

if TYPE_CHECKING:
    from hadvise.cluster.member.member import Member

# Heaps grow, and disks fall idle, without an event. So we tick by the clock as well.
WORKING_TICK_S = 0.04
ALERT_TICK_S, ALERT_FOR_S = 0.12, 5
IDLE_TICK_S = 0.5


class Advisor:
    def __init__(
        self,
        watcher: Watcher,
        cache: PageCache,
        link: Link,
        settings: Settings,
        ssd: SsdSettings,
        cluster: ClusterSettings | None,
    ) -> None:
        self.watcher, self.cache, self.link = watcher, cache, link
        self.ssd: SsdTier | None = None
        self.member: Member | None = None
        self.blocks = Blocks(settings.policy, self._block_read)
        self.table = FileTable(self._forgotten, watcher.limits)
        self.disks = Disks()
        self._applications = Applications(self.table)
        self.pressure = Pressure()
        self.readers = Readers(self.table)
        self._attention = Attention(self.disks.states)
        sensor = Sensor(self.table, watcher, cache, self.disks)
        self.survey = Survey(
            self.table,
            sensor,
            self.readers,
            self.disks,
            self.pressure,
            self.blocks,
            self._attention,
        )
        self.actor = Actor(
            cache, watcher.own_opens, self.survey, self.readers, self.disks, self.pressure
        )
        self._active_at = NEVER
        self.devices_changed = False
        self.configure(settings, ssd, cluster)

    def configure(
        self, settings: Settings, ssd: SsdSettings, cluster: ClusterSettings | None
    ) -> None:
        """From any thread. What has to be rebuilt is left to the next tick."""
        self.settings, self._ssd_settings, self._cluster_settings = settings, ssd, cluster
        self.link.admit(ssd.datanode_uids, ssd.nodemanager_uids)
        self._attention.follows_all = not settings.keeps_blocks
        self.pressure.keeps_blocks = settings.keeps_blocks
        self.survey.notes_sampling = settings.uses("sampled_blocks")
        self.actor.dry_run = settings.dry_run
        self.pressure.keep_free_bytes = settings.keep_free_bytes

    @property
    def paused(self) -> bool:
        """It goes on watching, so that it can resume with a true view."""
        return self.actor.workers.paused

    @paused.setter
    def paused(self, paused: bool) -> None:
        self.actor.workers.paused = paused

    def _follow_settings(self) -> None:
        self.blocks.rank_by(self.settings.policy)
        wanted = self._ssd_settings
        if self.ssd and self.ssd.settings != wanted:
            self.ssd.stop()
            self.ssd = None
            self.pressure.state.leaving_bytes = self.pressure.copies_bytes = 0
        if wanted.dirs and not self.ssd:
            originals = Originals(self.watcher.own_opens, self.cache)
            self.ssd = SsdTier(wanted, originals, self.table, self.disks)

    def _follow_cluster(self, now: float) -> None:
        wanted, member = self._cluster_settings, self.member
        if member and (member.settings, member.ssd and member.ssd.tier) != (wanted, self.ssd):
            member.stop()
            self.member = None
        if wanted and not self.member:
            from hadvise.cluster.member.member import Member  # A node by itself is spared it.

            self.member = Member(wanted, self.table, self.disks, self.pressure, self.ssd, now)

    def _block_read(self, file: TrackedFile, now: float) -> None:
        if self.ssd:
            self.ssd.read_whole(file, now)
        if self.member:
            self.member.block_read(file)

    def _map_disks(self, now: float) -> None:
        self.devices_changed = False
        self.disks.forget_devices()
        self.disks.of_root = {
            path: self.disks.name_of(root_id.device, path, now)
            for path, crawler in self.watcher.crawlers.items()
            if (root_id := crawler.root_id)
        }

    def tick(self, events: Sequence[Event], now: float) -> float:
        """Returns when the next tick is due, if no event comes before."""
        self._follow_settings()
        self._follow_cluster(now)
        self.table.apply(events, now)
        reports = self.link.read(now)
        self._applications.apply(reports, now)
        if self.ssd:
            self.ssd.observe(events, reports, now)
        if self.member:
            self.member.observe(reports)
        self.link.offer(self.ssd.offer() if self.ssd and not self.paused else None, now)
        if self.devices_changed or any(isinstance(event, RootChanged) for event in events):
            self._map_disks(now)
        try:
            return self._sense_and_act(bool(events), now)
        except OSError as error:
            if limit_of(error) is not Limit.DESCRIPTORS:
                raise
            self.watcher.limits.met(Limit.DESCRIPTORS)
            return now + IDLE_TICK_S

    def _sense_and_act(self, had_events: bool, now: float) -> float:
        table = self.table
        for action in self.actor.collect(now):
            if not action.file.gone:
                table.stale.add(action.file)
        self.survey.refresh(now)
        fetching = bool(self.member and self.member.at_work)
        at_work = had_events or table.open or table.dirty or table.temporary or self.ssd or fetching
        self.disks.sample(now, at_work=bool(at_work))
        self.pressure.sample(table.files.values(), self.readers.worker_pid, now)
        queued_bytes = sum(disk.queued_bytes[Verb.READ] for disk in self.disks.states.values())
        self.pressure.state.promised_bytes = min(self.pressure.state.promised_bytes, queued_bytes)
        if self.member:
            self.member.step(now, offering=not (self.paused or self.settings.dry_run))
        snapshot = Snapshot(
            now,
            self.pressure.state,
            self.disks.states,
            table.files.values(),
            table.open,
            table.dirty,
            table.temporary,
            table.by_key,
            self.blocks.victims,
            self.settings.max_read_advance_bytes,
            self.member.ram.guidance() if self.member else NO_GUIDANCE,
        )
        actions = self._plan(snapshot)
        self.actor.carry_out(actions, now)

        if had_events or actions or fetching or self.actor.workers.outstanding:
            self._active_at = now
        writers_fill_memory = self.pressure.state.tight and any(f.growing for f in table.open)
        if actions or writers_fill_memory or (self.ssd and self.ssd.at_work):
            wait_s = WORKING_TICK_S
        else:
            wait_s = ALERT_TICK_S if now - self._active_at < ALERT_FOR_S else IDLE_TICK_S
        return min((now // wait_s + 1) * wait_s, self.survey.next_look_at(now))

    def _plan(self, snapshot: Snapshot) -> list[Action]:
        if ssd := self.ssd:
            ssd.copier.halted, self.pressure.copies_bytes = self.paused, ssd.pages.cached_bytes
        if self.paused:
            return []
        if ssd:
            ssd.prepare(snapshot.memory, snapshot.now)
        actions = plan(snapshot, self.settings)
        return ssd.amend(actions, snapshot.memory) if ssd else actions

    def _forgotten(self, file: TrackedFile, deleted: bool) -> None:
        if file.read_watch is not None:
            self.watcher.unwatch(file.read_watch)
        if file.role.kind is Kind.BLOCK and deleted:
            self.blocks.deleted(file.role.key)
            self.pressure.block_deleted(file.role.key)
        elif file.role.kind is Kind.BLOCK:
            self.blocks.left_cache(file.role.key)
