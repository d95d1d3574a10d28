"""The pure parts of the model of a shuffle."""

import random
from itertools import accumulate

import pytest

from hadvise.common.ranges import Ranges
from hadvise.common.units import GIB, KIB, MIB, PAGE_BYTES, Span
from hadvise.formats.index import Index
from hadvise.worker.mechanisms.shuffle.memory import Demand, share_memory
from hadvise.worker.model.shuffle.layout import MAX_STEPS, MIN_STEP_BYTES, OutputLayout
from hadvise.worker.model.shuffle.orders import MAX_ENTRIES, ReducerOrders, largest_first
from hadvise.worker.model.shuffle.ranking import SortedQueue
from hadvise.worker.model.shuffle.sentinels import fetched_partitions
from hadvise.worker.model.shuffle.window import Window


@pytest.mark.parametrize("seed", range(20))
def test_a_layout_is_small_and_within_one_step_of_any_index(seed):
    rng = random.Random(seed)
    sizes = [
        int(rng.paretovariate(0.8) * 1000) * rng.choice((0, 1))
        for _ in range(rng.choice((3, 200, 20_000)))
    ]
    offsets = [0, *accumulate(sizes)]
    layout = OutputLayout.of(offsets, range(len(sizes)))
    step = max(MIN_STEP_BYTES, offsets[-1] / MAX_STEPS + 1)
    assert len(layout.positions) <= 2 * MAX_STEPS + 3
    assert layout.segments == sum(size > 0 for size in sizes)
    assert all(abs(layout.position_of(p) - at) <= step for p, at in enumerate(offsets))


@pytest.mark.parametrize("seed", range(20))
def test_in_any_order_some_turns_are_exactly_their_partitions_segments(seed):
    rng = random.Random(seed)
    sizes = [rng.choice((0, 1, 1)) * rng.randint(3 * PAGE_BYTES, MIB) for _ in range(60)]
    offsets, order = [0, *accumulate(sizes)], largest_first(rng.sample(range(60), 60))
    layout = OutputLayout.of(offsets, order)
    first, last = sorted(rng.sample(layout.turns, 2))
    positions = Ranges.of([Span(layout.position_of(first), layout.position_of(last))])
    segments = Ranges.of(Span(offsets[p], offsets[p + 1]) for p in order[first:last])
    assert layout.in_file(positions) == segments
    assert layout.in_order(segments) == positions


def index_of(raw_sizes):
    return Index([0, *accumulate(size // 3 for size in raw_sizes)], raw_sizes)


def test_tez_sorts_by_coarse_classes_of_raw_size_and_keeps_ties_in_partition_order():
    tez, other = ReducerOrders(6, is_tez=True), ReducerOrders(6, is_tez=False)
    for orders in (tez, other):
        orders.add(index_of([0, 300, 9 * MIB, 9 * MIB + 1, 2 * MIB, 100 * MIB]), outputs=1)
    assert list(tez.chosen) == [5, 3, 1, 2, 4, 0]
    assert other.chosen == range(6)


@pytest.mark.parametrize("by_size", [False, True])
def test_samples_choose_the_order_in_which_they_lie_together(by_size):
    rng, orders = random.Random(1), ReducerOrders(200, is_tez=True)
    sizes = [rng.randint(10 * KIB, 100 * KIB) * 3 for _ in range(200)]
    orders.add(index_of(sizes), outputs=1)
    order = largest_first(sizes) if by_size else range(200)
    orders.sampled(sorted(rng.sample(order[100:112], 6)))
    assert orders.chosen == order


def test_an_order_whose_layouts_would_take_too_much_memory_is_not_followed():
    orders = ReducerOrders(3, is_tez=True)
    orders.add(index_of([MIB, 0, 10 * MIB]), outputs=MAX_ENTRIES)
    assert orders.chosen == range(3)


def test_a_sentinel_shows_the_partitions_fetched_and_not_their_neighbours():
    offsets = [n * 100_000 for n in range(11)]

    def pages(start, end):
        return Span(start - start % PAGE_BYTES, end - end % -PAGE_BYTES)

    with_read_ahead = pages(200_000, 450_000)
    dropped_by_hadoop = pages(700_000, 700_001), pages(799_999, 800_000)
    runs = Ranges.of([with_read_ahead, *dropped_by_hadoop])
    assert fetched_partitions(runs, offsets, 128 * KIB) == [2, 7]
    assert fetched_partitions(Ranges(pages(200_000, 700_000)), offsets, 128 * KIB) == [2, 3, 4]


@pytest.mark.parametrize(("per_fetch", "width"), [(1, 12), (1, 200), (8, 32)])
def test_a_window_learns_the_slope_and_covers_the_running_reducers(per_fetch, width):
    rng, window = random.Random(1), Window(5000)
    for count in range(0, 2000 // per_fetch, 5):
        seen = [round(count * per_fetch + rng.uniform(0, width)) for _ in range(4)]
        window.sampled(seen, count)
    first = count * per_fetch
    assert window.partitions_per_fetch == pytest.approx(per_fetch, rel=0.15)
    assert window.tail(count) == pytest.approx(first, abs=width / 4 + 2)
    assert window.head(count) == pytest.approx(first + width + per_fetch, abs=width / 4 + 2)


def test_a_doubt_asks_for_samples_and_gives_nothing_back_that_was_passed():
    window = Window(1000)
    for count in range(400):
        if window.needs_sample(count):
            window.sampled([count + n for n in (0, 4, 8, 11)], count)
    tail = window.tail(count)
    assert tail == pytest.approx(count, abs=3)
    assert not window.needs_sample(count)
    window.doubt()
    assert window.needs_sample(count)
    assert window.tail(count) == tail


def test_without_samples_a_window_has_passed_nothing():
    assert Window(200).tail(150) == 0


def demand(outputs, output_mib, window_share=0.05):
    size = output_mib * MIB
    return Demand(outputs, size, size * window_share, 64 * KIB, outputs * size)


def test_batches_go_with_the_root_of_the_outputs_size_and_a_small_shuffle_stays_whole():
    small, *shares = share_memory([demand(10, 1), demand(100, 16), demand(100, 64)], GIB, GIB, MIB)
    assert small.whole
    assert [share.outputs for share in shares] == [100, 100]
    assert shares[1].batch_bytes == pytest.approx(2 * shares[0].batch_bytes, rel=0.01)


@pytest.mark.parametrize("seed", range(50))
def test_shares_never_add_up_to_more_than_the_memory(seed):
    rng = random.Random(seed)
    demands = [
        demand(rng.randint(1, 500), rng.randint(1, 100), rng.random())
        for _ in range(rng.randint(1, 5))
    ]
    most_bytes = rng.randint(0, 8 * GIB)
    shares = share_memory(demands, rng.randint(0, most_bytes), most_bytes, MIB)
    taken = [
        d.whole_bytes if s.whole else s.outputs * d.bytes_each(s.batch_bytes)
        for d, s in zip(demands, shares, strict=True)
    ]
    assert sum(taken) <= most_bytes * 1.001


def test_a_ranking_agrees_with_a_sorted_dict():
    rng, ranking, keys = random.Random(1), SortedQueue(), {}
    for _ in range(2000):
        item, key = rng.randrange(50), rng.choice((None, rng.randrange(20)))
        ranking.put(item, key, tie_break=item)
        keys[item] = key
        expected = sorted((key, item) for item, key in keys.items() if key is not None)
        assert list(ranking) == expected
        assert list(ranking.starting_at(10)) == expected[ranking.count_below(10) :]
        assert ranking.count_below(10) == sum(key < 10 for key, _ in expected)
