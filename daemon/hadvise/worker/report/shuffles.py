"""Shuffles, as the JSON of `status` and `explain`."""

import heapq

from hadvise.api.status import ShuffleCounts, ShuffleStatus, ShuffleTotals, WindowStatus
from hadvise.common.ranges import Ranges
from hadvise.common.units import Span
from hadvise.worker.file import File
from hadvise.worker.model.shuffle.shuffle import Shuffle, State
from hadvise.worker.model.shuffle.shuffles import Shuffles

SHOWN_SHUFFLES = 20


def _described(shuffle: Shuffle) -> ShuffleStatus:
    is_fetching, fetches = shuffle.state is State.FETCHING, shuffle.fetches
    reading = shuffle.reading
    # A window is measured only where it matters: where the shuffle does not fit in memory.
    has_window = is_fetching and reading.window.known and reading.tail < reading.head
    has_window &= not reading.takes_whole_outputs
    return ShuffleStatus(
        application=shuffle.application.rpartition("/")[2],
        name=shuffle.name,
        state=shuffle.state.value,
        outputs=len(shuffle.outputs),
        partitions=shuffle.partitions,
        size_bytes=shuffle.size_bytes,
        cached_bytes=shuffle.cached_bytes,
        progress=1 if shuffle.state is State.FINISHED else round(shuffle.progress, 3),
        bytes_per_s=round(reading.speed * shuffle.size_bytes / shuffle.partitions) * is_fetching,
        order="map"
        if reading.takes_whole_outputs
        else "size"
        if shuffle.orders.best.jumps
        else "partition",
        window=WindowStatus(first=reading.tail, last=reading.head - 1) if has_window else None,
        fetches=fetches,
        memory_share=round(shuffle.memory_fetches / fetches, 3) if fetches else None,
    )


def shuffle_totals(shuffles: Shuffles) -> ShuffleTotals:
    states = {state.value: ShuffleCounts() for state in State}
    for shuffle in shuffles.by_name.values():
        entry = states[shuffle.state.value]
        entry.shuffles += 1
        entry.size_bytes += shuffle.size_bytes
        entry.cached_bytes += shuffle.cached_bytes
    return ShuffleTotals(states, shuffles.fetches, round(shuffles.memory_fetches))


def largest_shuffles(shuffles: Shuffles) -> list[ShuffleStatus]:
    unfinished = (s for s in shuffles.by_name.values() if s.state is not State.FINISHED)
    shown = heapq.nlargest(
        SHOWN_SHUFFLES, unfinished, key=lambda s: (s.state is State.FETCHING, s.size_bytes)
    )
    return list(map(_described, shown))


def shuffle_of(shuffles: Shuffles, file: File) -> ShuffleStatus | None:
    """With the window's place in this one output."""
    if not (found := shuffles.of.get(file)):
        return None
    shuffle, output = found
    described = _described(shuffle)
    if window := described.window:
        span = Span(*map(output.layout.position_of, (shuffle.reading.tail, shuffle.reading.head)))
        window.start, window.end = output.layout.in_file(Ranges(span)).hull if span.length else span
    return described
