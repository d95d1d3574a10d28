"""`Results.reuse`, against plain Spark. HADVISE_SEEDS sets the number of random histories."""

import os
import random
import shutil

import pytest
from pyspark.sql import functions

from hadvise.results import Results
from hadvise.results.sql.job import MAX_ITEMS_READ
from tests.command import hadvise, hadvise_json
from tests.results.other_spark import run_tests
from tests.results.tables import Table, assert_stored, check, outcome, random_query, setting

pytestmark = [pytest.mark.lane("cpu"), pytest.mark.slow]

TOTALS = "SELECT k, count(*), sum(i), avg(m), max(t) FROM facts GROUP BY k"
ANSI = "spark.sql.ansi.enabled"
ON_SPARK = "sql", "sql_answers", "sql_store", "sql_growth", "rdd", "spark"


@pytest.fixture
def results(spark, tmp_path):
    return Results(spark, tmp_path / "a [store] %20")


@pytest.fixture(scope="module")
def three_days(spark, tmp_path_factory):
    table = Table(spark, tmp_path_factory.mktemp("tables") / "facts", random.Random(0))
    for day in range(3):
        table.add(day)
    names = str(table.directory.with_name("names"))
    spark.range(-1, 3, numPartitions=1).selectExpr("id", "id % 2 AS name").write.parquet(names)
    spark.read.parquet(names).createOrReplaceTempView("names")
    return table.directory


@pytest.fixture
def table(spark, three_days, tmp_path):
    table = Table(spark, shutil.copytree(three_days, tmp_path / "the facts é"), random.Random(1))
    table.read()
    return table


def size(*files):
    return sum(file.stat().st_size for file in files)


@pytest.mark.parametrize("seed", range(int(os.environ.get("HADVISE_SEEDS", "3"))))
def test_random_queries_on_a_table_that_changes(spark, results, table, seed):
    rng = random.Random(seed)
    queries = [random_query(rng) for _ in range(2)]
    changes = [
        lambda: table.add(rng.randrange(5)),
        lambda: table.add(rng.randrange(5), rows=0),
        lambda: rng.choice(table.files).unlink(),
        lambda: table.add(None, over=rng.choice(table.files)),
        lambda: shutil.copy2(file := rng.choice(table.files), file.with_name(f"c{file.name}")),
    ]
    with setting(spark, ANSI, str(seed % 3 == 2)):
        for change in (lambda: None, *rng.sample(changes, 2)):
            change()
            table.read()
            for query in queries:
                print(query)
                check(results, spark.sql(query))
        assert_stored(results, map(spark.sql, queries))


@pytest.mark.parametrize(
    ("query", "scans"),
    [
        (
            "SELECT '{day}' AS run, split(k, ','), approx_count_distinct(l), max_by(day, day), "
            "sort_array(collect_set(i)), max(to_json(struct(k, X'00ff'))), max(nullif(i % 5, 1)), "
            "sum(aggregate(array(i % 2, 1), 0, (a, b) -> a + b)) "
            "FROM (SELECT /*+ REPARTITION(2) */ * FROM facts) WHERE DAY <= {day} GROUP BY 1, 2",
            1,
        ),
        (
            "SELECT k, count(*) / (SELECT count(*) FROM facts) FROM (SELECT k, i + 0 j FROM facts) "
            "WHERE NOT EXISTS (SELECT 1 FROM names WHERE id = j) GROUP BY ROLLUP (k)",
            2,
        ),
        (
            "SELECT name, sum(n) FROM (SELECT i, count(*) n FROM facts GROUP BY i) "
            "JOIN names ON i = id GROUP BY name",
            1,
        ),
        (
            "SELECT z, sum(m) FROM (SELECT k, m FROM facts WHERE day < 2 UNION ALL "
            "SELECT upper(k), m * 2 FROM facts WHERE day > 0) "
            "JOIN VALUES ('a', 1), ('A', 2) AS v(k, z) USING (k) GROUP BY z",
            1,
        ),
    ],
)
def test_everyday_queries_read_only_the_new_file(spark, results, table, three_days, query, scans):
    with setting(spark, "run.day", "2"):
        results.reuse(spark.sql(query.format(day=2)))
    added = table.add(3)
    table.read()
    joined = size(*three_days.with_name("names").glob("part-*")) * ("names" in query)
    report = check(results, spark.sql(query.format(day=3)))
    assert report.bytes_computed == scans * size(added) + joined


def test_a_filter_above_an_aggregate_chooses_files(spark, results, table):
    daily = spark.sql("SELECT day, sum(m) FROM facts GROUP BY day").alias("daily")
    answer = results.reuse(daily.where("day = 1"))
    assert results.report.bytes_computed == size(table.files[1])
    assert outcome(answer.select("daily.day")) == [("1",)]


