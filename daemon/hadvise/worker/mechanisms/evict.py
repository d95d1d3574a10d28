"""`eviction`: under `mru` all that has been used, and under any other policy what is needed."""

from collections.abc import Iterator
from itertools import chain, islice, takewhile

from hadvise.common.units import MIB, NEVER, Span, align_down
from hadvise.formats.names import Kind
from hadvise.kernel.types import PIECE_BYTES
from hadvise.worker.actions import Action, Reason, Verb, whole
from hadvise.worker.file import File
from hadvise.worker.mechanisms.snapshot import Snapshot
from hadvise.worker.mechanisms.victims import (
    Victim,
    Worth,
    behind_writers,
    cheapest_first,
    spent,
    whole_files,
)
from hadvise.worker.model.shuffle.queues import MIN_PART_BYTES
from hadvise.worker.model.temporary import Stage

# Never a few pages at a time: this much, or on a small node a quarter of memory's margin.
MIN_EVICTED_BYTES = 32 * MIB
MAX_ACTIONS = 64
# Room is kept for so many times what a shuffle has yet to bring, up to this share of the cache.
SHUFFLE_GROWTH, MAX_SHUFFLE_SHARE = 1.5, 0.5
# `mru` waits this long for a search of /proc, which on a crowded worker takes far longer.
SEARCH_WAIT_S = 2


def plan_evictions(snapshot: Snapshot, incoming_bytes: int) -> list[Action]:
    ssd = snapshot.ssd
    if snapshot.settings.keeps_blocks:
        actions = _make_room(snapshot, incoming_bytes - snapshot.node.memory.spare_bytes)
    else:
        actions = list(islice(_all_used(snapshot), MAX_ACTIONS))
    # A whole copy is verified against the block's own meta file, which therefore stays.
    metas = (meta for meta in snapshot.node.orphaned_metas if meta.role.key not in ssd.whole_copies)
    may_copy = ssd.takes_more and snapshot.uses("ssd_copy")
    on_ssd = {action.file: action for action in _duplicates(snapshot)}
    return [
        *on_ssd.values(),
        *(
            action._replace(copy_first=may_copy and action.file.role.key in ssd.wanted)
            for action in actions
            if action.file not in on_ssd
        ),
        *(victim.action for victim in whole_files(snapshot, metas, Reason.BLOCK_EVICTED)),
    ]


def _duplicates(snapshot: Snapshot) -> Iterator[Action]:
    for file in filter(snapshot.is_evictable, snapshot.ssd.duplicated):
        copied = snapshot.ssd.copied(file.role.key)
        if (copied & file.runs).size_bytes >= min(file.residency.cached, MIN_PART_BYTES):
            yield Action(Verb.EVICT, file, copied.hull, Reason.ON_SSD, parts=copied)


def _all_used(snapshot: Snapshot) -> Iterator[Action]:
    yield from (victim.action for victim in spent(snapshot))
    blocks = snapshot.node.blocks
    for file in blocks.ranked.values():
        kept = snapshot.directives.keep(file)
        if not kept and snapshot.is_evictable(file) and not _may_have_reader(snapshot, file):
            yield whole(
                Verb.EVICT, file, Reason.READ if blocks.usage(file).reads else Reason.FLUSHED
            )


def _may_have_reader(snapshot: Snapshot, block: File) -> bool:
    """One that has paused. A short-circuit client that only holds the block stays at offset 0."""
    ranked_at = snapshot.node.blocks.usage(block).ranked_at
    if block.searched_at < ranked_at and snapshot.now - ranked_at < SEARCH_WAIT_S:
        return True
    files = filter(None, (block, snapshot.meta_of(block)))
    return any(0 < position < file.size for file in files for position in file.positions)


def _make_room(snapshot: Snapshot, needed_bytes: int) -> list[Action]:
    if not snapshot.we_make_room:
        return _take(snapshot, spent(snapshot), needed_bytes)
    actions = _take(snapshot, cheapest_first(snapshot), needed_bytes)
    if not (coming_bytes := _coming_shuffle_bytes(snapshot)):
        return actions

    def shows_no_reuse(victim: Victim) -> bool:
        file = victim.action.file
        if file.role.kind is not Kind.BLOCK:
            return victim.worth is Worth.LITTLE
        return (
            victim.worth <= Worth.ONE_READ and snapshot.node.blocks.usage(file).hot_since == NEVER
        )

    unreused = takewhile(shows_no_reuse, cheapest_first(snapshot))
    cheap = chain((v for v in unreused if not v.action.file.growing), behind_writers(snapshot))
    ahead = _take(snapshot, cheap, needed_bytes + coming_bytes)
    return max(actions, ahead, key=lambda plan: sum(action.span.length for action in plan))


def _coming_shuffle_bytes(snapshot: Snapshot) -> int:
    """Unwritten map output comes back as reduce files and a result, faster than we could evict.

    If the kernel had to reclaim meanwhile, it would write out every dirty page that there is.
    """
    node = snapshot.node
    if not (unwritten_bytes := node.temporary.unwritten_bytes):
        return 0
    # A reducer begins its next block in the instant that its last one is closed.
    next_blocks = sum(block.size for block in node.files.blocks_being_written if block.opens)
    unfetched = (Stage.WAITING, Stage.FETCHING)
    unfetched_bytes = sum(node.temporary.dirty_bytes[s, Kind.MAP_OUTPUT] for s in unfetched)
    coming_bytes = (unfetched_bytes + min(next_blocks, unwritten_bytes)) * SHUFFLE_GROWTH
    return int(min(coming_bytes, node.memory.capacity_bytes * MAX_SHUFFLE_SHARE))


def _take(snapshot: Snapshot, victims: Iterator[Victim], needed_bytes: int) -> list[Action]:
    if needed_bytes <= 0:
        return []
    least_bytes = min(MIN_EVICTED_BYTES, snapshot.node.memory.margin_bytes // 4)
    extra_bytes = max(0, least_bytes - needed_bytes)
    needed_bytes += extra_bytes
    actions: list[Action] = []
    for action, clean_bytes, worth in victims:
        if worth > Worth.LITTLE and needed_bytes <= extra_bytes:
            break
        all_of_it = (
            clean_bytes == action.file.residency.cached and action.span.end == action.file.size
        )
        if all_of_it and not action.parts and clean_bytes - needed_bytes >= MIN_EVICTED_BYTES:
            # The end alone will do. What is left is a run from the start, which its next reader
            # uses up while the rest is being fetched.
            keep_bytes = align_down(clean_bytes - needed_bytes, PIECE_BYTES)
            action = action._replace(span=Span(action.span.start + keep_bytes, action.span.end))
        actions.append(action)
        needed_bytes -= clean_bytes
        if needed_bytes <= 0 or len(actions) >= MAX_ACTIONS:
            break
    return actions
