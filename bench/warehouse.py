"""Real Spark SQL reading a few columns of tables on real HDFS, beside the volume scanner."""

import json
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from bench import warehouse_tables as tables
from bench.jobs import datanode_settings
from bench.measure import NO_HARM, Case, Laps, Node, Setup
from bench.rig.cgroup import Cgroup
from bench.rig.hadoop import DATANODE, NAMENODE, Hadoop, base_site, domain_socket, lone_host
from bench.rig.hadoop_install import current_plugin, install_shaded_client
from bench.rig.shell import RigError
from bench.rig.spark import on_yarn, sql_session
from bench.warehouse_tables import TPCH_QUERIES, WIDE_QUERIES, Queries, Table, local_copy
from hadvise.common.units import MB, MIB

# Ambari's, where they bear on reads. The volume scanner keeps its default of 1 MiB/s.
CLUSTER_MANAGER = {
    "io.file.buffer.size": "131072",
    "dfs.datanode.max.transfer.threads": "4096",
    "dfs.client.read.shortcircuit.streams.cache.size": "4096",
}
# Heaps are fixed and touched at the start, so that the rest of a limit is page cache throughout.
HDFS_HEAP = "-Xms128m", "-Xmx128m", "-XX:+AlwaysPreTouch"
SPARK_HEAP = "768m"
CACHE_BYTES, DATANODE_BYTES, SPARK_BYTES = 450 * MIB, 240 * MIB, 1100 * MIB
WARM_UP_QUERIES = 3
LEAST_SCANNED_BYTES_PER_S = MIB / 10


def scanned_bytes(datanode_pid: int) -> int:
    for thread in Path(f"/proc/{datanode_pid}/task").iterdir():
        try:
            if (thread / "comm").read_text().startswith("VolumeScanner"):
                return int((thread / "io").read_text().split()[1])
        except (FileNotFoundError, ProcessLookupError):  # A request's thread has ended.
            continue
    raise RigError("the DataNode has no volume scanner")


@contextmanager
def _hdfs(hadoop: Hadoop, cgroup: Cgroup | None) -> Iterator[int]:
    """Yields the DataNode's process ID."""
    hadoop = replace(hadoop, jvm_flags=hadoop.jvm_flags + HDFS_HEAP)
    hadoop.format()
    with hadoop.service(NAMENODE), hadoop.service(DATANODE, cgroup=cgroup) as datanode:
        hadoop.await_line(NAMENODE, "Leaving safe mode")
        yield datanode.pid


def first(count: int, queries: Queries) -> Queries:
    return dict(islice(queries.items(), count))


class Session(NamedTuple):
    work: Callable[[], Laps]
    """All the queries."""
    spark: Callable[..., Any]
    hadoop: Hadoop
    datanode_pid: int


