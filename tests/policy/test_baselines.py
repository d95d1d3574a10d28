"""The baselines, request by request against libCacheSim, and on textbook cases."""

import random
from itertools import product

# Other tests need this, and on Python 3.15 matplotlib cannot be imported after libCacheSim.
import hadvise.cli.screens.plot  # noqa: F401

# isort: split
import libcachesim
import pytest

from hadvise.policy.pooled_cache import PooledCache
from tests.policy.driving import maker, model_hits, pool_hits

pytestmark = pytest.mark.lane("cpu")

NEVER = 2**63 - 1


def requests(seed):
    rng = random.Random(seed)
    popular = rng.choices(range(1, 400), [1 / rank for rank in range(1, 400)], k=3000)
    return [str(key) for key in popular[:1500] + list(range(300, 500)) * 2 + popular[1500:]]


def their_hits(kind, keys, capacity, size_of):
    cache, due, next_turns = kind(capacity, hashpower=12), {}, []
    for turn, key in reversed(list(enumerate(keys, 1))):
        next_turns.append(due.get(key, NEVER))
        due[key] = turn
    return [
        cache.get(libcachesim.Request(size_of(k), obj_id=int(k), next_access_vtime=next_turn))
        for k, next_turn in zip(keys, reversed(next_turns), strict=True)
    ]


@pytest.fixture(params=product(range(3), [50, 400]), ids=str)
def case(request):
    """Requests, a capacity, and sizes that are equal or not."""
    seed, capacity = request.param
    return requests(seed), capacity, lambda key: 1 if capacity == 50 else 1 << int(key) % 5


@pytest.mark.parametrize(("name", "kind"), [("lru", "LRU"), ("lfu", "LFU"), ("min", "Belady")])
def test_each_hit_is_that_of_libcachesim(name, kind, case):
    # Its counts end with an eviction.
    ours = model_hits(maker(name, case[0]), *case, forget=True)
    assert ours == their_hits(getattr(libcachesim, kind), *case)


def test_each_hit_of_s3fifo_is_that_of_libcachesim(case):
    keys, capacity, size_of = case
    pool = PooledCache(maker("s3fifo"), capacity)
    pool.policy.evicts_whole_inputs = True
    ours = [pool.read(key, size_of(key), 0) > 0 for key in keys]
    assert ours == their_hits(libcachesim.S3FIFO, *case)


def test_gdsf_is_the_textbooks_and_within_half_a_point_of_libcachesim(case):
    keys, capacity, size_of = case
    held, clock, textbook = {}, 0, []
    for turn, key in enumerate(keys):
        textbook.append(key in held)
        while key not in held and sum(map(size_of, [*held, key])) > capacity:
            clock = held.pop(min(held, key=held.get))[0]
        uses = held[key][2] + 1 if key in held else 1
        held[key] = (clock + uses / size_of(key), turn, uses)
    assert model_hits(maker("gdsf"), *case, forget=True) == textbook
    assert abs(sum(textbook) - sum(their_hits(libcachesim.GDSF, *case))) < 0.005 * len(keys)


def test_mru_keeps_most_of_a_loop_that_lru_misses():
    loop = list("abcd") * 3
    assert pool_hits(maker("lru"), loop, 3) == 0
    # a b c d | a b - d | a - c d
    assert pool_hits(maker("mru"), loop, 3) == 6


def test_lfu_counts_outlive_eviction():
    pool = PooledCache(maker("lfu"), 1)
    assert [pool.read(key, 1, 0) for key in "aabbba"] == [0, 1, 0, 0, 1, 0]


def test_a_pool_holds_a_prefix_and_evicts_from_the_end():
    pool = PooledCache(maker("lru"), 10)
    reads = [("a", 6), ("a", 8), ("a", 3), ("b", 5), ("a", 8), ("huge", 25), ("huge", 25)]
    assert [pool.read(key, size, 0) for key, size in reads] == [0, 6, 3, 0, 5, 0, 10]
