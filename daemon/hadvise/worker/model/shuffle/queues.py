"""A shuffle's outputs, sorted by what they need, so that a plan looks at only a few of them."""

from collections import OrderedDict, defaultdict

from hadvise.common.units import KIB, Span
from hadvise.worker.model.shuffle.output import Output
from hadvise.worker.model.shuffle.ranking import SortedQueue

# A plan looks at so many shuffles, and at so many outputs of each queue.
CONSIDERED_SHUFFLES, CONSIDERED_OUTPUTS = 64, 128
# To evict less than this is not worth the system calls.
MIN_PART_BYTES = 64 * KIB


class Queues:
    def __init__(self) -> None:
        self.missing: defaultdict[str, SortedQueue[Output]] = defaultdict(SortedQueue)
        """By disk: those that lack something still wanted, by the turn where that begins."""
        self.cached_from: SortedQueue[Output] = SortedQueue()
        """Those with clean pages, by the turn of the first."""
        self.cached_to: SortedQueue[Output] = SortedQueue()
        """Those with clean pages beyond our prefetch. The one that reaches furthest is first."""
        self.prefetched_to: SortedQueue[Output] = SortedQueue()
        """Those with clean pages that we have prefetched, in the same order."""
        self.patchy: OrderedDict[Output, None] = OrderedDict()
        """Those with clean pages but neither the window nor a batch, in the order of probes."""

    def put(self, output: Output, middle: float, *, wanted: bool) -> None:
        """`middle` is the window's. An output that is not `wanted` leaves all queues."""
        file, layout = output.file, output.layout
        ready = layout.turn_at(output.ready_to)
        lacks = wanted and output.ready_to < layout.size
        self.missing[file.disk].put(output, ready if lacks else None, output.disk_offset or 0)
        if not self.missing[file.disk]:
            del self.missing[file.disk]
        clean = wanted and file.residency.clean > 0
        first, end = output.held.hull
        # The ShuffleHandler's drops leave single pages, which probes count but do not place.
        has_crumbs = file.residency.cached - file.runs.size_bytes >= MIN_PART_BYTES
        self.cached_from.put(output, layout.turn_at(first) * (not has_crumbs) if clean else None)
        unasked = output.held.bytes_in(Span(output.prefetched_to, end)) >= MIN_PART_BYTES
        trimmable = clean and unasked and not file.residency.dirty
        self.cached_to.put(output, -layout.turn_at(end) if trimmable else None)
        self.prefetched_to.put(output, -ready if clean and output.prefetched_to else None)
        self.patchy.pop(output, None)
        batch = Span(layout.position_of(middle), output.prefetched_to)
        if clean and lacks and ready < middle and output.held.bytes_in(batch) < MIN_PART_BYTES:
            self.patchy[output] = None
