"""One tick's sensing: the probes that are due, a step of the search of /proc, and samples."""

import logging
import time
from collections.abc import Iterator, Sequence

from hadvise.kernel.cache import PageCache
from hadvise.worker.events import Event, EventsLost, FileChange, FileEvent
from hadvise.worker.file import File
from hadvise.worker.limits import Limit
from hadvise.worker.model.node import Node
from hadvise.worker.observations import (
    EventsShed,
    Observation,
    ProbeFailed,
    ProbeSkipped,
    VolumesMapped,
)
from hadvise.worker.sense.floods import CHANGES, OPENS, Floods
from hadvise.worker.sense.footers import FooterReader
from hadvise.worker.sense.holders import HolderSearch
from hadvise.worker.sense.machine import DiskSensor, MemorySensor
from hadvise.worker.sense.prober import Prober
from hadvise.worker.sense.put_off import PutOff
from hadvise.worker.sense.schedule import Schedule
from hadvise.worker.sense.shedding import Shedding
from hadvise.worker.sense.timing import SLOW_S, holders_matter
from hadvise.worker.sense.watch.limits import limit_of
from hadvise.worker.sense.watch.stalls import StalledError
from hadvise.worker.sense.watch.watcher import Watcher

log = logging.getLogger(__name__)

# A tick stops probing after this long. The rest wait for the next one.
SLICE_S = 0.04


class Sensor:
    def __init__(self, node: Node, watcher: Watcher, cache: PageCache) -> None:
        self._node, self._watcher = node, watcher
        self.schedule, self.holders, self.disks = Schedule(node), HolderSearch(), DiskSensor()
        self.memory = MemorySensor(self.holders)
        self.footers, self.shedding = FooterReader(watcher.own_opens, watcher.wake), Shedding()
        self._prober = Prober(node, watcher, cache, self.disks.name_of)
        self._open_floods, self._change_floods = Floods(OPENS), Floods(CHANGES)
        self.flood_may_resume = False
        """This tick has turned the events of a job's flooded directory on again."""
        self._put_off = PutOff()

    @property
    def shed_directories(self) -> int:
        return len(self.shedding.directories) + len(self._open_floods)

    def map_volumes(self) -> VolumesMapped:
        self.disks.forget_devices()
        roots = ((path, crawler.root_id) for path, crawler in self._watcher.crawlers.items())
        return VolumesMapped({p: self.disks.name_of(at.device, p) for p, at in roots if at})

    def observe(self, now: float, *, disks_at_work: bool) -> Iterator[Observation]:
        """Each observation must be applied before the next is taken."""
        for token in self._node.take_released_watches():
            self._watcher.unwatch(token)
        yield from self.footers.collect()
        if hopeless := self._put_off.take_interrupted():
            log.warning("leaving %r alone: it is too slow to open", hopeless.path)
            yield ProbeFailed(hopeless, missing=False)
        for file in self._put_off.take_answering(self._watcher.stalls.since):
            self.schedule.changed(file)
        deadline = time.monotonic() + SLICE_S
        self.note_changes()
        while time.monotonic() < deadline and (due := self.schedule.take(now)):
            yield from self._probe(due.file, now) if due.probe else [ProbeSkipped(due.file)]
            self.note_changes()
        yield from self.holders.advance(now)
        yield from self.disks.samples(now, at_work=disks_at_work)
        yield self.memory.sample(now)

    def shed_events(self, events: Sequence[Event], now: float) -> Iterator[EventsShed]:
        for path in self.shedding.to_restore(self._node, now):
            self._watcher.hear_reads(path, wanted=True)
        if shed := self.shedding.to_shed(self._node, events, now):
            yield EventsShed(shed)
        for path in shed:
            self._watcher.hear_reads(path, wanted=False)
        yield from self._shed_floods(now, overflowed=EventsLost in map(type, events))

    def _shed_floods(self, now: float, *, overflowed: bool) -> Iterator[EventsShed]:
        watcher, self.flood_may_resume = self._watcher, False
        opens, changes = watcher.take_job_events()
        for place in self._open_floods.to_cut_off(opens, now, overflowed=overflowed):
            yield EventsShed([place.path])
            watcher.hear_reads(place.path, wanted=False)
        for place in self._change_floods.to_cut_off(changes, now, overflowed=overflowed):
            watcher.cut_off(place)
        for place in self._open_floods.to_retry(now):
            yield EventsShed([place.path])  # So that those who came meanwhile are sought.
            watcher.hear_reads(place.path, wanted=True)
            self.flood_may_resume = True
        for place in self._change_floods.to_retry(now):
            watcher.retry(place)
            self.flood_may_resume = True

    def note_changes(self) -> None:
        node, datanode_known = self._node, self.holders.datanode_pid is not None
        for file in node.take_changed():
            self.schedule.changed(file)
            if file.gone:
                self._put_off.forget(file)
            # An outdated probe may show a tail that we have just evicted, and would read back.
            if node.uses.settings.advising and not file.stale and node.wants_footer(file):
                self.footers.ask(file, node.now)
            if holders_matter(node, file, datanode_known=datanode_known):
                for sought in filter(None, (file, node.files.meta_of(file))):
                    self.holders.seek(sought)
            elif not file.root.holds_blocks:
                self.holders.drop(file)

    def _probe(self, file: File, now: float) -> list[Observation]:
        try:
            probe = self._put_off.attempt(file, self._prober.probe)
        except FileNotFoundError:
            return [ProbeFailed(file, missing=True)]
        except StalledError:
            return []
        except OSError as error:
            if limit_of(error) is Limit.DESCRIPTORS:
                self.schedule.set_timer(file, now + SLOW_S)
                raise
            log.warning("leaving %r alone: %s", file.path, error.strerror)
            return [ProbeFailed(file, missing=False)]
        if file.id in (None, probe.id):
            return [probe]
        # Another file has taken its name, and the events of that are lost or on their way.
        changes = FileChange.REMOVED, FileChange.FOUND
        return [FileEvent(change, file.root, file.path, file.role) for change in changes]
