"""The usual daily jobs: a rolling window, tables that grow together, and a stream's output."""

import os
import random
from datetime import datetime, timedelta, timezone

import pytest

from hadvise.results import Results
from hadvise.results.store.maintenance import collect, contents
from hadvise.results.store.store import Store
from tests.results.tables import assert_stored, check, outcome, setting

pytestmark = [pytest.mark.lane("cpu"), pytest.mark.slow]

JOINED = (
    "SELECT shop, sum(n) FROM lines JOIN orders "
    "ON lines.id = orders.id AND lines.day = orders.day {} GROUP BY shop"
)
LINE_BYTES, ORDER_BYTES = 20 * len("1,5\n"), len("1,a\n")


@pytest.fixture
def results(spark, tmp_path):
    return Results(spark, tmp_path / "store")


@pytest.mark.parametrize(
    "window",
    [
        "day BETWEEN current_date() - {} AND current_date()",
        "datediff(now(), day) <= {}",
        pytest.param("day >= CAST('today' AS date) - {}", marks=pytest.mark.platforms),
    ],
)
def test_a_rolling_window_costs_its_new_day(spark, results, add, window):
    query = f"SELECT current_date(), sum(n) FROM t WHERE {window} GROUP BY 1"
    for age, days_ago in ((3, (3, 2)), (2, (1,))):
        for n in days_ago:
            add(f"t/day={datetime.now(timezone.utc).date() - timedelta(n)}/a.csv", "n int", n)
        report = check(results, spark.sql(query.format(age)))
    assert report[:2] == (2, 2)


def test_today_s_date_in_a_filter_on_rows_is_in_the_key(spark, results, add):
    dates = [datetime.now(timezone.utc).date() + timedelta(n) for n in range(-2, 3)]
    add("t/a.csv", "day date", *dates)
    query = "SELECT count(*) FROM t WHERE day BETWEEN current_date() AND DATE'9999-01-01'"
    check(results, spark.sql(query))
    assert check(results, spark.sql(query)).bytes_computed == 0
    assert check(results, spark.sql(query.replace("current_date()", f"DATE'{dates[2]}'")))[1] == 0
    assert check(results, spark.sql(query.replace("current_date()", f"DATE'{dates[1]}'")))[0] == 0


@pytest.fixture
def load(add):
    def load(day, name="a", shop="a"):
        add(f"lines/day={day}/{name}.csv", "id int, n int", *[f"{day},5"] * 20)
        add(f"orders/day={day}/{name}.csv", "id int, shop string", f"{day},{shop}")

    load(1)
    load(2)
    return load


def test_tables_that_grow_together_cost_their_new_partitions(spark, results, load, add):
    def computed(where=""):
        foreseen = results.explain(frame := spark.sql(JOINED.format(where)))["bytes_computed"]
        assert check(results, frame).bytes_computed == foreseen
        return foreseen

    day_bytes = LINE_BYTES + ORDER_BYTES
    assert computed("WHERE orders.day > 1") == day_bytes
    assert computed() == day_bytes
    load(3)
    assert computed("WHERE lines.day > 1") == day_bytes
    add("orders/day=2/late.csv", "id int, shop string", "2,b")
    assert computed("WHERE orders.day > 1 AND lines.day < 9") == day_bytes + ORDER_BYTES


def test_a_partition_s_results_go_with_the_partition_that_it_met(spark, results, load, tmp_path):
    results.reuse(spark.sql(JOINED.format("")))
    (tmp_path / "orders/day=1/a.csv").unlink()
    load(2)
    assert check(results, spark.sql(JOINED.format(""))).bytes_computed == 0
    [item] = contents(store := Store(str(tmp_path / "store"), {}))["items"]
    assert {origin["file"].split("/")[-2] for origin in item["origin"]} == {"day=2"}
    assert collect(store, [str(tmp_path / "orders")])["kept_items"] == 0


