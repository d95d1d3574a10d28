"""One try at a job, on the input as it is at that moment."""

import time
import uuid
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from math import ceil
from typing import Any, NamedTuple

from hadvise.results import tasks
from hadvise.results.compute.plain import NotPlainError
from hadvise.results.compute.reducers import Merge, Partitioner, Reducer, Sample
from hadvise.results.drafts import draft_in
from hadvise.results.engine import Stages
from hadvise.results.errors import ChangedError, ResultsError
from hadvise.results.files import system_of
from hadvise.results.lookup import Lookup
from hadvise.results.mapping import JobSpec, TaskReport
from hadvise.results.output import commit, output_draft
from hadvise.results.plan import file_by_file, share_out
from hadvise.results.source.splits import TAIL, Split
from hadvise.results.store.checksummed import DESCRIPTION
from hadvise.results.store.reduce_items import Part, ReduceItem
from hadvise.results.store.sources import Source, split_source
from hadvise.results.store.store import REDUCE, WriteAccess
from hadvise.results.tasks import Destination, ShuffleStage, Task

# A reduce item keeps its partitioner until a part would be this many times what it was made for.
MAX_IMBALANCE = 4
# Reducing by key mostly shrinks its input.
SPLITS_PER_KEYED_PART = 8


class Goal(NamedTuple):
    output: str | None
    promote: bool = False


class RetryError(Exception):
    """The tasks' reports tell of something that another try can do without."""


