"""What could be dropped from the cache, and in which order. Each list costs only what is taken."""

from collections.abc import Iterable, Iterator
from enum import IntEnum, auto
from itertools import chain
from math import inf
from typing import NamedTuple

from hadvise.common.units import Span, align_down
from hadvise.formats.names import TEMPORARY, Kind
from hadvise.kernel.types import PIECE_BYTES
from hadvise.policy.inputs import SMALL_SHARE
from hadvise.policy.worth import MAX_USES
from hadvise.worker.actions import Action, Reason, Verb, whole
from hadvise.worker.file import File
from hadvise.worker.mechanisms.block_victims import cheapest_of_blocks, overshoot
from hadvise.worker.mechanisms.prefetch import FOLIO_BYTES
from hadvise.worker.mechanisms.shuffle_victims import (
    OutputPart,
    behind_windows,
    ends_of_batches,
    far_ahead,
    without_window,
)
from hadvise.worker.mechanisms.snapshot import KEPT_WORTH, Directives, Keep, Snapshot
from hadvise.worker.model.temporary import Stage

# More than a large block that has been read once, and less than one that has been read again.
UNLOCATED_WORTH = 1.5
_KEPT_WORTH = {Keep.UNPROVEN: 1, Keep.PROVEN: KEPT_WORTH}


class Worth(IntEnum):
    LITTLE = auto()
    ONE_READ = auto()
    """Temporary data that waits to be read, or a kept block that has yet to be read again."""
    MANY_READS = auto()
    KEPT = auto()
    """By a coordinator's order."""


class Victim(NamedTuple):
    action: Action
    clean_bytes: int
    worth: Worth = Worth.LITTLE


def whole_files(
    snapshot: Snapshot, files: Iterable[File], reason: Reason, worth: Worth = Worth.LITTLE
) -> Iterator[Victim]:
    for file in files:
        if snapshot.is_evictable(file):
            yield Victim(whole(Verb.EVICT, file, reason), file.residency.clean, worth)


def cheapest_first(snapshot: Snapshot) -> Iterator[Victim]:
    node, directives = snapshot.node, snapshot.directives
    yield from spent(snapshot)
    yield from (Victim(*part) for part in overshoot(snapshot))
    yield from whole_files(snapshot, _temporary(snapshot, Stage.OVERDUE), Reason.OVERDUE)
    dropped = filter(None, (node.files.find(Kind.BLOCK, key) for key in directives.dropped))
    yield from whole_files(snapshot, dropped, Reason.DROPPED)
    # Temporary data will be read once. A block that has been read three times while some of it
    # waited is worth more, or a stage that never comes could push a hot table out.
    waiting_since = node.waiting_since or snapshot.now
    hot, pinned = [], []
    ordered: list[tuple[float, Victim]] = []
    for value, action, clean_bytes in cheapest_of_blocks(snapshot):
        victim, usage = Victim(action, clean_bytes), node.blocks.usage(action.file)
        is_extent = not node.blocks.is_ranked(action.file)
        if keep := directives.keep(action.file):
            ordered.append((inf if keep is Keep.PINNED else value * _KEPT_WORTH[keep], victim))
        elif value == inf:
            pinned.append(victim._replace(worth=Worth.KEPT))
        elif value > UNLOCATED_WORTH and snapshot.kernel_ranks:
            break
        elif usage.hot_since > waiting_since or (
            is_extent and value > MAX_USES and node.waiting_since
        ):
            hot.append(victim._replace(worth=Worth.MANY_READS))
        else:
            # A coordinator has weighed its blocks against other blocks, but not against this.
            if is_extent and ordered:
                yield from (v._replace(worth=Worth.ONE_READ) for at, v in ordered if at < value)
                ordered = [bid for bid in ordered if bid[0] >= value]
            yield victim
    if snapshot.kernel_ranks:
        # The kernel would take a prefetch that nobody has touched before it took these.
        yield from _parts(far_ahead(snapshot)) if node.shuffles.fetching else ()
        return
    yield from whole_files(snapshot, _temporary(snapshot, Stage.FETCHED), Reason.SERVED)
    yield from behind_writers(snapshot)
    yield from (v for v in _behind_scans(snapshot) if snapshot.may(Verb.EVICT, v.action.file))
    unproven, kept = _by_proof([victim for _, victim in ordered], directives)
    yield from unproven
    for parts in (far_ahead, ends_of_batches, without_window):
        yield from _parts(parts(snapshot))
    # Map output goes first, the newest first: it can be brought back for its reducers.
    waiting = chain.from_iterable(
        reversed(node.temporary.clean[Stage.WAITING, kind]) for kind in TEMPORARY
    )
    yield from whole_files(snapshot, waiting, Reason.NOTHING_CHEAPER, Worth.ONE_READ)
    yield from hot
    # A byte of a shuffle's window saves a seek again and again.
    windows = _temporary(snapshot, Stage.FETCHING)
    yield from whole_files(snapshot, windows, Reason.NOTHING_CHEAPER, Worth.MANY_READS)
    # Last, since the coordinator gives them up itself, in its policy's order, as our offer falls.
    yield from kept + pinned


