"""`hadvise simulate`."""

import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import msgspec

from hadvise.cli.options import (
    Quantity,
    affinity_option,
    check_writable,
    json_option,
    print_json,
    write_output,
)
from hadvise.config.values import parse_seconds, parse_size
from hadvise.policy.catalog import POLICIES

if TYPE_CHECKING:
    from hadvise.simulate.sweep import Sweep
    from hadvise.simulate.trace import Trace

# Named here, so that no other command has to import the simulator.
ALL_POLICIES = (*POLICIES, "min")
SHOWN_POLICIES = ("lru", "adaptive", "min")
WORKLOADS = ("pacman", "mpcache", "w1", "w2", "w3", "w4", "w5", "w6", "w7")
LOGS = ("audit", "clienttrace")
PLOT_TYPES = (".png", ".svg", ".pdf")
MAX_SIZES, MAX_PRICE = 32, 1e9
CLUSTER_ONLY = ("slots", "disks", "replicas", "task_bytes_per_s", "scheduler", "prefetch")
INSTANT_ONLY = ("warm_up_s", "ram_price", "ssd_price", "target", "sample")

FILE = click.Path(readable=False, dir_okay=False, path_type=Path)
SIZE = Quantity("SIZE", parse_size, "0", "1000PB")
RATE = Quantity("RATE", lambda text: parse_size(text.removesuffix("/s")), "1KB", "1TB")
option = partial(click.option, default=None)
size_option = partial(click.option, multiple=True, type=SIZE)
number_option = partial(click.option, multiple=True)


def _plot_file(_: click.Context, __: click.Parameter, path: Path | None) -> Path | None:
    """Checked now, and not after a long run."""
    if path and path.suffix.lower() not in PLOT_TYPES:
        raise click.BadParameter(f"its name must end in one of {', '.join(PLOT_TYPES)}")
    if path and not path.parent.is_dir():
        raise click.BadParameter(f"there is no directory {str(path.parent)!r}")
    return path


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _only(texts: tuple[str, ...]) -> str | None:
    """Sizes may be repeated, so a user may expect the same here."""
    if len(texts) > 1:
        raise click.BadParameter("give it once")
    return texts[0] if texts else None


