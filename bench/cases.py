"""What is measured, on what node, and the target of each."""

from dataclasses import replace

from bench import cached_hdfs, jobs, replays, shuffle_jobs, shuffles
from bench.measure import DIRTY_PERCENT, NO_HARM, PLENTY_BYTES, Case
from bench.replay import Replay
from bench.rig.small_machine import DEFAULT_KERNEL
from bench.warehouse import WAREHOUSE
from hadvise.common.units import GIB, MB, MIB

SMALL_NODE_BYTES = 1536 * MIB
HADOOP_NODE_BYTES = 3 * GIB
NO_COST = 0.98
"""The target where there is nothing to gain, and only the cost of watching shows."""
SSD_SEEK_S = 0.00008
# The input, and the last block of each reducer, which is all that its final sync waits for.
TERASORT_BYTES = 1000 * MB + 4 * (250 * MB - 128 * MIB)


def _replay(name: str, workload: Replay, must_move_mib: int, target: float = NO_HARM) -> Case:
    return Case(name, workload, 150 * MB, SMALL_NODE_BYTES, must_move_mib * MIB, target)


def _reads(name: str, workload: Replay) -> Case:
    return _replay(name, workload, workload.distinct_read_bytes() // MIB)


def _capped(case: Case) -> Case:
    return replace(case, dirty_percent=DIRTY_PERCENT)


MIXED = replace(_replay("mixed", replays.MIXED, 5120 + 768), disks=2, memory_bytes=2 * GIB)
GAINS = (
    _replay("sort", replays.SORT, 2048 + 512 + 512),
    _replay("sort-kept", replays.SORT_KEPT, 2048 + 512),
    _replay("loop", replays.LOOP, 2048 + 3 * 512, 1.8),
    _replay("hot", replays.HOT, 2048, 1.15),
    _replay("pauses", replays.PAUSES, 768 + 1536 + 2 * 384 + 512),
    MIXED,
    _replay("loop-short-circuit", replays.LOOP_SHORT_CIRCUIT, 2048 + 3 * 512, 1.8),
)
MACHINE_TARGETS = {"loop": 1.8, "sort": 1.25, "hot": 1.1}
MACHINE = tuple(
    replace(
        case, name=f"machine-{case.name}", target=MACHINE_TARGETS[case.name], kernel=DEFAULT_KERNEL
    )
    for case in GAINS
    if case.name in MACHINE_TARGETS
)
HARMS = (
    _reads("sliding", replays.SLIDING),
    _reads("shifting", replays.SHIFTING),
    _reads("just-fits", replays.JUST_FITS),
    _reads("zipf", replays.ZIPF),
    _reads("small-reads", replays.SMALL_READS),
    _reads("splits", replays.SPLITS),
    _reads("scans-and-gets", replays.SCANS_AND_GETS),
    _replay("random-reads", replays.RANDOM_READS, 0, NO_COST),
    _replay("pipeline", replays.PIPELINE, 2048 - 1536),
    replace(_replay("small-files", replays.SMALL_FILES, 375), memory_bytes=GIB),
    replace(_replay("little-memory", replays.SHORT_OF_MEMORY, 768 + 256), memory_bytes=256 * MIB),
    # What does not fit is written and read back, as map output and as reduce files.
    _replay("sort-large", replays.SORT_LARGE, 2048 + 2048 + 4 * 512),
    _replay("heaps", replays.HEAPS, 2048 + 512),
    _replay("littered", replays.LITTERED, 1280 + 1280),
    _replay("old-shuffle", replays.OLD_SHUFFLE, 5120),
    _replay("changing", replays.CHANGING, 6144 + 2 * 512 + 768),
    Case("roomy-sort", replays.SORT, 150 * MB, PLENTY_BYTES, 3072 * MIB, NO_HARM),
    Case("roomy-cached", replays.CACHED, None, PLENTY_BYTES, GIB, NO_COST),
    Case("cached-gets", replays.CACHED_GETS, None, PLENTY_BYTES, 512 * MIB, NO_COST),
    *(
        Case(name, workload, None, PLENTY_BYTES, 0, NO_COST, plugin_target=NO_COST)
        for name, workload in (("hdfs-cached", cached_hdfs.SCANS), ("hdfs-gets", cached_hdfs.GETS))
    ),
    replace(
        _replay("ssd-only", replays.SSD_ONLY, 2560 + 512 + 2 * 512),
        disk_bytes_per_s=500 * MB,
        ssd_seek_s=SSD_SEEK_S,
    ),
)
HADOOP = (
    _capped(Case("dfsio-25", jobs.DFSIO, 25 * MB, HADOOP_NODE_BYTES, 2 * GIB, 1.4)),
    Case("dfsio-75", jobs.DFSIO, 75 * MB, HADOOP_NODE_BYTES, 2 * GIB, None, True),
    _capped(Case("terasort-25", jobs.TERASORT, 25 * MB, HADOOP_NODE_BYTES, TERASORT_BYTES, 1.0)),
    Case("terasort-75", jobs.TERASORT, 75 * MB, HADOOP_NODE_BYTES, TERASORT_BYTES, NO_HARM, True),
)
ENGINES = (
    Case("spark", jobs.SPARK, 25 * MB, HADOOP_NODE_BYTES, 520 * MB, NO_HARM),
    Case("tez", jobs.TEZ, 25 * MB, HADOOP_NODE_BYTES, 250 * MB, NO_HARM),
)
CAPPED = tuple(
    replace(_capped(case), name=f"{case.name}-capped")
    for case in GAINS
    if case.name in ("sort", "sort-kept", "mixed")
)
GROUPS = {
    "warehouse": WAREHOUSE,
    "gains": GAINS,
    "machine": MACHINE,
    "harms": HARMS,
    "hadoop": HADOOP,
    "engines": ENGINES,
    "capped": CAPPED,
    "shuffles": (*shuffles.REPLAYS, *shuffles.ON_MACHINE, *shuffles.REAL, *shuffle_jobs.CASES),
    "shuffle-sweep": shuffles.SWEEP,
}
CASES = {case.name: case for group in GROUPS.values() for case in group}