def test_a_table_that_is_scanned_beside_the_aggregate_is_not_called_reused(spark, results, table):
    frame = spark.sql(
        "SELECT k, m FROM facts WHERE day > 0 "
        "AND i IN (SELECT i FROM facts GROUP BY i HAVING count(*) > 1)"
    )
    results.reuse(frame)
    foreseen = results.explain(frame)
    assert check(results, frame)[:2] == (size(*table.files), size(*table.files[1:]))
    assert (foreseen["bytes_reused"], foreseen["bytes_computed"]) == results.report[:2]


def test_a_statement_is_not_carried_out_twice(spark, results, table):
    spark.sql("CREATE TABLE totals (n long) USING parquet")
    results.reuse(spark.sql("INSERT INTO totals SELECT count(*) FROM facts"))
    assert "already carried out" in results.report.uncached
    assert spark.table("totals").count() == 1
    spark.sql("DROP TABLE totals")


def test_a_table_with_a_column_of_its_own_named_metadata(spark, results, table, tmp_path):
    for day in range(2):
        rows = spark.read.parquet(str(table.files[day])).select("i", "_metadata")
        rows.write.mode("append").parquet(copy := str(tmp_path / "copy"))
        report = check(results, spark.read.parquet(copy).groupBy().count())
    assert report.bytes_reused


def test_records_that_are_malformed_only_in_a_column_that_is_not_read(spark, results, tmp_path):
    (tmp_path / "a.csv").write_text("a,1\nb,two\n")
    frame = spark.read.csv(str(tmp_path / "a.csv"), "k string, n int", mode="DROPMALFORMED")
    check(results, totals := frame.groupBy("k").sum())
    assert outcome(results.reuse(totals.select("k"))) == [("'a'",), ("'b'",)]


def test_a_cached_table_is_left_to_spark_even_in_a_subquery(spark, results, table):
    cached = spark.table("names").cache()
    try:
        frame = spark.sql("SELECT count(*) FROM facts WHERE i IN (SELECT id FROM names)")
        assert (
            "cached the table with the columns ['id', 'name']" in results.explain(frame)["uncached"]
        )
    finally:
        cached.unpersist()


