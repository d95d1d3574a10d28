"""One tick's plan: what the mechanisms propose, and the memory that is freed for it."""

from collections.abc import Callable

from hadvise.common.mechanisms import Mechanism
from hadvise.worker.actions import Action
from hadvise.worker.mechanisms.copy import plan_copies
from hadvise.worker.mechanisms.evict import plan_evictions
from hadvise.worker.mechanisms.fetch import plan_fetches
from hadvise.worker.mechanisms.flush import plan_flushes
from hadvise.worker.mechanisms.prefetch import plan_prefetches
from hadvise.worker.mechanisms.shuffle.batches import plan_batches
from hadvise.worker.mechanisms.shuffle.begun import plan_begun_fetches
from hadvise.worker.mechanisms.shuffle.recall import plan_recalls
from hadvise.worker.mechanisms.snapshot import Snapshot

# In the order in which they get the disk, each with the name that turns it off.
PROPOSERS: tuple[tuple[Mechanism | None, Callable[[Snapshot], list[Action]]], ...] = (
    ("read_advance", plan_prefetches),
    ("shuffle_recall", plan_recalls),
    ("shuffle_recall", plan_batches),
    ("shuffle_recall", plan_begun_fetches),
    (None, plan_fetches),
    ("early_write", plan_flushes),
    ("ssd_copy", plan_copies),
)


def plan(snapshot: Snapshot) -> list[Action]:
    """Evictions come first, since they make the room that the reads will take."""
    running = (propose for name, propose in PROPOSERS if not name or snapshot.uses(name))
    actions = [action for propose in running for action in propose(snapshot)]
    incoming_bytes = sum(action.incoming_bytes for action in actions)
    return (plan_evictions(snapshot, incoming_bytes) if snapshot.uses("eviction") else []) + actions
