"""The interface for files of records. Its names are those of Spark's RDD."""
# ruff: noqa: N802, N803

import os
from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, islice
from operator import add, itemgetter
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from hadvise.results.attempt import Goal
from hadvise.results.compute.forms import Fixed, Form, Objects, to_bytes, to_text
from hadvise.results.compute.operations import (
    CountItems,
    CountRecords,
    Function,
    Operation,
    Order,
    Select,
    SortRuns,
    Transform,
)
from hadvise.results.compute.query import Query
from hadvise.results.compute.reducers import Combine, Merge, Reducer, Sum
from hadvise.results.engine import Engine
from hadvise.results.errors import ResultsError
from hadvise.results.explanation import Explanation
from hadvise.results.files import url_of
from hadvise.results.job import RecordsJob
from hadvise.results.lookup import explain
from hadvise.results.mapping import TaskReport
from hadvise.results.output import commit, output_draft, refuse_existing, write_part
from hadvise.results.report import Report
from hadvise.results.source.listing import split_patterns
from hadvise.results.source.splits import Sizes
from hadvise.results.store.store import Store

if TYPE_CHECKING:
    from pyspark import RDD
    from pyspark.sql import DataFrame

T = TypeVar("T")
U = TypeVar("U")
K = TypeVar("K")
Path = str | os.PathLike[str]
Later = Callable[["RDD[Any]"], "RDD[Any]"]

MAX_PARTS = 99_999
RECORDS_PER_WRITE = 10_000


@dataclass
class Context:
    store: Store
    engine: Engine
    sizes: Sizes = field(default_factory=Sizes)
    report: Report | None = None

    def read(self, path: Path, form: Form) -> "Dataset[Any]":
        return Dataset(self, Query(split_patterns(path), form))


def check_count(name: str, value: int, most: int) -> None:
    if type(value) is not int or not 1 <= value <= most:
        raise ValueError(f"{name} must be a whole number from 1 to {most:,}, not {value!r}")


