"""`Results.reuse` of a daily query on Delta and Iceberg, beside plain Spark in the same session."""

import json
import os
import sys
from collections.abc import Callable, Iterator
from datetime import date, timedelta
from functools import partial
from pathlib import Path

from bench.figure import Figure
from bench.results_sql import COLUMNS, RUNS, TOTALS, Session, speed_up
from bench.rig.shell import run
from bench.rig.table_formats import ICEBERG_PYSPARK, install_pyspark, spark_settings
from hadvise.results.session import start_spark

DAYS, LINES_A_DAY, LINES_AN_ORDER, FILES_A_DAY = 30, 5_000_000, 5, 2
# In place of waiting a day, each run moves the window by one.
WINDOW = "l.day BETWEEN current_date() - {last} - 29 AND current_date() - {last}"
QUERIES = {
    "aggregate": (f"SELECT shop, {TOTALS} FROM {{db}}lines l WHERE {WINDOW} GROUP BY shop", 10),
    "join": (
        f"SELECT region, {TOTALS} FROM {{db}}lines l JOIN {{db}}orders o "
        f"ON l.number = o.number AND l.day = o.day WHERE {WINDOW} GROUP BY region",
        5,
    ),
}


def _times(table_format: str, directory: Path) -> dict[str, list[tuple[float, float]]]:
    """Of the first run, and of each later day's."""
    settings = {"spark.driver.memory": "4g", **spark_settings(table_format, directory / "tables")}
    db = "iceberg.db." * (table_format == "iceberg")
    with start_spark("bench", "local[*]", settings, sql=True) as spark:
        session, today = Session(spark, directory), date.today()

        def add_day(age: int, *, is_first: bool = False) -> None:
            day, start = f"DATE'{today - timedelta(age)}' AS day", age * LINES_A_DAY
            ids = spark.range(start, start + LINES_A_DAY, 1, FILES_A_DAY)
            number = f"id div {LINES_AN_ORDER} AS number"
            orders = ids.where(f"id % {LINES_AN_ORDER} = 0")
            for name, rows in (
                ("lines", ids.selectExpr(*COLUMNS, number, day)),
                ("orders", orders.selectExpr(number, "pmod(xxhash64(id), 40) AS region", day)),
            ):
                writer = rows.writeTo(f"{db}{name}")
                if is_first:
                    writer.using(table_format).partitionedBy(rows.day).create()
                else:
                    writer.append()

        oldest = RUNS + DAYS
        for age in range(oldest, RUNS + 1, -1):
            add_day(age, is_first=age == oldest)
        times: dict[str, list[tuple[float, float]]] = {name: [] for name in QUERIES}
        for last in range(RUNS + 1, 0, -1):
            add_day(last)
            os.sync()
            # Not timed, or only the side that runs first would pay for loading the new snapshot.
            for name in ("lines", "orders"):
                spark.table(f"{db}{name}").inputFiles()
            for name, (query, _) in QUERIES.items():
                times[name].append(session.time_both(query.format(db=db, last=last)))
    return times


def daily_query(table_format: str, directory: Path) -> Iterator[Figure]:
    pyspark = [f"PYTHONPATH={install_pyspark(ICEBERG_PYSPARK)}"] * (table_format == "iceberg")
    printed = run("env", *pyspark, sys.executable, "-m", __name__, table_format, directory)
    for name, ((plain_s, ours_s), *later) in json.loads(printed).items():
        yield Figure(f"{name}, first run: slower by", 100 * (ours_s / plain_s - 1), "%")
        yield from speed_up(f"{name}, a day later", later, QUERIES[name][1])


TABLE_CASES: dict[str, Callable[[Path], Iterator[Figure]]] = {
    f"results-{name}": partial(daily_query, name) for name in ("delta", "iceberg")
}

if __name__ == "__main__":  # In a process of its own, which may have another PySpark.
    print(json.dumps(_times(sys.argv[1], Path(sys.argv[2]))))
