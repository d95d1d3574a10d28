"""Pins as a table changes beneath them. The NameNode is a stand-in, and the node only reports."""

import json
import time
from contextlib import closing

import pytest

from hadvise.api.cluster import Change, NodeReport, RequestError
from hadvise.common.errors import HadviseError
from hadvise.common.units import GIB, MIB, NEVER
from hadvise.config.coordinator import Options
from hadvise.coordinator.core.catalog import BLOCKS_PER_FILE
from hadvise.coordinator.core.core import Core
from hadvise.coordinator.core.inventory import Inventory, InventoryQuery
from hadvise.coordinator.core.paths import pin_id
from hadvise.coordinator.hadoop.hdfs import HdfsClient
from hadvise.coordinator.hadoop.service import Credentials
from hadvise.coordinator.locked_core import LockedCore
from hadvise.coordinator.pin_store import PINS
from hadvise.coordinator.pinning import Pinning
from hadvise.coordinator.renames import Renames
from hadvise.coordinator.selection import Selection
from hadvise.coordinator.stores import FileStore
from tests.coordinator.site import block, located

pytestmark = pytest.mark.lane("cpu")

HOUR_S = 3600


class Leader(Pinning):
    """Its quota has room for four blocks."""

    def __init__(self, hdfs, directory):
        self.hdfs, self.directory, self.reports = hdfs, directory, 0
        self.core = LockedCore(Core(Options(None, namenodes=("unused",), pin_quota_bytes=64 * MIB)))
        super().__init__(self.core, hdfs, FileStore(directory, PINS))
        self.report()

    def pin(self, path, ttl_s):
        return super().pin(path, ttl_s, Selection())

    def report(self, *changes, may_pin=False):
        """Returns the orders."""
        self.reports += 1
        with self.core() as (core, now):
            report = NodeReport("dn", "host", "s", self.reports, GIB, 0, list(changes))
            return core.report(report, now, may_pin=may_pin).orders

    def claim(self, file, directory=None, *, may_pin=True):
        """The node says that it holds the file's one block under a pin of 5 hours."""
        with self.core() as (core, now):
            [known] = core.learn([file], now)
            name = core.catalog.name(known.key)
        terms = 5 * HOUR_S, pin_id(directory) if directory else 0
        return self.report(Change("has", "ram", name, 16 * MIB, "", *terms), may_pin=may_pin)

    def successor(self):
        """After a power cut, in which the node has lost all too."""
        leader = Leader(self.hdfs, self.directory)
        leader.catch_up()
        return leader

    def catch_up(self):
        with self.core() as (core, _):
            directories = list(core.pins.directories)
        self.relist(*directories)
        self._sought_at = NEVER
        while not self.follow_files():
            pass
        self.tidy()

    def age_pins(self):
        with self.core() as (core, _):
            for pin in core.pins.by_file.values():
                pin.located_at = NEVER

    def relist(self, *paths):
        for path in paths:
            with self.core() as (core, _):
                core.pins.directories[path].listed_at = NEVER
            self.follow_directories()

    def listed(self):
        with self.core() as (core, now):
            return Inventory(core, now).files(
                InventoryQuery(), lambda files: [("", 0)] * len(files)
            )

    def hours(self):
        """For each pinned file. Two files may have one path."""
        pinned = [file for file in self.listed().files if file.pinned_for_s]
        return sorted((file.path, round(file.pinned_for_s / HOUR_S)) for file in pinned)


@pytest.fixture
def leader(namenode, tmp_path):
    with closing(HdfsClient([namenode.url], {}, Credentials("hdfs"), 1000)) as hdfs:
        yield Leader(hdfs, tmp_path)


@pytest.mark.parametrize("path", ["/t", "/t/a"])
def test_pinning_again_after_an_overwrite_frees_the_old_file_s_quota(leader, files, path):
    for number in range(3):
        files[:] = [located("/t/a", number)]
        leader.pin(path, HOUR_S)
        assert leader.hours() == [("/t/a", 1)]
    files[:] = [located("/t/a", *range(10, 15))]
    with pytest.raises(RequestError, match="pins may take"):
        leader.pin(path, HOUR_S)
    leader.unpin(path)
    assert leader.hours() == []


def test_a_full_quota_does_not_stop_a_rewritten_table_from_being_pinned_again(leader, files):
    for first in (0, 10):
        files[:] = [located(f"/t/part-{first}", *range(first, first + 4))]
        leader.pin("/t", HOUR_S)
    assert leader.hours() == [("/t/part-10", 1)]


