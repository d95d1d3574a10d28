"""One tick's plan, under one of the policies."""

from collections.abc import Callable
from functools import partial

from hadvise.config.settings import Mechanism, Settings
from hadvise.pagecache.plan.advance import plan_advance
from hadvise.pagecache.plan.evict import plan_evict_spent, plan_make_room
from hadvise.pagecache.plan.fetch import plan_fetch
from hadvise.pagecache.plan.flush import plan_flush
from hadvise.pagecache.plan.recall import plan_recall
from hadvise.pagecache.plan.sampled import plan_sampled
from hadvise.pagecache.plan.snapshot import Action, Snapshot


def plan(snapshot: Snapshot, settings: Settings) -> list[Action]:
    """Evictions come first, since they make the room that the reads will take."""

    def by(mechanism: Mechanism, planner: Callable[[Snapshot], list[Action]]) -> list[Action]:
        return planner(snapshot) if settings.uses(mechanism) else []

    we_make_room = settings.uses("eviction") and not snapshot.memory.stale_foreign_bytes
    reads = by("read_advance", partial(plan_advance, we_make_room=we_make_room))
    reads += by("shuffle_recall", plan_recall)
    reads += plan_fetch(snapshot)
    make_room = partial(plan_make_room, incoming_bytes=sum(r.incoming_bytes for r in reads))
    evictions = by("eviction", make_room if settings.keeps_blocks else plan_evict_spent)
    return evictions + (reads or by("sampled_blocks", plan_sampled)) + by("early_write", plan_flush)
