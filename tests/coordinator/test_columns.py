"""Tables that are read by column: the core on a clock of our own, and the real daemon."""

import time

import pytest

from hadvise.api.cache import HotColumn
from hadvise.api.cluster import MAX_BODY_BYTES, MAX_CHANGES, MAX_COLUMNS, CacheOrder, Change
from hadvise.common.ranges import NO_RANGES
from hadvise.common.units import GIB, KIB, MIB, Span
from hadvise.coordinator.core import views
from hadvise.coordinator.core.catalog import LocatedBlock, LocatedFile
from hadvise.coordinator.core.columns import HALF_LIFE_S, MAX_COLUMNS_OF_TABLE, ColumnUse
from hadvise.coordinator.hadoop.hdfs import Listed
from hadvise.coordinator.hadoop.namenode import ListedFile
from hadvise.coordinator.selection import cost_of, in_last_partitions
from hadvise.operate.demo.plugin import PluggedInDataNode
from hadvise.operate.demo.query import ParquetTable
from hadvise.operate.demo.traffic import FIRST_BLOCK_ID, POOL
from hadvise.worker.agent.directives import block_of
from hadvise.worker.agent.ram import RamDirectives
from hadvise.worker.agent.session import Capacity, Identity, Session
from tests.command import hadvise
from tests.coordinator.model import SIZE, Model, name
from tests.coordinator.site import call, kill, pinned, request
from tests.coordinator.test_agent import join, status
from tests.coordinator.test_agent import node as node
from tests.worker.rig import about, cached_mib, eventually, make_cold, may_be_reclaimed
from tests.worker.simulated import SimulatedWorker

pytestmark = pytest.mark.lane("cpu")

JOB = "application_1_{}".format
COLUMNS = {"id": MIB, "Price": 4 * MIB, "note": 8 * MIB, "<day>\x1b": 512 * KIB, "rest": 4 * MIB}


def query(model, table, part_bytes, job="", replica=0):
    for block in table.blocks:
        worker = model.nodes[int(block.replicas[replica][0][1:])]
        tier = "ram" if ("ram", name(block)) in worker.kept else "disk"
        sizes = part_bytes, part_bytes, (("price", part_bytes),)
        worker.session.report_change(Change("read", tier, name(block), SIZE, job, 0, 0, *sizes))
    model.run(4)


def test_the_columns_of_a_table_far_larger_than_the_cache_are_kept_once_and_tasks_sent_there():
    model = Model()
    table = model.table("/wide", 60)
    for number in range(3):
        query(model, table, 10, JOB(number))
    query(model, table, 10, JOB(3), replica=1)
    assert model.copies(table) == [1] * 60
    assert model.ask("", table) == [[block.replicas[0][0]] for block in table.blocks]
    [shown] = model.totals()
    assert (shown.cached_bytes, shown.wanted_bytes) == (600, 600)
    assert model.core.columns.hottest("/wide") == [HotColumn("price", 1)]


def test_a_job_that_reads_columns_shows_what_it_read_and_whether_all_was_cached():
    model = Model()
    table = model.table("/wide", 12)
    for number in range(2):
        model.ask(JOB(number), table)
        query(model, table, 10)
    jobs = views.status_view(model.core, model.now).jobs
    shown = {job.id: (job.read_bytes, job.reads_seen, job.wholly_cached) for job in jobs}
    assert shown == {JOB(0): (120, True, False), JOB(1): (120, True, True)}


