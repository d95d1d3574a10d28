"""Whether `hadvise fleet trial` gives the right verdict, on real Hadoop with three workers."""

import json
import random
import shutil
import subprocess
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from itertools import count, cycle
from pathlib import Path

from bench import warehouse_tables as tables
from bench.figure import Figure
from bench.rig.cluster import Cluster, hadoop_cluster
from bench.rig.daemon import HADVISE
from bench.rig.hadoop_install import build_plugin
from bench.rig.shell import RigError, wait_until
from bench.rig.spark import on_yarn, sql_session
from bench.trial import REPORTS
from hadvise.api.trial_design import Design
from hadvise.common.units import MB, MIB

WORKER_BYTES, DISK_BYTES_PER_S = 900 * MIB, 25 * MB
COLUMNS_DESIGN, MRU_DESIGN = Design(480, 24), Design(360, 30)
JOB_INPUT_BYTES = 96_000_000


def _trial(
    cluster: Cluster, policy: str, right: str, work: Callable[[], None], design: Design
) -> Iterator[Figure]:
    """The work is done again and again for as long as the command runs."""
    html, printed = cluster.directory / "report.html", cluster.directory / "report.json"
    work()  # So that the JVMs are warm.
    with ExitStack() as undo:
        for worker in cluster.workers:
            worker.disk.make_cold()
            worker.disk.spin(DISK_BYTES_PER_S)
            undo.callback(worker.disk.set_speed, None)
        coordinator = undo.enter_context(cluster.coordinator("--fleet-only"))
        undo.enter_context(cluster.daemons(joined=True, settings=f'policy = "{policy}"'))
        route, workers = "/v1/fleet/status", len(cluster.workers)
        wait_until(lambda: coordinator.get(route)["states"]["advising"] == workers, "the workers")
        command = [
            *coordinator.prefix,
            str(HADVISE),
            "fleet",
            "trial",
            *coordinator.flags,
            "--json",
        ]
        command += [
            f"--duration={design.duration_s}s",
            f"--period={design.period_s}s",
            f"--html={html}",
        ]
        output = undo.enter_context(printed.open("wb"))
        trial = undo.enter_context(subprocess.Popen(command, stdout=output))
        undo.callback(trial.kill)
        while trial.poll() is None:
            work()
    if trial.returncode:
        raise RigError("hadvise fleet trial failed")
    REPORTS.mkdir(parents=True, exist_ok=True)
    shutil.copy(html, REPORTS / f"fleet-{policy}.html")
    report = json.loads(printed.read_text())
    yield Figure(
        f"{policy}: `{report['verdict']}` is `{right}`", report["verdict"] == right, least=1
    )
    yield Figure(f"{policy}: runs of recurring jobs", (report["jobs"] or {}).get("runs", 0))
    for name, found in (
        ("busy time", report["measures"].get("busy_s")),
        ("job time", report["jobs"]),
    ):
        for end in ("low", "change", "high"):
            if found and found[end] is not None:
                yield Figure(f"{policy}: {name}, {end}", 100 * found[end], "%")


def _cluster(directory: Path) -> AbstractContextManager[Cluster]:
    site = {"dfs.replication": "1", "mapreduce.job.ubertask.enable": "true"}
    return hadoop_cluster(directory, build_plugin(), WORKER_BYTES, site)


def on_columns(directory: Path) -> Iterator[Figure]:
    """One Spark session runs the wide table's queries, on a copy of it for each worker."""
    table, names = tables.WIDE_PARQUET, [f"wide{number}" for number in range(3)]
    with _cluster(directory) as cluster:
        launch = on_yarn(cluster.master, {"spark.driver.extraClassPath": str(build_plugin())})
        with sql_session(launch, directory / "spark.log", tables.PROGRAM) as ask:
            for name in names:
                cluster.client.shell("-put", "-d", tables.local_copy(table), f"/{name}")
                ask(json.dumps(["define", name, table.format, f"/{name}", f"/{name}"]))
            # The same twelve would soon be all cached, and leave the disks nothing to show.
            queries = cycle(tables.zipf_queries(1000, 8, seed=7).items())

            def query() -> None:
                one = next(queries)
                ask(json.dumps(["query", {name: dict([one]) for name in names}]))

            yield from _trial(cluster, "adaptive", "better", query, COLUMNS_DESIGN)


def under_mru(directory: Path) -> Iterator[Figure]:
    """A recurring MapReduce job reads a file that stays cached, unless `mru` evicts it."""
    with _cluster(directory) as cluster:
        (source := directory / "source").write_bytes(random.randbytes(JOB_INPUT_BYTES))
        cluster.client.shell("-put", "-d", source, "/input")
        numbers = count()

        def job() -> None:
            cluster.client.run("examples.terasort.TeraChecksum", "/input", f"/sum{next(numbers)}")

        yield from _trial(cluster, "mru", "worse", job, MRU_DESIGN)
