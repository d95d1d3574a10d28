"""A user's program, which test_results.py runs inside the cluster's network."""

import re
import sys
import time
from pathlib import Path

from hdfs_native import Client
from pyspark.sql import SparkSession, functions

from hadvise.results import Results
from hadvise.results.source.splits import Sizes
from tests.results.workshop import numbered, plain_counts

BLOCK_BYTES = 1 << 20

datanode_log, master = sys.argv[1:]
spark = SparkSession.builder.master(master).config("spark.sql.shuffle.partitions", 2).getOrCreate()
hdfs, results = Client("hdfs://localhost:8020"), Results(spark, "hdfs:///own-store")
jvm_hdfs = spark._jvm.org.apache.hadoop.fs.FileSystem.get(spark._jsc.hadoopConfiguration())
for left_by_another_run in ("/own", "/own-store", "/live", "/old", "/sales"):
    jvm_hdfs.delete(spark._jvm.org.apache.hadoop.fs.Path(left_by_another_run), True)


def create(path):
    """Use Hadoop's client: unlike hdfs-native, it retries when a block's report is late."""
    return jvm_hdfs.create(spark._jvm.org.apache.hadoop.fs.Path(path), True, 4096, 1, BLOCK_BYTES)


def write(path, content):
    file = create(path)
    file.write(content)
    file.close()
    hdfs.set_times(path, 1000, 1000)


def append(path, content):
    with hdfs.append(path) as file:
        file.write(content)


def served_bytes():
    lines = Path(datanode_log).read_text()
    return sum(map(int, re.findall(r"bytes: (\d+), op: HDFS_READ", lines)))


def count(*contents):
    got = results.textFile("hdfs:///own/*").countItems().collect()
    lines = [line for content in contents for line in content.splitlines()]
    assert sorted(f"{word}\t{n}".encode() for word, n in got) == plain_counts(lines)
    return results.report.bytes_computed


log, more = numbered(0, 300_000), numbered(0, 1000)
write("/own/log", log)
assert count(log) == len(log)
before = served_bytes()
assert count(log) == 0
assert 0 < served_bytes() - before < len(log) / 20, "unchanged blocks were read"
append("/own/log", more)
log += more
assert count(log) == len(more)

# The same block, with the same length and time, and other bytes.
jvm_hdfs.truncate(path := spark._jvm.org.apache.hadoop.fs.Path("/own/log"), len(log) - 6)
while not jvm_hdfs.isFileClosed(path):
    time.sleep(0.2)
append("/own/log", b"other\n")
hdfs.set_times("/own/log", 1000, 1000)
log = log[:-6] + b"other\n"
assert 0 < count(log) <= len(more)

# From here on the executors do the hashing, as they would for a large input.
results._context.sizes = Sizes(max_driver_bytes=0)
write("/own/log", log := log.replace(b"line", b"LINE", 1))
assert 0 < count(log) < len(log) * 0.6
hdfs.rename("/own/log", "/own/log 1%20#?é")
write("/own/log", b"new")
assert count(log, b"new") == 3

assert hdfs.get_file_info("/own-store").permission == 0o700
for status in list(hdfs.list_status("/own-store", recursive=True)):
    if status.path.endswith("part-00000"):
        hdfs.delete(status.path)
assert count(log, b"new") == 0

# A live log: one block is finished, and the NameNode knows of a part of the next.
live = create("/live/log")
tell_length = spark._jvm.org.apache.hadoop.hdfs.client.HdfsDataOutputStream.SyncFlag.UPDATE_LENGTH
for new in (numbered(0, 80_000) + b"unfin", b"ished\n" + numbered(0, 10)):
    live.write(new)
    live.hsync(spark._jvm.java.util.EnumSet.of(tell_length))
    live.write(b"flushed\nand not listed\n")
    live.hflush()
    ours = results.textFile("hdfs:///live").map(str.strip).collect()
    assert ours == spark.sparkContext.textFile("hdfs:///live", 1).collect()
assert results.report.bytes_reused > BLOCK_BYTES * 0.99


def lengths():
    """Of a table of two directories, one of which has that log."""
    frame = spark.read.text(["/live", "/old"]).groupBy(functions.length("value")).count()
    assert sorted(results.reuse(frame).collect()) == sorted(frame.collect())
    return results.report.bytes_computed


write("/old/a", b"one\n")
write("/old/b", b"three\n")
live_bytes = lengths() - 10
assert lengths() == live_bytes > BLOCK_BYTES, results.report
live.close()
write("/old/a", b"1\n2\n")
assert lengths() == 4 + hdfs.get_file_info("/live/log").length
assert (lengths(), results.report.uncached) == (0, None)


def write_day(day, rows):
    """Returns its size."""
    spark.range(rows, numPartitions=1).write.mode("overwrite").parquet(f"/sales/day={day}")
    return sum(status.length for status in hdfs.list_status(f"/sales/day={day}"))


def totals(first_day):
    sales = spark.read.parquet("/sales").where(f"day >= {first_day}")
    frame = sales.groupBy("day").agg(functions.sum("id"))
    assert sorted(results.reuse(frame).collect()) == sorted(frame.collect())
    return results.report.bytes_computed


assert write_day(0, 10) + write_day(1, 20) + write_day(2, 30) == totals(0)
assert write_day(2, 31) + write_day(3, 40) == totals(1)
spark.stop()
print("all is well")
