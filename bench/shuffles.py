"""Wide shuffles: the usual shape, replayed and in real Spark, and a sweep of other shapes."""

import random
from dataclasses import replace

from bench.measure import DIRTY_PERCENT, NO_HARM, Case
from bench.replay import Job, Replay
from bench.replay_tasks import BLOCK_BYTES, LargestFirst, LocalRead, Read, WideShuffle
from bench.rig.small_machine import DEFAULT_KERNEL
from bench.spark_shuffle import SparkShuffle
from hadvise.common.units import MB, MIB
from hadvise.operate.demo.shuffle import size_as_tez_reports_it


def _case(
    name: str, shuffles: list[WideShuffle], memory_mib: int, target: float, scanned_blocks: int = 0
) -> Case:
    jobs = [Job([[shuffle]], f"shuffle {n + 1}", slots=1) for n, shuffle in enumerate(shuffles)]
    if scanned_blocks:
        jobs.append(Job([[Read(block) for block in range(scanned_blocks)]], "scan", slots=2))
    size_bytes = sum(s.maps * s.output_bytes for s in shuffles) + scanned_blocks * BLOCK_BYTES
    workload = Replay(scanned_blocks, [jobs])
    case = Case(name, workload, 150 * MB, memory_mib * MIB, size_bytes, target)
    return replace(case, has_datanode=bool(scanned_blocks))


MAPS, OUTPUT_BYTES, PARTITIONS = SHAPE = 128, 12 * MIB, 200
USUAL = WideShuffle(*SHAPE, at_once=12)
# Log-normal: the largest partition is 13 times the smallest.
WEIGHTS = tuple(random.Random(n).lognormvariate(0, 0.5) for n in range(PARTITIONS))
SCATTERED = LargestFirst(*SHAPE, at_once=12, hadoop=True, tez=True, weights=WEIGHTS)
# Three hot partitions have an eighth of the data each. Tez moves only those to the front.
HOT_WEIGHTS = tuple(sum(WEIGHTS) / 5 if n in (47, 88, 163) else w for n, w in enumerate(WEIGHTS))
SKEWED = replace(SCATTERED, weights=HOT_WEIGHTS, drops=False, size=size_as_tez_reports_it)
REPLAYS = (
    _case("shuffle-spark", [USUAL], 640, 2.2),
    _case("shuffle-handler", [replace(USUAL, hadoop=True)], 640, 7),
    _case("shuffle-adaptive", [replace(USUAL, batch=8, at_once=4)], 640, NO_HARM),
    _case("shuffle-scattered", [SCATTERED], 640, 2.5),
    _case("shuffle-skewed", [SKEWED], 640, 2.5),
    # Adaptive execution gives a task about 64 MiB.
    _case("shuffle-mappers", [LocalRead(*SHAPE, at_once=4, batch=5)], 640, NO_HARM),
)
ON_MACHINE = tuple(
    replace(case, name=f"machine-{case.name}", target=target, kernel=DEFAULT_KERNEL)
    for case, target in zip(REPLAYS[:2], (2, 5), strict=True)
)
REAL = tuple(
    Case(
        name,
        workload,
        150 * MB,
        memory_mib * MIB,
        0,
        target,
        dirty_percent=DIRTY_PERCENT,
        has_datanode=False,
    )
    for name, workload, memory_mib, target in (
        ("spark-local", SparkShuffle(), 1536, 1.3),
        ("spark-local-adaptive", SparkShuffle(adaptive=True), 1536, NO_HARM),
        # With a worker and two executors in it, this leaves about as much cache.
        ("spark-service", SparkShuffle(through_service=True), 2304, 1.3),
    )
)

# Each case of the sweep differs from this one in one respect. It is twice the size of memory.
SWEEP_MEMORY_MIB = 256
MIDDLE = WideShuffle(maps=32, output_bytes=16 * MIB, partitions=200, at_once=12)
AXES = {
    "partitions": {str(n): replace(MIDDLE, partitions=n) for n in (20, 200, 1000, 5000)},
    "reducers": {str(n): replace(MIDDLE, at_once=n) for n in (4, 12, 50, 200)},
    "size": {f"{n / 4:g}": replace(MIDDLE, output_bytes=n * 2 * MIB) for n in (1, 4, 8, 16)},
}


def sweep_name(axis: str, value: str) -> str:
    return "sweep" if AXES[axis][value] == MIDDLE else f"sweep-{axis}-{value}"


def _beside_a_scan(count: int) -> Case:
    each = replace(MIDDLE, maps=MIDDLE.maps // count)
    shuffles = [replace(each, number=each.number + n) for n in range(count)]
    return _case(f"sweep-scan-{count}", shuffles, SWEEP_MEMORY_MIB, NO_HARM, scanned_blocks=12)


_POINTS = {sweep_name(axis, value): s for axis, each in AXES.items() for value, s in each.items()}
SWEEP = (
    *(_case(name, [shuffle], SWEEP_MEMORY_MIB, NO_HARM) for name, shuffle in _POINTS.items()),
    _beside_a_scan(1),
    _beside_a_scan(3),
)
