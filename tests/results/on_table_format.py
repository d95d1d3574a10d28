"""Reuse on Delta or Iceberg, against plain Spark. test_table_formats.py runs it for each."""

import os
import random
from datetime import datetime, timedelta, timezone
from itertools import count
from pathlib import Path
from urllib.parse import unquote

import pytest

from bench.rig.hadoop import QUICK_FLAGS
from bench.rig.table_formats import spark_settings
from hadvise.results import Results
from hadvise.results.session import start_spark
from hadvise.results.sql.job import TableJob
from hadvise.results.store.maintenance import collect
from hadvise.results.store.store import Store
from tests.results.tables import (
    VALUES,
    assert_stored,
    check,
    outcome,
    random_columns,
    random_query,
    setting,
)

FORMAT = os.environ["HADVISE_TABLE_FORMAT"]
IS_DELTA = FORMAT == "delta"
ON_PLATFORMS = pytest.mark.platforms
TOTALS = "SELECT k, count(*), sum(i), avg(m), max(t) FROM {} GROUP BY k"
# A delete leaves the data file as it is.
MERGE_ON_READ = {
    "delta": ["'delta.enableDeletionVectors' = 'true'"],
    "iceberg": [
        f"'format-version' = '{version}', 'write.delete.mode' = 'merge-on-read', "
        "'write.update.mode' = 'merge-on-read'"
        for version in (2, 3)
    ],
}[FORMAT]
RENAMES = "'delta.columnMapping.mode' = 'name'" * IS_DELTA
NUMBERS = count()


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    settings = {
        "spark.driver.extraJavaOptions": " ".join(QUICK_FLAGS),
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.ansi.enabled": "false",
        "spark.databricks.delta.snapshotPartitions": "1",
        **spark_settings(FORMAT, tmp_path_factory.mktemp("warehouse")),
    }
    with start_spark("tests", "local[2]", settings) as session:
        names = str(tmp_path_factory.mktemp("tables") / "names")
        session.range(-1, 3, 1, 1).selectExpr("id", "id % 2 AS name").write.parquet(names)
        session.read.parquet(names).createOrReplaceTempView("names")
        yield session


@pytest.fixture
def results(spark, tmp_path):
    return Results(spark, tmp_path / "store")


class Table:
    def __init__(self, spark, by="day", properties="", rng=None, day="day int"):
        self._spark, self._rng, self._day = spark, rng or random.Random(0), day.split()[1]
        self.name = f"{'iceberg.db.' * (not IS_DELTA)}t{next(NUMBERS)}"
        self.sql(
            f"CREATE TABLE {{}} ({', '.join(VALUES)}, {day}) USING {FORMAT} "
            + f"PARTITIONED BY ({by}) " * bool(by)
            + f"TBLPROPERTIES ({properties})" * bool(properties)
        )

    def sql(self, text):
        return self._spark.sql(text.format(self.name))

    def _rows(self, day, rows):
        value = f"CAST({'NULL' if day is None else repr(str(day))} AS {self._day}) AS day"
        return self._spark.range(rows, numPartitions=1).selectExpr(
            *random_columns(self._rng, VALUES), value
        )

    def add(self, *days, rows=8):
        for day in days:
            self._rows(day, rows).writeTo(self.name).append()
        return self

    def overwrite(self, day):
        self._rows(day, 5).writeTo(self.name).overwritePartitions()

    def compact(self):
        options = "options => map('min-input-files', '2')"
        iceberg = f"CALL iceberg.system.rewrite_data_files(table => '{{}}', {options})"
        self.sql("OPTIMIZE {}" if IS_DELTA else iceberg)

    @property
    def version(self):
        if IS_DELTA:
            return self.sql("DESCRIBE HISTORY {} LIMIT 1").first().version
        return self.sql("SELECT snapshot_id FROM {}.refs WHERE name = 'main'").first()[0]

    def files(self, where="true"):
        """By a plain query."""
        file = "_metadata.file_path" if IS_DELTA else "_file"
        rows = self.sql(f"SELECT DISTINCT {file} FROM {{}} WHERE {where}").collect()
        urls = (unquote(url) if IS_DELTA else url for (url,) in rows)
        return {Path(url.removeprefix("file:")) for url in urls}


def size(files):
    return sum(file.stat().st_size for file in files)