@dataclass(frozen=True)
class Warehouse:
    streams: Mapping[Table, Queries]
    """Each table's queries run in turn, and the tables at once."""
    spark_settings: Mapping[str, str] = field(default_factory=dict)
    short_circuit: bool = False
    site: Mapping[str, str] = field(default_factory=dict)
    answers: dict[str, int] = field(default_factory=dict, compare=False)

    def _site(self, hadoop: Hadoop, node: Node) -> dict[str, str]:
        [disk] = node.disks
        return base_site(hadoop, disk.data_dir, disk.local_dir) | CLUSTER_MANAGER | dict(self.site)

    def load(self, node: Node) -> None:
        # The scanner takes the oldest blocks first. As on a real volume, no job wants those.
        sources = {"archive": local_copy(tables.TEXT)}
        for table in self.streams:
            sources[table.rows] = local_copy(table)
            sources[f"warm_{table.rows}"] = min(local_copy(table).glob("part-*"))
        for name, source in sources.items():  # Under their names in HDFS, one client can put all.
            (node.directory / name).symlink_to(source)
        [block_bytes] = {table.block_bytes for table in self.streams}
        with lone_host(node.hadoop_dir) as hadoop:
            hadoop.configure(self._site(hadoop, node) | {"dfs.blocksize": str(block_bytes)})
            with _hdfs(hadoop, None):
                links = (str(node.directory / name) for name in sources)
                hadoop.run("fs.FsShell", "-put", "-d", *links, "/")

    @contextmanager
    def _spark(self, hadoop: Hadoop, cgroup: Cgroup) -> Iterator[Callable[..., Any]]:
        jvm = (*hadoop.jvm_flags, f"-Xms{SPARK_HEAP}", "-XX:+AlwaysPreTouch")
        settings = {
            "spark.driver.memory": SPARK_HEAP,
            "spark.driver.extraJavaOptions": " ".join(jvm),
            "spark.driver.extraLibraryPath": f"{hadoop.home}/lib/native",
            "spark.local.dir": str(hadoop.directory),
        }
        if self.short_circuit:  # Spark's own client is too new for our libhadoop.
            settings["spark.driver.extraClassPath"] = f"{install_shaded_client()}/*"
        launch = on_yarn(hadoop, {**settings, **self.spark_settings})
        # With short circuit, the pages are charged to the client.
        placed = cgroup.wrap(*launch) if self.short_circuit else launch
        with sql_session(placed, hadoop.directory / "spark.log", tables.PROGRAM) as ask:
            yield lambda *words: json.loads(ask(json.dumps(words)))

    def _warm_up(self, spark: Callable[..., Any]) -> None:
        """On a copy of one file, so that no client holds a block of the table open."""
        for table, queries in self.streams.items():
            copy = f"warm_{table.rows}"
            for view in (table.rows, copy):
                spark("define", view, table.format, f"/{view}", f"/{copy}")
            spark("query", {copy: first(WARM_UP_QUERIES, queries)})

    @contextmanager
    def ready(self, node: Node, setup: Setup, cgroup: Cgroup) -> Iterator[Callable[[], Laps]]:
        with self.session(node, setup, cgroup) as session:
            yield session.work

    @contextmanager
    def session(self, node: Node, setup: Setup, cgroup: Cgroup) -> Iterator[Session]:
        def work() -> Laps:
            scanned_before, started = scanned_bytes(datanode), time.monotonic()
            results = spark("query", {table.rows: each for table, each in self.streams.items()})
            rate = (scanned_bytes(datanode) - scanned_before) / (time.monotonic() - started)
            print(f"the volume scanner read {rate / MIB:.2f} MiB/s", file=sys.stderr)
            if rate < LEAST_SCANNED_BYTES_PER_S:
                raise RigError("the volume scanner did not keep running")
            for name, (_, answer) in results.items():
                if self.answers.setdefault(name, answer) != answer:
                    raise RigError(f"the answers to {name} differ between two runs")
            return {name: seconds for name, (seconds, _) in results.items()}

        # A DataNode remembers that it has finished a scan, as it does at once when it is empty.
        for cursor in node.disks[0].data_dir.rglob("scanner.cursor"):
            cursor.unlink()
        with lone_host(node.hadoop_dir) as hadoop, ExitStack() as undo:
            site = self._site(hadoop, node) | datanode_settings(setup, node)
            if self.short_circuit:
                site |= undo.enter_context(domain_socket())
                site["dfs.client.read.shortcircuit"] = "true"
            hadoop.configure(site, current_plugin() if setup.plugin else None)
            spark = undo.enter_context(self._spark(hadoop, cgroup))  # It starts meanwhile.
            datanode = undo.enter_context(_hdfs(hadoop, cgroup))
            self._warm_up(spark)
            # A client falls back to the DataNode's socket without a word.
            if self.short_circuit:
                hadoop.await_line(DATANODE, "REQUEST_SHORT_CIRCUIT_FDS")
            yield Session(work, spark, hadoop, datanode)


def _case(name: str, workload: Warehouse, plugin_target: float, target: float = NO_HARM) -> Case:
    memory_bytes = CACHE_BYTES + DATANODE_BYTES + SPARK_BYTES * workload.short_circuit
    return Case(name, workload, 25 * MB, memory_bytes, 0, target, plugin_target=plugin_target)


WIDE = {tables.WIDE_PARQUET: WIDE_QUERIES}
STREAMING = {"spark.hadoop.parquet.hadoop.vectored.io.enabled": "false"}
MIXED = {
    tables.WIDE_PARQUET: first(8, WIDE_QUERIES),
    tables.LINEITEM_PARQUET: first(3, TPCH_QUERIES),
    tables.TEXT: {"text": ["value"]},
}
WAREHOUSE = (
    replace(_case("wide-parquet", Warehouse(WIDE), 2.0), killed_target=NO_HARM),
    _case("wide-orc", Warehouse({tables.WIDE_ORC: WIDE_QUERIES}), 2.0),
    _case("wide-streaming", Warehouse(WIDE, STREAMING), 1.2),
    _case("wide-blocks", Warehouse({tables.BLOCKS_PARQUET: WIDE_QUERIES}), 1.2),
    _case("wide-blocks-orc", Warehouse({tables.BLOCKS_ORC: WIDE_QUERIES}), 1.2),
    _case("wide-short-circuit", Warehouse(WIDE, short_circuit=True), NO_HARM),
    _case("tpch-parquet", Warehouse({tables.LINEITEM_PARQUET: TPCH_QUERIES}), 1.4, 1.0),
    _case("tpch-orc", Warehouse({tables.LINEITEM_ORC: TPCH_QUERIES}), 1.4, 1.0),
    _case("warehouse-mixed", Warehouse(MIXED), 1.8, 1.3),
)