def test_a_file_that_moves_between_pinned_directories_takes_the_new_one_s_pin(leader, files):
    files += [located("/new/a", 0), located("/old/b", 1)]
    leader.pin("/new", 9 * HOUR_S)
    leader.pin("/old", HOUR_S)
    files[0] = located("/old/a", 0)
    leader.relist("/old", "/new")
    assert leader.hours() == [("/old/a", 1), ("/old/b", 1)]
    del files[0]
    leader.relist("/old", "/new")
    assert leader.hours() == [("/old/b", 1)]


def test_a_file_that_is_warmed_after_it_left_a_pinned_directory_is_unpinned(leader, files):
    files += [located("/t/a", 0), located("/t/b", 1)]
    leader.pin("/t", HOUR_S)
    files[0] = located("/elsewhere", 0)
    leader.warm("/elsewhere", Selection())
    leader.relist("/t")
    assert leader.hours() == [("/t/b", 1)]


def test_of_two_pinned_directories_the_longer_pin_holds_and_each_can_be_shortened(leader, files):
    files += [located("/db/t/a", 0), located("/db/u/b", 1)]
    leader.pin("/db/t", 9 * HOUR_S)
    leader.pin("/db", 2 * HOUR_S)
    assert leader.hours() == [("/db/t/a", 9), ("/db/u/b", 2)]
    leader.pin("/db/t", 5 * HOUR_S)
    assert leader.hours() == [("/db/t/a", 5), ("/db/u/b", 2)]


def test_hidden_directories_are_left_out_but_not_a_partition_that_looks_hidden(leader, files):
    names = "_day=1", "_temporary", ".hive-staging_a=b"
    files += [located(f"/t/{name}/part-0", number) for number, name in enumerate(names)]
    leader.pin("/t", HOUR_S)
    assert leader.hours() == [("/t/_day=1/part-0", 1)]


def test_a_part_of_a_pinned_directory_can_be_unpinned_before_it_exists(leader, files):
    files.append(located("/t/day=1/a", 0))
    leader.pin("/t", HOUR_S)
    assert leader.unpin("/t/day=2") == ("/t/day=2", [])
    with pytest.raises(RequestError, match="nothing is pinned"):
        leader.unpin("/u")
    files.append(located("/t/day=2/b", 1))
    leader.relist("/t")
    assert leader.hours() == [("/t/day=1/a", 1)]
    assert leader.listed().pinned_directories[0].unpinned_paths == 1


def test_a_directory_that_cannot_be_followed_keeps_its_pins_and_is_shown_first(
    leader, files, namenode
):
    files += [located("/a/file", 0), located("/b/file", 1)]
    for path in ("/a", "/b"):
        leader.pin(path, HOUR_S)

    def problems():
        return [(d.path, d.problem) for d in leader.listed().pinned_directories]

    namenode.state = "refusing"
    leader.relist("/b")
    assert problems() == [("/b", "it refuses (AccessControlException)"), ("/a", None)]
    assert len(leader.hours()) == 2
    namenode.state = "active"
    leader.relist("/b")
    assert problems() == [("/a", None), ("/b", None)]


def test_a_directory_s_shorter_pin_does_not_cut_a_file_s_short_nor_reach_a_hidden_one(
    leader, files
):
    files += [located("/t/a", 0), located("/t/b", 1), located("/t/_own/c", 2)]
    leader.pin("/t/a", 9 * HOUR_S)
    leader.pin("/t/_own", HOUR_S)
    leader.pin("/t", 2 * HOUR_S)
    expected = [("/t/_own/c", 1), ("/t/a", 9), ("/t/b", 2)]
    assert leader.hours() == leader.successor().hours() == expected


def test_every_kind_of_pin_and_of_unpin_outlasts_a_power_cut(leader, files):
    files += [located(path, n) for n, path in enumerate(("/t/x/a", "/t/y/b", "/one", "/gone"))]
    files.append(located("/empty/_SUCCESS", 8))
    for hours, path in enumerate(("/t", "/one", "/empty", "/gone"), 1):
        leader.pin(path, hours * HOUR_S)
    leader.unpin("/t/y")
    leader.unpin("/gone")
    files.append(located("/empty/later", 9))
    (after := leader.successor()).claim(files[1], "/t")
    assert ("drop", block(3)) in [(order.verb, order.block) for order in after.claim(files[3])]
    assert after.hours() == [("/empty/later", 3), ("/one", 2), ("/t/x/a", 1)]


def test_a_pin_that_was_shortened_and_has_expired_is_not_brought_back(leader, files, monkeypatch):
    files.append(located("/t/a", 0))
    for ttl_s in (9 * HOUR_S, 60):
        leader.pin("/t", ttl_s)
    later = time.time() + 61
    monkeypatch.setattr(time, "time", lambda: later)
    (after := leader.successor()).claim(files[0], "/t")
    assert (after.hours(), after.listed().pinned_directories) == ([], [])


