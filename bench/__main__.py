"""`python -m bench`: measure each case under the baselines and under hadvise."""

import json
import os
import signal
import sys
import tempfile
from dataclasses import asdict, replace
from pathlib import Path

import click

from bench import fleet, fleet_trial, page
from bench.cases import CASES, GROUPS
from bench.cluster import small_jobs
from bench.cluster_queries import queries
from bench.crowded import crowded
from bench.figure import Figure, medians
from bench.footprint import FOOTPRINTS
from bench.idle_blocks import IDLE_BLOCKS
from bench.machine import measure_on_machine
from bench.many_files import MANY_FILES
from bench.measure import (
    ADVISED,
    BASELINES,
    FAST_DISK,
    STOCK,
    TUNED,
    Case,
    Sample,
    Setup,
    loaded_node,
    measure,
)
from bench.partitions import partitions
from bench.report import fastest, median_sample, table, verdicts
from bench.results import RESULTS_CASES
from bench.results_sql import SQL_CASES
from bench.results_tables import TABLE_CASES
from bench.rig.daemon import Build
from bench.rig.shell import RigError
from bench.rig.small_machine import DEFAULT_KERNEL, KERNELS
from bench.scale import failover, scale
from bench.short_circuit import hdfs_short_circuit
from bench.simulator import SIMULATIONS
from bench.ssd import SSD_CASES
from bench.trial import TRIALS
from bench.warehouse_coordinated import COORDINATED
from hadvise.common.mechanisms import MECHANISMS

# A tuned baseline that is further than this behind the best is not run again.
CONTENDER_WITHIN = 1.05
CLUSTER_CASES = {
    "cluster-jobs": small_jobs,
    "cluster-queries": queries,
    "cluster-scale": scale,
    "cluster-failover": failover,
    "cluster-partitions": partitions,
}
FLEET_CASES = {
    "fleet-scale": fleet.scale,
    "fleet-columns": fleet_trial.on_columns,
    "fleet-mru": fleet_trial.under_mru,
    "fleet-null": fleet.without_effect,
}
FOOTPRINT_CASES = FOOTPRINTS | {"crowded": crowded} | MANY_FILES | IDLE_BLOCKS
# These can run any build of the daemon, as can the timed cases.
DAEMON_CASES = FOOTPRINT_CASES | {"hdfs-short-circuit": hdfs_short_circuit} | TRIALS
REUSE_CASES = SQL_CASES | TABLE_CASES | RESULTS_CASES
MEASUREMENTS = SSD_CASES | CLUSTER_CASES | COORDINATED | FLEET_CASES | REUSE_CASES
# These time each set-up once, and so are repeated whole.
REPEATED = ("ssd-zipf", "ssd-terasort", "cluster-jobs", "cluster-queries")
# Each part that can be turned off. Under `lru` hadvise still evicts, but in the kernel's order.
PARTS = {name: f"--disable={name}" for name in MECHANISMS[:4]} | {"ranking": "--policy=lru"}
MEMBERS = {name: [case.name for case in group] for name, group in GROUPS.items()}
MEMBERS["hadoop"].append("hdfs-short-circuit")
MEMBERS["footprint"] = list(FOOTPRINT_CASES)
MEMBERS["trial"] = list(TRIALS)
MEMBERS["ssd"] = list(SSD_CASES)
MEMBERS["cluster"] = list(CLUSTER_CASES)
MEMBERS["coordinated"] = list(COORDINATED)
MEMBERS["fleet"] = list(FLEET_CASES)
MEMBERS["results"] = list(REUSE_CASES)
MEMBERS["simulator"] = list(SIMULATIONS)
# What a change to the daemon's core is tuned against.
MEMBERS["headline"] = [
    *("machine-loop", "machine-sort", "machine-hot", "loop-short-circuit", "hdfs-short-circuit"),
    *("mixed", "wide-parquet", "tpch-parquet", "splits", "crowded", *MANY_FILES),
]
NO_BASELINE = "none"