@pytest.mark.parametrize("seed", range(int(os.environ.get("HADVISE_SEEDS", "1"))))
def test_random_queries_on_a_table_that_changes(spark, results, seed):
    rng = random.Random(seed)
    properties = rng.choice([*MERGE_ON_READ, "", RENAMES])
    by = rng.choice(["day", "day", "", "day, k", *["bucket(2, day)"] * (not IS_DELTA)])
    table = Table(spark, by, properties, rng).add(0, 1, 2, 2)
    spark.sql(f"CREATE OR REPLACE TEMP VIEW facts AS SELECT * FROM {table.name}")
    queries = [random_query(rng) for _ in range(2)]
    changes = [
        lambda: table.add(rng.choice([None, *range(5)])),
        lambda: table.overwrite(rng.randrange(3)),
        lambda: table.sql(f"DELETE FROM {{}} WHERE i = {rng.choice((0, 1, 3))}"),
        lambda: table.sql(f"DELETE FROM {{}} WHERE day = {rng.randrange(3)}"),
        lambda: table.sql("UPDATE {} SET m = 1 WHERE day = 1 AND l > 0"),
        table.compact,
    ]
    for change in (lambda: None, *rng.sample(changes, 2)):
        change()
        for query in queries:
            print(by, properties, query)
            check(results, spark.sql(query))
    assert_stored(results, map(spark.sql, queries))


def test_each_change_costs_only_its_own_files(spark, results):
    table, known = Table(spark).add(0, 1, 2, 2), set()
    first = table.version
    for change in (lambda: None, lambda: table.add(3), lambda: table.overwrite(1), table.compact):
        change()
        new = table.files() - known
        known |= new
        assert check(results, table.sql(TOTALS)).bytes_computed == size(new) > 0
    past = table.sql(TOTALS.replace("{}", f"{{}} VERSION AS OF {first}"))
    assert check(results, past).bytes_computed == 0


@pytest.mark.parametrize("properties", MERGE_ON_READ)
def test_a_delete_that_leaves_its_file_costs_that_file(spark, results, properties):
    table = Table(spark, properties=properties).add(0, 1, rows=50)
    files, day_1 = table.files(), table.files("day = 1")
    check(results, table.sql(TOTALS))
    for value in (0, 1):
        table.sql(f"DELETE FROM {{}} WHERE day = 1 AND i = {value}")
        assert table.files() == files
        assert check(results, table.sql(TOTALS)).bytes_computed == size(day_1)


@pytest.mark.parametrize(
    "by", ["day", pytest.param("", marks=ON_PLATFORMS), *["days(day)"] * (not IS_DELTA)]
)
def test_a_window_that_has_moved_costs_its_edges_and_the_new_day(spark, results, by):
    today = datetime.now(timezone.utc).date()
    table = Table(spark, by, day="day timestamp")
    table.add(*(f"{today - timedelta(n)} 12:00" for n in (4, 3, 2)))
    edge = (
        f"('a', 1, 1, 1, 1, 1, NULL, TIMESTAMP'{today - timedelta(3)} {h}:00')" for h in (1, 23)
    )
    table.sql(f"INSERT INTO {{}} SELECT /*+ COALESCE(1) */ * FROM VALUES {', '.join(edge)}")
    window = TOTALS.replace("GROUP", "WHERE day >= {} AND i < 99 GROUP").replace("{}", "{{}}", 1)
    check(results, table.sql(window.format("current_date() - 4")))
    before = table.files()
    table.add(f"{today - timedelta(1)} 12:00")
    moved = table.sql(window.format("current_date() - 3"))
    assert check(results, moved).bytes_computed == size(table.files() - before)
    for hour in (0, 6, 18):
        start = f"TIMESTAMP'{today - timedelta(3)} {hour}:00'"
        cut = table.files(f"day >= {start}") & table.files(f"day < {start}")
        assert check(results, table.sql(window.format(start))).bytes_computed == size(cut)


def test_two_tables_that_grow_together(spark, results, tmp_path):
    lines, orders = Table(spark).add(0, 1, rows=99), Table(spark).add(0, 1)
    query = (
        f"SELECT o.k, sum(l.m) FROM {lines.name} l JOIN {orders.name} o USING (i, day) GROUP BY 1"
    )
    check(results, spark.sql(query))
    lines.add(2, rows=99)
    orders.add(2)
    new = lines.files("day = 2") | orders.files("day = 2")
    assert check(results, spark.sql(query)).bytes_computed == size(new)
    # The other kind of table has its values in another form.
    orders.sql("SELECT * FROM {}").write.partitionBy("day").parquet(copy := str(tmp_path / "copy"))
    mixed = query.replace(orders.name, f"parquet.`{copy}`")
    for day in (0, 1):
        report = check(results, spark.sql(mixed.replace("GROUP", f"WHERE o.day >= {day} GROUP")))
    assert report.bytes_computed == 0 < report.bytes_reused