def room_bytes(snapshot: Snapshot, up_to: Worth) -> int:
    """What is free, or can be had by evicting nothing worth more than `up_to`."""
    node, kept = snapshot.node, snapshot.directives.kept_bytes
    temporary, block_bytes = node.temporary.clean_bytes, node.blocks.clean_bytes
    block_bytes -= kept.get(Keep.PROVEN, 0) + kept.get(Keep.PINNED, 0)
    if up_to < Worth.ONE_READ:
        block_bytes -= kept.get(Keep.UNPROVEN, 0)
    if up_to < Worth.MANY_READS and node.waiting_since is not None:
        block_bytes -= node.blocks.hot_clean_bytes
    # A few that are not located stay: we do not evict them, and we keep the kernel from reclaiming.
    extents = node.extents
    extent_bytes = extents.cached_bytes - extents.unlocated_bytes * (not snapshot.kernel_ranks)
    return (
        node.memory.spare_bytes
        + node.memory.stale_untracked_bytes
        + max(0, block_bytes)
        + extent_bytes * (up_to > Worth.LITTLE)
        + temporary.total()
        - (temporary[Stage.WAITING] + temporary[Stage.FETCHING]) * (up_to < Worth.ONE_READ)
        # Also while its eviction is in flight, when it is not yet free.
        + sum(v.clean_bytes for v in chain(_written_parts(snapshot), _behind_scans(snapshot)))
    )


def spent(snapshot: Snapshot) -> Iterator[Victim]:
    """Temporary data that has been read, and is clean."""
    temporary = snapshot.node.temporary
    yield from whole_files(snapshot, _temporary(snapshot, Stage.SPENT), Reason.READ)
    yield from (Victim(part.action, part.clean_bytes) for part in behind_windows(snapshot))
    for file in temporary.partly_read:
        entry = temporary.of[file]
        if file.role.kind is Kind.REDUCE_INPUT and file.opens == len(file.positions) == 1:
            span = Span(entry.dropped_to, align_down(file.positions[0], FOLIO_BYTES))
            if span.length and not file.growing and snapshot.may(Verb.EVICT, file):
                action = Action(Verb.EVICT, file, span, Reason.READER_PASSED)
                yield Victim(action, min(span.length, file.residency.clean))


def behind_writers(snapshot: Snapshot) -> Iterator[Victim]:
    return (v for v in _written_parts(snapshot) if snapshot.may(Verb.EVICT, v.action.file))


def _written_parts(snapshot: Snapshot) -> Iterator[Victim]:
    """What has reached the disk of blocks that nobody but their writer has open."""
    node = snapshot.node
    has_temporary = node.temporary.unwritten_bytes or node.waiting_since is not None
    for file in node.files.blocks_being_written if has_temporary else ():
        # Its last page must stay, or the writer would have to read it back to add to it.
        span = Span(0, align_down(file.size - 1, PIECE_BYTES))
        clean_bytes = file.residency.clean - (file.size - span.end)
        if file.opens == 1 and clean_bytes >= PIECE_BYTES:
            yield Victim(Action(Verb.EVICT, file, span, Reason.FLUSHED), clean_bytes)


def _behind_scans(snapshot: Snapshot) -> Iterator[Victim]:
    """What the only reader of a cold block has passed. A shuffle's window has more use for it."""
    node = snapshot.node
    for read in node.reads.streaming if node.shuffles.fetching else ():
        file = read.file
        is_alone = read.by_datanode and file.opens == len(read.streams) == 1 and file.runs
        is_cold = not (read.found_cached or node.blocks.usage(file).reads or file.residency.dirty)
        if is_alone and is_cold and read.streams[0].is_job and not snapshot.directives.keep(file):
            [stream] = read.streams
            end = align_down(stream.position - PIECE_BYTES // 2, FOLIO_BYTES)
            if (
                span := Span(max(stream.start, next(iter(file.runs)).start), end)
            ).length >= FOLIO_BYTES:
                yield Victim(Action(Verb.EVICT, file, span, Reason.READER_PASSED), span.length)


def _parts(parts: Iterable[OutputPart]) -> Iterator[Victim]:
    return (Victim(part.action, part.clean_bytes, Worth.ONE_READ) for part in parts)


def _temporary(snapshot: Snapshot, stage: Stage) -> Iterator[File]:
    return chain.from_iterable(snapshot.node.temporary.clean[stage, kind] for kind in TEMPORARY)


def _by_proof(ordered: list[Victim], directives: Directives) -> tuple[list[Victim], list[Victim]]:
    """A coordinator's blocks, as those read once and the rest. The largest inputs come first,
    since a lost block slows a whole job, and a large input has most to give."""
    keep, input_bytes = directives.keep, directives.input_bytes
    rows = [(keep(v.action.file), input_bytes(v.action.file), v) for v in ordered]
    rows.sort(key=lambda row: (row[0] is Keep.PINNED, -row[1]))
    largest = max((size for how, size, _ in rows if how is Keep.PROVEN), default=0)
    unproven, kept = [], []
    for how, size, victim in rows:
        # Beside a far larger input, a small one would never last until its second read.
        if how is Keep.UNPROVEN and size >= largest * SMALL_SHARE:
            unproven.append(victim._replace(worth=Worth.ONE_READ))
        else:
            kept.append(victim._replace(worth=Worth.KEPT))
    return unproven, kept
