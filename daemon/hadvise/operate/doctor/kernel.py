"""Judging the kernel: its calls, limits and settings. Pure."""

from collections.abc import Iterator, Mapping

from hadvise.api.operate import Finding
from hadvise.common.units import format_size
from hadvise.kernel.memory import Cgroup, MemoryScope
from hadvise.operate.setup.tuning import (
    DEFAULT_QUEUED_EVENTS,
    FILE_WATCHES,
    WATCHES_PER_VOLUME,
    Sysctl,
)

# Two for each of a disk's threads to mark its opens, and one each for a directory and a file.
DESCRIPTORS_PER_ROOT, OTHER_DESCRIPTORS = 12, 96
LOW_BACKGROUND_PERCENT = 10
LASTING = "or see `hadvise setup tuning`, whose files outlast a reboot"

_LOSSES = {
    "cachestat": "dirty pages cannot be seen, so a young file counts as dirty until it has been "
    "flushed, and read advance costs more CPU",
    "preadv2": "read advance costs more CPU",
    "statx": "the DataNode's cgroup cannot be found, nor the position of a file's reader",
    "sync_file_range": "nothing is written early",
}


def judge_calls(refused: Mapping[str, str]) -> Iterator[Finding]:
    """mincore is only the stand-in for cachestat."""
    blind = "cachestat" in refused and "mincore" in refused
    for name, why in refused.items():
        fix = f"allow {name} in the seccomp filter that this runs under"
        fix = f"use Linux 6.5 or later, and {fix}" if name == "cachestat" else fix
        if name in _LOSSES:
            yield Finding("calls", "warning", f"{name}: {why}: {_LOSSES[name]}", fix)
        elif name != "mincore" or blind:
            yield Finding("calls", "failure", f"{name}: {why}: no advice can be given", fix)
    if not refused.keys() - {"mincore"}:
        yield Finding("calls", "ok", "every system call that is needed works")


def judge_limits(sysctl: Sysctl, descriptors: int, volumes: int, roots: int) -> Iterator[Finding]:
    directories = volumes * WATCHES_PER_VOLUME
    wanted = directories + FILE_WATCHES
    # A user namespace can have a lower limit of its own.
    names = ("fs.inotify.max_user_watches", "user.max_inotify_watches")
    watches, name = min(((n, name) for name in names if (n := sysctl(name))), default=(0, names[0]))
    if watches >= wanted:
        yield Finding("limits", "ok", f"{watches} inotify watches, of which {wanted} may be used")
    else:
        yield Finding(
            "limits",
            "failure" if 0 < watches < directories else "warning",
            f"{name} is {watches or 'unknown'}. Full volumes need {directories} watches for their "
            f"directories, and a large shuffle about {FILE_WATCHES} more",
            f"sysctl {name}={1 << wanted.bit_length()}, {LASTING}",
        )
    if (queued := sysctl("fs.inotify.max_queued_events") or 0) < DEFAULT_QUEUED_EVENTS:
        message = f"inotify's queue holds only {queued} events, so bursts will overflow it"
        fix = f"sysctl fs.inotify.max_queued_events={DEFAULT_QUEUED_EVENTS}, {LASTING}"
        yield Finding("limits", "warning", message, fix)
    if descriptors < (needed := roots * DESCRIPTORS_PER_ROOT + OTHER_DESCRIPTORS):
        message = f"{descriptors} file descriptors are allowed, and {needed} may be needed"
        yield Finding("limits", "warning", message, f"ulimit -n {needed}, or LimitNOFILE={needed}")


def judge_dirty_pages(sysctl: Sysctl, dirty_age_s: int | None) -> Iterator[Finding]:
    age_s = max((sysctl("vm.dirty_expire_centisecs") or 0) // 100, dirty_age_s or 0)
    yield Finding("dirty", "ok", f"dirty pages are written after {age_s} s, or up to twice that")
    percent, fixed = sysctl("vm.dirty_background_ratio"), sysctl("vm.dirty_background_bytes")
    if fixed or (percent is not None and percent < LOW_BACKGROUND_PERCENT):
        at = format_size(fixed) if fixed else f"{percent}% of the cache"
        message = f"the kernel starts to write all dirty pages at {at}, temporary data included"
        fix = f"sysctl vm.dirty_background_ratio={LOW_BACKGROUND_PERCENT}"
        yield Finding("dirty", "note", message, fix)


def judge_memory(scope: MemoryScope, *, has_psi: bool) -> Iterator[Finding]:
    where = f"cgroup v{scope.version} {scope.name}" if isinstance(scope, Cgroup) else "the machine"
    psi = "" if has_psi else ". There is no PSI, and nothing is lost by that"
    message = f"shortage is judged by what is free of {format_size(scope.limit_bytes)} in {where}"
    yield Finding("memory", "ok", message + psi)


def judge_reclaim(proactive_bytes: int, scope: MemoryScope) -> Iterator[Finding]:
    """Less than the size of memory may come from one command, and need not recur."""
    if proactive_bytes > scope.limit_bytes:
        message = (
            f"some program has had the kernel reclaim {format_size(proactive_bytes)} since boot. "
            "If that is Hadoop's cache, blocks go before memory is short, and not in our order"
        )
        fix = "stop what writes to memory.reclaim or a NUMA node's reclaim, or have it spare Hadoop"
        yield Finding("memory", "note", message, fix)