def run_case(
    case: Case, runs: int, compared: list[Setup], logs: Path | None
) -> dict[str, list[Sample]]:
    """The set-ups take turns, so that a drift of the machine falls on all alike."""
    judged = any(setup in BASELINES for setup in compared)
    setups = [*compared, *([FAST_DISK] if case.has_fast_disk_run and judged else [])]
    samples: dict[str, list[Sample]] = {setup.name: [] for setup in setups}
    measure_once = measure_on_machine if case.kernel else measure
    with (
        tempfile.TemporaryDirectory(prefix="hadvise-bench-") as directory,
        loaded_node(Path(directory), case) as node,
    ):
        for run in range(runs):
            for setup in setups:
                if run and setup in TUNED and not _contends(setup.name, samples):
                    continue
                kept = logs and logs / f"{case.name}-{setup.name}-{run + 1}"
                samples[setup.name].append(sample := measure_once(case, setup, node, kept))
                click.echo(f"{case.name}, {setup.name}: {sample.elapsed_s:.1f} s", err=True)
    return samples


def _contends(name: str, samples: dict[str, list[Sample]]) -> bool:
    best_s = median_sample(samples[fastest(samples) or name]).elapsed_s
    return min(sample.elapsed_s for sample in samples[name]) <= best_s * CONTENDER_WITHIN


def _figures(name: str, build: Build, trace: Path | None, as_json: bool) -> list[Figure]:
    with tempfile.TemporaryDirectory(prefix="hadvise-bench-") as directory:
        if name in SIMULATIONS:
            coming = SIMULATIONS[name](Path(directory), trace)
        elif name in DAEMON_CASES:
            coming = DAEMON_CASES[name](Path(directory), build)
        else:
            coming = MEASUREMENTS[name](Path(directory))
        figures = []
        for figure in coming:
            figures.append(figure)
            click.echo(figure, err=as_json)
    return figures


def run_figures(
    name: str, title: str, build: Build, runs: int, trace: Path | None, as_json: bool
) -> bool:
    def once() -> list[Figure]:
        click.echo(title, err=as_json)
        return _figures(name, build, trace, as_json)

    if name in REPEATED and runs > 1:
        figures = medians([once() for _ in range(runs)])
        lines = [f"{title}: medians of {runs} runs", *map(str, figures)]
        click.echo("\n".join(lines), err=as_json)
    else:
        figures = once()
    click.echo(json.dumps({"case": title, "figures": [f._asdict() for f in figures]}) * as_json)
    return all(figure.met for figure in figures)


def baseline_setups(case: Case, named: tuple[str, ...]) -> list[Setup]:
    if named:
        return [setup for setup in BASELINES if setup.name in named]
    return [setup for setup in BASELINES if case.has_datanode or setup.datanode_reads_ahead]


def advised_setups(
    case: Case,
    only: tuple[str, ...],
    read_ahead_kib: int,
    without: tuple[str, ...],
    build: Build,
    other_build: Build | None,
) -> list[Setup]:
    """The variations are of the first."""
    names = [name for name in case.targets if not only or name in only]
    whole = [
        replace(s, read_ahead_kib=read_ahead_kib, build=build) for s in ADVISED if s.name in names
    ]
    parts = PARTS if "each" in without else without
    return [
        *whole,
        *(
            replace(s, name=f"without {part}", flags=[PARTS[part]])
            for s in whole[:1]
            for part in parts
        ),
        *(replace(s, name="against", build=other_build) for s in whole[:1] if other_build),
    ]


def run_comparison(
    case: Case, runs: int, compared: list[Setup], logs: Path | None, as_json: bool, write: bool
) -> bool:
    if not compared:
        raise RigError(f"{case.name} has none of the chosen set-ups")
    samples = run_case(case, runs, compared, logs)
    if as_json:
        raw = {name: list(map(asdict, each)) for name, each in samples.items()}
        click.echo(json.dumps({"case": case.name, "samples": raw}))
    else:
        click.echo(f"{table(case, samples)}\n")
    if write:
        page.PAGE.write_text(page.with_rows(page.PAGE.read_text(), case, samples))
    return all(verdict.met for verdict in verdicts(case, samples).values())


def _varied(case: Case, throttle_ms: int | None, kernel: str) -> Case:
    if case.kernel and throttle_ms is not None:
        raise RigError("--write-throttle does not apply to the small machine")
    return replace(case, write_throttle_ms=throttle_ms, kernel=kernel if case.kernel else None)


def _check_options(names: list[str], baselines: tuple[str, ...], varied: bool, write: bool) -> None:
    """`varied` is whether another build, or this one without `cachestat`, is asked for."""
    if NO_BASELINE in baselines and (write or len(set(baselines)) > 1):
        raise click.UsageError("--baseline none goes with neither --write nor another baseline")
    if varied and (fixed := [name for name in names if name not in {*CASES, *DAEMON_CASES}]):
        raise click.UsageError(f"--against and --mincore do not apply to {', '.join(fixed)}")


