"""The two models, on cases that can be worked by hand, and on seeded random ones."""

import random
from dataclasses import replace

import pytest

from hadvise.common.units import GB, MB
from hadvise.simulate.hardware import Hardware
from hadvise.simulate.outcome import TaskLocality
from hadvise.simulate.runs import run_pooled, run_timed
from hadvise.simulate.trace import Event, Trace
from hadvise.simulate.workloads import goodness, mpcache, pacman
from tests.policy.driving import ALL

pytestmark = pytest.mark.lane("cpu")

BLOCK = 100 * MB
# A task starts in 1 s, reads for 2 s from disk or 0.2 s from SSD, and works for 1 s.
ONE_NODE = Hardware(
    nodes=1,
    slots=2,
    disks=1,
    block_bytes=BLOCK,
    disk_bytes_per_s=50 * MB,
    seek_s=0,
    task_bytes_per_s=100 * MB,
)


def timed(events, cache_blocks, policy="lru", **hardware):
    trace = Trace("test", events, hardware=replace(ONE_NODE, **hardware))
    return run_timed(trace, policy, cache_blocks * BLOCK)


def twice(blocks):
    return [Event(0, 0, blocks * BLOCK, 0), Event(1000, 0, blocks * BLOCK, 1)]


def test_two_waves_on_one_disk_by_hand():
    """Cold, the disk reads from 1 to 9 and the last task works until 10; the slots are free at 8
    and 10. Cached, two waves take 2 s each. Each of the 8 tasks spends 2 s without waiting."""
    result = timed(twice(4), 4)
    assert (result.p99_completion_s, result.mean_completion_s) == (10, (10 + 4) / 2)
    assert (result.slot_s, result.cluster_efficiency) == (18 + 8, 16 / 26)
    assert result.locality == TaskLocality(cache=0.5, node=0.5, remote=0)
    assert (result.byte_hit_ratio, result.jobs_wholly_cached_ratio) == (0.5, 0.5)


def test_a_wave_is_as_slow_as_its_uncached_task():
    def second_job_s(cache_blocks):
        return timed(twice(2), cache_blocks, disks=2, scheduler="delay").elapsed_s - 1000

    assert [second_job_s(blocks) for blocks in (0, 1, 2)] == [4, 4, 2]


def test_an_ssd_is_written_at_the_second_read_and_read_at_its_own_rate():
    result = timed([*twice(1), Event(2000, 0, BLOCK, 2)], 0, ssd_bytes=BLOCK)
    assert result.mean_completion_s == pytest.approx((4 + 4 + 2.2) / 3)
    assert result.ssd_written_bytes == BLOCK


@pytest.mark.parametrize(("ssd_blocks", "reduce_s", "written"), [(0, 8, 0), (1, 4, BLOCK)])
def test_a_reducer_by_hand(ssd_blocks, reduce_s, written):
    """It starts, writes and reads the shuffle (4 s on disk), writes the output (2 s), and works.

    The shuffle takes all of the SSD, so the input stays out of it."""
    job = Event(0, 0, BLOCK, 0, shuffle_bytes=BLOCK, output_bytes=BLOCK)
    result = timed([job], 0, ssd_bytes=ssd_blocks * BLOCK)
    assert (result.mean_completion_s, result.ssd_written_bytes) == (4 + reduce_s, written)


def test_prefetch_reads_later_waves_while_earlier_ones_work():
    """Each of 6 tasks takes 1 + 2 + 2 s, but only the first has to wait for the disk."""
    job = [Event(0, 0, 6 * BLOCK, 0, task_bytes_per_s=50 * MB)]
    node = {"slots": 1, "scheduler": "delay"}
    times = [timed(job, 3, "life", prefetch=on, **node).elapsed_s for on in (False, True)]
    assert times == [30, 5 + 5 * 3]


def test_pre_replacement_brings_a_small_input_back_after_a_large_job():
    events = [Event(0, 0, BLOCK, 0), Event(100, 1, 8 * BLOCK, 1), Event(500, 0, BLOCK, 2)]
    whole = [timed(events, 2, prefetch=on).jobs_wholly_cached_ratio for on in (False, True)]
    assert whole == [0, 1 / 3]


def test_a_scheduler_that_ignores_the_cache_finds_a_third_of_it():
    events = [Event(100 * job, job % 200, BLOCK, job) for job in range(400)]
    hit = {
        scheduler: 2 * timed(events, 10_000, nodes=50, scheduler=scheduler).byte_hit_ratio
        for scheduler in ("cache-local", "delay")
    }
    assert hit == {"cache-local": 1, "delay": pytest.approx(1 / 3, abs=0.1)}


