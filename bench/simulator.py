"""The policies' results, the simulator's own speed, and its error against measured runs."""

import json
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from bench import papers, replay
from bench.audit_error import audit_error
from bench.audit_scale import audit_scale
from bench.cases import CASES, SMALL_NODE_BYTES
from bench.figure import Figure
from bench.measure import HADVISE as ADVISED
from bench.measure import loaded_node, measure
from bench.replay_tasks import BLOCK_BYTES, SLOTS
from bench.rig.daemon import HADVISE
from bench.rig.shell import run
from bench.warehouse_hits import warehouse_hits
from hadvise.common.units import GB, MIB, TB
from hadvise.policy.catalog import POLICIES
from hadvise.simulate.hardware import Hardware
from hadvise.simulate.runs import run_pooled, run_timed
from hadvise.simulate.trace import Event, Trace
from hadvise.simulate.traces.load import load_trace
from hadvise.simulate.workloads.catalog import WORKLOADS

SIZES = (500 * GB, 2 * TB)
HALF_DAY_S = 12 * 3600
# Bytes hit and jobs wholly cached in the trace's first 12 hours, by an independent simulator.
REFERENCE = {
    "lru": ((21.9, 16.6), (31.2, 23.6)),
    "lfu": ((14.7, 13.2), (23.6, 20.6)),
}
FACEBOOK_NODES, PACMAN_NODE_CACHE_BYTES = 3000, 20 * GB
VALIDATED = ("loop", "hot", "sliding", "shifting", "just-fits", "zipf")
# What the daemon, the four readers and the free reserve leave of a replay's memory.
REPLAY_CACHE_BYTES = SMALL_NODE_BYTES - 128 * MIB

Simulation = Callable[[Path, Path | None], Iterator[Figure]]


def _half_day(path: Path) -> Trace:
    trace = load_trace([path], None, Hardware.block_bytes, lambda _: None)
    end_s = trace.events[0].time_s // 3600 * 3600 + HALF_DAY_S
    return replace(trace, events=[event for event in trace.events if event.time_s < end_s])


def _shares(trace: Trace, policy: str, size: int) -> tuple[float, float]:
    result = run_pooled(trace, policy, size)
    return 100 * result.byte_hit_ratio, 100 * result.jobs_wholly_cached_ratio


def hits(_: Path, path: Path | None) -> Iterator[Figure]:
    if not path:
        return
    trace = _half_day(path)
    for index, size in enumerate(SIZES):
        at = f"{size / TB:g} TB"
        shares = {name: _shares(trace, name, size) for name in ("adaptive", "gdsf", *REFERENCE)}
        for name, expected in REFERENCE.items():
            off = max(abs(a - b) for a, b in zip(shares[name], expected[index], strict=True))
            yield Figure(f"{at}, {name}: off the reference", off, "points", most=0.5)
        ours, lru, gdsf = shares["adaptive"], shares["lru"], shares["gdsf"]
        yield Figure(f"{at}, adaptive: bytes hit", ours[0], "%", least=round(lru[0], 2))
        yield Figure(f"{at}, adaptive: jobs whole", ours[1], "%", least=round(gdsf[1] - 1, 2))


def times(_: Path, __: Path | None) -> Iterator[Figure]:
    for workload in WORKLOADS:
        for share in (1, 0.25):
            means = {name: papers.mean(papers.runs(workload, name, share)) for name in POLICIES}
            ours, best = means.pop("adaptive"), min(means, key=means.__getitem__)
            name = f"{workload}, {share:g} of its cache: behind {best}"
            yield Figure(name, 100 * (ours / means[best] - 1), "%", most=3)


def _timed_command(path: Path, *flags: str) -> tuple[float, Any]:
    started = time.monotonic()
    result = json.loads(run(HADVISE, "simulate", path, "--json", *flags))
    return time.monotonic() - started, result


