"""What runs on the workers. A fault that a retry can avoid is reported, and not raised."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from hadvise.results.compute.forms import Batch
from hadvise.results.compute.plain import NotPlainError
from hadvise.results.compute.reducers import Merge, Partitioner, Reducer
from hadvise.results.drafts import whole_file
from hadvise.results.errors import ChangedError, DamagedError, ResultsError
from hadvise.results.mapping import JobSpec, Mapper, TaskReport
from hadvise.results.output import part_name, write_part
from hadvise.results.plan import Piece
from hadvise.results.report import why_not_stored
from hadvise.results.source.splits import TAIL
from hadvise.results.store.checksummed import expecting_damage
from hadvise.results.store.reduce_items import Part, StoredPart


class Task(NamedTuple):
    number: int
    pieces: Sequence[Piece] = ()
    part: StoredPart | None = None
    """Of a reduce item that is to be divided anew."""


class Destination(NamedTuple):
    output: str | None
    """The output's draft. Without one, batches go to the engine."""
    item: str | None = None
    """The reduce item's draft."""
    promoted: bool = False
    part_room: float = 0


@contextmanager
def _reporting_faults(report: TaskReport) -> Iterator[None]:
    try:
        yield
    except DamagedError as error:
        report.damaged.add(error.args[0])
    except ChangedError as error:
        report.changed = str(error)
    except ResultsError as error:
        report.error = str(error)


def _first_report(spec: JobSpec) -> TaskReport:
    """A worker imports the user's modules for itself, and they may not be as on the driver."""
    own = spec.query.checks(len(spec.checks))
    differing = (n for n, check in enumerate(spec.checks, 1) if own[n - 1] != check)
    return TaskReport(agreed=next(differing, None))


def _computed_again(spec: JobSpec, number: int) -> Batch:
    """A part of the reduce item, from the input."""
    query = spec.query
    assert spec.base
    assert query.reducer
    splits, partitioner = spec.base
    task = Task(0, [Piece([split]) for split in splits])
    batches = (batch for _, source in _sources(spec, task, TaskReport()) for batch in source)
    divided = query.reducer.divide(query.result, batches, partitioner)
    return query.reducer.merge(query.result, [batch for index, batch in divided if index == number])


def _read(spec: JobSpec, stored: StoredPart) -> tuple[Batch, bytes | None]:
    try:
        content = stored.read()
        with expecting_damage():
            return spec.query.result.decode(content), content
    except DamagedError:
        if spec.base and spec.has_ended():
            return _computed_again(spec, stored.number), None
        raise DamagedError(stored.item) from None


def _sources(
    spec: JobSpec, task: Task, report: TaskReport
) -> Iterator[tuple[bool, Iterable[Batch]]]:
    """For each piece: whether it is a tail, and its batches as the reducer takes them."""
    query = spec.query
    if report.agreed is not None:
        return
    if task.part:
        yield False, (_read(spec, part)[0] for part in [task.part])
    for piece in task.pieces:
        if report.stateful:
            return
        batches = Mapper(spec, piece, report).batches()
        prepared = query.reducer.prepare(query.forms[-1], batches) if query.reducer else batches
        yield piece.splits[0].kind == TAIL, prepared


def map_only(spec: JobSpec, destination: Destination, task: Task) -> Iterator[Any]:
    report = _first_report(spec)
    batches = (batch for _, source in _sources(spec, task, report) for batch in source)
    with _reporting_faults(report):
        if destination.output:
            write_part(destination.output, task.number, map(spec.query.result.output, batches))
        else:
            yield from batches
    yield report


def sample(spec: JobSpec, merge: Merge, task: Task) -> Iterator[TaskReport]:
    """It leaves its map items in the store, where the sort's second pass finds them."""
    report, form = _first_report(spec), spec.query.result
    for _, runs in _sources(spec, task, report):
        with _reporting_faults(report):
            report.samples += [key for run in runs for key in merge.sample(form, run)]
    yield report


@dataclass(frozen=True)
class ShuffleStage:
    spec: JobSpec
    reducer: Reducer
    partitioner: Partitioner
    base: Sequence[StoredPart]
    """One for each part, or none."""
    destination: Destination

    def divide(self, task: Task) -> Iterator[tuple[int, Any]]:
        report, form = _first_report(self.spec), self.spec.query.result
        for is_tail, batches in _sources(self.spec, task, report):
            with _reporting_faults(report):
                for index, batch in self.reducer.divide(form, batches, self.partitioner):
                    yield index, (is_tail and not self.destination.promoted, batch)
        self.spec.watch(len(self.spec.query.steps), report)
        # Spark may compute any one part again, and that part must not pass for whole.
        for index in range(self.partitioner.parts if report.fault else 1):
            yield index, report

    def reduce(self, index: int, values: Iterable[Any]) -> Iterator[Any]:
        report = _first_report(self.spec)
        news: list[Batch] = []
        tails: list[Batch] = []
        for value in values:
            if isinstance(value, TaskReport):
                yield value
            else:
                (tails if value[0] else news).append(value[1])
        with _reporting_faults(report):
            yield from self._reduce(index, news, tails, report)
        self.spec.watch(len(self.spec.query.steps), report)
        yield report

    def _reduce(
        self, index: int, news: list[Batch], tails: list[Batch], report: TaskReport
    ) -> Iterator[Batch]:
        """An unfinished line is merged last, and stays out of the item: it may yet grow."""
        form, output = self.spec.query.result, self.destination.output
        batch, content = _read(self.spec, self.base[index]) if self.base else (None, None)
        if news or not self.base:
            batch, content = self.reducer.merge(form, [batch] * bool(self.base) + news), None
        if self.destination.item:
            content = self._store(index, batch, content, report)
        if tails:
            batch, content = self.reducer.merge(form, [batch, *tails]), None
        if not output:
            yield batch
        elif content is not None and form.stored_as_output:
            write_part(output, index, [content])
        else:
            write_part(output, index, [form.output(batch)])

    def _store(
        self, index: int, batch: Batch, content: bytes | None, report: TaskReport
    ) -> bytes | None:
        _, item, promoted, room = self.destination
        access = self.spec.access
        try:
            content = self.spec.query.result.encode(batch) if content is None else content
            if not promoted:
                if len(content) > room:
                    report.warnings.add("the result is not stored: it would exceed the quota")
                    return content
                with whole_file(
                    f"{item}/{part_name(index)}", access.file_mode, access.drafts
                ) as write:
                    write(content)
            report.parts[index] = Part(len(content), zlib.crc32(content), len(batch))
        except (OSError, NotPlainError) as error:
            report.warnings.add(why_not_stored(error))
        return content
