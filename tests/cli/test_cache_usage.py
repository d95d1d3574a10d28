"""What fills the cache: `top --by`, and `explain` by a name or an HDFS path."""

import pytest

from bench.rig.namenode import Files, stand_in_namenode
from hadvise.common.units import MIB, format_age
from hadvise.operate.demo.traffic import FIRST_BLOCK_ID, drain
from hadvise.worker.report.usage import MAX_GROUPS, Groups
from tests.command import hadvise, site
from tests.coordinator.site import located
from tests.worker.rig import about, eventually, may_be_reclaimed

APPLICATION = "application_1700000000000_0001"


@pytest.fixture
def namenode():
    files = [located("/user/ann/\x1b[2J/a", 0, 1, 7), located("/user/bob/logs/b", 2)]
    with stand_in_namenode(Files(files)) as stand_in:
        yield stand_in


@pytest.fixture
def daemon(worker, namenode, tmp_path):
    """It learns of the NameNode from Hadoop's files."""
    address = "dfs.namenode.http-address", namenode.url.removeprefix("http://")
    (tmp_path / "hdfs-site.xml").write_text(
        site(address, dfs_datanode_data_dir=worker.datanode.volume)
    )
    worker.dir_flags = ("--hadoop-conf", tmp_path, "--local-dir", worker.job.local_dir)
    for number in range(5):
        worker.block(number, 16)
    daemon = worker.start()
    worker.map_output(0, 8)
    for number in range(4):
        drain(worker.datanode.read_block(number))
    eventually(lambda: daemon.status()["classes"]["block"]["cached_bytes"] > 60 * MIB, "the blocks")
    return daemon


def groups(daemon, by):
    view = daemon.ask("top", "--by", by, "--interval=0.2")
    tracked = sum(entry["cached_bytes"] for entry in view["classes"].values())
    assert sum(group["cached_bytes"] for group in view["groups"]) == about(tracked)
    return {group["name"]: group["cached_bytes"] / MIB for group in view["groups"]}


@may_be_reclaimed
def test_top_adds_the_cache_up_by_application_user_and_path(daemon, namenode):
    assert groups(daemon, "application") == {"(HDFS blocks)": about(64), APPLICATION: about(8)}
    assert not namenode.calls
    unnamed = {"(HDFS blocks, not named)": about(16)}
    assert groups(daemon, "user") == {
        "ann": about(32),
        "bob": about(16),
        "demo": about(8),
        **unnamed,
    }
    assert groups(daemon, "path") == unnamed | {
        "hdfs:/user/ann/\x1b[2J": about(32),
        "hdfs:/user/bob/logs": about(16),
        f"usercache/demo/appcache/{APPLICATION}": about(8),
    }
    flags = "top", "--by=path", "--interval=0.2", "--state-dir", daemon.state_dir
    screen = hadvise(*flags).stdout
    assert "hdfs:/user/ann/\\x1b[2J" in screen
    assert max(map(len, screen.splitlines())) <= 80
    namenode.state = "refusing"
    assert "only to its superuser" in " ".join(hadvise(*flags).stdout.split())


@may_be_reclaimed
def test_explain_takes_the_names_that_top_prints_and_hdfs_paths(worker, daemon):
    block, untracked = (str(worker.datanode.block_path(number)) for number in (0, 4))
    for name, path in (
        (f"blk_{FIRST_BLOCK_ID}*", block),
        (f"blk_{FIRST_BLOCK_ID}_1001", block),
        (f"blk_{FIRST_BLOCK_ID + 4}", untracked),
        ("...001_m_000000_0/file.out", str(worker.job.map_output_path(0))),
    ):
        assert daemon.ask("explain", name)["path"] == path
    for path in ("hdfs://nn:8020/user/ann/\x1b[2J/a", "/user/ann/\x1b[2J/a"):
        file = daemon.ask("explain", path)
        assert (file["blocks"], len(file["replicas"])) == (3, 2)
        assert file["cached_bytes"] == about(32 * MIB)
    assert (
        "2 of 3 are on this node"
        in hadvise("explain", path, "--state-dir", worker.state_dir).stdout
    )
    directory = daemon.ask("explain", "hdfs:/user")
    assert (directory["files"], directory["blocks"], len(directory["replicas"])) == (2, 4, 3)
    worker.map_output(1, 1)
    eventually(lambda: daemon.status()["classes"]["map_output"]["files"] == 2, "the second output")
    for name, message in (
        ("blk_5", "no file on this node has that name"),
        ("file.out", "several files have that name"),
        ("hdfs:/gone", "there is no such file"),
    ):
        done = hadvise("explain", name, "--state-dir", worker.state_dir)
        assert (done.returncode, message in done.stderr) == (1, True), done.stderr


def test_top_says_why_it_is_empty_after_a_restart(worker):
    worker.block(0, 1)
    view = worker.start().ask("top", "--by=path", "--interval=0.2")
    assert (view["groups"], "only from its first use" in view["note"]) == ([], True)


def test_a_new_pin_of_7_days_shows_as_7():
    assert format_age(7 * 86400 - 3) == "7 d"


def test_groups_beyond_the_limit_are_added_up():
    many = Groups()
    for number in range(1, 3 * MAX_GROUPS):
        many.add(str(number), 1, number, 0)
    shown = Groups(many.largest()).largest()
    assert len(shown) == MAX_GROUPS + 1
    assert sum(group.cached_bytes for group in shown) == sum(range(3 * MAX_GROUPS))
