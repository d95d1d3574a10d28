"""When to leave reclaim to the kernel, without a kernel."""

from hadvise.worker.model.shadow_lru import ShadowLru
from hadvise.worker.model.untracked import TURNOVERS, VERDICT_S, UntrackedCache

CAPACITY = 1000


def stale(untracked, size, now):
    return [untracked.counted(size, CAPACITY, now) for _ in range(4)][-1]


def thought_in_use():
    untracked = UntrackedCache()
    assert stale(untracked, 500, 0) == 500
    untracked.kernel_took_ours(0)
    assert stale(untracked, 500, 0) == 0
    return untracked


def test_a_little_is_ignored_even_when_blocks_miss():
    untracked = UntrackedCache()
    assert stale(untracked, 100, 0) == 0
    untracked.suspect(0)
    assert stale(untracked, 200, 0) == 200
    untracked.kernel_took_ours(0)
    assert stale(untracked, 200, 0) == 0


def test_most_of_the_cache_is_not_thought_in_use_before_the_kernel_has_seen_blocks_come_back():
    untracked = UntrackedCache()
    stale(untracked, 800, 0)
    untracked.kernel_took_ours(0)
    assert stale(untracked, 800, 0) == 800
    untracked.blocks_missed(TURNOVERS * CAPACITY, 1)
    untracked.kernel_took_ours(2)
    assert stale(untracked, 800, 2) == 0


def test_doubt_of_what_seemed_in_use_comes_back_in_time():
    assert stale(thought_in_use(), 500, VERDICT_S) == 250


def test_the_kernel_is_left_to_reclaim_for_as_long_as_it_shrinks():
    untracked = thought_in_use()
    untracked.suspect(0)
    for size in range(500, 100, -100):
        assert stale(untracked, size, 0) == size
        untracked.kernel_took_ours(0)
        untracked.blocks_missed(TURNOVERS * CAPACITY - 1, 0)
    assert stale(untracked, 50, 0) == 0


def test_what_the_kernel_has_kept_is_not_suspected_again_soon():
    untracked = thought_in_use()
    untracked.suspect(0)
    untracked.blocks_missed(TURNOVERS * CAPACITY, 1)
    untracked.suspect(2)
    assert stale(untracked, 500, 2) == 0
    untracked.suspect(2 * VERDICT_S + 2)
    assert stale(untracked, 500, 2 * VERDICT_S + 2) == 500


def test_on_a_node_that_reads_little_the_wait_for_the_kernel_ends_by_the_clock():
    untracked = thought_in_use()
    untracked.suspect(0)
    assert stale(untracked, 500, 2 * VERDICT_S) == 500
    assert stale(untracked, 500, 2 * VERDICT_S + 1) == 0


def test_the_shadow_lru_misses_all_of_a_loop_that_is_too_large_and_keeps_the_start_of_a_block():
    def hits(blocks):
        lru = ShadowLru()
        return [lru.use(str(block), 300, CAPACITY) for block in blocks]

    assert hits([*range(5)] * 2) == [0] * 10
    assert hits([0, 1, 2, 3, 1, 0]) == [0, 0, 0, 0, 300, 100]


def test_a_deleted_block_leaves_the_shadow_lru_room_for_the_others():
    lru = ShadowLru()
    for key in ("old", "scratch", "new"):
        lru.use(key, CAPACITY // 2, CAPACITY)
        lru.delete("scratch")
    assert lru.use("old", CAPACITY // 2, CAPACITY) == CAPACITY // 2
