"""Real Hadoop with three workers, under coordinators."""

import random
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from bench.rig.cluster import hadoop_cluster
from bench.rig.coordinator import zookeeper
from bench.rig.daemon import HADVISE
from bench.rig.hadoop import RESOURCEMANAGER
from bench.rig.hadoop_install import install_tez
from bench.rig.resident import held_in_memory
from bench.rig.shell import RigError, run
from bench.rig.spark import spark_home
from bench.rig.tasks import blocks_of, checksum_job, is_cached
from hadvise.common.units import GIB
from tests.hadoop.cluster import plugin
from tests.printed_steps import follow, instructions, own_copy
from tests.worker.rig import eventually

pytestmark = pytest.mark.lane("jvm", last=True)

BLOCK_BYTES = 12_800_000
SPARK = """
import sys
from pyspark.sql import SparkSession
builder = SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false")
builder.config("spark.driver.host", "localhost")
builder.config("spark.driver.extraJavaOptions", "-XX:TieredStopAtLevel=1")
spark = builder.config("spark.sql.files.maxPartitionBytes", sys.argv[1]).getOrCreate()
frame = spark.read.text("/table")._jdf.queryExecution().toRdd()
for rdd in (spark.sparkContext.textFile("/table", 1)._jrdd.rdd(), frame):
    for partition in range(rdd.getNumPartitions()):
        print(spark._jsc.sc().getPreferredLocs(rdd, partition).mkString(" "))
"""


@pytest.fixture(scope="module")
def cluster(root, tmp_path_factory):
    directory = tmp_path_factory.mktemp("cluster")
    settings = {
        "yarn.app.mapreduce.am.scheduler.heartbeat.interval-ms": "200",
        "mapreduce.client.completion.pollinterval": "200",
        "mapreduce.client.progressmonitor.pollinterval": "200",
    }
    with hadoop_cluster(directory, plugin(), 4 * GIB, settings) as cluster:
        (directory / "source").write_bytes(random.Random(1).randbytes(3 * BLOCK_BYTES))
        for path, blocks in (("/table", 1), ("/one block", 3)):
            size = f"-Ddfs.blocksize={BLOCK_BYTES * blocks}"
            cluster.client.shell(size, "-put", directory / "source", path)
        yield cluster


@pytest.fixture
def undo(cluster):
    for worker in cluster.workers:
        worker.disk.make_cold()
        (worker.state_dir / "kept.json").unlink(missing_ok=True)
    (cluster.directory / "coordinator-0/pins.json").unlink(missing_ok=True)
    with ExitStack() as undo:
        yield undo
    for log in (*cluster.directory.glob("*.log"), *cluster.directory.glob("*/state.log")):
        assert not re.search("Traceback|the-token-of", log.read_text()), log.read_text()


def view(coordinator):
    try:
        files = coordinator.get("/v1/files?path=/table")["files"]
        shares = {file["path"]: file["cached_share"] for file in files}
        return len(coordinator.get("/v1/nodes")["nodes"]), shares
    except RigError:
        return 0, {}


def caching(cluster, path):
    blocks = blocks_of(cluster, path)
    return [" ".join(w.name for w in cluster.workers if is_cached(w, block)) for block in blocks]


def placement_log(cluster):
    """What the client and the scheduler made of the coordinator's answers."""
    logs = cluster.master.log("Client"), cluster.master.log(RESOURCEMANAGER)
    text = "".join(log.read_text() for log in logs)
    return "\n".join(re.findall(r".*(?:hadvise's|CacheLocalAllocator:|Assigned container).*", text))


@contextmanager
def warmed(cluster, coordinator, path):
    """Yield the node that caches each block, whose copy is then safe from proactive reclaim.

    A daemon takes seconds to find such a loss and mend it, and a job meanwhile would miss.
    """

    def is_warm():
        hosts[:] = caching(cluster, path)
        return all(hosts)

    hosts, workers = [], {worker.name: worker for worker in cluster.workers}
    assert coordinator.cache("warm", path)["cached_bytes"] == 3 * BLOCK_BYTES
    eventually(is_warm, f"{path} to be cached", 30)
    assert set(hosts) <= workers.keys(), "a block has more than one copy"
    with ExitStack() as undo:
        for host, block in zip(hosts, blocks_of(cluster, path), strict=True):
            # By a name that is not watched, or the daemon would take us for a reader.
            (link := workers[host].disk.mount / block).hardlink_to(workers[host].replica(block))
            undo.callback(link.unlink)
            undo.enter_context(held_in_memory(link))
        yield hosts


def spark_as_printed(cluster):
    """A copy of Spark, with nothing done to it but the step that `hadvise setup` prints."""
    home = own_copy(spark_home(), cluster.directory / "spark")
    flags = (
        "--hadoop-conf",
        cluster.master.directory / "conf",
        "--spark-home",
        home,
        "--jar",
        plugin(),
    )
    screen = run(
        *cluster.master.inside, HADVISE, "setup", "cluster", "--coordinator=master", *flags
    )
    steps = [step for step in instructions(screen) if "Spark" in step.step]
    follow(steps, lambda line: run("sh", "-c", line), None)
    return home


