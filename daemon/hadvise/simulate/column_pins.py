"""The columns that would gain most from `hadvise cache pin --columns`."""

import shlex
from collections import Counter, defaultdict

from hadvise.simulate.instant import Hits
from hadvise.simulate.outcome import SuggestedPin
from hadvise.simulate.pins import MAX_PINS, MIN_GAIN, PINNED_SHARE
from hadvise.simulate.trace import Trace


def _command(table: str, columns: list[str]) -> str:
    directory = table if table.startswith("/") else "DIRECTORY"
    return f"hadvise cache pin {shlex.join([directory, '--columns=' + ','.join(columns)])} --ttl 7d"


def column_pins(
    trace: Trace, stock_hits: Hits, cache_bytes: int, from_s: float
) -> list[SuggestedPin]:
    """They fit in the cache together, and are chosen by the misses that each byte would save."""
    sizes, missed, seen = Counter[tuple[str, str]](), Counter[tuple[str, str]](), set()
    for event, hit in zip(trace.events, stock_hits, strict=True):
        if event.verb == "read" and (column := trace.extents.get(event.key)):
            key = trace.table_paths.get(column.block, column.table), column.name
            if event.key not in seen:  # No cache has it before its first read.
                seen.add(event.key)
                sizes[key] += event.size
            elif event.time_s >= from_s:
                missed[key] += event.size - hit
    room_bytes, read_bytes = cache_bytes * PINNED_SHARE, max(trace.read_bytes(from_s), 1)
    chosen = defaultdict(list)
    for table, name in sorted(+missed, key=lambda key: -missed[key] / sizes[key]):
        # --columns can name no other. A pin has the footers anyway.
        is_nameable = name and name == name.strip() and "," not in name
        if is_nameable and f"{table}{name}".isprintable() and sizes[table, name] <= room_bytes:
            room_bytes -= sizes[table, name]
            chosen[table].append(name)
    pins: list[SuggestedPin] = [
        SuggestedPin(
            path=table if table.startswith("/") else f"table {table}",
            columns=names,
            size_bytes=sum(sizes[table, name] for name in names),
            gain_ratio=sum(missed[table, name] for name in names) / read_bytes,
            command=_command(table, names),
        )
        for table, names in chosen.items()
    ]
    pins.sort(key=lambda pin: -pin.gain_ratio)
    return [pin for pin in pins if pin.gain_ratio >= MIN_GAIN][:MAX_PINS]