class Dataset(Generic[T]):
    """Nothing runs before an action, and each action looks at the input anew.

    Steps are stored up to the first that reduces or sorts. Later ones are ordinary Spark.
    `version` stands for all that a function depends on and its code does not show.
    """

    def __init__(self, context: Context, query: Query, later: tuple[Later, ...] = ()) -> None:
        self._context, self._query, self._later = context, query, later

    @property
    def _is_past_stored_steps(self) -> bool:
        return bool(self._query.reducer or self._later)

    def _plainly(self, later: Later) -> "Dataset[Any]":
        return Dataset(self._context, self._query, (*self._later, later))

    def _then(self, operation: Operation, later: Later) -> "Dataset[Any]":
        if self._is_past_stored_steps:
            return self._plainly(later)
        return Dataset(self._context, self._query.then(operation))

    def _reduced(
        self, query: Query, reducer: Reducer, parts: int | None, later: Later
    ) -> "Dataset[Any]":
        if parts is not None:
            check_count("numPartitions", parts, MAX_PARTS)
        if self._is_past_stored_steps:
            return self._plainly(later)
        return Dataset(self._context, replace(query, reducer=reducer, parts=parts))

    def map(self, f: Callable[[T], U], *, version: str | None = None) -> "Dataset[U]":
        return self._then(Transform(Function(f, version), "map"), lambda rdd: rdd.map(f))

    def flatMap(self, f: Callable[[T], Iterable[U]], *, version: str | None = None) -> "Dataset[U]":
        return self._then(Transform(Function(f, version), "flatMap"), lambda rdd: rdd.flatMap(f))

    def filter(self, f: Callable[[T], bool], *, version: str | None = None) -> "Dataset[T]":
        return self._then(Select(Function(f, version)), lambda rdd: rdd.filter(f))

    def keyBy(self, f: Callable[[T], K], *, version: str | None = None) -> "Dataset[tuple[K, T]]":
        """Classify: each record with its class."""
        return self._then(Transform(Function(f, version), "keyBy"), lambda rdd: rdd.keyBy(f))

    def cache(self) -> "Dataset[T]":
        """Store the results up to here too, for other jobs that begin in the same way."""
        return self if self._is_past_stored_steps else Dataset(self._context, self._query.marked())

    def mapValues(
        self: "Dataset[tuple[K, Any]]", f: Callable[[Any], U], *, version: str | None = None
    ) -> "Dataset[tuple[K, U]]":
        return self._then(Transform(Function(f, version), "mapValues"), lambda r: r.mapValues(f))

    def union(self, other: "Dataset[U]") -> "Dataset[T | U]":
        """Each side's steps are stored. Those after the union are ordinary Spark."""
        if not isinstance(other, Dataset):
            raise TypeError(f"a Dataset is needed, not {type(other).__name__}")

        def later(rdd: "RDD[Any]") -> "RDD[Any]":
            own, both = self._context.report, rdd.union(other.toRDD())
            assert own
            assert other._context.report
            self._context.report = own.plus(other._context.report)
            return both

        return self._plainly(later)

    def distinct(self, numPartitions: int | None = None) -> "Dataset[T]":
        return self.map(_with_none).reduceByKey(_first, numPartitions).map(itemgetter(0))

    def aggregateByKey(
        self: "Dataset[tuple[K, Any]]",
        zeroValue: U,
        seqFunc: Callable[[U, Any], U],
        combFunc: Callable[[U, U], U],
        numPartitions: int | None = None,
        *,
        version: str | None = None,
    ) -> "Dataset[tuple[K, U]]":
        """`zeroValue` must be neutral, as in Spark, since it may be used any number of times."""
        seeded = self.mapValues(partial(_seeded, zeroValue, seqFunc), version=version)
        return seeded.reduceByKey(combFunc, numPartitions, version=version)

    def countItems(
        self: "Dataset[str]", separator: str | None = None, numPartitions: int | None = None
    ) -> "Dataset[tuple[str, int]]":
        """Items end at a line's end, and at the separator or else at ASCII white space."""
        if separator is not None and (not separator or "\n" in separator):
            raise ValueError("a separator must not be empty, nor hold a line feed")
        if isinstance(self._query.result, Fixed) and not self._later:
            raise ValueError("countItems takes text. Map the records to strings first")
        count = CountItems(to_bytes(separator) if separator else None)

        def ones(record: object) -> list[tuple[str, int]]:
            return [(to_text(item), 1) for item in count.items(Objects().text([record]))]

        def later(rdd: "RDD[Any]") -> "RDD[Any]":
            return rdd.flatMap(ones).reduceByKey(add, numPartitions)

        return self._reduced(self._query.then(count), Sum(), numPartitions, later)

    def reduceByKey(
        self: "Dataset[tuple[K, U]]",
        func: Callable[[U, U], U],
        numPartitions: int | None = None,
        *,
        version: str | None = None,
    ) -> "Dataset[tuple[K, U]]":
        """`func` must be associative and commutative, as in Spark."""
        reducer = Combine(Function(func, version), by_key=True)
        return self._reduced(
            self._query, reducer, numPartitions, lambda rdd: rdd.reduceByKey(func, numPartitions)
        )

    def sortBy(
        self,
        keyfunc: Callable[[T], Any] | None = None,
        ascending: bool = True,
        numPartitions: int | None = None,
        *,
        version: str | None = None,
    ) -> "Dataset[T]":
        """Without a function, text and binary records go by their bytes. So do ties."""
        order = Order(Function(keyfunc, version) if keyfunc else None, not ascending)

        def later(rdd: "RDD[Any]") -> "RDD[Any]":
            return rdd.sortBy(order.key(Objects()) or (lambda item: item), ascending, numPartitions)

        query = self._query.marked().then(SortRuns(order))
        return self._reduced(query, Merge(order), numPartitions, later)

    def _run(self, goal: Goal) -> tuple[Report, Any]:
        context = self._context
        context.report, held = RecordsJob(
            self._query, context.store, context.engine, context.sizes
        ).run(goal)
        return context.report, held

    def _records(self, held: "RDD[Any]") -> "RDD[T]":
        rdd = held.flatMap(partial(_records_in, self._query.result))
        for step in self._later:
            rdd = step(rdd)
        return rdd

    def _with_rdd(self, action: Callable[["RDD[T]"], U]) -> U:
        from hadvise.results.spark import spark_errors

        _, held = self._run(Goal(None))
        try:
            with spark_errors():
                return action(self._records(held))
        finally:
            held.unpersist()

    def toRDD(self) -> "RDD[T]":
        """Runs the job now. Spark holds its result for as long as the RDD is in use."""
        return self._records(self._run(Goal(None))[1])

    def toDF(self, schema: Any = None) -> "DataFrame":
        """A record that is no tuple or dict is a row of one column."""
        rows: Any = self.toRDD().map(lambda r: r if isinstance(r, tuple | dict) else (r,))
        frame: DataFrame = rows.toDF(schema)
        return frame

    def collect(self) -> list[T]:
        return self._with_rdd(lambda rdd: rdd.collect())

    def count(self) -> int:
        if self._is_past_stored_steps:
            return self._with_rdd(lambda rdd: rdd.count())
        return sum(Dataset[int](self._context, self._query.then(CountRecords())).collect())

    def take(self, num: int) -> list[T]:
        """It runs the whole job, unlike Spark's, so that all of it is stored."""
        return self._with_rdd(lambda rdd: rdd.take(num))

    def top(self, num: int, key: Callable[[T], Any] | None = None) -> list[T]:
        return self._with_rdd(lambda rdd: rdd.top(num, key))  # type: ignore[arg-type]

    def reduce(self, f: Callable[[T, T], T], *, version: str | None = None) -> T:
        reducer = Combine(Function(f, version), by_key=False)

        def later(rdd: "RDD[Any]") -> "RDD[Any]":
            return rdd.keyBy(lambda _: 0).reduceByKey(f, 1)

        whole: Dataset[tuple[int, T]] = self._reduced(self._query, reducer, 1, later)
        if not (pairs := whole.collect()):
            raise ResultsError("there is no record to reduce")
        return pairs[0][1]

    def nth(self, index: int) -> T:
        """Select by place, from 0. It is meant for after a sort."""
        return self._with_rdd(lambda rdd: _pick(rdd, lambda _: index))

    def median(self) -> T:
        """After a sort: the middle record, or the first of the two."""
        return self._with_rdd(lambda rdd: _pick(rdd, lambda count: (count - 1) // 2))

    def save(self, path: Path, *, promote: bool = False) -> Report:
        """Write `part-*` files and `_SUCCESS` into a new directory.

        With `promote` those parts are the stored item, and the store keeps no copy.
        """
        url, query = url_of(path), self._query
        if promote and not (query.reducer and query.result.stored_as_output and not self._later):
            raise ValueError("only a count, or a sort of text or binary records, can be promoted")
        if not self._later:
            return self._run(Goal(url, promote))[0]
        refuse_existing(url)
        self._with_rdd(lambda rdd: _save(rdd, url))
        assert self._context.report
        return self._context.report

    def explain(self) -> Explanation:
        """What an action would now reuse and compute, file by file."""
        return explain(self._query, self._context.store, self._context.engine, self._context.sizes)


def _records_in(form: Form, value: Any) -> list[Any]:
    """A report has a fault only if Spark has lost the partition, and has computed it again."""
    if not isinstance(value, TaskReport):
        return form.records(value)
    if value.fault:
        raise ResultsError(f"a lost partition cannot be computed again: {value.fault}")
    return []


def _with_none(record: T) -> tuple[T, None]:
    return record, None


def _first(one: T, _other: T) -> T:
    return one


def _seeded(zero: U, function: Callable[[U, Any], U], value: Any) -> U:
    return function(deepcopy(zero), value)


def _pick(rdd: "RDD[T]", place: Callable[[int], int]) -> T:
    counts = rdd.mapPartitions(lambda records: [sum(1 for _ in records)]).collect()
    if not 0 <= (index := place(sum(counts))) < sum(counts):
        raise IndexError(f"there is no record {index} among {sum(counts)}")
    part = 0
    while index >= counts[part]:
        index, part = index - counts[part], part + 1
    return rdd.context.runJob(rdd, lambda records: islice(records, index, index + 1), [part])[0]


def _save(rdd: "RDD[Any]", url: str) -> None:
    with output_draft(url) as draft:

        def write(index: int, records: Iterable[Any]) -> list[None]:
            rest = iter(records)
            batches = (list(chain([first], islice(rest, RECORDS_PER_WRITE))) for first in rest)
            write_part(draft, index, map(Objects().output, batches))
            return []

        rdd.mapPartitionsWithIndex(write).collect()
        commit(draft, url, rdd.getNumPartitions())
