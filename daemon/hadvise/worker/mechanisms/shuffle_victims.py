"""The parts of map outputs that could be evicted, each with its clean bytes at most."""

from collections.abc import Iterator
from itertools import chain, islice

from hadvise.common.ranges import NO_RANGES, Ranges
from hadvise.common.units import Span
from hadvise.worker.actions import Action, Reason, Verb
from hadvise.worker.mechanisms.snapshot import Snapshot
from hadvise.worker.model.shuffle.output import Output
from hadvise.worker.model.shuffle.queues import (
    CONSIDERED_OUTPUTS,
    CONSIDERED_SHUFFLES,
    MIN_PART_BYTES,
)
from hadvise.worker.model.shuffle.shuffle import Shuffle

# Beyond our own prefetch lies the kernel's read-ahead. Nearly all of it must go: the kernel marks
# an early page of it (PG_readahead), and reads ahead again when a fetch comes to that page.
KEPT_READ_AHEAD_SHARE = 1 / 8
# Of what an output has cached. Or every output would be trimmed each time the window moves.
MIN_PART_SHARE = 1 / 16


class OutputPart:
    """Positions of an output. Finding them in the file is left until they are to be evicted."""

    def __init__(self, output: Output, positions: Span, reason: Reason) -> None:
        self._output, self._positions, self._reason = output, positions, reason
        file = output.file
        crumb_bytes = (file.residency.cached - file.runs.size_bytes) * (not positions.start)
        self.clean_bytes = min(output.held.bytes_in(positions) + crumb_bytes, file.residency.clean)

    @property
    def action(self) -> Action:
        file = self._output.file
        # Files are written back from the start, and a drop must not reach what is dirty.
        written = Span(0, file.size - file.residency.dirty)
        parts = Ranges.of(self._output.layout.in_file(Ranges(self._positions)).within(written))
        several = parts if len(parts) > 1 else NO_RANGES
        return Action(Verb.EVICT, file, parts.hull, self._reason, parts=several)


def _may_trim(snapshot: Snapshot, output: Output) -> bool:
    return not output.file.stale and snapshot.may(Verb.EVICT, output.file)


def _fetching(snapshot: Snapshot) -> Iterator[Shuffle]:
    """The one that has gone longest without a fetch comes first."""
    return islice(snapshot.node.shuffles.fetching, CONSIDERED_SHUFFLES)


def behind_windows(snapshot: Snapshot) -> list[OutputPart]:
    """The longest first."""
    parts = []
    for shuffle in _fetching(snapshot) if snapshot.uses("shuffle_recall") else ():
        passed = shuffle.reading.passed
        for first, output in islice(shuffle.queues.cached_from, 2 * CONSIDERED_OUTPUTS):
            if first >= passed:
                break
            part = OutputPart(
                output, Span(0, output.layout.position_of(passed)), Reason.WINDOW_PASSED
            )
            least_bytes = max(MIN_PART_BYTES, output.file.residency.cached * MIN_PART_SHARE)
            if part.clean_bytes >= least_bytes and _may_trim(snapshot, output):
                parts.append(part)
    return sorted(parts, key=lambda part: -part.clean_bytes)


def _from(snapshot: Snapshot, output: Output, position: int) -> Iterator[OutputPart]:
    # The kernel drops no page that is still being read.
    has_arrived = snapshot.node.ledger.read_ends_at(output.file) < snapshot.now
    part = OutputPart(output, Span(position, output.layout.size), Reason.FAR_AHEAD)
    if has_arrived and part.clean_bytes >= 4 * MIN_PART_BYTES and _may_trim(snapshot, output):
        yield part


def far_ahead(snapshot: Snapshot) -> Iterator[OutputPart]:
    """The further half of what lies ahead of the window, of the outputs that reach furthest. So a
    shuffle that waits keeps the first turns of all its outputs, and not all of a few. An output
    that we have prefetched keeps only KEPT_READ_AHEAD_SHARE, or our prefetch if that is longer."""
    waiting = (s for s in reversed(snapshot.node.shuffles.waiting) if s.queues.cached_to)
    for shuffle in chain(islice(waiting, CONSIDERED_SHUFFLES), _fetching(snapshot)):
        head, is_whole = shuffle.reading.head, shuffle.reading.takes_whole_outputs
        for negated, output in islice(shuffle.queues.cached_to, 2 * CONSIDERED_OUTPUTS):
            if (last := -negated) <= head:
                break
            kept = KEPT_READ_AHEAD_SHARE if output.prefetched_to else 1 / 2
            start = output.layout.position_of(head + (last - head) * kept)
            if not (is_whole and snapshot.now < output.read_until):
                yield from _from(snapshot, output, max(start, output.prefetched_to))


def ends_of_batches(snapshot: Snapshot) -> Iterator[OutputPart]:
    """The further half of our own prefetch, where it reaches furthest. It must be read again, but
    no reducer misses it meanwhile, and each miss would take a whole read-ahead of memory."""
    for shuffle in _fetching(snapshot):
        head = shuffle.reading.head
        for negated, output in islice(shuffle.queues.prefetched_to, CONSIDERED_OUTPUTS):
            if -negated > head and not (output.file.residency.dirty or output.unseen):
                yield from _from(snapshot, output, output.layout.position_of((head - negated) / 2))


def without_window(snapshot: Snapshot) -> Iterator[OutputPart]:
    """Outputs that do not have their window, and hold what the reducers' own misses brought in."""
    for shuffle in _fetching(snapshot):
        for output in islice(shuffle.queues.patchy, CONSIDERED_OUTPUTS):
            is_idle = snapshot.now >= output.read_until and not output.file.residency.dirty
            if is_idle and _may_trim(snapshot, output):
                yield OutputPart(output, Span(0, output.layout.size), Reason.NOTHING_CHEAPER)