def test_every_engine_is_sent_to_the_one_copy_and_mapreduce_s_tasks_run_there(cluster, undo):
    coordinator = undo.enter_context(cluster.coordinator())
    undo.enter_context(cluster.daemons(joined=True))
    eventually(lambda: view(coordinator)[0] == 3, "the nodes")
    hosts, master = undo.enter_context(warmed(cluster, coordinator, "/table")), cluster.master
    undo.enter_context(warmed(cluster, coordinator, "/one block"))
    assert len(hosts) == 3

    classpath = ":".join((f"{install_tez()}/*", *master.classpath))
    tez = run(*master.java("-cp", classpath, Path(__file__).with_name("Splits.java"), "/table"))
    assert sorted(tez.splitlines()) == sorted(hosts * 2)
    places = f"HADOOP_CONF_DIR={master.directory}/conf", f"SPARK_HOME={spark_as_printed(cluster)}"
    spark = run(*master.inside, "env", *places, sys.executable, "-c", SPARK, str(BLOCK_BYTES))
    assert spark.splitlines() == [f"hdfs_cache_{host}" for host in hosts] + hosts

    runs = [checksum_job(cluster, path) for path in ("/table", "/one block")]
    assert [run.cache_local for run in runs] == [[True] * 3, [True]], placement_log(cluster)
    assert runs[0].output == runs[1].output
    assert re.search(r"CacheLocalAllocator: \w+ may take", master.log(RESOURCEMANAGER).read_text())
    eventually(lambda: coordinator.get("/v1/status")["finished_jobs"] == 2, "the jobs to end")
    jobs = coordinator.get("/v1/status")["jobs"]
    assert [(job["name"], job["wholly_cached"]) for job in jobs] == [("TeraSum", True)] * 2
    history = cluster.directory / "coordinator-0/history.json"
    eventually(lambda: history.exists() and "TeraSum" in history.read_text(), "the history")


def test_erasure_coded_and_oddly_named_files_are_pinned_and_keep_their_access_times(cluster, undo):
    client, source = cluster.client, cluster.directory / "source"
    client.shell("-mkdir", "-p", "/pinned/striped", "/pinned/plain")
    client.run("ec", "-enablePolicy", "-policy", "XOR-2-1-1024k")
    client.run("ec", "-setPolicy", "-path", "/pinned/striped", "-policy", "XOR-2-1-1024k")
    (small := cluster.directory / "small").write_bytes(source.read_bytes()[:3_500_000])
    untouched = ["/pinned/striped/part-0", *(f"/pinned/plain/caf\u00e9 {n}" for n in range(3))]
    for path in untouched:
        client.shell("-put", small, path)
    client.shell("-Ddfs.replication=3", "-put", small, on_every_node := "/pinned/a&b")
    client.shell("-touch", "-a", "-t", "20200101:000000", *untouched)
    coordinator = undo.enter_context(cluster.coordinator())
    undo.enter_context(cluster.daemons(joined=True))
    eventually(lambda: view(coordinator)[0] == 3, "the nodes")
    # The coordinator opens a file to learn a DataNode's id, and that sets the file's access time.
    # Let it learn every id from a file whose time we do not check.
    coordinator.cache("warm", on_every_node)
    assert coordinator.cache("pin", "/pinned", "--ttl=1h")["size_bytes"] == 5 * 3_500_000
    assert coordinator.cache("warm", "/pinned")["cached_bytes"] == 5 * 3_500_000
    assert coordinator.cache("ls", "/pinned/striped")["files"][0]["nodes"] == 2
    assert client.shell("-stat", "%x", *untouched).count("2020-01-01") == len(untouched)
    client.shell("-cp", "/one block", "/pinned/striped/later")
    client.read("/pinned/striped/later")

    def later():
        return coordinator.cache("ls", "/pinned/striped/later")["files"]

    eventually(lambda: [f["cached_share"] for f in later() if f["pinned_for_s"]] == [1], "it", 40)
    assert later()[0]["size_bytes"] == 3 * BLOCK_BYTES


@pytest.mark.platforms
def test_jobs_give_the_same_output_through_a_dead_leader_a_partition_and_a_restart(cluster, undo):
    expected = checksum_job(cluster, "/one block").output
    undo.enter_context(zookeeper(cluster.directory / "zookeeper", 2181, cluster.master.inside))
    elected = "--zookeeper=127.0.0.1:2181"
    first = undo.enter_context(cluster.coordinator(elected))
    daemons = undo.enter_context(cluster.daemons(joined=True))
    eventually(lambda: view(first)[0] == 3, "the nodes", 60)
    second = undo.enter_context(cluster.coordinator(elected, number=1))
    first.cache("pin", "/table", "--ttl=1h")
    right = 3, {"/table": 1}
    eventually(lambda: view(first) == right, "the pin")
    with ThreadPoolExecutor() as runner:
        job = runner.submit(checksum_job, cluster, "/table")
        first.process.kill()
        eventually(lambda: view(second) == right, "the view after a failover", 15)
        assert job.result().output == expected

    def holders():
        names = " ".join(caching(cluster, "/table"))
        return [worker for worker in cluster.workers if worker.name in names]

    eventually(holders, "a node that caches the table")
    away = holders()[0]
    with away.cut_off():
        assert checksum_job(cluster, "/table").output == expected
        eventually(lambda: view(second) == (2, right[1]), "the pin to move")
    eventually(lambda: view(second) == right, "the view after a partition", 15)

    for process in (second.process, *(daemon.process for daemon in daemons)):
        process.terminate()
        process.wait()
    again = undo.enter_context(cluster.coordinator(elected))
    undo.enter_context(cluster.daemons(joined=True))
    eventually(lambda: view(again) == right, "the view after a restart", 15)
    assert again.cache("ls")["files"][0]["pinned_for_s"] > 3000
