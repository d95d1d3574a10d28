"""The real watcher, sensor and models on real files, with a clock of our own and no advice."""

import os
from math import inf

from inotify_simple import flags

from hadvise.formats.names import Root
from hadvise.kernel.cache import PageCache
from hadvise.worker.model.apply import apply
from hadvise.worker.model.node import Node
from hadvise.worker.observations import Configured
from hadvise.worker.sense import holders, sensor
from hadvise.worker.sense.watch import watcher
from hadvise.worker.sense.watch.queue import read_queue
from hadvise.worker.sense.watch.watcher import Watcher

TICK_S = 0.1


class Sensing:
    def __init__(self, local_dir, monkeypatch, *, sees_proc=True):
        """The test's own process is the only one that holds files."""
        monkeypatch.setattr(sensor, "SLICE_S", inf)
        monkeypatch.setattr(holders.HolderSearch, "_affordable", lambda *_: True)
        search = holders.HolderSearch(lambda: [os.getpid()] * sees_proc)
        monkeypatch.setattr(sensor, "HolderSearch", lambda: search)
        self.watcher = Watcher([Root(str(local_dir), holds_blocks=False)])
        self.cache, self.now, self.events = PageCache(), 1000.0, []
        settings = Configured("adaptive", True, 0, advising=False)
        self.node = Node(settings, 30, self.watcher.limits.met, sees_dirty=self.cache.sees_dirty)
        self.sensor = sensor.Sensor(self.node, self.watcher, self.cache)
        self.overflow_after = None
        """The share of the next batch that is delivered before the queue overflows."""
        monkeypatch.setattr(watcher, "read_queue", lambda fd: self._lossy(read_queue(fd)))
        self.tick()

    def close(self):
        self.watcher.close()

    def _lossy(self, raw):
        share, self.overflow_after = self.overflow_after, None
        if share is None:
            return raw
        return [*raw[: int(len(raw) * share)], (-1, int(flags.Q_OVERFLOW), 0, "")]

    def file(self, path):
        return self.node.files.by_path.get(str(path))

    def tick(self):
        self.now += TICK_S
        self.events = events = self.watcher.read()
        while any(crawler.busy for crawler in self.watcher.crawlers.values()):
            self.watcher.wait(0.001)
            events += self.watcher.read()
        self.observe(events)
        self.observe(self.sensor.shed_events(events, self.now))
        self.observe(self.sensor.observe(self.now, disks_at_work=False))

    def observe(self, observations):
        for observation in observations:
            apply(self.node, observation, self.now)

    def run(self, seconds):
        for _ in range(round(seconds / TICK_S)):
            self.tick()