@click.command()
@click.argument(
    "names",
    nargs=-1,
    type=click.Choice([*MEMBERS, *CASES, *DAEMON_CASES, *MEASUREMENTS, *SIMULATIONS]),
    metavar="[NAME]...",
)
@click.option("--runs", type=click.IntRange(1), default=3, show_default=True)
@click.option(
    "--baseline",
    "baselines",
    multiple=True,
    type=click.Choice([*(setup.name for setup in BASELINES), NO_BASELINE]),
    help="Run only this baseline, to save time while tuning. May be repeated."
    " With none, only hadvise runs, and a timed case has no verdict.",
)
@click.option(
    "--only",
    multiple=True,
    type=click.Choice([setup.name for setup in (*BASELINES, *ADVISED)]),
    help="Run only this set-up of a timed case, and any --baseline. May be repeated.",
)
@click.option(
    "--keep-logs",
    "logs",
    type=click.Path(file_okay=False, resolve_path=True, path_type=Path),
    help="Keep here the daemon's --verbose log and last status from each timed run.",
)
@click.option(
    "--read-ahead",
    "read_ahead_kib",
    type=click.IntRange(4),
    default=STOCK.read_ahead_kib,
    show_default=True,
    metavar="KIB",
    help="The device's read-ahead while hadvise runs.",
)
@click.option(
    "--write-throttle",
    "throttle_ms",
    type=click.IntRange(0, 10_000),
    metavar="MS",
    help="The disks' target for writeback throttling, under every set-up. 0 turns it off.",
)
@click.option(
    "--without",
    multiple=True,
    type=click.Choice([*PARTS, "each"]),
    help="Also run hadvise without this part, to find its share. May be repeated.",
)
@click.option(
    "--against",
    type=click.Path(
        exists=True, dir_okay=False, executable=True, resolve_path=True, path_type=Path
    ),
    help="Also run this `hadvise` executable, of another build. It has no part in the verdict.",
)
@click.option("--mincore", is_flag=True, help="Refuse the daemon cachestat, as before Linux 6.5.")
@click.option(
    "--kernel",
    type=click.Choice(list(KERNELS)),
    default=DEFAULT_KERNEL,
    show_default=True,
    help="The small machine's Linux.",
)
@click.option("--write", is_flag=True, help="Put the times into docs/benchmarks.md.")
@click.option(
    "--trace",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="SWIM's FB-2010 trace with paths, for the simulator's cases that need it.",
)
@click.option("--json", "as_json", is_flag=True, help="Print every sample, a line for each case.")
def main(
    names: tuple[str, ...],
    runs: int,
    baselines: tuple[str, ...],
    only: tuple[str, ...],
    logs: Path | None,
    read_ahead_kib: int,
    throttle_ms: int | None,
    without: tuple[str, ...],
    against: Path | None,
    mincore: bool,
    kernel: str,
    write: bool,
    trace: Path | None,
    as_json: bool,
) -> None:
    """Run the named cases or groups, or all.

    The groups are headline, warehouse, gains, machine, harms, hadoop, engines, capped,
    shuffles, shuffle-sweep, footprint, trial, ssd, cluster, coordinated, fleet, results and
    simulator.
    Exits 1 on a missed target.
    """
    members = (member for given in names or MEMBERS for member in MEMBERS.get(given, [given]))
    chosen = list(dict.fromkeys(members))
    _check_options(chosen, baselines, bool(against or mincore), write)
    build, other_build = Build(mincore=mincore), Build(against, mincore) if against else None
    if os.geteuid():
        raise click.ClickException("loop devices and cgroups take root")
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # So as to clean up.
    if logs:
        logs.mkdir(parents=True, exist_ok=True)
    all_met = True
    for name in chosen:
        try:
            if name not in CASES:
                all_met &= run_figures(name, name, build, runs, trace, as_json)
                if other_build:
                    run_figures(name, f"{name}, against", other_build, runs, trace, as_json)
            else:
                case = _varied(CASES[name], throttle_ms, kernel)
                compared = baseline_setups(case, (*baselines, *only))
                compared += advised_setups(case, only, read_ahead_kib, without, build, other_build)
                all_met &= run_comparison(case, runs, compared, logs, as_json, write)
        except RigError as error:
            raise click.ClickException(str(error)) from None
    sys.exit(0 if all_met else 1)


main(prog_name="./run bench")
