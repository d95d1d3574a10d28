"""A user's program, which test_spark.py runs in an empty directory."""

import sys
from importlib import import_module
from operator import add
from pathlib import Path

import pytest
from pyspark.sql import SparkSession

from hadvise.results import Results, ResultsError

Path("helpers.py").write_text("SUFFIX = '!'\ndef shout(word): return word + SUFFIX\n")
sys.path.insert(0, "")
helpers = import_module("helpers")

spark = SparkSession.builder.master("local[2]").config("spark.ui.enabled", "false").getOrCreate()
spark.sparkContext.setLogLevel("OFF")
results, log = Results(spark, "store", quota_bytes=10**8), Path("log")
log.write_text("b a\nc a\n")
lines = results.textFile(log)
assert sorted(lines.countItems().collect()) == [("a", 2), ("b", 1), ("c", 1)]
log.write_text("b a\nc a\nb a")
counts = lines.countItems().toRDD()
assert results.report[:2] == (8, 3)
assert counts.values().sum() == 6

top = lines.countItems().filter(lambda pair: pair[1] > 1).sortBy(lambda pair: -pair[1])
assert top.save("top").bytes_computed == 0
assert "".join(part.read_text() for part in sorted(Path("top").iterdir())) == "a\t3\nb\t2\n"

words = lines.flatMap(str.split)
assert words.map(len).reduce(add) == 6
assert (words.sortBy().median(), words.sortBy(None, False, 3).nth(0)) == ("a", "c")
frame = words.keyBy(str.upper).toDF(["class", "word"])
assert frame.where("class = 'B'").count() == 2

Path("records").write_bytes(b"b\na\0b\n")
assert results.binaryRecords("records", 2).collect() == [b"b\n", b"a\0", b"b\n"]

helpers.SUFFIX = "?"  # The workers import it afresh, so what they compute is not this.
assert words.map(helpers.shout).collect()[0] == "b!"
assert not any(b"b!" in item.read_bytes() for item in Path("store").glob("*/map/*"))

with pytest.raises(ResultsError, match=r"ValueError: invalid literal"):
    words.map(int).save("failed")
assert not list(Path().glob("*failed*"))
print("all is well")
