"""Random tables and queries, and comparing an answer with plain Spark's."""

import math
import re
import shutil
from contextlib import contextmanager
from itertools import count

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException

# Doubles are small multiples of a half, so that their sums do not depend on the order.
VALUES = {
    "k string": ["'a'", "'b'", "'A,é'", "''", "NULL"],
    "i int": ["0", "1", "-7", "3", "2147483647", "NULL"],
    "l long": ["1", "2", "-5", "NULL", "4611686018427387904"],
    "x double": ["0.5", "-0.0", "0.0", "2", "-3.5", "'NaN'", "NULL"],
    "m decimal(7,2)": ["0.01", "-3.33", "99999.99", "10", "NULL"],
    "w decimal(38,6)": ["0.000001", "7.5", "2", "NULL"],
    "t timestamp": ["'2024-03-31 01:30:00.000001'", "'1969-12-31 23:59:59'", "NULL"],
}
ARGUMENTS = ["i", "l", "x", "m", "w", "m * 2", "i % 3", "length(k)", "nullif(i, 1)"]
CALLS = ["count({})", "sum({})", "min({})", "max({})", "avg({})", "count(DISTINCT {})"]
CALLS += ["sum(DISTINCT {})", "avg(DISTINCT {})", "sum({}) FILTER (WHERE i > 0)", "count(*)"]
CALLS += ["max(t)", "min(k)", "count_if({} > 0)", "count(DISTINCT k, {})", "1 + sum({}) / count(1)"]
GROUPS = ["k", "day", "i % 2", "x", "to_date(t)", "upper(k)", "m"]
FILTERS = ["i > 0", "k IS NOT NULL", "day > 0", "day <> 2 AND l < 9", "day = 1 OR i = 1", "x = x"]
FILTERS += ["day + 1 BETWEEN 2 AND 4", "i BETWEEN 0 AND 3", "nvl(day, 0) IN (0, 2)", "k LIKE 'a%'"]
FILTERS += ["i IN (SELECT id FROM names)", "day NOT IN (SELECT name FROM names)"]
FILTERS += ["x = (SELECT max(x) FROM facts)", "m < (SELECT avg(m) FROM facts WHERE day > 0)"]
# Each group prints alike somewhere in Spark, and its members give different rows.
LOOK_ALIKES = [
    ["CAST(NULL AS string)", "'null'", "'NULL'", "''"],
    ["'1'", "1", "1L", "1.0", "1.00", "1D", "1F", "X'31'", "true"],
    ["0D", "-0D", "0.1D", "0.1F"],
    ["'a'", "'a '", "'a\\u0000'", "'a, b'", "'a#1'", "'a#2'", "'[B@1'", "'[B@2'"],
    ["DATE'1970-01-02'", "TIMESTAMP'1970-01-02'", "TIMESTAMP_NTZ'1970-01-02'", "INTERVAL 1 DAY"],
]
OVERFLOW = "OVERFLOW|OUT_OF_RANGE"
JOINS = ["JOIN", "LEFT JOIN", "LEFT SEMI JOIN", "LEFT ANTI JOIN"]


def random_query(rng):
    source = "facts"
    if rng.random() < 0.1:
        source = "(SELECT * FROM facts WHERE day < 2 UNION ALL SELECT * FROM facts WHERE i > 0)"
    if rng.random() < 0.3:
        source += f" {rng.choice(JOINS)} names ON i = id"
    where = f"WHERE {rng.choice(FILTERS)}" * (rng.random() < 0.6)
    if rng.random() < 0.15:
        columns = ", ".join(rng.sample([*GROUPS, *ARGUMENTS], 3))
        return f"SELECT {rng.choice(('', 'DISTINCT'))} {columns}, -m FROM {source} {where}"
    groups = rng.sample(GROUPS, rng.randrange(3))
    calls = [rng.choice(CALLS).format(rng.choice(ARGUMENTS)) for _ in range(rng.randrange(2, 6))]
    grouped = f"GROUP BY {', '.join(groups)} {'WITH ROLLUP' * (rng.random() < 0.2)}" * bool(groups)
    having = "HAVING count(*) > 1" * (rng.random() < 0.2)
    return f"SELECT {', '.join(groups + calls)} FROM {source} {where} {grouped} {having}"


