"""The SSD tier's part of `status` and of `explain`."""

import time
from dataclasses import asdict

from hadvise.api.replies import CopyStatus
from hadvise.api.status import DriveStatus, RegionsStatus, SsdStatus
from hadvise.worker.ssd.drive import Drive
from hadvise.worker.ssd.tier import SsdTier


def _drive(drive: Drive) -> DriveStatus:
    regions = drive.regions
    return DriveStatus(
        path=drive.store.ssd_dir,
        state=drive.state,
        error=drive.error or None,
        size_bytes=regions.size_bytes,
        copies=drive.copies,
        copied_bytes=drive.copied_bytes,
        temporary_bytes=regions.temporary_bytes,
        regions=RegionsStatus(
            input_bytes=regions.size_bytes - regions.pool_bytes - regions.localized_bytes,
            dynamic_bytes=regions.pool_bytes,
            localized_bytes=regions.localized_bytes,
            lent_bytes=regions.lent_bytes,
        ),
        local_dirs=drive.local_dirs,
        containers=drive.containers,
        written_bytes=drive.wear.total_bytes,
        written_last_day_bytes=drive.wear.last_day_bytes(time.time()),
        daily_budget_bytes=drive.daily_budget_bytes,
    )


def ssd_status(tier: SsdTier) -> SsdStatus:
    return SsdStatus(
        **asdict(tier.counts),
        copied_from_memory_bytes=tier.copier.written_bytes["memory"],
        copied_from_disk_bytes=tier.copier.written_bytes["disk"],
        partial_copies_bytes=tier.copies.partial_bytes,
        evicted_bytes=tier.copies.evicted_bytes,
        stale_copies=tier.scrubber.stale,
        unfit_originals=tier.copier.unfit,
        waiting_blocks=len(tier.candidates.wanted),
        drives=list(map(_drive, tier.drives)),
        short_circuit=tier.settings.short_circuit,
    )


def copy_of(tier: SsdTier, key: str) -> CopyStatus:
    if not (copy := tier.copies.by_key.get(key)):
        return CopyStatus("wanted" if key in tier.candidates.wanted else "none")
    return CopyStatus(
        ("partly_copied" if copy.is_partial else "copied") if copy.published else "copying",
        f"{copy.drive.store.path}/{copy.name}",
        copy.hits,
        copy.size_bytes,
    )
