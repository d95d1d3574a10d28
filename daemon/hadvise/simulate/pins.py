"""The directories that would gain most from `hadvise cache pin`."""

import shlex
from collections import defaultdict
from dataclasses import dataclass, field

from hadvise.policy.grouping import table_of
from hadvise.simulate.instant import Hits
from hadvise.simulate.outcome import SuggestedPin
from hadvise.simulate.sweep import DAY_S
from hadvise.simulate.trace import Trace

MAX_PINS, MAX_CANDIDATES = 10, 1000
# The coordinator gives pins at most this share of the cache.
PINNED_SHARE = 1 / 2
# A table is pinned whole if this share of it is read again. Otherwise its partitions are weighed.
WHOLE_TABLE_SHARE = 1 / 2
# A directory's gain cannot be estimated from a sample with fewer of its files.
MIN_SAMPLED_FILES = 3
MIN_GAIN = 0.001


@dataclass
class _Directory:
    missed_bytes: int = 0
    """In re-reads. No cache has a file before its first read."""
    reread: dict[int, int] = field(default_factory=dict)
    """The size of each file that was read again."""
    last_read_s: float = 0


def _directories(trace: Trace, hits: Hits, from_s: float) -> dict[str, _Directory]:
    found: defaultdict[str, _Directory] = defaultdict(_Directory)
    read_bytes: dict[int, int] = {}
    for event, hit in zip(trace.events, hits, strict=True):
        before, path = read_bytes.get(event.key, 0), trace.paths[event.key]
        read_bytes[event.key] = max(before, event.size)
        if (again := min(before, event.size)) and event.time_s >= from_s:
            for name in {table_of(path), path.rpartition("/")[0] or "/"}:
                found[name].missed_bytes += again - hit
                found[name].reread[event.key] = read_bytes[event.key]
                found[name].last_read_s = event.time_s
    return found


def _still_in_use(trace: Trace, found: dict[str, _Directory]) -> dict[str, _Directory]:
    """A pin is for the days to come, when last week's partitions and deleted files are not read."""
    deleted = {event.key for event in trace.events if event.verb == "delete"}
    kept = [path for key, path in enumerate(trace.paths) if key not in deleted]
    existing = trace.directory_bytes or {
        name for path in kept for name in (table_of(path), path.rpartition("/")[0])
    }
    since_s = trace.reads[-1].time_s - DAY_S
    return {
        name: each
        for name, each in found.items()
        if name in existing and name != "/" and "/.Trash/" not in name
        if each.last_read_s >= since_s or table_of(f"{name}/") == name
    }


def pins(trace: Trace, stock_hits: Hits, cache_bytes: int, from_s: float) -> list[SuggestedPin]:
    """They fit in the cache together, and are chosen by the misses that each byte would save."""
    found = _still_in_use(trace, _directories(trace, stock_hits, from_s))
    sampled_bytes = max(trace.read_bytes(from_s), 1) * trace.share
    gains = {name: min(each.missed_bytes / sampled_bytes, 1) for name, each in found.items()}
    reread = {name: sum(each.reread.values()) / trace.share for name, each in found.items()}
    listed = reread if trace.directory_bytes is None else trace.directory_bytes
    least_files = MIN_SAMPLED_FILES if trace.sampling else 1
    sizes = {
        name: size
        for name, each in found.items()
        if gains[name] >= MIN_GAIN and len(each.reread) >= least_files and name.isprintable()
        if 0 < (size := listed.get(name, 0)) * WHOLE_TABLE_SHARE <= reread[name]
    }
    room_bytes, chosen = cache_bytes * PINNED_SHARE, list[str]()
    # Of equal density, the larger goes first, so a table goes before its partitions.
    order = sorted(
        sizes, key=lambda n: (-round(found[n].missed_bytes / trace.share / sizes[n]), -sizes[n])
    )
    for name in order[:MAX_CANDIDATES]:
        nested = any(f"{a}/".startswith(f"{b}/") for c in chosen for a, b in ((name, c), (c, name)))
        if sizes[name] <= room_bytes and not nested:
            room_bytes -= sizes[name]
            chosen.append(name)
    chosen.sort(key=lambda name: -found[name].missed_bytes)
    return [
        SuggestedPin(
            path=name,
            columns=[],
            size_bytes=round(sizes[name]),
            gain_ratio=gains[name],
            command=f"hadvise cache pin {shlex.quote(name)} --ttl 7d",
        )
        for name in chosen[:MAX_PINS]
    ]