def repeated_query(rng):
    """It compares sums of floats that are not exact, and so is empty if they are rounded apart."""
    call = rng.choice(("sum", "avg"))
    totals = rng.choice(
        (
            f"SELECT k, {call}(price) AS total FROM prices GROUP BY k",
            f"SELECT k, {call}(price) AS total, count(DISTINCT day) FROM prices GROUP BY k",
            f"SELECT k, {call}(price) AS total FROM "
            "(SELECT k, day, max(price) AS price FROM prices GROUP BY k, day) GROUP BY k",
        )
    )
    return f"WITH totals AS ({totals}) " + rng.choice(
        (
            "SELECT k FROM totals WHERE total = (SELECT max(total) FROM totals)",
            "SELECT k FROM totals WHERE total IN (SELECT total FROM totals WHERE k <> 'a')",
            "SELECT a.k FROM totals a JOIN totals b ON a.total = b.total AND a.k = b.k",
            "SELECT k FROM (SELECT * FROM totals EXCEPT SELECT * FROM totals WHERE k < 'c')",
        )
    )


def random_columns(rng, columns):
    """SQL over `spark.range`."""
    return [
        f"CAST(element_at(array({', '.join(f'CAST({v} AS string)' for v in values)}), "
        f"pmod(hash(id, {rng.randrange(1 << 30)}), {len(values)}) + 1) "
        f"AS {column.split()[1]}) AS {column.split()[0]}"
        for column, values in columns.items()
    ]


class Table:
    """Partitioned by `day`, and written a file at a time."""

    def __init__(self, spark, directory, rng, file_format="parquet", **options):
        self._spark, self.directory, self._rng = spark, directory, rng
        self._format, self._options, self._numbers = file_format, options, count()
        self.columns = dict(VALUES)

    def add(self, day, rows=8, over=None):
        """Returns the file. With `over`, it takes that file's place."""
        draft = self.directory.with_name(f"draft-{self.directory.name}")
        frame = self._spark.range(rows, numPartitions=1).selectExpr(
            *random_columns(self._rng, self.columns)
        )
        frame.write.format(self._format).options(**self._options).save(str(draft))
        [written] = draft.glob("part-*")
        path = (
            over or self.directory / f"day={day}/{next(self._numbers)}{''.join(written.suffixes)}"
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(written, path)
        shutil.rmtree(draft)
        return path

    @property
    def files(self):
        return sorted(self.directory.glob("*/*"))

    def read(self):
        """As a new day's job would see it. It is also the view `facts`."""
        reader = self._spark.read.format(self._format).options(**self._options)
        frame = reader.schema(", ".join([*self.columns, "day int"])).load(str(self.directory))
        frame.createOrReplaceTempView("facts")
        return frame


def _comparable(value):
    if isinstance(value, float):
        return "NaN" if math.isnan(value) else f"{value + 0.0:.12g}"
    return repr(value)


def outcome(frame):
    try:
        return sorted(tuple(map(_comparable, row)) for row in frame.collect())
    except (PySparkException, Py4JJavaError) as error:
        return type(error)


def check(results, frame):
    """Returns the report. It must not have fallen back on plain Spark, but for an overflow."""
    answer = results.reuse(frame)
    assert answer.schema == frame.schema
    assert outcome(answer) == outcome(frame)
    report = results.report
    assert report.bytes_computed + report.bytes_reused or re.search(OVERFLOW, report.uncached), (
        report
    )
    return report


def assert_stored(results, frames):
    """Of those that have just been run. One that overflows in ANSI mode has no result to store."""
    for frame in frames:
        stored = [
            file["bytes_mapped"]
            for file in results.explain(frame)["files"]
            if file["state"] != "scanned"
        ]
        assert all(stored) or not isinstance(outcome(frame), list)


@contextmanager
def setting(spark, key, value):
    spark.conf.set(key, value)
    try:
        yield
    finally:
        spark.conf.unset(key)