class Attempt:
    def __init__(
        self, lookup: Lookup, access: WriteAccess, goal: Goal, reports: list[TaskReport]
    ) -> None:
        """It adds its tasks' reports to `reports`, whatever becomes of it."""
        self._lookup, self._goal, self._all_reports = lookup, goal, reports
        self._query, self._engine, self._store = lookup.query, lookup.engine, lookup.store
        started_at = time.monotonic()
        self._scan = lookup.scan(goal.output)
        self.scan_s = time.monotonic() - started_at
        self._scan.cut_the_rest(self._engine.cores)
        self._scan.copy_unfinished(None if lookup.refusal else access.drafts, access.file_mode)
        with suppress(OSError):  # If the job is killed, the next can still find its map items.
            self._save_layouts()
        self.base, self._pieces = lookup.plan(self.splits)
        self._size, self._quota = sum(s.size for s in self.splits), self._store.settings.quota_bytes
        room = self._quota / max(self._size, 1)
        checks = self._query.checks(0 if lookup.keeps_state else len(lookup.known) - 1)
        functions = sum(bool(operation.function) for operation in self._query.operations)
        self._spec = JobSpec(
            self._query,
            lookup.identities,
            checks,
            access,
            room,
            lookup.sizes.batch_bytes,
            record_by_record=lookup.keeps_state and functions > 1,
            base=None if goal.output else self._origin_of_base(),
        )
        self._reports: list[TaskReport] = []
        self._shuffle: ShuffleStage | None = None
        self.batches: Any = None
        self.made: str | None = None

    @property
    def splits(self) -> list[Split]:
        return self._scan.splits

    @property
    def sources(self) -> list[Source]:
        """Its input, unless that must stay out of the store."""
        files = () if self._lookup.refusal else self._scan.files
        return [split_source(s.place, s.digest, f.entry.stamp) for f in files for s in f.splits]

    def _origin_of_base(self) -> tuple[list[Split], Partitioner] | None:
        if not self.base:
            return None
        new = Counter(split for piece in self._pieces for split in piece.splits)
        return list((Counter(self.splits) - new).elements()), self.base.partitioner

    def _save_layouts(self) -> None:
        if not self._lookup.refusal:
            self._lookup.layouts.save([file.layout for file in self._scan.files])

    def _tasks(self, *, with_base: bool) -> list[Task]:
        if self._lookup.keeps_state:
            shares = file_by_file(self.splits)
        else:
            shares = share_out(self._pieces, self._lookup.sizes, self._engine.cores)
        parts = self.base.stored() if self.base and with_base else []
        return [Task(*share) for share in enumerate(shares)] + [Task(0, (), p) for p in parts]

    def _run(self, stages: Stages, *, hold: bool = False) -> None:
        if hold:
            self._reports, self.batches = self._engine.hold(stages, TaskReport)
        else:
            self._reports = self._engine.run(stages)
        self._all_reports += self._reports
        self._scan.learn(split for report in self._reports for split in report.read)
        for report in self._reports:
            if report.changed:
                raise ChangedError(report.changed)
        if any(r.damaged or r.agreed is not None or r.stateful for r in self._reports):
            raise RetryError
        for report in self._reports:
            if report.error:
                raise ResultsError(report.error)

    def run(self) -> None:
        url, reducer = self._goal.output, self._query.reducer
        with ExitStack() as undo:
            draft = url and undo.enter_context(output_draft(url))
            if reducer:
                shuffle = self._shuffle = self._plan_shuffle(reducer, draft)
                work, parts = self._tasks(with_base=not shuffle.base), shuffle.partitioner.parts
                stages = Stages(work, _places(work), shuffle.divide, parts, shuffle.reduce)
            else:
                parts = len(work := self._tasks(with_base=False))
                stages = Stages(
                    work, _places(work), partial(tasks.map_only, self._spec, Destination(draft))
                )
            self._run(stages, hold=not url)
            if url and draft:
                commit(draft, url, parts)

    def _plan_shuffle(self, reducer: Reducer, output: str | None) -> ShuffleStage:
        count = self._query.parts or self._lookup.sizes.parts(self._size, self._engine.cores)
        if not (self._query.parts or isinstance(reducer, Merge)):
            count = max(min(count, self._engine.cores), ceil(count / SPLITS_PER_KEYED_PART))
        partitioner, stored = Partitioner(count), []
        if self.base and self._keeps_partitioner(self.base, reducer, count):
            partitioner, stored = self.base.partitioner, self.base.stored()
        elif isinstance(reducer, Merge) and count > 1:
            partitioner = reducer.partitioner(self._sample(reducer, with_base=True), count)
        item, promote = None, self._goal.promote
        has_new_data = promote or not stored or any(p.splits[0].kind != TAIL for p in self._pieces)
        # A promoted output has all of the input in it, so all must be final.
        is_final = not (promote and any(split.copy for split in self.splits))
        if has_new_data and is_final and self._lookup.reduce_identity:
            with suppress(OSError):
                draft = draft_in(self._spec.access.drafts)
                system_of(draft).make_dirs(draft, self._store.directory_mode)
                item = draft
        room = min(self._quota, MAX_IMBALANCE * self._quota / partitioner.parts)
        return ShuffleStage(
            self._spec, reducer, partitioner, stored, Destination(output, item, promote, room)
        )

    def _keeps_partitioner(self, base: ReduceItem, reducer: Reducer, wanted_parts: int) -> bool:
        if self._query.parts not in (None, len(base.parts)):
            return False
        if wanted_parts >= MAX_IMBALANCE * len(base.parts):
            return False
        if not isinstance(reducer, Merge):
            return True
        loads = [float(part.weight) for part in base.parts]
        # All that is new may fall into one range, as in a log that is sorted by time.
        if self._size - base.input_bytes > base.input_bytes / len(loads) * (MAX_IMBALANCE - 1):
            more = reducer.loads(self._sample(reducer, with_base=False), base.partitioner)
            loads = list(map(float.__add__, loads, more))
        return max(loads) <= MAX_IMBALANCE * base.even_weight

    def _sample(self, merge: Merge, *, with_base: bool) -> list[Sample]:
        work = self._tasks(with_base=with_base)
        self._run(Stages(work, _places(work), partial(tasks.sample, self._spec, merge)))
        self._pieces = self._lookup.plan_around(self.base, self.splits).pieces
        return [sample for report in self._reports for sample in report.samples]

    def keep(self) -> None:
        """After it has run. Raises OSError."""
        self._scan.add_block_ids()
        self._save_layouts()
        parts = {index: part for report in self._reports for index, part in report.parts.items()}
        if self._shuffle and len(parts) == self._shuffle.partitioner.parts:
            with suppress(NotPlainError):  # Of a sort's keys.
                self._publish(self._shuffle, [parts[index] for index in sorted(parts)])

    def _publish(self, shuffle: ShuffleStage, parts: list[Part]) -> None:
        store, base, promoted = self._store, self.base, self._goal.promote
        series = f"{self._lookup.reduce_identity}-{self._lookup.layouts.name}-"
        apart = {s.place for p in self._pieces for s in p.splits if s.kind == TAIL and not promoted}
        splits = [split for split in self.splits if split.place not in apart]
        item = ReduceItem(
            store.url(REDUCE, f"{series}{time.time_ns():x}{uuid.uuid4().hex[:8]}"),
            self._query.describe(len(self._query.steps)),
            [split.place for split in splits],
            [split.digest for split in splits],
            shuffle.partitioner,
            parts,
            base.even_weight if base and shuffle.base else max(part.weight for part in parts),
            sum(report.work_s for report in self._reports) + (base.work_s if base else 0),
            self._goal.output if promoted else None,
        )
        store.write(f"{shuffle.destination.item}/{DESCRIPTION}", item.description())
        system_of(item.url).rename(str(shuffle.destination.item), item.url, replace=False)
        self.made = item.url
        # The one before stays, for a job that is reading it or an append that is taken back.
        for name in store.names(REDUCE):
            if name.startswith(series) and name < item.name and not (base and name == base.name):
                store.remove(store.url(REDUCE, name))


def _places(work: Sequence[Task]) -> list[tuple[str, int] | None]:
    firsts = (next((p.splits[0] for p in task.pieces if not p.item), None) for task in work)
    return [split and (split.url, split.offset) for split in firsts]
