"""When to leave reclaim to the kernel, without a kernel."""

from hadvise.pagecache.foreign import (
    BETWEEN_TRIALS_S,
    CENSUSES,
    IN_USE_HALF_LIFE_S,
    TRIAL_TURNOVERS,
    ForeignCache,
)
from hadvise.pagecache.regret import Regret

CAPACITY = 1000


def stale(foreign, size, now):
    return [foreign.counted(size, CAPACITY, now) for _ in range(CENSUSES)][-1]


def thought_in_use():
    foreign = ForeignCache()
    assert stale(foreign, 800, 0) == 800
    foreign.kernel_took_ours(0)
    assert stale(foreign, 800, 0) == 0
    return foreign


def test_a_little_is_ignored_even_when_blocks_have_need():
    foreign = ForeignCache()
    assert stale(foreign, 100, 0) == 0
    foreign.challenge(0)
    assert stale(foreign, 200, 0) == 200
    foreign.kernel_took_ours(0)
    assert stale(foreign, 200, 0) == 0


def test_doubt_of_what_seemed_in_use_comes_back_in_time():
    assert stale(thought_in_use(), 800, IN_USE_HALF_LIFE_S) == 400


def test_a_trial_goes_on_for_as_long_as_it_gives_way():
    foreign = thought_in_use()
    foreign.challenge(0)
    for size in range(800, 100, -100):
        assert stale(foreign, size, 0) == size
        foreign.kernel_took_ours(0)
        foreign.brought_in(TRIAL_TURNOVERS * CAPACITY - 1, 0)
    assert stale(foreign, 50, 0) == 0


def test_what_has_stood_a_trial_is_not_tried_again_soon():
    foreign = thought_in_use()
    foreign.challenge(0)
    foreign.brought_in(TRIAL_TURNOVERS * CAPACITY, 1)
    foreign.challenge(2)
    assert stale(foreign, 800, 2) == 0
    foreign.challenge(BETWEEN_TRIALS_S + 2)
    assert stale(foreign, 800, BETWEEN_TRIALS_S + 2) == 800


def verdicts(blocks, hit_bytes):
    regret = Regret()
    found = (regret.read(str(b), 60, hit_bytes, CAPACITY, now) for now, b in enumerate(blocks))
    return [since for since in found if since is not None]


def test_a_deleted_block_leaves_stock_room_for_the_others():
    def regrets(*, deleted):
        regret = Regret()
        regret.read("old", CAPACITY // 2, 0, CAPACITY, 0)
        regret.written("scratch", CAPACITY // 2, 1)
        if deleted:
            regret.deleted("scratch")
        regret.written("new", CAPACITY // 2, 2)
        return regret.read("old", CAPACITY // 2, 0, CAPACITY, 3) is not None

    assert (regrets(deleted=True), regrets(deleted=False)) == (True, False)


def test_only_misses_that_stock_would_have_hit_are_regretted():
    assert verdicts([*range(4)] * 2, hit_bytes=0) == [4, 6]
    assert verdicts([*range(4)] * 2, hit_bytes=60) == []
    assert verdicts([*range(20)] * 3, hit_bytes=0) == []