def test_the_room_of_a_block_follows_its_hot_columns_and_one_that_is_held_whole_stays_so():
    model = Model()
    table, used = model.table("/wide", 6), []
    for part_bytes in (10, 11, 40, 30, 12, None, 10):
        query(model, table, part_bytes) if part_bytes else model.read(table)
        used.append(model.core.placement.ram.cache.state.used_bytes // 6)
        assert model.copies(table) == [1] * 6
    assert used == [10, 10, 40, 40, 12, SIZE, SIZE]


def test_reads_of_columns_go_apart_from_those_that_release_0_2_0_knows_and_fit_in_a_request():
    session, block = Session([]), f"{POOL}:blk_1"
    names = tuple(("\U0001f600" * 100 + str(number), 1) for number in range(MAX_COLUMNS))
    session.report_change(Change("read", "disk", block, SIZE))
    for _ in range(MAX_CHANGES):
        session.report_change(Change("read", "disk", block, SIZE, "", 0, 0, 10, 10, names[:40]))
    report = session.report(Identity("a", "a"), Capacity(1, 0, {}))
    assert (len(report.changes), len(report.part_changes)) == (1, MAX_CHANGES - 1)
    assert report.part_changes[0].columns
    assert len(ascii(report)) < MAX_BODY_BYTES / 2


def test_columns_that_are_no_longer_read_fade_and_their_number_is_bounded():
    use = ColumnUse()
    use.read("/t", [("old", 1000)], 0)
    use.read("/t", [("new", 250)], 4 * HALF_LIFE_S)
    assert [column.name for column in use.hottest("/t")] == ["new", "old"]
    for number in range(10 * MAX_COLUMNS_OF_TABLE):
        use.read("/t", [(str(number), 1)], 4 * HALF_LIFE_S)
    assert use.hottest("/t")[0].share > 0.4


def listed(path, size=1, block_bytes=0):
    return Listed(path, "", ListedFile(path, size, (), True, block_bytes))


@pytest.mark.parametrize(
    "in_order",
    [
        ["day=2026-09-30", "day=2026-10-01", "day=2026-10-02"],
        ["year=2025/month=12", "year=2026/month=9", "year=2026/month=10"],
        ["day=__HIVE_DEFAULT_PARTITION__", "day=09", "day=10"],
        ["day=8/delta_9_9", "day=9/base_1", "day=10/base_1"],
    ],
)
def test_the_last_partitions_go_by_their_names_with_numbers_by_value(in_order):
    files = [listed(f"/t/{partition}/part-{n}") for partition in in_order for n in range(2)]
    assert in_last_partitions(files[::-1], 2) == files[:1:-1]
    assert in_last_partitions(files, 0) == in_last_partitions(files, 9) == files


def test_only_a_file_s_last_block_costs_less_for_columns():
    costs = [cost_of(listed("/f", size, 100), 0.1) for size in (50, 100, 250)]
    assert costs == [5, 10, 205]


def parquet(node, files, days):
    table = ParquetTable.write(node.datanode, days, COLUMNS)
    for day in days:
        make_cold(node.datanode.block_path(day), node.datanode.meta_path(day))
        block = LocatedBlock(FIRST_BLOCK_ID + day, table.size, [("dn", "host")])
        files.append(LocatedFile(f"/t/day={day}/part-0", POOL, [block]))
    return table


def cached_columns(node, table, day):
    path, chunks = node.datanode.block_path(day), enumerate(table.chunks)
    return [n for n, chunk in chunks if cached_mib(path, *chunk) > 0.9 * chunk.length / MIB]


@may_be_reclaimed
def test_columns_that_are_read_are_kept_and_shown_as_text(node, start, files, namenode):
    table = parquet(node, files, [8, 9])
    join(node, coordinator := start("--namenode", namenode.url))
    eventually(lambda: status(node)["ram"]["offered_bytes"] > 64 * MIB, "the offer")
    table.query(PluggedInDataNode(node.datanode, node.state_dir).read_block, [1, 3])
    eventually(lambda: status(node)["ram"]["kept_bytes"] / MIB == about(9), "the orders")
    screen = " ".join(hadvise("cache", "ls", "--by=table", *coordinator.flags).stdout.split())
    assert "Hot columns of /t: Price (89%), <day>\\x1b (11%)" in screen
    assert "Price (89%), &lt;day&gt;\\x1b (11%)" in request(coordinator, "GET", "/")[1]
    time.sleep(3)
    assert not any(entry["reason"] == "ordered" for entry in node.daemon.status()["advice"])
    assert "Price" not in coordinator.log.read_text() + node.log()


@may_be_reclaimed
def test_warm_brings_in_only_the_named_columns_and_names_one_that_is_not_there(
    node, start, files, namenode
):
    table = parquet(node, files, [8, 9])
    join(node, coordinator := start("--namenode", namenode.url))
    done = hadvise("cache", "warm", "/t", "--columns=id,prise", *coordinator.flags)
    assert (done.returncode, "has no column 'prise'" in done.stderr) == (1, True), done.stderr
    done = hadvise("cache", "warm", "/t", "--columns", "id, price", *coordinator.flags)
    assert done.stdout == "Cached /t (2 files, 10 MiB of 35 MiB).\n", done.stderr
    assert [cached_columns(node, table, day) for day in (8, 9)] == [[0, 1]] * 2
    assert hadvise("cache", "warm", "/t", *coordinator.flags).returncode == 0
    assert [cached_columns(node, table, day) for day in (8, 9)] == [[0, 1, 2, 3, 4]] * 2


@may_be_reclaimed
def test_a_pin_of_columns_follows_the_last_partitions_and_outlasts_its_coordinator(
    node, start, files, namenode
):
    def held():
        return {
            day: columns for day in (8, 9, 10, 11) if (columns := cached_columns(node, table, day))
        }

    table = parquet(node, files, [8, 9, 10, 11])
    newest, flags = files.pop(), ("--namenode", namenode.url, "--pin-quota=10MiB")
    coordinator = start(*flags, state="state")
    join(node, coordinator)
    eventually(lambda: status(node)["ram"]["offered_bytes"] > 64 * MIB, "the offer")
    too_much = hadvise("cache", "pin", "/t", "--ttl=1h", "--columns=price", *coordinator.flags)
    assert "pins may take 10 MiB" in too_much.stderr
    coordinator.cache("pin", "/t", "--ttl=1h", "--columns=price", "--last=2")
    eventually(lambda: held() == {9: [1], 10: [1]}, "the fetches")
    screen = " ".join(hadvise("cache", "ls", *coordinator.flags).stdout.split())
    assert "Partitions: the last 2. Columns: price." in screen

    kill(coordinator)
    files.append(newest)
    make_cold(node.datanode.block_path(10))
    coordinator = start(*flags, state="state", listen=coordinator.url.removeprefix("http://"))
    eventually(
        lambda: pinned(coordinator) == {f"/t/day={d}/part-0" for d in (10, 11)}, "the move", 30
    )
    eventually(lambda: (held().get(10), held().get(11)) == ([1], [1]), "their columns", 30)
    eventually(
        lambda: call(coordinator, "status")["pinned_bytes"] / MIB == about(8), "the quota", 30
    )


def test_an_order_for_a_whole_block_lapses_once_jobs_read_parts_that_are_not_reported():
    def order(verb):
        for data in blocks:
            ram.apply_order(CacheOrder(verb, "ram", block_of(data.role.key)), worker.now)
        ram.fulfil(worker.now)

    worker = SimulatedWorker(8 * GIB)
    whole, in_part = blocks = [worker.block(number) for number in range(2)]
    ram = RamDirectives(worker.node, None, None, lambda _: NO_RANGES, lambda _: None)
    ram.directives.offered_bytes = GIB
    worker.scan(blocks)
    worker.settle()
    order("drop")
    assert len(ram.for_planner().dropped) == 2
    worker.read(in_part, 4, 8)
    worker.tick()
    ram.fulfil(worker.now)
    assert list(ram.for_planner().dropped) == [whole.role.key]
    worker.settle()
    for data in blocks:
        worker.drop(data, Span(32 * MIB, 64 * MIB))
    worker.settle(10)
    order("keep")
    assert [fetch.file for fetch in ram.for_planner().fetches] == [worker.record(whole)]
