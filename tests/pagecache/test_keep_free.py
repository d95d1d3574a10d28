"""Memory that is kept free is not there for blocks. Without a kernel."""

import pytest

from hadvise.pagecache.blocks import Blocks
from hadvise.pagecache.pressure import Pressure
from hadvise.pagecache.state import NEVER, TrackedFile
from hadvise.units import GIB, MIB
from hadvise.watch.names import Kind, Role, Root

BLOCK_BYTES = 16 * MIB


def block(number):
    name = f"blk_{number}"
    return TrackedFile(Root("/", True), name, Role(Kind.BLOCK, name), size=BLOCK_BYTES)


def node(stock_bytes, keep_free_bytes):
    pressure = Pressure()
    pressure.state.capacity_bytes = pressure.stock_capacity_bytes = stock_bytes
    pressure.keep_free_bytes = keep_free_bytes
    return pressure


def after(numbers, pressure):
    blocks = Blocks("adaptive", lambda *_: None)
    for now, number in enumerate(numbers):
        blocks.used(block(number), pressure, now, was_read=True)
    return blocks


def test_the_ranking_is_that_of_a_node_with_so_much_less_memory():
    reads = [start + offset for start in range(0, 48, 12) for offset in [*range(12)] * 3]
    kept, small, whole = (
        after(reads, pressure)
        for pressure in (node(GIB, 768 * MIB), node(256 * MIB, 0), node(GIB, 0))
    )
    assert (kept.leader, [*kept.victims()]) == (small.leader, [*small.victims()])
    assert (kept.leader, [*kept.victims()]) != (whole.leader, [*whole.victims()])


@pytest.mark.parametrize("keep_free_bytes", [768 * MIB, 2 * GIB])
def test_the_gain_is_still_against_a_stock_node_that_keeps_nothing_free(keep_free_bytes):
    blocks = after([*range(32)] * 2, node(GIB, keep_free_bytes))
    assert blocks.gain.lru_hit_bytes == 32 * BLOCK_BYTES


@pytest.mark.parametrize(("keep_free_bytes", "is_overdue"), [(16 * MIB, True), (768 * MIB, False)])
def test_misses_for_want_of_that_memory_make_no_temporary_data_overdue(keep_free_bytes, is_overdue):
    pressure = node(GIB, keep_free_bytes)
    for now, number in enumerate([*range(32)] * 2):
        pressure.block_used(block(number), now, was_read=True)
    assert (pressure.state.overdue_before != NEVER) == is_overdue
