"""Judging the node's directories, disks and rights, and the daemon that runs on it. Pure."""

import json
from collections.abc import Collection, Iterable, Iterator

from hadvise.api.operate import Finding, RunChange, SetupStep
from hadvise.api.status import OVERLAY_LOSS, Status
from hadvise.common.units import KIB, format_size
from hadvise.config.access import stays_on_this_machine
from hadvise.config.settings import Settings
from hadvise.kernel.disks import BlockDevice
from hadvise.operate.setup.old_tuning import KERNEL_DEFAULT_KIB

RIGHTS_FIX = "install the service, which has just these rights, or run as root"

_WITHOUT = {
    "CAP_DAC_READ_SEARCH": "other users' directories cannot be watched",
    "CAP_FOWNER": "the residency of other users' files is unknown, and they get no advice",
    "CAP_SYS_PTRACE": "the DataNode's cgroup cannot be found, nor the position of a file's reader",
}


def judge_rights(who: str, capabilities: Collection[str], *, owns_all: bool) -> Iterator[Finding]:
    missing = [name for name in _WITHOUT if name not in capabilities]
    if not missing:
        yield Finding("rights", "ok", f"{who} has every right that is needed")
    elif owns_all:
        message = f"{who} owns Hadoop's directories, which is enough if tasks run as that user too"
        yield Finding("rights", "note", message, f"on a multi-user node, {RIGHTS_FIX}")
    for name in () if owns_all else missing:
        message = f"{who} lacks {name}: {_WITHOUT[name]}"
        yield Finding("rights", "warning" if "PTRACE" in name else "failure", message, RIGHTS_FIX)


def judge_directory(path: str, source: str, error: OSError | None, *, hung: bool) -> Finding | None:
    if hung:
        return Finding("directories", "failure", f"{path} does not answer", "check its disk")
    if isinstance(error, FileNotFoundError):
        fix = f"mount its disk, start Hadoop, or correct {source}"
        return Finding("directories", "warning", f"{path} does not exist yet", fix)
    if error:
        fix = RIGHTS_FIX if isinstance(error, PermissionError) else f"check its disk, and {source}"
        return Finding("directories", "failure", f"cannot list {path}: {error.strerror}", fix)
    return None


def judge_disk(disk: BlockDevice, paths: list[str], *, holds_blocks: bool) -> Finding:
    where = ", ".join(paths)
    if not disk.members:
        message = f"no disk was found under {where}, so its load and speed are not known"
        return Finding("disks", "warning", message, "use a local disk, and have /sys mounted")
    read_ahead = format_size(disk.read_ahead_bytes)
    kind = "spinning" if disk.rotational else "solid-state"
    message = f"{disk.name} ({kind}, read-ahead {read_ahead}) holds {where}"
    if holds_blocks and disk.read_ahead_bytes > KERNEL_DEFAULT_KIB * KIB:
        message += ". So much read-ahead is costly where jobs read a few columns of each file"
        fix = (
            f"if they do, echo {KERNEL_DEFAULT_KIB} > /sys/block/{disk.top}/queue/read_ahead_kb, "
            "and change whatever sets it at boot"
        )
        return Finding("disks", "note", message, fix)
    return Finding("disks", "ok", message)


def judge_old_tuning(removals: Iterable[SetupStep]) -> Iterator[Finding]:
    for removal in removals:
        fix = "; ".join(
            change.command for change in removal.changes if isinstance(change, RunChange)
        )
        yield Finding("setup", "warning", str(removal.note), fix)


def judge_daemon(status: Status, *, kernel_sees_dirty: bool) -> Iterator[Finding]:
    """It may run in a sandbox, where less works than does here."""
    yield Finding("daemon", "ok", f"it is running as process {status.pid}")
    if status.trial:
        yield Finding("daemon", "note", "a trial is turning advice on and off", "let it end")
    elif status.paused:
        yield Finding("daemon", "warning", "it is paused", "hadvise resume")
    if status.dry_run:
        yield Finding("daemon", "note", "it is in a dry run", "turn dry_run off, and reload")
    if count := status.overlay_files:
        message = f"tracked files on overlayfs: {count}. {OVERLAY_LOSS}"
        yield Finding("daemon", "note", message, "give the container a volume for that directory")
    elif kernel_sees_dirty and not status.sees_dirty:
        message = "its sandbox blocks cachestat, so it cannot see dirty pages"
        yield Finding("daemon", "warning", message, "use a deny list in SystemCallFilter")
    for text in status.limits.values():
        cause, _, fix = text.partition(": ")
        yield Finding("daemon", "warning", cause, fix or "none: the excess is left to the kernel")
    for volume in (volume for volume in status.volumes if volume.state == "hung"):
        yield Finding("daemon", "failure", f"{volume.path} does not answer", "check its disk")
    if error := status.reload_error:
        yield Finding(
            "daemon", "warning", f"its last reload failed: {error}", "mend it, and reload"
        )
    if error := status.metrics_error:
        cause, _, fix = error.rpartition(". ")
        yield Finding("daemon", "warning", cause, fix)


def judge_agreement(
    status: Status, settings: Settings, real_paths: Collection[str]
) -> Iterator[Finding]:
    """The other findings are about the files, which the daemon may not have read yet."""
    differences = [
        f"{key} is {json.dumps(getattr(settings, key))} in the settings, and "
        f"{json.dumps(getattr(status, key))} in the daemon"
        for key in ("dry_run", "policy")
        if getattr(settings, key) != getattr(status, key)
    ]
    if unknown := sorted(set(real_paths) - {volume.path for volume in status.volumes}):
        differences.append(f"the daemon does not know of {', '.join(unknown)}")
    for message in differences:
        yield Finding("daemon", "note", message, "hadvise reload, unless it was started with flags")


def judge_cluster(status: Status) -> Iterator[Finding]:
    cluster, fleet = status.cluster, status.fleet
    if error := (cluster and cluster.error) or (fleet and fleet.error):
        fix = "check coordinator, token_file and coordinator_ca_file, and that a coordinator leads"
        yield Finding("cluster", "warning", error, fix)
    elif fleet and fleet.connected:
        yield Finding("cluster", "ok", "`hadvise fleet` reaches this node")
    if not cluster:
        return
    if cluster.connected:
        yield Finding("cluster", "ok", f"the coordinator knows this node as {cluster.node}")
    if (url := cluster.coordinator) and not stays_on_this_machine(url):
        fix = "hadvise setup cluster"
        if url.startswith("http://"):
            yield Finding("cluster", "warning", "the token crosses the network in clear", fix)
        if cluster.as_operator:
            message = "this node has the operator's token, and so can remove every pin"
            yield Finding("cluster", "warning", message, fix)
