"""What to buy: each size of memory with each size of SSD, and what it would save."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import compress
from math import log2
from operator import attrgetter

from hadvise.common.units import GB, GIB
from hadvise.simulate.instant import Hits, hit_ratio
from hadvise.simulate.outcome import SizeOption
from hadvise.simulate.ssd_model import run_ssd
from hadvise.simulate.sweep import DAY_S, Sweep
from hadvise.simulate.trace import Trace

# Returns diminish where each further doubling adds less than this share of the most hits.
KNEE_GAIN = 1 / 15
HitsBySize = Mapping[int, Hits]


def _with_ssd(ram: Hits, ssd: Hits) -> Hits:
    """Both hold the start of a file."""
    return list(map(max, ram, ssd))


def _disk_s_per_byte(trace: Trace) -> float:
    """With a seek for each block, as under hadvise's prefetch."""
    hardware, reads = trace.hardware, trace.reads
    seeks = sum(-(-read.size // hardware.block_bytes) for read in reads)
    return 1 / hardware.disk_bytes_per_s + seeks * hardware.seek_s / sum(r.size for r in reads)


def options(
    sweep: Sweep, runs: Sequence[tuple[Trace, HitsBySize]], from_s: float
) -> Iterator[SizeOption]:
    """`runs` has the hits in memory: first for the trace, then for each of its alternatives."""
    (trace, in_ram), nodes = runs[0], sweep.nodes
    span_s = trace.reads[-1].time_s - from_s
    per_node_day = DAY_S / span_s / nodes if span_s else 0
    all_disk_s = trace.read_bytes(from_s) * _disk_s_per_byte(trace)
    ram_ratios = {size: hit_ratio(trace, hits, from_s) for size, hits in in_ram.items()}
    for ssd_bytes in sweep.ssd_sizes:
        ssds = [run_ssd(each, ssd_bytes) for each, _ in runs]
        counted = (event.time_s >= from_s for event in trace.events)
        written_bytes = sum(compress(ssds[0].written, counted)) / trace.share
        for ram_bytes in sweep.ram_sizes:
            both = [
                hit_ratio(each, _with_ssd(hits[ram_bytes], ssd.hits), from_s)
                for (each, hits), ssd in zip(runs, ssds, strict=True)
            ]
            ram_ratio, prices = ram_ratios[ram_bytes], sweep.prices
            yield SizeOption(
                ram_per_node_bytes=ram_bytes // nodes,
                ssd_per_node_bytes=ssd_bytes // nodes,
                hit_ratio=both[0],
                hit_ratio_range=(min(both), max(both)),
                ram_hit_ratio=ram_ratio,
                ssd_hit_ratio=both[0] - ram_ratio,
                disk_s_saved_per_node_day=both[0] * all_disk_s * per_node_day,
                ssd_bytes_written_per_node_day=written_bytes * per_node_day,
                cost=ram_bytes / GIB * prices.ram + ssd_bytes / GB * prices.ssd if prices else None,
            )


def _first_enough(row: Sequence[SizeOption], size: Callable[[SizeOption], int]) -> SizeOption:
    least_gain = KNEE_GAIN * max(option.hit_ratio for option in row)

    def pays(small: SizeOption, large: SizeOption) -> bool:
        doublings = log2(size(large) / size(small)) if size(small) else 1
        return large.hit_ratio - small.hit_ratio > least_gain * doublings

    return next(
        option
        for number, option in enumerate(row)
        if not any(pays(option, larger) for larger in row[number + 1 :])
    )


def knee(found: Sequence[SizeOption]) -> SizeOption:
    """Of memory with the least SSD, and then of SSD with that memory. `found` ascends in both."""
    ram, ssd = attrgetter("ram_per_node_bytes"), attrgetter("ssd_per_node_bytes")
    rams = sorted((option for option in found if ssd(option) == ssd(found[0])), key=ram)
    memory = _first_enough(rams, ram)
    return _first_enough([option for option in found if ram(option) == ram(memory)], ssd)


def cheapest(found: Sequence[SizeOption], target: float) -> SizeOption | None:
    enough = [option for option in found if option.hit_ratio >= target]
    return min(enough, key=lambda option: (option.cost, -option.hit_ratio), default=None)
