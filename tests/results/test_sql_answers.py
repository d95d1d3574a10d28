"""Queries whose answer would be wrong if reuse took a short cut."""

import mmap
import os
import random
import shutil
import tempfile
import time
from itertools import chain

import numpy as np
import pytest
from pyspark.sql import functions

from hadvise.results import Results
from hadvise.results.sql import holding, versions
from hadvise.results.sql.rewrite import SqlQuery
from tests.results.tables import LOOK_ALIKES, check, outcome, repeated_query, setting

pytestmark = [pytest.mark.lane("cpu"), pytest.mark.slow]

ON_PLATFORMS = pytest.mark.platforms
SEEDS = [
    pytest.param(seed, marks=[ON_PLATFORMS] * bool(seed))
    for seed in range(int(os.environ.get("HADVISE_SEEDS", "8")))
]


@pytest.fixture
def results(spark, tmp_path):
    return Results(spark, tmp_path / "store")


def key_of(frame):
    [core] = SqlQuery(frame._jdf).cores
    return tuple(chain(*core.branches.values()))


def test_literals_that_print_alike_have_keys_of_their_own(add):
    frame = add("t/a.csv", "k string", "a")
    arrays = ["a,b"], ["a", "b"], ["a, b"], ["a", "b", ""]
    literals = [functions.lit(np.array(array)) for array in arrays]
    literals += map(functions.expr, chain(*LOOK_ALIKES))
    keys = [key_of(frame.agg(functions.max(functions.hash("k", each)))) for each in literals]
    assert len(set(keys)) == len(keys)
    assert key_of(frame.agg(functions.max(functions.hash("k", literals[0])))) == keys[0]


@ON_PLATFORMS
def test_so_have_options_names_and_types_that_print_alike(add):
    frame = add("t/a.csv", "k string", "a")
    values = [
        "from_json(k, 'a string', map('x', 'y, z -> w')).a",
        "from_json(k, 'a string', map('x', 'y', 'z', 'w')).a",
        "to_json(from_json(k, '`a#1` string'))",
        "to_json(from_json(k, '`a#2` string'))",
        "CASE WHEN k = 'a' THEN 'null' END",
        "CASE WHEN k = 'a' THEN NULL ELSE 'null' END",
    ]
    assert len({key_of(frame.selectExpr(f"max({value})")) for value in values}) == len(values)


@pytest.mark.parametrize("seed", SEEDS)
def test_generated_literals_never_get_each_other_s_answers(spark, results, add, seed):
    add("t/a.csv", "k string, n int", "a,1", "b,2")
    rng = random.Random(seed)
    place = rng.choice(("IF(n = 1, {}, NULL)", "array({})", "named_struct('a', {})"))
    for literal in rng.sample(LOOK_ALIKES[seed % len(LOOK_ALIKES)], 3):
        value = f"concat(typeof({literal}), CAST({place.format(literal)} AS string))"
        assert check(results, spark.sql(f"SELECT max({value}) FROM t")).bytes_reused == 0


@ON_PLATFORMS
def test_a_null_partition_is_not_one_that_is_named_null(spark, results, tmp_path):
    (tmp_path / "t").mkdir()
    (tmp_path / "t/a.csv").write_text("1\n")
    (home := tmp_path / "named").mkdir()
    spark.sql(
        f"CREATE TABLE named (n int, k string) USING csv PARTITIONED BY (k) LOCATION '{home}'"
    )
    for value in ("NULL", "'null'"):
        spark.sql(f"ALTER TABLE named ADD PARTITION (k = {value}) LOCATION '{tmp_path}/t'")
        report = check(results, spark.sql("SELECT k, sum(n) FROM named GROUP BY k"))
        assert report.bytes_computed == 2
        spark.sql(f"ALTER TABLE named DROP PARTITION (k = {value})")
    spark.sql("DROP TABLE named")


def add_prices(add, rng, day):
    rows = (f"{rng.choice('abcd')},{rng.randrange(1, 999) / 100}" for _ in range(rng.randrange(99)))
    add(f"prices/day={day}/a.csv", "k string, price double", "a,0.1", *rows)


@pytest.mark.parametrize("seed", SEEDS)
def test_generated_queries_that_compare_a_sum_of_floats_with_itself(spark, results, add, seed):
    rng = random.Random(seed)
    print(query := repeated_query(rng))
    for days in (range(3), range(3, 5)):
        for day in days:
            add_prices(add, rng, day)
        assert outcome(results.reuse(frame := spark.sql(query))) == outcome(frame) != []
    assert results.report.bytes_reused or "twice" in results.report.uncached


@ON_PLATFORMS
def test_a_sum_of_floats_does_not_depend_on_what_was_stored(spark, results, add):
    query = "SELECT sum(price), avg(price) FROM prices"
    for day, price in enumerate((1e16, 1, -1e16, 1)):
        add(f"prices/day={day}/a.csv", "price double", price, *[0] * day)
        grown = results.reuse(spark.sql(query)).collect()
    assert results.report.bytes_reused
    shutil.rmtree(results._context.store.root)
    assert results.reuse(spark.sql(query)).collect() == grown


