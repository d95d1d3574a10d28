"""One map output of a shuffle: its fetches, and what is cached of it. All are in positions."""

from dataclasses import dataclass

from hadvise.common.ranges import NO_RANGES, Ranges
from hadvise.common.units import KIB, NEVER, Span
from hadvise.worker.file import File
from hadvise.worker.model.shuffle.layout import OutputLayout

# Compaction and proactive reclaim take a few pages of any file, and a drop may take whole folios.
STRAY_LOSS_BYTES = 256 * KIB


@dataclass(slots=True, eq=False)
class Output:
    file: File
    layout: OutputLayout
    index_fits: bool | None = None
    """None until the index has been read."""
    disk_offset: int | None = None

    fetches: int = 0
    fetches_at_probe: int = 0
    missed_bytes: int = 0
    read_until: float = NEVER
    """Until then a fetch is taken to be under way."""

    held: Ranges = NO_RANGES
    """What is cached, or on its way."""
    unseen: Ranges = NO_RANGES
    """Prefetched, and not yet shown by a probe. `mincore` shows no page until it has arrived."""
    ready_to: int = 0
    """All that reducers still want below this is held."""
    prefetched_to: int = 0
    """A hole does not lower it, or the rest of a batch would be evicted as if nobody had asked."""

    def laid_out(self, layout: OutputLayout) -> None:
        self.layout, self.held, self.unseen = layout, layout.in_order(self.file.runs), NO_RANGES
        self.ready_to = self.prefetched_to = 0

    def probed(self, tail: int, fetch_bytes: float, *, expects_more: bool) -> Ranges:
        """Returns what others have read in since the last probe. `tail` is the window's."""
        cached, before = self.layout.in_order(self.file.runs), self.held
        self.unseen = self.unseen - cached if expects_more else NO_RANGES
        self.held = cached | self.unseen if self.unseen else cached
        # The ShuffleHandler drops what it has sent. Only a larger loss is the kernel's reclaim.
        fetches = self.fetches - self.fetches_at_probe + (self.file.probed_at < self.read_until)
        lost_bytes = (before - self.held).bytes_in(Span(tail, self.ready_to))
        if lost_bytes > 2 * fetches * fetch_bytes + STRAY_LOSS_BYTES or not self.held:
            self.ready_to = self.ready_to if fetches and not lost_bytes else 0
        self.fetches_at_probe = self.fetches
        self._extend_ready(tail)
        self.missed_bytes += (missed := cached - before).size_bytes
        return missed

    def prefetch_started(self, read: Ranges, tail: int) -> None:
        self.unseen |= read
        self.held |= read
        self._extend_ready(tail)

    def lost(self, gone: Ranges, tail: int) -> None:
        """We have evicted it, or have not read it after all. What a drop has spared is left for
        the next probe to show, or that would take it for a reducer's miss."""
        self.held, self.unseen = self.held - (self.unseen & gone), self.unseen - gone
        for first in gone.within(Span(tail, self.ready_to))[:1]:
            self.ready_to = first.start
        if gone and gone.hull.end >= self.prefetched_to:
            self.prefetched_to = min(self.prefetched_to, gone.hull.start)

    def _extend_ready(self, tail: int) -> None:
        self.ready_to = self.held.run_at(max(tail, self.ready_to)).end
