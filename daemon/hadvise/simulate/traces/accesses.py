"""From accesses to ranges of blocks to a trace, whose inputs are whole blocks and extents."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

from hadvise.common.units import PAGE_BYTES
from hadvise.simulate.trace import MAX_EVENTS, Column, Event, Trace, Verb
from hadvise.simulate.traces.lines import TraceError
from hadvise.worker.model.amounts import MOST_COLUMNS_SHARE


class BlockAccess(NamedTuple):
    time_s: float
    verb: Verb
    block: str
    size: int
    start: int = 0
    column: Column | None = None

    @property
    def pages(self) -> tuple[int, int]:
        """The nearest, so that ranges which differ only by their rounding are one."""
        first = round(self.start / PAGE_BYTES)
        return first, max(first + 1, round((self.start + self.size) / PAGE_BYTES))


def _cuts(accesses: Sequence[BlockAccess]) -> list[int]:
    """The pages at which one block's extents begin and end. Empty if it is mostly read whole."""
    whole_bytes = max(each.start + each.size for each in accesses) * MOST_COLUMNS_SHARE
    reads = [each for each in accesses if each.verb == "read"]
    in_parts = sum(each.size for each in reads if each.size < whole_bytes or each.column)
    if in_parts * 2 <= sum(each.size for each in reads):
        return []
    return sorted({page for each in accesses if each.size for page in each.pages})


def trace_of_accesses(trace_format: str, accesses: Sequence[BlockAccess]) -> Trace:
    """They are in order of time. Each counts as a job."""
    by_block = defaultdict(list)
    for access in accesses:
        by_block[access.block].append(access)
    cuts = {block: _cuts(own) for block, own in by_block.items()}
    keys = defaultdict[tuple[str, int], int](count().__next__)
    trace = Trace(trace_format, [])

    def inputs(access: BlockAccess) -> Iterator[tuple[int, int]]:
        """The key and size of each."""
        if not (pages := cuts[access.block]):
            yield keys[access.block, 0], access.size
            return
        is_gone = access.verb == "delete"
        first, end = (bisect_left(pages, page) for page in access.pages)
        for at in range(len(pages) - 1) if is_gone else range(first, end):
            key = keys[access.block, pages[at]]
            trace.extents[key] = access.column or trace.extents.get(key)
            yield key, (pages[at + 1] - pages[at]) * PAGE_BYTES * (not is_gone)

    for job, access in enumerate(accesses):
        trace.events += (Event(access.time_s, *each, job, access.verb) for each in inputs(access))
        if len(trace.events) > MAX_EVENTS:
            raise TraceError(
                f"the trace has over {MAX_EVENTS:,} accesses to extents. Use a part of it"
            )
    return trace