def test_columns_that_are_renamed_dropped_and_added_again(spark, results):
    table = Table(spark, properties=RENAMES).add(0, 1)
    first, query = table.version, "SELECT count(t), sum(l), sum(i) FROM {}"
    check(results, table.sql(query))
    table.sql("ALTER TABLE {} DROP COLUMN t")
    table.sql("ALTER TABLE {} ADD COLUMN t timestamp AFTER w")
    check(results, table.sql(query))
    for old, new in (("i", "j"), ("l", "i"), ("j", "l")):
        table.sql(f"ALTER TABLE {{}} RENAME COLUMN {old} TO {new}")
    check(results, table.sql(query))
    assert check(results, table.sql(f"{query} WHERE day > 0")).bytes_computed == 0
    past = table.sql(f"{query} VERSION AS OF {first}")
    assert outcome(results.reuse(past)) == outcome(past)


def test_a_commit_during_a_query_is_seen_by_none_of_it(spark, results, monkeypatch):
    table, keep = Table(spark).add(0), TableJob.keep
    monkeypatch.setattr(TableJob, "keep", lambda job: table.add(1) and keep(job))
    counts = "(SELECT count(*) FROM {0}), (SELECT count(day) FROM {0}), count(day + rows)"
    rows = "(SELECT day, rank() OVER (ORDER BY i) AS rows FROM {0})"
    answer = results.reuse(table.sql(f"SELECT {counts} FROM {rows}"))
    assert results.report.bytes_computed
    assert outcome(answer.select("*")) == [("8", "8", "8")]


@ON_PLATFORMS
def test_a_dataframe_that_is_older_than_a_commit_sees_what_spark_s_does(spark, results):
    table = Table(spark).add(0)
    frame = table.sql(TOTALS)
    table.add(1)
    check(results, frame)


@ON_PLATFORMS
def test_a_table_with_no_rows_and_filters_that_pass_none(spark, results):
    table = Table(spark)
    for _ in range(2):
        for where in ("true", "day > 9", "day = 0 AND day = 1", "day IS NULL", "1 = 2"):
            frame = table.sql(f"SELECT count(*), max(i) FROM {{}} WHERE {where}")
            assert outcome(results.reuse(frame)) == outcome(frame)
        table.add(0, None)


@ON_PLATFORMS
def test_results_go_when_their_file_is_vacuumed(spark, results, tmp_path):
    table = Table(spark).add(0)
    [file] = table.files()
    check(results, table.sql(TOTALS))
    table.sql("DELETE FROM {} WHERE day = 0")
    assert collect(store := Store(str(tmp_path / "store"), {}))["kept_items"] == 1
    file.unlink()
    assert collect(store)["kept_items"] == 0


@ON_PLATFORMS
def test_what_is_not_a_plain_read_of_a_snapshot_is_left_to_spark(spark, results):
    table = Table(spark, properties="'delta.enableChangeDataFeed' = 'true'").add(0)
    first = table.version
    table.add(1)
    since = {"readChangeFeed": "true", "startingVersion": 2}
    since = since if IS_DELTA else {"start-snapshot-id": first}
    file = "_metadata.file_name" if IS_DELTA else "_file"
    for frame in (
        spark.read.format(FORMAT).options(**since).table(table.name).groupBy().count(),
        table.sql(f"SELECT max({file}) FROM {{}}"),
        *([] if IS_DELTA else [table.sql("SELECT count(*) FROM {}.files")]),
    ):
        assert results.reuse(frame) is frame
        assert table.name.rpartition(".")[2] in results.report.uncached


if not IS_DELTA:

    def test_branches_and_partitions_that_evolve(spark, results):
        table = Table(spark, by="").add(0, 1)
        table.sql("ALTER TABLE {} CREATE BRANCH audit")
        table.sql("ALTER TABLE {} ADD PARTITION FIELD day")
        table.add(2)
        joined = "SELECT count(*) FROM {0} a JOIN {0} b USING (day, i) WHERE day > 0"
        check(results, table.sql(joined))
        check(results, table.sql(TOTALS))
        for branch in ("{}.branch_audit", "{} VERSION AS OF 'audit'"):
            assert check(results, table.sql(TOTALS.replace("{}", branch))).bytes_computed == 0
        table.sql("ALTER TABLE {} SET TBLPROPERTIES ('write.wap.enabled' = 'true')")
        with setting(spark, "spark.wap.branch", "audit"):
            assert outcome(results.reuse(frame := table.sql(TOTALS))) == outcome(frame)
