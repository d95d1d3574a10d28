"""Judging the SSD tier, by the daemon's status and the SSD's device. Pure."""

from collections.abc import Iterator

from hadvise.api.operate import Finding
from hadvise.api.status import DriveStatus, Status
from hadvise.common.units import format_size
from hadvise.kernel.disks import BlockDevice

JAR_FIX = "follow `hadvise setup ssd`, and see the DataNode's log"
NEARLY_SPENT = 0.9


def _judge_drive(drive: DriveStatus) -> Iterator[Finding]:
    path, error = drive.path, drive.error
    if error:
        fix = "check its disk. `hadvise setup ssd` shows how to let the service write there"
        yield Finding("ssd", "failure", f"{path} is not used: {error}", fix)
        return
    held = f"{format_size(drive.copied_bytes)} of {format_size(drive.size_bytes)}"
    yield Finding("ssd", "ok", f"{path} holds {held} in copies")
    if drive.state != "ready":
        return
    if drive.written_last_day_bytes >= drive.daily_budget_bytes * NEARLY_SPENT:
        fix = "raise ssd_daily_writes, if the SSD's rating allows"
        yield Finding("ssd", "warning", f"{path} has nearly used its day's writes", fix)
    if not drive.local_dirs:
        fix = "add a directory on it to yarn.nodemanager.local-dirs"
        yield Finding("ssd", "note", f"{path} takes no temporary data", fix)
    elif not drive.containers and not drive.temporary_bytes:
        fix = "free some of it, raise ssd_size, or lower ssd_per_container"
        yield Finding("ssd", "warning", f"{path} has no room for even one container", fix)


def judge_ssd(status: Status) -> Iterator[Finding]:
    if not (ssd := status.ssd):
        return
    for drive in ssd.drives:
        yield from _judge_drive(drive)
    if not status.plugin.connected:
        yield Finding("ssd", "warning", "the DataNode's plug-in is not heard from", JAR_FIX)
    if bad := ssd.bad_copies:
        message = f"copies that failed their checksums, and were not served: {bad}"
        yield Finding("ssd", "warning", message, "check the SSD's health, as with smartctl")
    is_served = ssd.short_circuit and (ssd.hits or not ssd.copied_from_memory_bytes)
    if ssd.direct_reads > ssd.hits + ssd.misses and not is_served:
        fix = "to serve them, follow the steps for short circuit in `hadvise setup ssd`"
        yield Finding("ssd", "note", "most reads are short-circuit, and pass the SSD by", fix)


def judge_ssd_device(path: str, disk: BlockDevice) -> Iterator[Finding]:
    if disk.rotational:
        message = f"{path} is on {disk.name}, a spinning disk, where copies only add seeks"
        fix = (
            "mount the SSD, or correct ssd_dirs. A RAID controller or a hypervisor may report an "
            f"SSD as spinning: then set /sys/block/{disk.top}/queue/rotational to 0"
        )
        yield Finding("ssd", "warning", message, fix)
