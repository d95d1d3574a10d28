"""How much to drop from the cache: under `mru` all that is spent, and else what is needed."""

from collections.abc import Iterator
from itertools import chain, takewhile

from hadvise.kernel.cache import PIECE_BYTES
from hadvise.pagecache.plan.snapshot import Action, Reason, Snapshot, Verb, whole
from hadvise.pagecache.plan.victims import (
    Victim,
    Worth,
    at_stake,
    behind_writers,
    being_written,
    cheapest_first,
    droppable,
    is_spent,
    spent,
)
from hadvise.pagecache.state import NEVER, dirty_bytes
from hadvise.units import MIB, Span, align_down
from hadvise.watch.names import Kind

# Never a few pages at a time.
MIN_BATCH_BYTES = 32 * MIB
MAX_ACTIONS = 64
SHUFFLE_GROWTH, MAX_SHUFFLE_SHARE = 1.5, 0.5


def plan_evict_spent(snapshot: Snapshot) -> list[Action]:
    """The paper's rule, whatever the free memory."""
    actions = [victim.action for victim in spent(snapshot)]
    for file in snapshot.files:
        used = (file.reads or file.managed) and not file.opens
        used = used and not snapshot.guidance.keep(file)
        if file.role.kind is Kind.BLOCK and used and droppable(file, snapshot.now):
            reason = Reason.READ if file.reads else Reason.FLUSHED
            actions.append(whole(Verb.EVICT, file, reason))
        elif file.role.kind is Kind.META and droppable(file, snapshot.now):
            block = snapshot.by_key.get((Kind.BLOCK, file.role.key))
            needed = not block or block.residency.cached or block.in_use or block.queued
            if block and block.visible and not needed:
                actions.append(whole(Verb.EVICT, file, Reason.BLOCK_EVICTED))
    return actions[:MAX_ACTIONS]


def plan_make_room(snapshot: Snapshot, incoming_bytes: int) -> list[Action]:
    needed = incoming_bytes - snapshot.memory.spare_bytes
    if snapshot.memory.stale_foreign_bytes:
        return _take(snapshot, spent(snapshot), needed)
    actions = _take(snapshot, cheapest_first(snapshot), needed)
    if not (coming_bytes := _coming_shuffle_bytes(snapshot)):
        return actions
    # Room for a shuffle is made ahead of it, but only from data that has shown no reuse.
    unloved = chain(takewhile(_is_unloved, cheapest_first(snapshot)), behind_writers(snapshot))
    ahead = _take(snapshot, unloved, needed + coming_bytes)
    return max(actions, ahead, key=lambda plan: sum(action.span.length for action in plan))


def _is_unloved(victim: Victim) -> bool:
    file = victim.action.file
    if file.role.kind is not Kind.BLOCK:
        return victim.worth is Worth.LITTLE
    return victim.worth <= Worth.ONE_READ and file.hot_since == NEVER


def _coming_shuffle_bytes(snapshot: Snapshot) -> int:
    """Unwritten map output comes back as reduce files and a result, faster than we could evict.

    If the kernel had to reclaim meanwhile, it would write out every dirty page that there is.
    """
    unwritten = list(at_stake(snapshot))
    outputs = (f for f in unwritten if f.role.kind is Kind.MAP_OUTPUT and not is_spent(f))
    # A reducer begins its next block in the instant that its last one is closed.
    next_blocks = sum(block.size for block in being_written(snapshot))
    coming = dirty_bytes(outputs) + min(next_blocks, dirty_bytes(unwritten))
    return int(min(coming * SHUFFLE_GROWTH, snapshot.memory.capacity_bytes * MAX_SHUFFLE_SHARE))


def _take(snapshot: Snapshot, victims: Iterator[Victim], needed: int) -> list[Action]:
    if needed <= 0:
        return []
    needed = max(needed, MIN_BATCH_BYTES)
    actions: list[Action] = []
    for action, clean_bytes, _ in victims:
        file, span = action.file, action.span
        if clean_bytes - needed >= MIN_BATCH_BYTES and clean_bytes == file.residency.cached:
            # The end alone will do. What is left of it is a run from the start, which its next
            # reader uses up while the rest is being fetched.
            keep = align_down(clean_bytes - needed, PIECE_BYTES)
            action = action._replace(span=Span(span.start + keep, span.end))
        actions += _with_meta(snapshot, action)
        needed -= clean_bytes
        if needed <= 0 or len(actions) >= MAX_ACTIONS:
            break
    return actions


def has_room(snapshot: Snapshot, wanted_bytes: int, up_to: Worth) -> bool:
    """Whether this much is free, or can be had by evicting nothing worth more than `up_to`."""
    room = snapshot.memory.spare_bytes + snapshot.memory.stale_foreign_bytes
    victims = chain(cheapest_first(snapshot), behind_writers(snapshot))
    for victim in victims if room < wanted_bytes else ():
        room += victim.clean_bytes if victim.worth <= up_to else 0
        if room >= wanted_bytes:
            break
    return room >= wanted_bytes


def _with_meta(snapshot: Snapshot, action: Action) -> list[Action]:
    meta = snapshot.meta_of(action.file) if action.span.start == 0 else None
    if meta and droppable(meta, snapshot.now):
        return [action, whole(Verb.EVICT, meta, Reason.BLOCK_EVICTED)]
    return [action]
