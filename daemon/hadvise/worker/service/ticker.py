"""The thread that senses, decides and acts, and its replacement when a disk keeps it waiting."""

import select
import threading
import time

from hadvise.worker.advisor import Advisor
from hadvise.worker.events import Event
from hadvise.worker.sense.timing import FAST_S
from hadvise.worker.sense.watch.stalls import Replaced

# Ticks are spaced so that they take at most this share of a core, and so much more for each disk.
# Events wait in the kernel meanwhile, and are handled in one batch.
CPU_SHARE, CPU_SHARE_PER_DISK = 0.012, 0.003
MIN_GAP_S, URGENT_GAP_S, MAX_GAP_S = 0.005, 0.02, 0.1
# While readers wait for our prefetch, a tick comes as soon as it is needed, within this share.
URGENT_CPU_SHARE, URGENT_BURST_S = 0.15, 0.2
COST_SMOOTHING = 0.1
# An eighth of inotify's default queue. After a batch this large, the next must not wait long.
FLOOD_EVENTS = 2048


class Ticker:
    def __init__(self, advisor: Advisor) -> None:
        self._advisor, self._watcher = advisor, advisor.watcher
        self._stopping = False
        self.between_ticks = threading.Lock()
        """Hold it to look at the advisor, or to change it."""
        self.ticks, self.ticked_at = 0, time.monotonic()
        self._reports = select.poll()
        self._reports.register(advisor.plugin.fileno(), select.POLLIN)
        self._watcher.wake_for(advisor.plugin.fileno())
        self._start()

    def _start(self) -> None:
        self._thread = threading.Thread(target=self._run, name="tick", daemon=True)
        self._watcher.stalls.appoint(self._thread)
        self._thread.start()

    def replace_if_stalled(self) -> None:
        if self._watcher.stalls.dismiss_if_stalled():
            # It stands inside a tick, at a point where an error could have ended that tick.
            self.between_ticks.release()
            self._start()

    def stop(self, patience_s: float) -> None:
        self._stopping = True
        self._advisor.executor.workers.stop()
        if self._advisor.ssd:
            self._advisor.ssd.copier.paused = True
        self._watcher.wake()
        self._thread.join(patience_s)

    def _run(self) -> None:
        try:
            self._loop()
        except Replaced:
            self._watcher.stalls.returned()

    def _loop(self) -> None:
        advisor, watcher, reads = self._advisor, self._watcher, self._watcher.read_counter
        due_at = cost_s = spent_until = 0.0
        while not self._stopping:
            started_cpu_s, events_before = time.thread_time(), (watcher.events, reads.events)
            events = self._wait_for_events(due_at)
            # A report follows the open of its block's meta file, so that event is read after it.
            if reports := advisor.plugin.read(time.monotonic()):
                events += watcher.read()
            events += watcher.count_reads()
            self.between_ticks.acquire()  # No `with`: if we are replaced, it is released for us.
            due_at = advisor.tick(events, reports, now := time.monotonic())
            self.ticks, self.ticked_at = self.ticks + 1, now
            self.between_ticks.release()
            spent_s = time.thread_time() - started_cpu_s
            cost_s += (spent_s - cost_s) * COST_SMOOTHING
            share = CPU_SHARE + CPU_SHARE_PER_DISK * len(advisor.node.disks)
            batches = watcher.events - events_before[0], (reads.events - events_before[1]) / 2
            urgent = advisor.node.memory.surging or max(batches) > FLOOD_EVENTS
            longest_s = URGENT_GAP_S if urgent or watcher.holding_back else MAX_GAP_S
            longest_s = MIN_GAP_S if advisor.sensor.flood_may_resume else longest_s
            gap_s = max(MIN_GAP_S, min(cost_s / share, longest_s))
            spent_until = max(spent_until, now - URGENT_BURST_S) + spent_s / URGENT_CPU_SHARE
            spent_until = min(spent_until, now + gap_s)
            time.sleep(max(0, spent_until - now) if advisor.readers_wait(now) else gap_s)

    def _wait_for_events(self, due_at: float) -> list[Event]:
        # While reads go on, their events never stop, and the ticks' own pace must do.
        for_reads = due_at - time.monotonic() > FAST_S and not self._advisor.node.reads.by_hdfs
        flood_at = self._watcher.events + FLOOD_EVENTS  # Only a tick can shed a flood.
        while True:
            events = self._watcher.read()
            left_s = due_at - time.monotonic()
            if events or left_s <= 0 or self._watcher.events > flood_at or self._stopping:
                return events
            ready = self._watcher.wait(left_s, for_reads=for_reads)
            # Let the rest of a burst arrive. Most events are for files that are not ours.
            if not self._watcher.has_only_events(ready) or self._reports.poll(MIN_GAP_S * 1000):
                return self._watcher.read()