def test_a_task_goes_remote_when_its_node_stays_full():
    long = Event(0, 0, BLOCK, 0, task_bytes_per_s=MB)
    result = timed([long, Event(1, 0, BLOCK, 1)], 0, nodes=3, slots=1, replicas=1)
    assert result.locality.remote == 0.5
    assert result.elapsed_s == 103


@pytest.mark.parametrize("model", [run_pooled, run_timed])
def test_writes_fill_the_cache_deletes_empty_it_and_a_job_needs_all_of_its_files(model):
    events = [
        Event(0, 0, BLOCK, -1, "write"),
        Event(10, 0, BLOCK, 0),
        Event(10, 1, BLOCK, 0),
        Event(20, 1, BLOCK, 1),
        Event(30, 0, 0, -1, "delete"),
        Event(40, 0, BLOCK, 2),
    ]
    result = model(Trace("test", events, hardware=ONE_NODE), "lru", GB)
    assert (result.byte_hit_ratio, result.jobs_wholly_cached_ratio) == (2 / 4, 1 / 3)


def random_events(rng, gap_s):
    sizes = [rng.randint(1, 12) * BLOCK - rng.choice([0, 7]) for _ in range(12)]
    events = []
    for job in range(60):
        key, shuffle, output = rng.randrange(12), rng.choice([0, GB]), rng.choice([0, 1, 3 * GB])
        size = sizes[key] // rng.choice([1, 1, 1, 2])
        events.append(Event(job * gap_s, key, size, job, "read", shuffle, output, f"j{key % 3}"))
    return events


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("policy", ALL)
def test_every_job_ends_and_no_device_does_more_than_it_can(policy, seed):
    rng = random.Random(f"{policy}{seed}")
    events = random_events(rng, rng.choice([0, 3, 50]))
    hardware = {
        "nodes": rng.choice([1, 2, 9]),
        "replicas": rng.choice([1, 3]),
        "ssd_bytes": rng.choice([0, 30 * BLOCK]),
        "scheduler": rng.choice(["cache-local", "delay"]),
        "prefetch": rng.random() < 0.5,
    }
    result = timed(events, 18, policy, **hardware)
    assert sum(group.jobs for group in result.by_job_size) == len(events)
    assert result.slot_s <= result.elapsed_s * hardware["nodes"] * ONE_NODE.slots
    missed = sum(event.size for event in events) * (1 - result.byte_hit_ratio)
    assert missed <= result.elapsed_s * hardware["nodes"] * ONE_NODE.disk_bytes_per_s
    assert result == timed(events, 18, policy, **hardware)


@pytest.mark.parametrize("policy", ["lru", "lfu", "life", "goodness", "min"])
def test_the_models_agree_on_one_node_where_jobs_do_not_overlap(policy):
    rng = random.Random(1)
    keys = [rng.randrange(9) for _ in range(100)]
    events = [Event(60 * job, key, (key % 2 + 1) * BLOCK, job) for job, key in enumerate(keys)]
    trace = Trace("test", events, hardware=ONE_NODE)
    hit = [model(trace, policy, 6 * BLOCK).byte_hit_ratio for model in (run_pooled, run_timed)]
    assert hit[0] == pytest.approx(hit[1], abs=0.03 * (policy == "life"))


def test_pacmans_jobs_come_in_the_papers_shares():
    trace = pacman.generate(1)
    tasks = [event.size // trace.hardware.block_bytes for event in trace.events]
    counts = [sum(least <= n <= most for n in tasks) for least, most, _ in pacman.BINS]
    assert counts == [40 * percent for percent in (85, 4, 8, 2, 1)]
    assert trace.events == pacman.generate(1).events != pacman.generate(2).events


def test_mpcaches_sizes_follow_zipf():
    sizes = [e.size for seed in range(30) for e in mpcache.generate(seed).events if e.key == 1]
    assert sizes.count(3 * GB) / sizes.count(6 * GB) == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize(("mix", "inputs", "total_gb"), [("w1", 3, 377.1), ("w5", 4, 452.2)])
def test_the_mixes_of_goodness_are_those_of_table_3(mix, inputs, total_gb):
    trace = goodness.generate(mix, 1)
    assert len({event.key for event in trace.events}) == inputs
    assert trace.distinct_bytes() == pytest.approx(total_gb * GB)


@pytest.mark.parametrize("name", ["grep", "aggregation", "wordcount"])
def test_an_application_alone_shows_the_affinity_of_table_1(name):
    mix = goodness.generate("w3", 1)
    event = next(e for e in mix.events if e.job_name == name)._replace(size=400 * GB)
    trace = replace(mix, events=[event, event._replace(job=99)])
    result = run_timed(trace, "lru", 10_000 * GB)
    cold_s = result.p99_completion_s
    assert 1 - (result.elapsed_s - cold_s) / cold_s == pytest.approx(mix.affinities[name], abs=0.07)
