"""PACMan's prefetch of a running job's later waves, and its pre-replacement afterwards."""

from itertools import islice

from hadvise.coordinator.core.jobs import Job
from hadvise.coordinator.core.placement import Placement
from hadvise.coordinator.core.scans import Scan, Scans
from hadvise.policy.grouping import Group
from hadvise.policy.pre_replacement import PreReplacement

MAX_WAVE_BLOCKS = 2000


class WavePrefetcher:
    def __init__(self, placement: Placement) -> None:
        self._placement, self._pre_replacement = placement, PreReplacement(placement.ram.cache)

    def prefetch(self, job: Job, scans: Scans, now: float) -> None:
        """The first unread blocks are being read. The wave after those is fetched."""
        if not job.read_bytes:  # Its containers are still starting, so the width is not known.
            return
        placement, width = self._placement, job.tasks
        for block in list(islice(job.unread, width, width + min(width, MAX_WAVE_BLOCKS))):
            if file := placement.catalog.by_block.get(block):
                item = scans.of(file, job, now).items[placement.ram]
                placement.prefetch(item, file, file.position(block), now)

    def replace(self, scan: Scan, now: float) -> None:
        placement = self._placement
        if not (item := placement.ram.cache.inputs.get(scan.group)):
            return
        for recalled in self._pre_replacement.replace(item):
            assert isinstance(recalled.key, Group)
            for file in recalled.key.files:
                for position in range(len(file.blocks)):
                    placement.prefetch(recalled, file, position, now)
            placement.ram.cache.close(recalled)
