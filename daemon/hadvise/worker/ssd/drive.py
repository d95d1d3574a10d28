"""One SSD: whether it works, how much room it has, and how worn it is."""

import errno
import logging
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from hadvise.common.serial_executor import SerialExecutor
from hadvise.config.ssd import SsdSettings
from hadvise.worker.ssd.regions import Regions
from hadvise.worker.ssd.store import CopyStore, Found, Space, StoreContents
from hadvise.worker.ssd.usage import used_bytes
from hadvise.worker.ssd.wear import Wear

log = logging.getLogger(__name__)

PROBE_S, RETRY_S, HUNG_AFTER_S = 1, 5, 10
PROBE_CPU_SHARE = 0.005
DEFAULT_SHARE = 0.75
DEFAULT_FILLS_PER_DAY = 2
# Copies are evicted to keep this share of the file system free, whoever else fills it. YARN stops
# using a local dir that is 90% full.
KEEP_FREE_SHARE, KEEP_FREE_FOR_YARN_SHARE = 0.02, 0.12


class _Probe(NamedTuple):
    space: Space
    local_dirs: list[str]
    temporary_bytes: int
    cpu_s: float


class Drive:
    def __init__(
        self, path: str, settings: SsdSettings, on_change: Callable[["Drive"], None]
    ) -> None:
        """`on_change` is called when the drive fails, and after each probe of it."""
        self._settings, self._on_change = settings, on_change
        self.store = CopyStore(path, settings.datanode_uids, searchable=settings.short_circuit)
        self.state, self.error = "starting", ""
        self.regions, self.wear = Regions(settings.size_bytes or 0), Wear()
        self.found: deque[Found] = deque()
        """Copies from an earlier run, which `Copies` has yet to load."""
        self.local_dirs: list[str] = []
        self.copies = self.copied_bytes = 0
        """`Copies` writes both. The bytes include copies that are being written."""
        self.from_memory, self.from_disk = (
            SerialExecutor("copy from memory"),
            SerialExecutor("copy from disk"),
        )
        self.maintenance = SerialExecutor("ssd")
        self._spare_bytes = self._copied_at_probe = 0
        self._probe_at = 0.0
        self._probe_started_at: float | None = None

    def stop(self) -> None:
        self.store.close()
        for executor in (self.from_memory, self.from_disk, self.maintenance):
            executor.stop()

    @property
    def ready(self) -> bool:
        return self.state == "ready"

    @property
    def limit_bytes(self) -> int:
        """The most that copies may take now."""
        fits = max(0, self._copied_at_probe + self._spare_bytes)
        return min(self.regions.copies_limit_bytes, fits) if self.ready else 0

    @property
    def daily_budget_bytes(self) -> int:
        given = self._settings.daily_writes_bytes
        return DEFAULT_FILLS_PER_DAY * self.regions.size_bytes if given is None else given

    @property
    def containers(self) -> int:
        """How many more containers each of its local dirs has room for."""
        freeable = max(0, self.copied_bytes + self._spare_bytes)
        room = min(self.regions.headroom_bytes, freeable) if self.ready else 0
        return room // self._settings.per_container_bytes // max(1, len(self.local_dirs))

    def can_write(self, size: int) -> bool:
        within_budget = self.wear.last_day_bytes(time.time()) + size <= self.daily_budget_bytes
        return self.ready and not self.found and within_budget

    def tick(self, now: float) -> None:
        for executor in (self.from_memory, self.from_disk, self.maintenance):
            executor.collect()
        if self._probe_started_at is not None:
            if now - self._probe_started_at > HUNG_AFTER_S and self.state != "failed":
                self.fail(OSError(errno.ETIMEDOUT, "it does not answer"))
        elif now >= self._probe_at:
            if self.ready:
                self._probe_started_at = now
                # Those that have yet to be loaded take room too, which must not pass for others'.
                ours = self.copied_bytes + sum(copy.size_bytes for copy in self.found)
                self.maintenance.submit(self._probe, partial(self._probed, ours))
            elif not (self.from_memory.outstanding or self.from_disk.outstanding):
                self._probe_started_at = now
                self.maintenance.submit(lambda: (self.store.load(), self._probe()), self._loaded)

    def fail(self, error: OSError) -> None:
        cause = error.strerror or str(error)
        if cause != self.error:
            log.warning("not using the SSD at %r: %s", self.store.ssd_dir, cause)
        self.state, self.error, self._probe_at = "failed", cause, time.monotonic() + RETRY_S
        self.found.clear()
        self._on_change(self)

    def _probe(self) -> _Probe:
        started_s = time.thread_time()
        self.store.delete_pending()
        space = self.store.space()
        local_dirs = [
            p for p, device in self._settings.local_dirs.items() if device == space.device
        ]
        temporary_bytes = sum(map(used_bytes, local_dirs))
        return _Probe(space, local_dirs, temporary_bytes, time.thread_time() - started_s)

    def _loaded(self, result: tuple[StoreContents, _Probe] | OSError) -> None:
        if isinstance(result, OSError):
            self._probed(0, result)
            return
        (copies, self.wear), probe = result
        self.state, self.error, self.found = "ready", "", deque(copies)
        log.info("using the SSD at %r, with %d copies on it", self.store.ssd_dir, len(copies))
        self._probed(sum(copy.size_bytes for copy in copies), probe)

    def _probed(self, copied_bytes: int, probe: _Probe | OSError) -> None:
        self._probe_started_at = None
        if isinstance(probe, OSError):
            self.fail(probe)
            return
        space, self.local_dirs, temporary_bytes, cpu_s = probe
        self._probe_at = time.monotonic() + min(max(PROBE_S, cpu_s / PROBE_CPU_SHARE), HUNG_AFTER_S)
        share = KEEP_FREE_FOR_YARN_SHARE if self.local_dirs else KEEP_FREE_SHARE
        self._copied_at_probe = copied_bytes
        self._spare_bytes = space.free_bytes - int(space.total_bytes * share)
        self.regions.size_bytes = self._settings.size_bytes or int(
            space.total_bytes * DEFAULT_SHARE
        )
        self.regions.takes_temporary = bool(self.local_dirs)
        self.regions.measured(temporary_bytes)
        self._on_change(self)