def test_each_change_costs_only_its_own_files(spark, results, table):
    def computed(query=TOTALS):
        table.read()
        foreseen = results.explain(spark.sql(query))["bytes_computed"]
        assert check(results, spark.sql(query)).bytes_computed == foreseen
        return foreseen

    assert computed() == size(*table.files)
    assert "nothing is stored yet" in results.report.uncached
    added, restated = table.add(3, rows=9), table.files[1]
    before = restated.stat()
    table.add(None, rows=20, over=restated)
    os.utime(restated, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert computed() == size(added, restated)
    assert results.report.uncached is None
    table.files[0].unlink()
    added.rename(added.with_name("renamed.snappy.parquet"))
    assert computed(TOTALS.replace("GROUP", "WHERE day BETWEEN 1 AND 2 GROUP")) == 0
    (table.directory / "day=3").rename(table.directory / "day=4")
    assert computed() == size(table.files[-1])


def test_a_file_rewritten_with_its_size_and_time_is_noticed(spark, results, tmp_path):
    for digit in "12":
        (file := tmp_path / "a.csv").write_text(f"{digit}\n")
        os.utime(file, (1000, 1000))
        frame = spark.read.csv(str(file), "n int").groupBy().sum()
        assert results.reuse(frame).first()[0] == int(digit)


@pytest.mark.parametrize(
    ("file_format", "options"),
    [("orc", {}), ("csv", {"header": "true", "sep": ";", "compression": "gzip"}), ("json", {})],
)
def test_other_formats(spark, results, tmp_path, file_format, options):
    table = Table(spark, tmp_path / "facts", random.Random(2), file_format, **options)
    for day in range(2):
        added = table.add(day)
        table.read()
        assert check(results, spark.sql(TOTALS)).bytes_computed == size(added)


def test_a_catalog_table_with_a_column_added_later(spark, results, table):
    spark.sql(
        f"CREATE TABLE sales ({', '.join(table.columns)}, day int) USING parquet "
        f"PARTITIONED BY (day) LOCATION '{table.directory}'"
    )
    query = "WITH r AS (SELECT * FROM sales WHERE day > 0) SELECT k, sum(i) s FROM r GROUP BY 1"
    for days in ((1, 2), (3,)):
        spark.sql("MSCK REPAIR TABLE sales")
        report = check(results, spark.sql(f"{query} ORDER BY s DESC, k LIMIT 2"))
        assert report.bytes_computed == size(*(table.files[day] for day in days))
        table.columns["late int"] = ["1", "2"]
        table.add(days[-1] + 1)
    spark.sql("ALTER TABLE sales ADD COLUMNS (late int)")
    assert check(results, spark.sql("SELECT day, sum(late) FROM sales GROUP BY day")).bytes_computed
    spark.sql("DROP TABLE sales")


def test_dataframes_and_a_joined_table_that_changes(spark, results, table, tmp_path):
    def report():
        names = spark.read.csv(str(tmp_path / "names.csv"), "id int, name string")
        joined = table.read().join(names, functions.expr("i = id"))
        totals = joined.groupBy("name").agg(functions.avg("w").alias("mean"))
        both = totals.where("mean > 0").crossJoin(table.read().select("day").distinct())
        return check(results, both)

    (tmp_path / "names.csv").write_text("0,zero\n1,one\n")
    assert report().bytes_reused == 0
    added = table.add(3)
    assert report().bytes_computed == 2 * size(added) + size(tmp_path / "names.csv")
    (tmp_path / "names.csv").write_text("0,zero\n3,one\n")
    assert report().bytes_computed == size(*table.files, tmp_path / "names.csv")


def test_only_the_partitions_that_are_read_of_a_joined_table_count(spark, results, table, tmp_path):
    def report(day, rows):
        snapshots = tmp_path / "snapshots"
        (snapshots / f"taken={day}").mkdir(parents=True, exist_ok=True)
        (snapshots / f"taken={day}/ids.csv").write_text(rows)
        first = spark.read.csv(str(snapshots), "id int").where("taken = 0")
        return check(results, table.read().join(first, functions.expr("i = id")).groupBy().count())

    report(0, "0\n")
    assert report(1, "1\n").bytes_computed == 0
    assert "snapshots', which the query joins" in report(0, "3\n").uncached


@pytest.mark.parametrize(
    ("query", "why"),
    [
        ("SELECT count(*) FROM facts WHERE rand() < 2", "rand() is not deterministic"),
        ("SELECT count(*) FROM facts WHERE t < now()", "now() differs in each run"),
        ("SELECT count(*) FROM facts WHERE t < CAST('now' AS timestamp)", "differs in each run"),
        (
            "SELECT count(*) FROM facts WHERE t < (SELECT to_date('today'))",
            "'today' reads the clock",
        ),
        ("SELECT * FROM (SELECT k FROM facts GROUP BY k) TABLESAMPLE (50 PERCENT)", "TABLESAMPLE"),
        ("SELECT count(*) FROM facts WHERE k < current_user()", "current_user()"),
        ("SELECT sum(twice(i)) FROM facts", "twice()"),
        ("SELECT count(*) FROM facts WHERE day IN (SELECT twice(id) FROM names)", "twice()"),
        ("SELECT collect_set(x) FROM facts", "floats"),
        ("SELECT i, k AS name FROM facts WHERE day > 0", "the facts é' is only read"),
        ("SELECT percentile(i, 0.5) FROM facts", "percentile"),
        ("SELECT try_sum(l) FROM facts", "try_sum"),
        (
            "SELECT count(*) FROM facts FULL JOIN names ON i = id",
            "FULL OUTER join on the table 'file:",
        ),
        ("SELECT sum(n) FROM (SELECT rank() OVER (ORDER BY i) n FROM facts)", "Window"),
        ("SELECT max(_metadata.file_name) FROM parquet.`{}`", "_metadata"),
        ("SELECT sum(id) FROM range(5)", "the table with the columns ['id']"),
        ("SELECT sum(length) FROM binaryFile.`{}`", "BinaryFileFormat"),
        ("SELECT i FROM facts LIMIT 99", "Limit"),
    ],
)
def test_anything_else_is_left_to_spark(spark, results, table, query, why):
    spark.udf.register("twice", lambda n: n and n % 9 * 2, "int")
    frame = spark.sql(query.format(table.directory))
    assert results.reuse(frame) is frame
    assert why in results.report.uncached
    assert results.explain(frame)["uncached"] == results.report.uncached


def test_what_changes_the_answer_changes_the_identity(spark, results, table):
    hours = "SELECT hour(t), count(*) FROM facts GROUP BY 1"
    assert check(results, spark.sql(hours)).bytes_reused == 0
    with setting(spark, "spark.sql.files.maxPartitionBytes", "999999"):
        assert check(results, spark.sql(hours.replace("(*)", "(*) AS n"))).bytes_computed == 0
    spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    assert check(results, spark.sql(hours)).bytes_reused == 0
    spark.conf.set("spark.sql.session.timeZone", "UTC")
    with setting(spark, ANSI, "false"):
        for value in ("CAST(i AS short)", "TRY_CAST(i AS short)", "i + l", "i + i"):
            assert check(results, spark.sql(f"SELECT sum({value}) FROM facts")).bytes_reused == 0


def test_queries_that_differ_a_little_share_nothing(spark, results, table):
    def query(value="(x + 1e16) + -1e16", joined="(1, 2)", chosen="id = f.i", data="X'00'"):
        return spark.sql(
            f"SELECT sum({value}), max({data}) FROM facts f JOIN VALUES {joined} AS v(a, b) "
            f"ON a = i WHERE EXISTS (SELECT 1 FROM names WHERE {chosen})"
        )

    check(results, query())
    assert results.explain(query())["bytes_computed"] == 0
    changes = {"value": "x + (1e16 + -1e16)", "joined": "(2, 1)", "data": "X'01'"}
    for name, text in (*changes.items(), ("chosen", "name = f.i"), ("chosen", "id = f.day")):
        explained = results.explain(query(**{name: text}))
        assert (explained["bytes_reused"], explained["uncached"]) == (0, None), text


@pytest.mark.parametrize("ansi", ["false", "true"])
def test_overflow_within_a_file_and_between_files(spark, results, tmp_path, ansi):
    nines = "9" * 38
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a").write_text(f"within,{nines}\nwithin,{nines}\nbetween,{nines}\nfits,1\n")
    (tmp_path / "in/b").write_text(f"within,1\nbetween,{nines}\nfits,2\nnone,\n")
    with setting(spark, ANSI, ansi):
        frame = spark.read.csv(str(tmp_path / "in"), "k string, n decimal(38,0)")
        assert bool(check(results, frame.groupBy("k").sum()).bytes_computed) == (ansi == "false")


def test_a_store_that_is_damaged_or_full_costs_only_time(spark, table, tmp_path, caplog):
    results, frame = Results(spark, tmp_path / "store"), spark.sql(TOTALS)
    answer = results.reuse(frame)
    [part] = tmp_path.glob("store/*/table/*/part-*")
    part.write_bytes(part.read_bytes()[::-1])
    assert outcome(answer) == outcome(frame)
    assert check(results, frame).bytes_reused == 0
    assert not part.exists()
    assert check(Results(spark, tmp_path / "store", quota_bytes=0), frame).bytes_computed == 0
    assert check(results, frame).bytes_reused == 0
    assert "would exceed the quota" in caplog.text
    assert [*tmp_path.glob("store/*/table/*"), *tmp_path.glob("store/*/drafts/*")] == []


def test_daily_items_are_merged_into_one(spark, tmp_path):
    (source := tmp_path / "in").mkdir()
    results = Results(spark, tmp_path / "store")
    for day in range(MAX_ITEMS_READ + 3):
        (source / f"{day}.csv").write_text(f"{day}\n")
        answer = results.reuse(spark.read.csv(str(source), "n int").where("n >= 0"))
    assert sorted(row.n for row in answer.collect()) == list(range(day + 1))
    assert results.report.bytes_computed == 3
    assert len(list(tmp_path.glob("store/*/table/*"))) == 2


@pytest.mark.platforms
def test_from_a_shell(spark, table, tmp_path):
    query, store = (
        f"SELECT day, count(transform(array(i), n -> n % 2 BETWEEN 0 AND 1)) AS n "
        f"FROM parquet.`{table.directory}` GROUP BY day",
        tmp_path / "store",
    )
    words = "results", "sql", query, tmp_path / "out", "--store", store, "--format=csv"
    assert hadvise_json(*words, patience_s=120)["bytes_computed"] == size(*table.files)
    written = spark.read.csv(str(tmp_path / "out"), header=True).collect()
    assert sorted(map(tuple, written)) == [(str(day), "8") for day in range(3)]
    explained = hadvise("results", "explain", "sql", query, "--store", store, patience_s=120)
    assert "sql would compute 0 B" in explained.stdout
    assert "parquet > aggregate" in hadvise("results", "ls", "--store", store).stdout


@pytest.mark.platforms
def test_all_of_this_on_pyspark_3_5():
    files = (f"tests/results/test_{name}.py" for name in ON_SPARK)
    # Also the tests that are marked `platforms`, except this one.
    run_tests("3.5", [*files, "-m", "", "-k", "not pyspark_3_5"], HADVISE_SEEDS="30")
