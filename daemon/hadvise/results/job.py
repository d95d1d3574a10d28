"""The driver's side of one job: look, run, try again without what failed, and keep the result."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from hadvise.results.attempt import Attempt, Goal, RetryError
from hadvise.results.compute.query import Query
from hadvise.results.engine import Engine
from hadvise.results.errors import ChangedError, ResultsError
from hadvise.results.lookup import Lookup
from hadvise.results.mapping import TaskReport
from hadvise.results.output import refuse_existing
from hadvise.results.report import Report, why_not_stored
from hadvise.results.source.listing import list_input
from hadvise.results.source.splits import Sizes
from hadvise.results.store.erasure import erase_after_job
from hadvise.results.store.maintenance import enforce_limits
from hadvise.results.store.store import Store, WriteAccess

log = logging.getLogger(__name__)

MAX_ATTEMPTS, ATTEMPTS_WITH_STORE = 6, 3


class RecordsJob:
    def __init__(self, query: Query, store: Store, engine: Engine, sizes: Sizes) -> None:
        self._query, self._store, self._engine, self._sizes = query, store, engine, sizes
        self._reports: list[TaskReport] = []
        self._warned: set[str] = set()

    def run(self, goal: Goal) -> tuple[Report, Any]:
        """Without an output it also returns the engine's handle on the batches."""
        if goal.output:
            refuse_existing(goal.output)
        list_input(self._query.patterns, goal.output)  # A slip should not wait for Spark's start.
        with self._store.writing() as access:
            cores, started_at = self._engine.cores, time.monotonic()
            lookup = Lookup(self._query, self._store, self._engine, self._sizes)
            lookup.refusal = access.fault
            if lookup.unknown:
                self._warn(
                    f"{lookup.unknown}, so from there on nothing is stored. Give it a version"
                )
            try:
                attempt = self._try(lookup, access, goal)
            except BaseException:
                with self._tolerating_store_faults():
                    enforce_limits(self._store)
                raise
            saved = self._reused(attempt)
            if lookup.refusal:
                self._warn(lookup.refusal)
            with self._tolerating_store_faults():
                attempt.keep()
            with self._tolerating_store_faults():
                erase_after_job(self._store, attempt.sources)
            with self._tolerating_store_faults():
                enforce_limits(self._store, saved, [attempt.made])
        read = {split.place for task_report in self._reports for split in task_report.read}
        computed = sum(split.size for split in attempt.splits if split.place in read)
        reused = sum(split.size for split in attempt.splits) - computed
        saved_s = max(0, sum(saved.values()) / cores - attempt.scan_s) if reused else 0
        elapsed_s = time.monotonic() - started_at
        report = Report(reused, computed, round(saved_s, 3), round(elapsed_s, 3))
        return report.because(lookup.refusal or lookup.unknown), attempt.batches

    def _try(self, lookup: Lookup, access: WriteAccess, goal: Goal) -> Attempt:
        cause = ""
        for number in range(MAX_ATTEMPTS):
            lookup.uses_store = number < ATTEMPTS_WITH_STORE or not lookup.damaged
            try:
                (attempt := Attempt(lookup, access, goal, self._reports)).run()
                return attempt
            except ChangedError as error:
                cause = f"the input {str(error)!r} is being rewritten"
            except RetryError:
                cause = self._adjust_for_retry(lookup)
            finally:
                for text in sorted(
                    {text for task_report in self._reports for text in task_report.warnings}
                ):
                    self._warn(text)
                for url in lookup.damaged:
                    with suppress(OSError):
                        self._store.remove(url)
        raise ResultsError(f"gave up after {MAX_ATTEMPTS} tries: {cause}")

    def _adjust_for_retry(self, lookup: Lookup) -> str:
        for task_report in self._reports:
            lookup.damaged |= task_report.damaged
            if task_report.agreed is not None and task_report.agreed < len(lookup.known):
                step = self._query.steps[task_report.agreed - 1]
                self._warn(
                    f"{step} is not the same on the workers, so from there nothing is stored. "
                    "Compare their modules, time zone and locale with the driver's"
                )
                del lookup.known[task_report.agreed :]
        if stateful := min((r.stateful for r in self._reports if r.stateful), default=None):
            lookup.keeps_state = True
            lookup.refusal = why_not_stored(
                f"{self._query.steps[stateful - 1]} keeps state between records, so each file is "
                "read by one task. If that state is only a cache, give the step a version"
            )
            # Tasks that happened to leave the state alone have stored their pieces.
            lookup.damaged.update(*(task_report.made for task_report in self._reports))
        return "the store keeps losing items"

    def _reused(self, attempt: Attempt) -> dict[str, float]:
        made = {
            url for task_report in self._reports for url in task_report.made | task_report.damaged
        }
        used = {
            url: s
            for task_report in self._reports
            for url, s in task_report.used.items()
            if url not in made
        }
        return used | ({attempt.base.url: attempt.base.work_s} if attempt.base else {})

    @contextmanager
    def _tolerating_store_faults(self) -> Iterator[None]:
        """Trouble with the store never costs a job its answer."""
        try:
            yield
        except OSError as error:
            self._warn(why_not_stored(error))
        except ResultsError as error:
            self._warn(str(error))

    def _warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            log.warning("%s", text)
