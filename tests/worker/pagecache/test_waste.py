"""Wasted advice is counted, and a mechanism that does not pay backs off. Without a kernel."""

import pytest

from hadvise.common.units import GIB, MIB, Span
from hadvise.formats.names import Kind
from hadvise.worker.actions import Action, Reason, Verb
from hadvise.worker.events import Fetched
from hadvise.worker.observations import Finished, Started
from hadvise.worker.waste import MAX_BACKOFF_S, MIN_BACKOFF_S, AdviceTotals
from tests.worker.simulated import ABSENT, CACHED, DIRTY, SimulatedWorker

pytestmark = pytest.mark.each_file_system


def test_the_back_off_doubles_while_the_waste_goes_on_and_starts_over_after_a_good_spell():
    totals, now, backoffs_s = AdviceTotals(), 0, []
    for pause_s in [*[0] * 7, 2 * MAX_BACKOFF_S]:
        now += pause_s
        totals.advised(GIB)
        totals.wasted(GIB, now)
        backoffs_s.append(totals.resumes_at - now)
        now = totals.resumes_at
    assert backoffs_s == [30, 60, 120, 240, 480, 600, 600, 30]


def test_a_small_share_of_waste_is_only_counted():
    totals = AdviceTotals()
    for now in range(1000):
        totals.advised(GIB)
        totals.wasted(GIB // 5, now)
    assert (totals.backoffs, totals.wasted_bytes) == (0, 1000 * (GIB // 5))


def test_prefetch_that_readers_leave_unread_is_counted():
    worker = SimulatedWorker(16 * GIB)
    worker.scan([worker.block(number) for number in range(8)])
    read_mib, totals = worker.read_mib, worker.node.ledger.waste.totals["read_advance"]
    worker.scan([worker.block(number) for number in range(8, 40)], end=8)
    assert totals.wasted_bytes > 100 * MIB
    assert totals.wasted_bytes / MIB == pytest.approx(worker.read_mib - read_mib - 32 * 8, rel=0.1)


def test_early_writes_of_blocks_that_are_soon_deleted_stop_for_a_while():
    worker = SimulatedWorker(4 * GIB)

    def is_flushed(number):
        block = worker.written(worker.block(number, 64, DIRTY))
        worker.run(1)
        flushed = DIRTY not in block.cells
        worker.delete(block)
        return flushed

    assert [is_flushed(number) for number in range(8)] == [True] * 5 + [False] * 3
    worker.run(MIN_BACKOFF_S)
    assert is_flushed(8)


def test_an_eviction_is_wasted_if_lru_would_have_kept_what_is_then_read():
    worker = SimulatedWorker(GIB)
    blocks = [worker.block(number) for number in range(4)]
    worker.scan(blocks)
    eviction = Action(Verb.EVICT, worker.record(blocks[0]), Span(0, 64 * MIB), Reason.MEMORY_SHORT)
    worker.observe(Started(eviction), Finished(eviction, worker.drop(blocks[0]) * MIB))
    worker.drop(blocks[1])  # By the kernel.
    worker.run(3)
    worker.scan(blocks)
    assert worker.node.ledger.waste.totals["eviction"].wasted_bytes == 64 * MIB


@pytest.mark.parametrize("fetched", [True, False])
def test_map_output_that_is_brought_back_and_never_fetched_is_wasted(fetched):
    worker = SimulatedWorker()
    output = worker.temporary("output", Kind.MAP_OUTPUT, 64, ABSENT)
    worker.tick()
    action = Action(Verb.READ, worker.record(output), Span(0, 64 * MIB), Reason.UNFETCHED)
    worker.observe(Started(action), Finished(action, 64 * MIB))
    if fetched:
        worker.observe(Fetched(output.root, output.path, output.role, 1, is_open=False))
    worker.delete(output)
    assert worker.node.ledger.waste.totals["shuffle_recall"].wasted_bytes == 64 * MIB * (
        not fetched
    )


@pytest.mark.parametrize(("policy", "evicts"), [("adaptive", False), ("mru", True)])
def test_eviction_backs_off_unless_the_operator_chose_mru(policy, evicts):
    worker = SimulatedWorker(policy=policy)
    worker.written(worker.block(0, 64, CACHED))
    worker.leave_free(0)
    worker.settle()
    assert worker.plan()
    worker.node.ledger.waste.totals["eviction"].wasted(2 * GIB, worker.now)
    assert bool(worker.plan()) == evicts
