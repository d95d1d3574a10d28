"""The warehouse's tables and queries. Spark writes each table once, and the cache keeps it."""

import json
import random
import tempfile
from dataclasses import dataclass
from pathlib import Path

from bench.rig.hadoop import hadoop_node
from bench.rig.shell import cache_dir, turn_at
from bench.rig.spark import on_yarn, sql_session
from hadvise.common.units import MIB

PROGRAM = "bench.warehouse_program"
WIDE_COLUMNS = 128

Queries = dict[str, list[str]]
"""The columns that each reads, by its name."""


@dataclass(frozen=True)
class Table:
    rows: str
    """The function of `warehouse_program` that makes them."""
    format: str
    files: int
    block_bytes: int = 128 * MIB

    @property
    def name(self) -> str:
        return f"{self.rows}-{self.files}-{self.format}"


WIDE_PARQUET, WIDE_ORC = Table("wide", "parquet", 16), Table("wide", "orc", 16)
# A row group to a block, or two stripes, so that chunks are as long as in the small files.
BLOCKS_PARQUET, BLOCKS_ORC = Table("wide", "parquet", 4, 64 * MIB), Table("wide", "orc", 4)
LINEITEM_PARQUET, LINEITEM_ORC = Table("lineitem", "parquet", 10), Table("lineitem", "orc", 10)
TEXT = Table("lines", "text", 4)


def zipf_queries(count: int, width: int, seed: int) -> Queries:
    rng = random.Random(seed)
    by_rank = rng.sample(range(WIDE_COLUMNS), WIDE_COLUMNS)
    weights = [1 / rank for rank in range(1, WIDE_COLUMNS + 1)]
    queries = {}
    for number in range(1, count + 1):
        chosen: set[int] = set()
        while len(chosen) < width:
            chosen.update(rng.choices(by_rank, weights))
        queries[f"wide {number}"] = [f"c{column}" for column in sorted(chosen)]
    return queries


WIDE_QUERIES = zipf_queries(12, 8, seed=7)  # Together they read 50 columns, or 400 MiB.
TPCH_QUERIES = {
    name: [f"l_{column}" for column in columns.split()]
    for name, columns in {
        "Q3": "orderkey extendedprice discount shipdate",
        "Q6": "quantity extendedprice discount shipdate",
        "Q12": "orderkey shipdate commitdate receiptdate shipmode",
        "Q14": "partkey extendedprice discount shipdate",
        "Q15": "suppkey extendedprice discount shipdate",
        "Q19": "partkey quantity extendedprice discount shipinstruct shipmode",
    }.items()
}


def _write(table: Table, target: Path) -> None:
    """Through HDFS, since only there does Parquet pad its row groups to the blocks."""
    with tempfile.TemporaryDirectory(dir=target.parent) as name:
        top = Path(name)
        site = {"dfs.blocksize": str(table.block_bytes)}
        with hadoop_node(top / "hadoop", top / "data", top, site, yarn=False) as hadoop:
            launch = on_yarn(hadoop, {"spark.driver.memory": "3g"})
            with sql_session(launch, top / "spark.log", PROGRAM) as ask:
                ask(json.dumps(["write", table.rows, table.format, table.files, table.block_bytes]))
            (top / "table").mkdir()
            hadoop.run("fs.FsShell", "-get", "/table/part-*", str(top / "table"))
        (top / "table").rename(target)


def local_copy(table: Table) -> Path:
    """The directory of its files."""
    home = cache_dir() / "warehouse" / table.name
    with turn_at(table.name):
        if not home.exists():
            home.parent.mkdir(exist_ok=True)
            _write(table, home)
    return home