SIDES = [
    "orders",
    "(SELECT id, shop, day AS d FROM orders WHERE id < 3) AS renamed(id, shop, day)",
    "(SELECT id, max(shop) shop, day FROM orders GROUP BY id, day)",
    "(SELECT id, shop, day + 1 AS day FROM orders)",
    "(SELECT day AS id, shop, id AS day FROM orders)",
    "(SELECT id, shop, max(day) day FROM orders GROUP BY id, shop)",
    "(SELECT id, max(shop) OVER (PARTITION BY id) shop, day FROM orders)",
    "(SELECT * FROM orders UNION ALL SELECT id, shop, 2 FROM orders)",
    "(SELECT a.id, b.shop, b.day FROM orders a LEFT JOIN orders b ON a.id = b.day)",
    "(SELECT * FROM orders WHERE id IN (SELECT day FROM orders))",
]
EQUALITIES = ["l.day = o.day", "o.day = l.day", "l.day <=> o.day", "l.day = o.id", "l.day >= o.day"]


@pytest.mark.parametrize("seed", range(int(os.environ.get("HADVISE_SEEDS", "2"))))
def test_random_joins_of_tables_that_change(spark, results, add, seed):
    rng = random.Random(seed)

    def change(table):
        day = rng.choice([1, 2, 3, "__HIVE_DEFAULT_PARTITION__"])
        schema, rows = ("id int, n int", 30) if table == "lines" else ("id int, shop string", 2)
        lines = (f"{rng.randrange(4)},{rng.randrange(9)}" for _ in range(rows))
        add(f"{table}/day={day}/{rng.randrange(2)}.csv", schema, *lines)

    def query():
        kind = rng.choice(["", "", "LEFT", "LEFT SEMI", "LEFT ANTI"])
        has_columns = kind in ("", "LEFT")
        third = "LEFT JOIN orders p ON p.day = o.day" * (has_columns and rng.random() < 0.3)
        where = rng.choice(["true", "l.day > 1", *["o.day < 3", "o.day IS NULL"] * has_columns])
        on = rng.choices(EQUALITIES, (6, 3, 1, 1, 1))[0] + rng.choice(("", " AND l.id = o.id"))
        return (
            f"SELECT {'o.shop' if has_columns else 'l.day'}, count(*), sum(n) FROM lines l {kind} "
            f"JOIN (SELECT * FROM {rng.choice(SIDES)}) o ON {on} {third} WHERE {where} GROUP BY 1"
        )

    for table in ("lines", "orders"):
        add(f"{table}/day=1/0.csv", "id int", 1)
        for _ in range(3):
            change(table)
    queries = query(), query()
    for table in ("lines", "orders", "orders"):
        change(table)
        for each in queries:
            print(each)
            assert outcome(results.reuse(frame := spark.sql(each))) == outcome(frame)
    assert_stored(results, map(spark.sql, queries))


def test_a_stream_s_output_is_what_its_log_has_committed(spark, results, add, tmp_path):
    for n in (1, 2):
        add(f"source/{n}.csv", "n int", n)
        rows = spark.readStream.schema("n int").csv(str(tmp_path / "source")).writeStream
        rows = rows.option("checkpointLocation", str(tmp_path / "state")).trigger(availableNow=True)
        rows.start(sink := str(tmp_path / "sink")).awaitTermination()
        part = next((tmp_path / "sink").glob("part-*"))
        part.with_name(f"uncommitted-{n}.parquet").write_bytes(part.read_bytes())
        report = check(results, spark.read.parquet(sink).groupBy().sum())
    assert report.bytes_reused == report.bytes_computed > 0


def test_a_setting_for_writers_is_not_in_the_key_and_another_is_named(spark, results, add):
    add("t/a.csv", "n int", 1)
    check(results, spark.sql(query := "SELECT sum(n) FROM t"))
    for key, value in {
        "spark.sql.parquet.compression.codec": "zstd",
        "spark.sql.parquet.writeLegacyFormat": "true",
        "spark.sql.parquet.datetimeRebaseModeInWrite": "LEGACY",
        "spark.sql.sources.partitionOverwriteMode": "dynamic",
        "spark.sql.files.maxRecordsPerFile": "1",
        "parquet.block.size": "1048576",
    }.items():
        with setting(spark, key, value):
            assert results.explain(spark.sql(query))["bytes_computed"] == 0, key
    with setting(spark, key := "spark.sql.parquet.datetimeRebaseModeInRead", "LEGACY"):
        assert check(results, spark.sql(query)).uncached == f"the setting {key!r} has changed"