def test_an_aggregate_that_is_used_twice_is_computed_once(spark, results, add):
    add("t/a.csv", "k string, x double", "a,0.1")
    best = "SELECT k FROM totals WHERE total = (SELECT max(total) FROM totals)"
    frame = spark.sql(f"WITH totals AS (SELECT k, sum(x) total FROM t GROUP BY k) {best}")
    assert check(results, frame)[:2] == (0, 6)


@pytest.mark.parametrize(
    "again",
    [
        "(SELECT sum(x) FROM t WHERE t.k = totals.k)",
        "(SELECT max(s) FROM (SELECT sum(x) OVER (PARTITION BY k) s FROM t))",
        "(SELECT max(s) FROM (SELECT sum(x) s, stddev(x) FROM t GROUP BY k))",
    ],
)
def test_a_sum_of_floats_that_spark_must_repeat_is_left_to_it(spark, results, add, again):
    add("t/a.csv", "k string, x double", "a,0.1")
    totals = "(SELECT k, sum(x) total FROM t GROUP BY k) totals"
    frame = spark.sql(f"SELECT k FROM {totals} WHERE total = {again}")
    assert results.reuse(frame) is frame
    assert "/t' twice" in results.report.uncached


JSON_FIELD = "from_json(concat('{\"t\":\"', at, '\"}'), 't timestamp').t"


@pytest.mark.parametrize(
    ("file", "schema", "line", "value"),
    [
        ("csv", "at string", "{}", "CAST(at AS timestamp)"),
        ("csv", "at timestamp", "{}", "at"),
        *(
            pytest.param(*case, marks=ON_PLATFORMS)
            for case in (
                ("csv", "at string", "{}", "to_timestamp(at)"),
                ("csv", "at string", "{}", "try_to_timestamp(at)"),
                ("csv", "at string", "{}", "date_trunc('hour', at)"),
                ("csv", "at string", "{}", "CAST(array(at) AS array<timestamp>)[0]"),
                ("csv", "at string", "{}", JSON_FIELD),
                ("json", "at timestamp", '{{"at": "{}"}}', "at"),
                ("json", "a array<struct<t timestamp>>", '{{"a": [{{"t": "{}"}}]}}', "a[0].t"),
            )
        ),
    ],
)
def test_a_time_without_a_date_is_not_stored(spark, results, add, file, schema, line, value):
    query = f"SELECT count(*) FROM t WHERE {value} > TIMESTAMP'2000-01-01'"
    add(
        f"t/a.{file}",
        schema,
        *map(line.format, ("2024-05-06 07:08:09", "2024-05-06T07:08:09+01:00")),
    )
    assert check(results, spark.sql(query)).bytes_computed
    add(f"t/b.{file}", schema, line.format("7:30"))
    assert results.reuse(frame := spark.sql(query)) is frame
    assert "reads the clock" in results.report.uncached
    assert frame.first()[0] == 3


def test_other_ways_to_read_the_clock_are_left_to_spark(spark, results, add):
    frame = add("t/a.csv", "at string", "12:00")
    assert (
        "clock" in results.explain(frame.selectExpr("max(from_csv(at, 't timestamp'))"))["uncached"]
    )
    with setting(spark, "spark.sql.legacy.timeParserPolicy", "LEGACY"):
        for year, is_refused in (("yy", True), ("yyyy", False)):
            latest = frame.selectExpr(f"max(to_date(at, 'dd/MM/{year}'))")
            assert bool(results.explain(latest)["uncached"]) == is_refused


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_write_through_a_mapping_is_noticed(tmp_path, monkeypatch, in_memory):
    monkeypatch.setattr(versions, "CTIME_GRANULE_NS", 2 * 10**7)
    directory = "/dev/shm" if in_memory else tmp_path
    with tempfile.NamedTemporaryFile(dir=directory) as file:
        file.truncate(1)
        with mmap.mmap(file.fileno(), 0) as mapping:
            mapping[0] = 1
            time.sleep(0.05)
            before = versions.versions_of([file.name], {})
            mapping[0] = 2
            after = versions.versions_of([file.name], before)
    assert after[file.name].digest != before[file.name].digest


@pytest.mark.parametrize("driver_bytes", [holding.MAX_DRIVER_BYTES, 0])
def test_an_answer_outlives_its_blocks_and_the_store(
    spark, results, add, monkeypatch, driver_bytes
):
    monkeypatch.setattr(holding, "MAX_DRIVER_BYTES", driver_bytes)
    frame = add("t/a.csv", "k string, n int", "a,1", "b,2").groupBy(functions.array("k")).sum()
    answer = results.reuse(frame).where("true")
    spark._jvm.System.gc()
    assert check(results, frame).bytes_reused
    shutil.rmtree(results._context.store.root)
    for rdd in spark.sparkContext._jsc.getPersistentRDDs().values():
        rdd.unpersist(True)
    assert outcome(answer) == outcome(frame)
