"""`Results.reuse` on a Parquet table that grows, beside plain Spark SQL in the same session."""

import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING

from bench.figure import Figure
from bench.rig.shell import RigError
from hadvise.common.units import GB
from hadvise.results import Results
from hadvise.results.session import start_spark

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

RUNS, DAYS, ROWS_A_DAY, FILES_A_DAY = 3, 100, 1_500_000, 2
COLUMNS = [
    "CAST(pmod(xxhash64(id, 1), 500) AS int) AS shop",
    "CAST(pmod(xxhash64(id, 2), 20000) AS int) AS item",
    "CAST(pmod(xxhash64(id, 3), 10000000) / 100 AS decimal(9,2)) AS price",
    "CAST(pmod(xxhash64(id, 4), 20) AS int) AS quantity",
    "xxhash64(id, 5) AS order_id",
]
TOTALS = "count(*), sum(price * quantity), avg(price), max(order_id)"
QUERIES = {
    "aggregate": f"SELECT shop, {TOTALS} FROM sales WHERE quantity > 0 GROUP BY shop",
    "join": f"SELECT category, {TOTALS} FROM sales JOIN items USING (item) GROUP BY category",
}
WINDOW = f"SELECT shop, {TOTALS} FROM sales WHERE day BETWEEN {{0}} AND {{0}} + 89 GROUP BY shop"
NOT_REUSABLE = "SELECT percentile(quantity, 0.5) FROM sales WHERE day = 1"


class Session:
    def __init__(self, spark: "SparkSession", directory: Path) -> None:
        self.spark, self.sales, self.store = spark, directory / "sales", directory / "store"
        self._results = Results(spark, self.store)

    def add_day(self, day: int) -> None:
        rows = self.spark.range(day * ROWS_A_DAY, (day + 1) * ROWS_A_DAY, 1, FILES_A_DAY)
        rows.selectExpr(*COLUMNS).write.parquet(f"{self.sales}/day={day}")

    def list_table(self) -> None:
        """Not timed: both sides share it."""
        os.sync()
        self.spark.read.parquet(str(self.sales)).createOrReplaceTempView("sales")

    def time_both(self, query: str) -> tuple[float, float]:
        """Plain, and with reuse."""
        started = time.monotonic()
        expected = self.spark.sql(query).collect()
        between = time.monotonic()
        rows = self._results.reuse(self.spark.sql(query)).collect()
        ended = time.monotonic()
        if sorted(rows) != sorted(expected):
            raise RigError(f"the answers to {query} differ")
        return between - started, ended - between


@contextmanager
def _session(directory: Path) -> Iterator[Session]:
    with start_spark("bench", "local[*]", {"spark.driver.memory": "2g"}, sql=True) as spark:
        yield Session(spark, directory)


def speed_up(name: str, times: list[tuple[float, float]], least: float) -> Iterator[Figure]:
    yield Figure(f"{name}: plain Spark", median(plain for plain, _ in times), "s")
    ratios = [plain / ours for plain, ours in times]
    yield Figure(f"{name}: faster by", median(ratios), "times", least=least, runs=ratios)


def _fill(session: Session) -> Figure:
    for day in range(DAYS):
        session.add_day(day)
    session.list_table()
    size = sum(file.stat().st_size for file in session.sales.rglob("part-*"))
    return Figure("the table", size / GB, "GB", least=2)


def growing_table(directory: Path) -> Iterator[Figure]:
    with _session(directory) as session:
        yield _fill(session)
        items = session.spark.range(20000).selectExpr("int(id) AS item", "id % 40 AS category")
        items.write.parquet(f"{directory}/items")
        session.spark.read.parquet(f"{directory}/items").createOrReplaceTempView("items")
        for query in QUERIES.values():  # To warm the JVM.
            session.time_both(
                query.replace("FROM sales", "FROM (SELECT * FROM sales WHERE day < 20)")
            )
        first: dict[str, list[float]] = {name: [] for name in QUERIES}
        for _ in range(RUNS):
            for name, query in QUERIES.items():
                shutil.rmtree(session.store)  # With the hashes of the files.
                plain_s, ours_s = session.time_both(query)
                first[name].append(100 * (ours_s / plain_s - 1))
        for name, slower in first.items():
            yield Figure(f"{name}, first run: slower by", median(slower), "%", most=20, runs=slower)
        session.time_both(QUERIES["aggregate"])
        times: dict[str, list[tuple[float, float]]] = {n: [] for n in QUERIES}
        for day in range(DAYS, DAYS + RUNS):
            session.add_day(day)
            session.list_table()
            for name, query in QUERIES.items():
                times[name].append(session.time_both(query))
        for name, pairs in times.items():
            yield from speed_up(f"{name}, a day later", pairs, 10)
        lost = [ours - plain for plain, ours in map(session.time_both, [NOT_REUSABLE] * RUNS)]
        yield Figure("not reusable: slower by", median(lost), "s", most=0.5, runs=lost)


def moving_window(directory: Path) -> Iterator[Figure]:
    with _session(directory) as session:
        yield _fill(session)
        times = [session.time_both(WINDOW.format(first_day)) for first_day in range(1 + RUNS)]
        yield from speed_up("90 days, moved by one", times[1:], 5)


def many_files(directory: Path) -> Iterator[Figure]:
    with _session(directory) as session:
        reuse_s = []
        for first_day, end_day in ((0, DAYS // 10), (DAYS // 10, DAYS)):
            rows = session.spark.range(first_day * 200_000, end_day * 200_000, 1, 2)
            writer = rows.selectExpr(*COLUMNS, "id div 200000 AS day").write.partitionBy("day")
            writer.option("maxRecordsPerFile", 1000).mode("append").parquet(str(session.sales))
            session.list_table()
            query = QUERIES["aggregate"].replace("shop", "shop % 10")
            times = [session.time_both(query) for _ in range(1 + RUNS)][1:]
            yield from speed_up(f"{end_day * 200:,} files, unchanged", times, 1)
            reuse_s.append(median(ours for _, ours in times))
        yield Figure("ten times the files cost", reuse_s[1] / reuse_s[0], "times", most=12)


SQL_CASES: dict[str, Callable[[Path], Iterator[Figure]]] = {
    "results-sql": growing_table,
    "results-sql-window": moving_window,
    "results-sql-files": many_files,
}
