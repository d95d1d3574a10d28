"""A task's way from a piece to its batches: by an item or from the input, storing as it goes."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from hadvise.common.units import KIB
from hadvise.results.compute.forms import Batch
from hadvise.results.compute.plain import NotPlainError
from hadvise.results.compute.query import Query
from hadvise.results.compute.reducers import Partitioner, Sample
from hadvise.results.errors import DamagedError
from hadvise.results.files import exists
from hadvise.results.plan import Piece
from hadvise.results.report import why_not_stored
from hadvise.results.source.reading import SplitReader
from hadvise.results.source.splits import TAIL, Split
from hadvise.results.store import map_items
from hadvise.results.store.reduce_items import Part
from hadvise.results.store.store import MAP, WriteAccess

MIN_ITEM_ROOM = 64 * KIB


@dataclass
class TaskReport:
    """What a task tells the driver. Items are named by their URLs."""

    read: list[Split] = field(default_factory=list)
    used: dict[str, float] = field(default_factory=dict)
    """With the work that each saved."""
    made: set[str] = field(default_factory=set)
    work_s: float = 0
    """What all but its tails would take from scratch."""
    samples: list[Sample] = field(default_factory=list)
    parts: dict[int, Part] = field(default_factory=dict)
    warnings: set[str] = field(default_factory=set)
    damaged: set[str] = field(default_factory=set)
    changed: str | None = None
    agreed: int | None = None
    """How many of the driver's identities are its own too, if not all."""
    stateful: int | None = None
    """The step, from 1, whose function has changed something that it can reach."""
    error: str | None = None

    @property
    def fault(self) -> str | None:
        """Why the task's records are not all there, or not right."""
        if self.changed:
            return f"the input {self.changed!r} has changed"
        if self.agreed is not None or self.stateful:
            return "a function is no longer what it was"
        return f"the item {min(self.damaged)!r} is damaged" if self.damaged else self.error


@dataclass(frozen=True)
class JobSpec:
    """What the driver tells every task."""

    query: Query
    identities: list[str]
    checks: list[str]
    access: WriteAccess
    room_per_byte: float
    """The quota, for each byte of the input. An item over its share is not stored."""
    batch_bytes: int
    record_by_record: bool = False
    """Whether each record goes through all steps before the next, for steps that share state."""
    base: tuple[Sequence[Split], Partitioner] | None = None
    """What the reduce item was made from, in case Spark runs a task again after the item's end."""

    def has_ended(self) -> bool:
        """Whether Spark is computing a lost partition again. No driver then answers a fault."""
        return not exists(self.access.drafts)

    def watch(self, step: int, report: TaskReport) -> None:
        """A result holds by itself only if the function's state is as before, after each piece."""
        expected = self.checks[step - 1] if step <= len(self.checks) else ""
        if expected and not report.stateful and self.query.check(step) != expected:
            report.stateful = step


class Mapper:
    def __init__(self, spec: JobSpec, piece: Piece, report: TaskReport) -> None:
        if piece.item and not exists(f"{spec.access.root}/{MAP}/{piece.item}") and spec.has_ended():
            piece = Piece(piece.splits)
        self._spec, self._piece, self._report = spec, piece, report
        self._splits, self._forms = list(piece.splits), spec.query.forms
        self._work_s = 0.0
        self._resumed_at = time.monotonic()

    def batches(self) -> Iterator[Batch]:
        query, piece = self._spec.query, self._piece
        last_known = min(len(self._spec.identities) - 1, len(query.operations))
        batches = self._from_item() if piece.item else self._from_input()
        if self._spec.record_by_record:
            form = self._forms[0]
            batches = (form.pack([item]) for batch in batches for item in form.unpack(batch))
        for done, operation in enumerate(query.operations[piece.done :], piece.done + 1):
            batches = self._watching(done, operation.apply(self._forms[done - 1], batches))
            is_kept = done == last_known or (done in query.marks and done < last_known)
            if is_kept and not piece.splits[0].copy:
                batches = self._storing(done, batches)
        for batch in batches:
            self._work_s = self._work_so_far_s()
            yield batch
            self._resumed_at = time.monotonic()
        self._report.work_s += self._work_so_far_s() * (piece.splits[0].kind != TAIL)

    def _watching(self, step: int, batches: Iterator[Batch]) -> Iterator[Batch]:
        yield from batches
        self._spec.watch(step, self._report)

    def _work_so_far_s(self) -> float:
        return self._work_s + time.monotonic() - self._resumed_at

    def _from_input(self) -> Iterator[Batch]:
        for index, split in enumerate(self._splits):
            if split.copy and isinstance(split.copy, str) and self._spec.has_ended():
                split = split._replace(copy="")
            reading = SplitReader(split, self._forms[0])
            yield from reading.batches(self._spec.batch_bytes)
            self._splits[index] = reading.split
            self._report.read.append(reading.split._replace(copy=""))
            if reading.is_utf16:
                self._report.warnings.add(
                    f"{split.url!r} is read as bytes, and seems to be UTF-16. Convert it to UTF-8"
                )

    def _from_item(self) -> Iterator[Batch]:
        url = f"{self._spec.access.root}/{MAP}/{self._piece.item}"
        try:
            description = map_items.describe(url)
            self._work_s = self._report.used[url] = description["work_s"]
            yield from map(
                self._forms[self._piece.done].decode, map_items.batches(url, description)
            )
        except DamagedError:
            raise DamagedError(url) from None

    def _storing(self, done: int, batches: Iterator[Batch]) -> Iterator[Batch]:
        """The job goes on if the store is full, or cannot take such records."""
        spec, writer = self._spec, None
        room = max(MIN_ITEM_ROOM, self._piece.size * spec.room_per_byte)
        try:
            writer = map_items.MapItemWriter(spec.access)
        except OSError as error:
            self._report.warnings.add(why_not_stored(error))
        try:
            for batch in batches:
                if writer and not self._add(writer, done, batch, room):
                    writer.discard()
                    writer = None
                yield batch
            if writer and not self._report.stateful:
                self._publish(writer, done)
        finally:
            if writer:
                writer.discard()

    def _add(self, writer: map_items.MapItemWriter, done: int, batch: Batch, room: float) -> bool:
        try:
            if writer.size + len(content := self._forms[done].encode(batch)) <= room:
                writer.add(content)
                return True
            self._report.warnings.add("some results are not stored: they would exceed the quota")
        except (OSError, NotPlainError) as error:
            self._report.warnings.add(why_not_stored(error))
        return False

    def _publish(self, writer: map_items.MapItemWriter, done: int) -> None:
        spec = self._spec
        name = map_items.name_of(spec.identities[done], self._splits)
        try:
            writer.publish(name, spec.query.describe(done), self._splits, self._work_so_far_s())
            self._report.made.add(f"{spec.access.root}/{MAP}/{name}")
        except OSError as error:
            self._report.warnings.add(why_not_stored(error))
