"""`Results.reuse` and `Results.explain`. Whatever stands in the way, Spark's own plan is run."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import DataFrame

from hadvise.results.errors import ResultsError
from hadvise.results.explanation import Explanation
from hadvise.results.files import on_hdfs
from hadvise.results.report import Report, why_not_stored
from hadvise.results.spark import spark_errors
from hadvise.results.sql import jvm
from hadvise.results.sql.clock import TIME_WITHOUT_DATE
from hadvise.results.sql.core import QueryCore
from hadvise.results.sql.eligibility import NotReusableError
from hadvise.results.sql.job import TableJob, run_core
from hadvise.results.sql.jvm import Java
from hadvise.results.sql.lookup import TableLookup, explained
from hadvise.results.sql.parts import ItemDraft, trim
from hadvise.results.sql.rewrite import SqlQuery
from hadvise.results.store.erasure import erase_after_job
from hadvise.results.store.maintenance import enforce_limits
from hadvise.results.store.store import Store, WriteAccess
from hadvise.results.store.table_items import TableItem

log = logging.getLogger(__name__)


@contextmanager
def _failing_softly() -> Iterator[None]:
    """If the fault is the query's own, plain Spark meets it again and reports it in its own way."""
    try:
        with spark_errors():
            yield
    except (ResultsError, OSError, RecursionError) as error:
        if found := TIME_WITHOUT_DATE.search(str(error)):
            raise NotReusableError(found[1]) from None
        log.warning("running the query as plain Spark: %s", error)
        raise NotReusableError(str(error)) from None


def _session_of(frame: DataFrame, store: Store) -> Java:
    if not isinstance(frame, DataFrame):
        raise TypeError(f"a DataFrame is needed, not {type(frame).__name__}")
    if not (on_hdfs(store.root) or str(frame.sparkSession.sparkContext.master).startswith("local")):
        raise NotReusableError("on a cluster the store must be in HDFS")
    session = frame._jdf.sparkSession()
    # Spark's rules take their settings from the session that is active in their thread.
    jvm.java_class("org.apache.spark.sql.SparkSession").setActiveSession(session)
    return session


class _Run:
    """Each core is stored as soon as it is computed, so that a later one can use it."""

    def __init__(self, session: Java, store: Store, access: WriteAccess) -> None:
        self._session, self._store, self._access = session, store, access
        self._lookups: list[TableLookup] = []
        self._jobs: list[TableJob] = []
        self._made: list[str] = []
        self._scanned_bytes = 0

    def answer(self, frame: DataFrame) -> DataFrame:
        query = SqlQuery(frame._jdf)
        if self._access.fault:
            log.warning("%s", self._access.fault)
            raise NotReusableError(self._access.fault)
        self._scanned_bytes = sum(file.size for scan in query.scans for file in scan.files)
        merged = [(core, self._merged(core)) for core in query.distinct_cores]

        def stand_in(core: QueryCore) -> Java:
            leaf = next(plan for c, plan in merged if c is core or c.identity == core.identity)
            rows = jvm.dataset(self._session, leaf.newInstance())
            is_small = jvm.kind_of(leaf) == "LocalRelation"
            return core.stand_in(
                core.in_order(rows) if query.sums_cores_floats and is_small else rows
            )

        answer = DataFrame(
            jvm.dataset(self._session, query.rewritten(stand_in)), frame.sparkSession
        )
        for column, own in zip(frame.schema, answer.schema, strict=True):
            if column != own:
                raise NotReusableError(f"the type of {column.name!r} cannot be stored exactly")
        answer._jdf.queryExecution().executedPlan()  # A fault must show while we can fall back.
        return answer

    def _merged(self, core: QueryCore) -> Java:
        lookups = [TableLookup(self._session, core, b, self._store) for b in core.branches]
        self._lookups += lookups
        plan, jobs = run_core(self._session, core, lookups, self._store, self._access)
        self._jobs += jobs
        with _tolerating_store_faults():
            self._made.extend(url for job in jobs if (url := job.keep()))
        return plan

    def report(self, elapsed_s: float, cores: int) -> Report:
        computed = self._scanned_bytes + sum(lookup.bytes_computed for lookup in self._lookups)
        reused = sum(lookup.bytes_reused for lookup in self._lookups)
        saved_s = sum(sum(job.saved_s.values()) for job in self._jobs) / cores
        report = Report(reused, computed, round(saved_s, 3), round(elapsed_s, 3))
        return report if reused else report.because(self._lookups[0].why_nothing_is_found)

    def _trim(self, item: TableItem, kept: set[str]) -> None:
        with _tolerating_store_faults():
            trim(self._session, ItemDraft(self._store, self._access), item, kept)

    def tidy_store(self) -> None:
        seen = (source for lookup in self._lookups for source in lookup.sources())
        with _tolerating_store_faults():
            erase_after_job(self._store, seen, None if self._access.fault else self._trim)
        used = {url for job in self._jobs for url in job.saved_s}
        with _tolerating_store_faults():
            if any(i.url in self._made for i in enforce_limits(self._store, used, self._made)):
                log.warning("the result is not stored: it would exceed the quota")


@contextmanager
def _tolerating_store_faults() -> Iterator[None]:
    try:
        with spark_errors():
            yield
    except OSError as error:
        log.warning("%s", why_not_stored(error))
    except (ResultsError, NotReusableError) as error:
        log.warning("%s", error)


def reuse(frame: DataFrame, store: Store) -> tuple[DataFrame, Report]:
    started_at = time.monotonic()
    try:
        session = _session_of(frame, store)
        with store.writing() as access:
            run = _Run(session, store, access)
            try:
                with _failing_softly():
                    answer = run.answer(frame)
            finally:
                run.tidy_store()
    except NotReusableError as why:
        return frame, Report(0, 0, 0, round(time.monotonic() - started_at, 3)).because(str(why))
    cores = frame.sparkSession.sparkContext.defaultParallelism
    return answer, run.report(time.monotonic() - started_at, cores)


def explain(frame: DataFrame, store: Store) -> Explanation:
    """With the keys of a `Dataset`'s. It writes nothing."""
    files, operations, uncached = [], [], None
    try:
        session = _session_of(frame, store)
        with _failing_softly():
            query = SqlQuery(frame._jdf)
            for core in query.distinct_cores:
                for branch in core.branches:
                    files += TableLookup(session, core, branch, store).explain()
                    operations += core.operations(branch)
            files += (explained(f, "scanned", reused=False) for s in query.scans for f in s.files)
    except NotReusableError as why:
        files, operations, uncached = [], [], str(why)
    return {
        "operations": operations,
        "bytes_reused": sum(file["bytes_mapped"] for file in files),
        "bytes_computed": sum(file["bytes_computed"] for file in files),
        "reduce_item": None,
        "uncached": uncached,
        "files": files,
    }
