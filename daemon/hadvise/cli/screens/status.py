"""`hadvise status`."""

from collections.abc import Iterator, Mapping, Sequence

from rich.console import RenderableType

from hadvise.api.status import (
    OVERLAY_LOSS,
    AdviceStatus,
    ClassStatus,
    ClusterStatus,
    GainStatus,
    MechanismStatus,
    Status,
)
from hadvise.cli.screens.parts import (
    action_of,
    class_name,
    headline,
    memory_line,
    prose,
    short_name,
    table,
)
from hadvise.cli.screens.shuffles import shuffle_lines
from hadvise.cli.screens.ssd import ssd_lines, ssd_warnings
from hadvise.common.units import format_age, format_size

# Of the bytes read. The estimate of gain is no finer than this.
EQUAL_WITHIN = 0.01
SHOWN_DECISIONS = 3
_TROUBLES = {"missing": "is missing, and is waited for", "hung": "is on a disk that hangs"}


def _coordinator_warnings(status: Status) -> Iterator[str]:
    if (cluster := status.cluster) and cluster.error:
        yield cluster.error
    elif (fleet := status.fleet) and fleet.error:
        yield f"`hadvise fleet` cannot reach this node: {fleet.error}"


def _warnings(status: Status) -> Iterator[str]:
    for volume in status.volumes:
        if trouble := _TROUBLES.get(volume.state):
            yield f"{volume.path} {trouble}"
    yield from status.limits.values()
    if not status.keeping_up:
        lag = f"is {format_age(lag_s)} behind" if (lag_s := status.lag_s) >= 1 else "lost events"
        yield f"hadvise cannot keep up with this node: it {lag}, and some files get no advice"
    for name, entry in status.mechanisms.items():
        if entry.state == "backed_off":
            yield f"{name} has backed off for a while, since most of its advice was wasted"
    if count := status.overlay_files:
        yield f"tracked files on overlayfs: {count}. {OVERLAY_LOSS}"
    yield from ssd_warnings(status)
    yield from _coordinator_warnings(status)
    if status.reload_error:
        yield f"the last reload failed, and the old settings stay: {status.reload_error}"
    yield from filter(None, (status.metrics_error, status.waiting_for))


def _coverage(status: Status) -> str:
    watched, unwatched = status.watched_directories, status.unwatched_directories
    count = f"{watched} of at least {watched + unwatched}" if unwatched else watched
    directories = "directory" if count == 1 else "directories"
    roots = len(status.volumes)
    where = "one volume or local dir" if roots == 1 else f"{roots} volumes and local dirs"
    line = f"Watching {count} {directories} in {where}"
    return line + (f"; {n} event overflows" if (n := status.event_overflows) else "")


def _cluster(cluster: ClusterStatus) -> str:
    ram, whose = cluster.ram, cluster.coordinator or "embedded"
    kept, offered = format_size(ram.kept_bytes), format_size(ram.offered_bytes)
    return f"Coordinator: {whose}; it keeps {kept} of the {offered} offered here"


def _class_row(name: str, entry: ClassStatus, *, sees_dirty: bool) -> list[str]:
    files, unknown = entry.files, entry.unknown_files
    cached = "unknown" if unknown == files else format_size(entry.cached_bytes)
    dirty = "unknown" if unknown == files or not sees_dirty else format_size(entry.dirty_bytes)
    count = f"{files} ({unknown} unknown)" if 0 < unknown < files else str(files)
    return [class_name(name), count, cached, dirty]


def _disk_row(name: str, status: Status) -> list[str]:
    disk = status.disks[name]
    in_use = any(volume.disk == name for volume in status.volumes)
    state = "hung" if disk.hung else "ok" if in_use else "gone"
    return [name, state, *map(format_size, disk.advised_bytes.values())]


def _waste(mechanisms: Mapping[str, MechanismStatus]) -> Iterator[str]:
    for name, entry in mechanisms.items():
        if wasted := entry.wasted_bytes:
            yield f"{format_size(wasted)} of {name}'s {format_size(entry.advised_bytes)}"


def _planned(entries: Sequence[AdviceStatus]) -> str:
    read, flushed, evicted = (
        format_size(sum(entry.bytes for entry in entries if entry.action == action))
        for action in ("read", "flush", "evict")
    )
    return (
        f"Dry run: hadvise would have read {read} ahead, flushed {flushed} and evicted {evicted}."
    )


def _gain(gain: GainStatus) -> str:
    if (unknown := gain.unknown_bytes) and not gain.known:
        return (
            f"Gain: unknown. For {format_size(unknown)} of block reads, hadvise cannot tell which "
            "ranges were read. The plug-in reports those of the DataNode."
        )
    if not (read := gain.read_bytes):
        return "Gain: no estimate until blocks have been read"
    source = "memory or the SSD" if gain.ssd_hit_bytes else "memory"
    partial = gain.partial_bytes
    in_parts = f" ({format_size(min(partial, read))} of them in parts of blocks)" if partial else ""
    hits = (
        f"{gain.hit_bytes / read:.0%} of {format_size(read)} of block reads{in_parts} came from "
        f"{source}. Stock LRU would have had {gain.lru_hit_bytes / read:.0%}"
    )
    if abs(saved := gain.saved_bytes) <= read * EQUAL_WITHIN:
        return f"No change in bytes read (estimate): {hits}. Saved seeks are not counted."
    if saved < 0:
        extra = format_size(-saved)
        return f"Loss (estimate): hadvise caused about {extra} of extra disk reads. {hits}."
    return f"Gain (estimate): {hits}, and read {format_size(saved)} more from disk."


def status_screen(status: Status) -> Iterator[RenderableType]:
    yield from (prose(headline(status), "bold"), _coverage(status), prose(memory_line(status)))
    if (cluster := status.cluster) and cluster.connected:
        yield prose(_cluster(cluster))
    yield from (prose(f"Warning: {warning}", "yellow") for warning in _warnings(status))
    if classes := {name: entry for name, entry in status.classes.items() if entry.files}:
        rows = [_class_row(n, e, sees_dirty=status.sees_dirty) for n, e in classes.items()]
        yield from ("", table(("Class", "Files", "Cached", "Dirty"), rows))
    yield from shuffle_lines(status.shuffles)
    if status.disks:
        rows = [_disk_row(name, status) for name in status.disks]
        yield from ("", table(("Disk", "State", "Read ahead", "Flushed", "Evicted"), rows, left=2))
    if status.ssd:
        yield from ssd_lines(status.ssd)
    if status.dry_run:
        yield from ("", prose(_planned(status.planned_advice)))
    else:
        yield from ("", prose(_gain(status.estimated_gain)))
    if wasted := list(_waste(status.mechanisms)):
        yield prose(f"Wasted advice: {'; '.join(wasted)}.")
    if decisions := status.decisions[-SHOWN_DECISIONS:]:
        yield ""
    for decision in decisions:
        size = format_size(decision.end - decision.start)
        what = f"{action_of(decision)} {size} of {short_name(decision.path)}"
        yield prose(f"{format_age(decision.age_s)} ago: {what}: {decision.reason}")
