"""Real Spark and real Tez on YARN, under the daemon."""

import os
import threading
from collections import Counter
from contextlib import contextmanager, suppress

import pytest

from bench.rig.hadoop import hadoop_node, lone_host
from bench.rig.hadoop_client import hadoop_client
from bench.rig.spark import (
    THROUGH_THE_SERVICE,
    on_yarn,
    shuffle_job,
    shuffle_service_site,
    spark_program,
    standalone,
)
from bench.rig.tez import ordered_word_count
from bench.spark_shuffle_program import DIGEST
from hadvise.common.units import MIB
from hadvise.formats.names import Kind, Root, classify_path
from tests.command import hadvise_json
from tests.hadoop.cluster import BRISK_JOBS

pytestmark = [pytest.mark.lane("jvm"), pytest.mark.exclusive_hadoop]

# Jars and the like, which YARN copies in for the job.
LOCALIZED = "/filecache/"
# So that small jobs write every kind of file, as large ones on many nodes do.
SPARK_SPILLS = {"spark.shuffle.spill.numElementsForceSpillThreshold": "30000"}
TEZ_SPILLS = {"tez.runtime.io.sort.mb": "8", "tez.runtime.optimize.local.fetch": "false"}

MAPS, SHUFFLE_MIB = 8, 64


@contextmanager
def large_files(local_dir):
    """Yields a dict that is filled with each one's class, by a walk that skips nothing."""
    found, ended = {}, threading.Event()

    def look():
        while not ended.wait(0.05):
            for directory, _, names in os.walk(local_dir):
                for path in (f"{directory}/{name}" for name in names):
                    with suppress(FileNotFoundError):
                        if os.lstat(path).st_size >= MIB and LOCALIZED not in path:
                            role = classify_path(Root(str(local_dir), holds_blocks=False), path)
                            found[path] = role and role.kind

    (looker := threading.Thread(target=look)).start()
    try:
        yield found
    finally:
        ended.set()
        looker.join()


@pytest.mark.platforms
def test_every_large_file_is_classified_and_the_answers_are_right(worker, tmp_path):
    dirs = worker.datanode.volume, worker.job.local_dir
    words = [f"{number * 7919 % 200_000:090}" for number in range(300_000)]
    (tmp_path / "words").write_text("\n".join(words))
    with (
        hadoop_node(tmp_path / "hadoop", *dirs, BRISK_JOBS, quick=True) as node,
        hadoop_client(node) as client,
    ):
        daemon = worker.start("--policy=mru")
        with large_files(dirs[1]) as of_spark:
            spark_program(node, "generate", "run", "200000", settings=SPARK_SPILLS)
        client.shell("-put", tmp_path / "words", "/words")
        with large_files(dirs[1]) as of_tez:
            ordered_word_count(node, "/words", "/counted", TEZ_SPILLS)
        counted = client.shell("-cat", "/counted/part*")
    assert sorted(counted.splitlines()) == sorted(f"{w}\t{n}" for w, n in Counter(words).items())
    assert set(of_spark.values()) == {Kind.MAP_OUTPUT, Kind.SPILL}, of_spark
    assert set(of_tez.values()) == {Kind.MAP_OUTPUT, Kind.REDUCE_INPUT}, of_tez
    assert sum(disk["flushed_bytes"] for disk in daemon.status()["disks"].values()) > 0
    assert daemon.status()["shuffle_totals"]["fetches"] > 0


def wide_shuffle(node, master, adaptive):
    """Returns a digest of what the reducers got."""
    settings = {"spark.sql.adaptive.enabled": str(adaptive).lower()}
    launch = on_yarn(node, settings | ({} if master == "local[2]" else THROUGH_THE_SERVICE))
    with shuffle_job(
        launch, master, MAPS, SHUFFLE_MIB, node.directory / "driver.log"
    ) as await_line:
        return await_line(DIGEST)


@pytest.fixture(scope="module")
def digest_without_the_daemon(root, tmp_path_factory):
    with lone_host(tmp_path_factory.mktemp("spark"), quick=True) as node:
        return wide_shuffle(node, "local[2]", adaptive=False)


@pytest.mark.platforms
def test_yarn_s_shuffle_service_gives_the_same_rows_with_and_without_adaptive_execution(
    worker, tmp_path, digest_without_the_daemon
):
    dirs, site = (worker.datanode.volume, worker.job.local_dir), BRISK_JOBS | shuffle_service_site()
    with hadoop_node(tmp_path / "hadoop", *dirs, site, quick=True) as node:
        # With no memory to be had, it empties sentinels and evicts all that it can.
        (config := tmp_path / "tight.toml").write_text('keep_free = "1TiB"')
        daemon, fetches = worker.start(f"--config={config}"), []
        for adaptive in (False, True):
            assert wide_shuffle(node, "yarn", adaptive) == digest_without_the_daemon
            fetches.append(daemon.status()["shuffle_totals"]["fetches"] - sum(fetches))
    assert fetches[0] == pytest.approx(MAPS * 200, rel=0.1)
    assert MAPS <= fetches[1] < MAPS * 20
    assert worker.done_mib("evicted") > 0


@pytest.mark.platforms
def test_a_standalone_worker_is_found_and_its_shuffle_followed_over_two_dirs(
    worker, tmp_path, digest_without_the_daemon
):
    local_dirs = [worker.directory / name for name in ("a", "b")]
    for local_dir in local_dirs:
        local_dir.mkdir()
    with lone_host(tmp_path / "spark", quick=True) as node, standalone(node, local_dirs) as master:
        found = hadvise_json("config", f"--config={os.devnull}")["local_dirs"]
        assert set(map(str, local_dirs)) <= set(found)
        daemon = worker.start(*(f"--local-dir={local_dir}" for local_dir in local_dirs))
        assert wide_shuffle(node, master, adaptive=False) == digest_without_the_daemon
    assert daemon.status()["shuffle_totals"]["fetches"] == pytest.approx(MAPS * 200, rel=0.1)