def test_a_file_s_pin_follows_a_rename_and_ends_with_the_file(leader, files):
    files += [located("/a", 0), located("/b", 1, node="elsewhere")]
    for path in ("/a", "/b"):
        leader.pin(path, HOUR_S)
    files[0] = located("/renamed", 0)
    leader = leader.successor()
    assert leader.hours() == [("/b", 1), ("/renamed", 1)]
    del files[1]
    leader.age_pins()
    leader.catch_up()
    assert leader.hours() == [("/renamed", 1)]
    stored = json.loads((leader.directory / "pins.json").read_text())
    assert [pin["path"] for pin in stored["pins"]["files"].values()] == ["/renamed"]


def test_a_pin_can_be_removed_while_the_namenode_has_yet_to_locate_it(leader, files, namenode):
    files.append(located("/a", 0))
    leader.pin("/a", HOUR_S)
    namenode.state = "standby"
    leader = leader.successor()
    assert leader.listed().unlocated_pins == 1
    leader.unpin("/a")
    namenode.state = "active"
    assert leader.successor().hours() == []


@pytest.mark.parametrize("path", ["/t", "/t/a"])
def test_a_pin_is_fetched_once_the_namenode_knows_its_replicas_again(leader, files, path):
    files.append(located("/t/a", 0, node="away"))
    leader.pin(path, HOUR_S)
    files[0] = located("/t/a", 0)
    leader.age_pins()
    leader.catch_up()
    with leader.core() as (core, now):
        list(core.pins.stepping(now + 6))
    assert [(order.verb, order.block) for order in leader.report()] == [("fetch", block(0))]


def test_an_older_release_s_pins_are_taken_over_but_only_from_who_may_pin(leader, files):
    files += [located(path, n) for n, path in enumerate(("/t/a", "/one", "/forged", "/ended"))]
    with pytest.raises(RequestError, match="nothing is pinned"):
        leader.unpin("/ended")  # Its node is away.
    leader.claim(files[0], "/t")
    leader.claim(files[1])
    leader.claim(files[2], may_pin=False)
    leader.claim(files[3])
    leader.tidy()
    files.append(located("/t/new", 9))
    assert leader.successor().hours() == [("/one", 5), ("/t/a", 5), ("/t/new", 5)]


def test_a_pin_that_the_table_of_blocks_has_no_room_for_is_not_stored(leader, files):
    files += [located(f"/t/{number}", number) for number in range(3)]
    with leader.core() as (core, _):
        core.catalog._max_blocks = 2 * BLOCKS_PER_FILE
    with pytest.raises(RequestError, match="--max-blocks"):
        leader.pin("/t", HOUR_S)
    assert leader.hours() == leader.successor().hours() == []


def test_a_change_that_cannot_be_stored_is_refused_and_changes_nothing(leader, files):
    files += [located("/a", 0), located("/b", 1)]
    leader.pin("/a", HOUR_S)
    (leader.directory / "pins.new").mkdir()
    for change in (lambda: leader.pin("/b", HOUR_S), lambda: leader.unpin("/a")):
        with pytest.raises(RequestError, match=r"cannot write .*pins\.json"):
            change()
    assert leader.hours() == leader.successor().hours() == [("/a", 1)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "damaged"),
        ('{"version": 1}', "damaged"),
        (
            '{"version": 1, "pins": {"files": {"x": {"until": 1, "path": "/", "blocks": []}}}}',
            "dam",
        ),
        ('{"version": 2}', "newer hadvise"),
    ],
)
def test_stored_pins_that_cannot_be_read_are_named_and_left_alone(leader, text, cause):
    (file := leader.directory / "pins.json").write_text(text)
    with pytest.raises(HadviseError, match=rf"pins\.json.* {cause}"):
        leader.successor()
    assert file.read_text() == text


def test_a_renamed_file_is_noticed_and_a_deleted_one_forgotten(leader, files):
    files += [located("/t/a", 0), located("/t/deleted", 1)]
    leader.pin("/t/a", HOUR_S)
    with leader.core() as (core, now):
        core.learn(files, now)
    files[:] = [located("/u/a", 0)]
    renames = Renames(leader.core, leader.hdfs)
    for _ in range(2):
        renames.check_some()
    with leader.core() as (core, _):
        assert [file.path for file in core.catalog.files.values()] == ["/t/a"]
        assert list(map(core.catalog.name, core.changes.to_ask(files[0].pool, 9))) == [block(0)]
