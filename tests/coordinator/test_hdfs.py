"""The pure parts of asking HDFS. tests/hadoop checks them against real NameNodes."""

import random

import pytest

from hadvise.coordinator.core.paths import parse_path
from hadvise.coordinator.hadoop.mounts import MountTable, RouterMount
from hadvise.formats import fsck

pytestmark = pytest.mark.lane("cpu")


@pytest.mark.parametrize("seed", range(20))
def test_the_sizes_of_erasure_coded_blocks_are_those_of_dealing_out_the_cells(seed):
    rng = random.Random(seed)
    size, count, cell = rng.randrange(200), rng.randrange(1, 7), rng.randrange(1, 9)
    dealt = [sum(at // cell % count == index for at in range(size)) for index in range(count)]
    assert fsck.data_block_sizes(size, count, cell) == dealt


@pytest.mark.parametrize(
    ("name", "forged"),
    [
        ("/a", False),
        ("/\nrest", True),
        ("/\nNo. of Expected Replica: 3", True),
        ("/a\nBlock Id: blk_1\nBlock belongs to: /", True),
        ("/\nNo. of Expected Replica: 3\nBlock Id: blk_2\nBlock belongs to: /", True),
    ],
)
def test_a_name_that_forges_fsck_s_lines_is_noticed(name, forged):
    text = (
        f"FSCK started\n\nBlock Id: blk_1\nBlock belongs to: {name}\nNo. of Expected Replica: 3\n"
    )
    assert fsck.parse_owners(text + "\nBlock blk_2 does not exist\n", 2)[1] == forged


def test_a_router_s_mounts_are_followed_both_ways():
    mounts = (
        RouterMount("/data", "a", "/x"),
        RouterMount("/data/hot", "b", "/"),
        RouterMount("/data/hot", "a", "/h"),
    )
    table = MountTable(mounts, ["a", "b"])
    assert table.resolve("/data/t") == [("a", "/x/t")]
    assert table.resolve("/data/hot/t") == [("b", "/t"), ("a", "/h/t")]
    assert table.resolve("/data") == [("a", "/x"), ("b", "/"), ("a", "/h")]
    assert table.resolve("/elsewhere") == []
    assert table.resolve("hdfs://a/y") == [("a", "/y")]
    named = "hdfs://a/x/t/", "hdfs://a/xy", "hdfs://b", "hdfs://router:8888//data/../data/t"
    canonical = [table.canonical(parse_path(path)) for path in named]
    assert canonical == ["/data/t", "hdfs://a/xy", "/data/hot", "/data/t"]