def _share(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> float | None:
    if (text := _only(texts)) is None:
        return None
    if not 1e-6 <= (share := _number(text.removesuffix("%")) / (100 if "%" in text else 1)) <= 1:
        raise click.BadParameter(f"it must be a share such as 60% or 0.6, not {text!r}")
    return share


def _price(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> float | None:
    if (text := _only(texts)) is not None and not 0 <= _number(text) <= MAX_PRICE:
        raise click.BadParameter(f"it must be a number such as 3.5, with no currency, not {text!r}")
    return None if text is None else float(text)


@dataclass(frozen=True)
class _Flags:
    """All but those that describe the hardware."""

    traces: tuple[Path, ...]
    listings: tuple[Path, ...]
    ram_per_node: tuple[int, ...]
    ssd_per_node: tuple[int, ...]
    ram_sizes: tuple[int, ...]
    ssd_sizes: tuple[int, ...]
    ram_price: float | None
    ssd_price: float | None
    target: float | None
    html: Path | None
    plot: Path | None
    as_json: bool
    policies: tuple[str, ...]
    warm_up_s: int | None
    sample: float | None
    workload: str | None
    seed: int | None
    affinities: dict[str, float]
    model: str


def _check_usage(flags: _Flags, given: set[str]) -> None:
    if flags.traces and given & {"workload", "seed"}:
        raise click.UsageError("--workload and --seed are for when there is no TRACE")
    if not flags.traces and (flags.listings or flags.sample):
        raise click.UsageError("--listing and --sample go with an audit log as TRACE")
    if (flags.traces + flags.listings).count(Path("-")) > 1:
        raise click.UsageError("standard input can be read once: as a trace, or as a listing")
    if given & {"target", "ssd_price"} and flags.ram_price is None:
        raise click.UsageError("--target-hits and --ssd-price need --ram-price")
    if (
        any(flags.ssd_sizes + flags.ssd_per_node)
        and "ram_price" in given
        and "ssd_price" not in given
    ):
        raise click.UsageError("to price a size of SSD, give --ssd-price too")
    if (
        max(len(flags.ram_sizes + flags.ram_per_node), len(flags.ssd_sizes + flags.ssd_per_node))
        > MAX_SIZES
    ):
        raise click.UsageError(f"give at most {MAX_SIZES} sizes of each kind")
    timed = flags.model == "cluster"
    for parameter in simulate.params:
        if parameter.name in given.intersection(INSTANT_ONLY if timed else CLUSTER_ONLY):
            raise click.UsageError(
                f"{parameter.opts[0]} needs --model {'instant' if timed else 'cluster'}"
            )


def _load(flags: _Flags, hardware: dict[str, Any]) -> "Trace":
    from hadvise.cli.screens.progress import progress_bar
    from hadvise.simulate.runs import no_collection
    from hadvise.simulate.traces.load import load_trace
    from hadvise.simulate.workloads import catalog

    if flags.traces:
        block_bytes = hardware.get("block_bytes")
        share = 1 if flags.model == "cluster" else flags.sample
        with progress_bar("Reading") as report, no_collection():
            trace = load_trace(flags.traces, flags.listings, block_bytes, report, share)
        if flags.sample and trace.format not in LOGS:
            raise click.UsageError("--sample goes with an audit log or a DataNode's log as TRACE")
    else:
        seed = 1 if flags.seed is None else flags.seed
        trace = catalog.WORKLOADS[flags.workload or WORKLOADS[0]](seed)
    trace.hardware = replace(trace.hardware, **hardware)
    trace.affinities = {**trace.affinities, **flags.affinities}
    if unknown := flags.affinities.keys() - {event.job_name for event in trace.events}:
        raise click.UsageError(f"--affinity: the trace has no job named {min(unknown)!r}")
    return trace


def _sweep(flags: _Flags, trace: "Trace", policies: list[str]) -> "Sweep":
    from hadvise.simulate import sweep
    from hadvise.simulate.timed.cluster import nodes_for

    nodes, pooled = nodes_for(trace), flags.model == "instant"
    if pooled and trace.format == "recording" and nodes > 1:
        raise click.UsageError("a recording is of one node, so leave out --nodes")
    if pooled and trace.format in LOGS and not trace.hardware.nodes:
        nodes = trace.addresses or nodes
        source = "addresses" if trace.addresses else "rate of reads"
        trace.notes.append(
            f"Nodes: {nodes:,}, by the log's {source}. If that is wrong, give --nodes."
        )
    ram = sorted({*flags.ram_sizes, *(size * nodes for size in flags.ram_per_node)})
    ssd = sorted({*flags.ssd_sizes, *(size * nodes for size in flags.ssd_per_node)})
    asked = trace.is_users_own or ssd or flags.ram_per_node or flags.ram_price is not None
    wants_ssd = flags.ssd_price is not None or (not ram and flags.ram_price is None)
    if pooled and asked and wants_ssd and not ssd:
        ssd = sweep.default_ssd_sizes(trace, nodes)
    warm_up_s = sweep.default_warm_up_s(trace) if flags.warm_up_s is None else flags.warm_up_s
    return sweep.Sweep(
        policies,
        ram or sweep.default_ram_sizes(trace, flags.model, nodes),
        sorted({0, *ssd}) if pooled else ssd or [trace.hardware.ssd_bytes],
        nodes,
        warm_up_s if pooled else 0,
        bool(asked),
        None if flags.ram_price is None else sweep.Prices(flags.ram_price, flags.ssd_price or 0),
        flags.target,
    )


def _title(flags: _Flags) -> str:
    if not flags.traces:
        return f"The generated workload {flags.workload or WORKLOADS[0]}"
    first, *others = flags.traces
    name = "Standard input" if str(first) == "-" else first.name or str(first)
    return f"{name} and {len(others):,} more" if others else name


@click.command()
@click.argument(
    "traces", nargs=-1, metavar="[TRACE]...", type=click.Path(readable=False, path_type=Path)
)
@click.option(
    "--listing",
    "listings",
    multiple=True,
    type=click.Path(readable=False, path_type=Path),
    metavar="FILE",
    help="For an audit log, the files' sizes: from hdfs dfs -ls -R /, or hdfs oiv -p Delimited. "
    "For a recording, their blocks: from hdfs fsck / -files -blocks.",
)
@option(
    "--nodes",
    type=click.IntRange(1, 20_000),
    metavar="N",
    help="Workers. The default is the log's count, or a guess.",
)
@size_option("--ram-per-node", help="Memory for cache, such as 32GiB. Repeat it for each size.")
@size_option("--ssd-per-node", help="Likewise, such as 1TB. Each is tried with each size of RAM.")
@size_option("--cache-size", "ram_sizes", help="As --ram-per-node, for the whole cluster.")
@size_option("--ssd-size", "ssd_sizes", help="As --ssd-per-node, for the whole cluster.")
@number_option("--ram-price", callback=_price, metavar="PRICE", help="Of a GiB, in any currency.")
@number_option("--ssd-price", callback=_price, metavar="PRICE", help="Of a GB.")
@number_option(
    "--target-hits",
    "target",
    callback=_share,
    metavar="SHARE",
    help="Find the cheapest sizes that hit this share of bytes, such as 60%.",
)
@option("--html", type=FILE, help="Write a report, as one page.")
@option("--plot", type=FILE, callback=_plot_file, help="Draw it, as .png, .svg or .pdf.")
@json_option
@click.option(
    "--policy",
    "policies",
    multiple=True,
    type=click.Choice(ALL_POLICIES),
    metavar="NAME",
    help=f"Show it beside lru, adaptive and min. The JSON has all, or those that are named: "
    f"{', '.join(ALL_POLICIES)}.",
)
@option(
    "--warm-up",
    "warm_up_s",
    type=Quantity("TIME", parse_seconds, "0s", "365d"),
    help="Not counted. The default is a quarter of a log, and at most a day.",
)
@number_option(
    "--sample",
    callback=_share,
    metavar="SHARE",
    help="Of a log's paths or blocks. By default only a log of over 500,000 reads is sampled.",
)
@option(
    "--block-size",
    "block_bytes",
    type=Quantity("SIZE", parse_size, "1MiB", "1TiB"),
    help="What one task reads. The default is a block: 128MiB, or as hdfs oiv gives it.",
)
@option("--disk-rate", "disk_bytes_per_s", type=RATE, help="Of a disk, such as 150MB/s.")
@option(
    "--workload",
    type=click.Choice(WORKLOADS),
    metavar="NAME",
    help="Without TRACE: pacman (the default), mpcache, or w1 to w7.",
)
@option("--seed", type=int, help="Of that workload. The default is 1.")
@affinity_option
@click.option(
    "--model",
    type=click.Choice(["instant", "cluster"]),
    default="instant",
    help="instant, the default, is one pooled cache. cluster is timed, gives job times, and takes "
    "the options below.",
)
@option("--slots", type=click.IntRange(1, 1024), metavar="N", help="Tasks on each node.")
@option("--disks", type=click.IntRange(1, 256), metavar="N", help="Hard disks on each.")
@option("--replicas", type=click.IntRange(1, 16), metavar="N", help="Of each block.")
@option("--task-rate", "task_bytes_per_s", type=RATE, help="Of a task that never waits.")
@option(
    "--scheduler",
    type=click.Choice(["cache-local", "delay"]),
    help="delay, like stock YARN, does not know what is cached.",
)
@option("--prefetch", is_flag=True, help="Fetch a job's later waves, then evict its input.")
def simulate(**values: Any) -> None:
    """Show how much RAM or SSD to buy, and what it would save.

    TRACE is the NameNode's audit logs, or DataNodes' logs with clienttrace: files, a directory, a
    glob or -, compressed or not. It may also be one recording or SWIM trace. Without it, a
    generated workload is run.
    """
    given = {name for name, value in values.items() if value is not None}
    flags = _Flags(**{name: values.pop(name) for name in _Flags.__annotations__})
    _check_usage(flags, given)

    from hadvise.cli.screens.parts import show
    from hadvise.cli.screens.progress import progress_bar
    from hadvise.cli.screens.simulate import simulate_screen
    from hadvise.cli.screens.simulate_page import simulate_page
    from hadvise.simulate.compare import compare

    if flags.plot:
        from hadvise.cli.screens.plot import draw
    for output in filter(None, (flags.html, flags.plot)):
        check_writable(output)
    trace = _load(flags, {name: value for name, value in values.items() if value is not None})
    shown = list(dict.fromkeys((*SHOWN_POLICIES, *flags.policies)))
    policies = list(dict.fromkeys(flags.policies or ALL_POLICIES)) if flags.as_json else shown
    shown = [policy for policy in shown if policy in policies]
    with progress_bar("Simulating") as report:
        outcome = compare(trace, _sweep(flags, trace, policies), flags.model, report)
    if flags.as_json:
        only = msgspec.structs.asdict(outcome.results[0]) if len(outcome.results) == 1 else {}
        print_json(msgspec.structs.asdict(outcome) | only)
    else:
        show(simulate_screen(_title(flags), outcome, shown))
    if flags.html:
        write_output(flags.html, simulate_page(_title(flags), outcome, shown))
    if flags.plot:
        draw(_title(flags), outcome, shown, flags.plot)