def _repeated(trace: Trace, times: int) -> Trace:
    """One after the other, each time with new inputs."""
    count, span_s = len(trace.events), trace.events[-1].time_s
    events = [
        e._replace(time_s=e.time_s + turn * span_s, key=e.key + turn * count, job=turn * count + n)
        for turn in range(times)
        for n, e in enumerate(trace.events)
    ]
    return replace(trace, events=events)


def _growth(
    trace: Trace, policy: str, size: int, play: Callable[[Trace, str, int], object]
) -> float:
    def cost_s(of: Trace) -> float:
        started = time.process_time()
        play(of, policy, size)
        return time.process_time() - started

    before_s, long_s, after_s = cost_s(trace), cost_s(_repeated(trace, 10)), cost_s(trace)
    return long_s / ((before_s + after_s) / 2)


def speed(_: Path, path: Path | None) -> Iterator[Figure]:
    growth = _growth(WORKLOADS["pacman"](1), "adaptive", SIZES[0], run_timed)
    yield Figure("cluster, pacman: ten times the jobs", growth, "times", most=12)
    if not path:
        return
    flags = "--cache-size=2TB", "--policy"
    took = {name: _timed_command(path, *flags, name)[0] for name in (*POLICIES, "min")}
    slowest = max(took, key=took.__getitem__)
    yield Figure(f"instant, the slowest policy: {slowest}", took[slowest], "s", most=5)
    for name in ("lru", "adaptive"):
        growth = _growth(_half_day(path), name, SIZES[1], run_pooled)
        yield Figure(f"instant, {name}: ten times the jobs", growth, "times", most=12)


def facebook(_: Path, path: Path | None) -> Iterator[Figure]:
    if not path:
        return
    size = FACEBOOK_NODES * PACMAN_NODE_CACHE_BYTES
    flags = "--model=cluster", f"--nodes={FACEBOOK_NODES}", f"--cache-size={size}B", "--policy"
    means = {}
    for name in POLICIES:
        took_s, result = _timed_command(path, *flags, name)
        means[name] = result["mean_completion_s"]
        yield Figure(f"{name}: the run took", took_s, "s", most=120)
        yield Figure(f"{name}: mean job time", means[name], "s")
    behind = means.pop("adaptive") / min(means.values()) - 1
    yield Figure("adaptive behind the best", 100 * behind, "%", most=3)


def modelled_s(name: str) -> float:
    """A replay in the timed model: four slots that each take every fourth read."""
    case = CASES[name]
    assert isinstance(case.workload, replay.Replay)
    assert case.disk_bytes_per_s
    hardware = Hardware(
        nodes=1,
        slots=SLOTS,
        disks=1,
        disk_bytes_per_s=case.disk_bytes_per_s,
        task_bytes_per_s=GB,
        task_start_s=0,
        scheduler="delay",
    )
    events = [
        Event(turn, read.block, BLOCK_BYTES, turn, stream=turn % SLOTS)
        for turn, read in enumerate(case.workload.reads())
    ]
    trace = Trace("replay", events, hardware=hardware)
    return run_timed(trace, "adaptive", REPLAY_CACHE_BYTES).elapsed_s


def error(directory: Path, _: Path | None) -> Iterator[Figure]:
    for name in VALIDATED:
        (directory / name).mkdir()
        with loaded_node(directory / name, CASES[name]) as node:
            sample = measure(CASES[name], ADVISED, node)
        yield Figure(f"{name}: measured", sample.elapsed_s, "s")
        yield Figure(f"{name}: daemon CPU", 100 * sample.daemon_cpu_s / sample.elapsed_s, "%")
        yield Figure(f"{name}: model's error", 100 * (modelled_s(name) / sample.elapsed_s - 1), "%")


SIMULATIONS: dict[str, Simulation] = {
    "sim-hits": hits,
    "sim-times": times,
    "sim-papers": lambda *_: papers.claims(),
    "sim-speed": speed,
    "sim-facebook": facebook,
    "sim-error": error,
    "sim-audit-scale": audit_scale,
    "sim-audit-error": audit_error,
    "sim-warehouse": warehouse_hits,
}
