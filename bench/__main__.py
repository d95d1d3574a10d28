"""`python -m bench`: measure each case under the baselines and under hadvise."""

import json
import os
import signal
import sys
import tempfile
from dataclasses import asdict, replace
from pathlib import Path

import click

from bench import page
from bench.cases import CASES, GROUPS
from bench.cluster import small_jobs
from bench.figure import Figure, medians
from bench.footprint import FOOTPRINTS
from bench.measure import (
    BASELINES,
    FAST_DISK,
    HADVISE,
    STOCK,
    TUNED,
    Case,
    Sample,
    Setup,
    loaded_node,
    measure,
)
from bench.report import fastest, judge, median_sample, table
from bench.results import RESULTS_CASES
from bench.rig.shell import RigError
from bench.scale import scale
from bench.simulator import SIMULATIONS
from bench.ssd import SSD_CASES
from hadvise.config.settings import MECHANISMS, OFF_BY_DEFAULT

# A tuned baseline that is further than this behind the best is not run again.
CONTENDER_WITHIN = 1.05
CLUSTER_CASES = {"cluster-jobs": small_jobs, "cluster-scale": scale}
MEASUREMENTS = FOOTPRINTS | SSD_CASES | CLUSTER_CASES | RESULTS_CASES
# These time each set-up once, and so are repeated whole.
REPEATED = ("ssd-zipf", "ssd-terasort", "cluster-jobs")
# Each part that can be turned off. Under `lru` hadvise still evicts, but in the kernel's order.
PARTS = {name: f"--disable={name}" for name in MECHANISMS} | {"ranking": "--policy=lru"}
MEMBERS = {name: [case.name for case in group] for name, group in GROUPS.items()}
MEMBERS["footprint"] = list(FOOTPRINTS)
MEMBERS["ssd"] = list(SSD_CASES)
MEMBERS["cluster"] = list(CLUSTER_CASES)
MEMBERS["results"] = list(RESULTS_CASES)
MEMBERS["simulator"] = list(SIMULATIONS)


def run_case(case: Case, runs: int, compared: list[Setup]) -> dict[str, list[Sample]]:
    """The set-ups take turns, so that a drift of the machine falls on all alike."""
    setups = [*compared, *([FAST_DISK] if case.has_fast_disk_run else [])]
    samples: dict[str, list[Sample]] = {setup.name: [] for setup in setups}
    with (
        tempfile.TemporaryDirectory(prefix="hadvise-bench-") as directory,
        loaded_node(Path(directory), case) as node,
    ):
        for run in range(runs):
            for setup in setups:
                if run and setup in TUNED and not _contends(setup.name, samples):
                    continue
                samples[setup.name].append(sample := measure(case, setup, node))
                click.echo(f"{case.name}, {setup.name}: {sample.elapsed_s:.1f} s", err=True)
    return samples


def _contends(name: str, samples: dict[str, list[Sample]]) -> bool:
    best_s = median_sample(samples[fastest(samples, TUNED) or name]).elapsed_s
    return min(sample.elapsed_s for sample in samples[name]) <= best_s * CONTENDER_WITHIN


def _figures(name: str, trace: Path | None, as_json: bool) -> list[Figure]:
    with tempfile.TemporaryDirectory(prefix="hadvise-bench-") as directory:
        if name in SIMULATIONS:
            coming = SIMULATIONS[name](Path(directory), trace)
        else:
            coming = MEASUREMENTS[name](Path(directory))
        click.echo(name, err=as_json)
        figures = []
        for figure in coming:
            figures.append(figure)
            click.echo(figure, err=as_json)
    return figures


def run_figures(name: str, runs: int, trace: Path | None, as_json: bool) -> bool:
    if name in REPEATED and runs > 1:
        figures = medians([_figures(name, trace, as_json) for _ in range(runs)])
        lines = [f"{name}: medians of {runs} runs", *map(str, figures)]
        click.echo("\n".join(lines), err=as_json)
    else:
        figures = _figures(name, trace, as_json)
    click.echo(json.dumps({"case": name, "figures": [f._asdict() for f in figures]}) * as_json)
    return all(figure.met for figure in figures)


def advised_setups(
    case: Case, read_ahead_kib: int | None, without: tuple[str, ...], extras: tuple[str, ...]
) -> list[Setup]:
    """By default the device's read-ahead is as `hadvise doctor` advises: raised if it spins."""
    advised_kib = (HADVISE if case.spins else STOCK).read_ahead_kib
    whole = replace(HADVISE, read_ahead_kib=read_ahead_kib or advised_kib)
    parts = [p for p in PARTS if p not in OFF_BY_DEFAULT] if "each" in without else without
    return [
        whole,
        *(replace(whole, name=f"without {part}", flags=[PARTS[part]]) for part in parts),
        *(replace(whole, name=f"with {part}", flags=[f"--enable={part}"]) for part in extras),
    ]


def run_comparison(
    case: Case, runs: int, compared: list[Setup], as_json: bool, write: bool
) -> bool:
    samples = run_case(case, runs, compared)
    if as_json:
        raw = {name: list(map(asdict, each)) for name, each in samples.items()}
        click.echo(json.dumps({"case": case.name, "samples": raw}))
    else:
        click.echo(f"{table(case, samples)}\n")
    if write:
        page.PAGE.write_text(page.with_row(page.PAGE.read_text(), case, samples))
    return judge(case, samples).met


@click.command()
@click.argument(
    "names",
    nargs=-1,
    type=click.Choice([*MEMBERS, *CASES, *MEASUREMENTS, *SIMULATIONS]),
    metavar="[NAME]...",
)
@click.option("--runs", type=click.IntRange(1), default=3, show_default=True)
@click.option(
    "--baseline",
    "baselines",
    multiple=True,
    type=click.Choice([setup.name for setup in BASELINES]),
    help="Run only this baseline, to save time while tuning. May be repeated.",
)
@click.option(
    "--read-ahead",
    "read_ahead_kib",
    type=click.IntRange(4),
    metavar="KIB",
    help="The device's read-ahead while hadvise runs: by default 4096, and on a fast disk 128.",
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
    "--with",
    "extras",
    multiple=True,
    type=click.Choice(OFF_BY_DEFAULT),
    help="Also run hadvise with this part, which is off by default.",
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
    read_ahead_kib: int | None,
    throttle_ms: int | None,
    without: tuple[str, ...],
    extras: tuple[str, ...],
    write: bool,
    trace: Path | None,
    as_json: bool,
) -> None:
    """Run the named cases or groups, or all.

    The groups are gains, harms, hadoop, engines, capped, footprint, ssd, cluster, results and
    simulator. Exits 1 on a missed target.
    """
    if os.geteuid():
        raise click.ClickException("loop devices and cgroups take root")
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # So as to clean up.
    others = [setup for setup in BASELINES if not baselines or setup.name in baselines]
    all_met = True
    for name in [member for given in names or MEMBERS for member in MEMBERS.get(given, [given])]:
        try:
            if name not in CASES:
                all_met &= run_figures(name, runs, trace, as_json)
            else:
                case = replace(CASES[name], write_throttle_ms=throttle_ms)
                compared = others + advised_setups(case, read_ahead_kib, without, extras)
                all_met &= run_comparison(case, runs, compared, as_json, write)
        except RigError as error:
            raise click.ClickException(str(error)) from None
    sys.exit(0 if all_met else 1)


main(prog_name="./run bench")
