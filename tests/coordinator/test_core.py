"""The coordinator's decisions, without a network or a clock."""

import random

import msgspec
import pytest

from hadvise.api.cluster import MAX_NODE_BYTES, Change, RequestError, parse_reply, parse_report
from hadvise.coordinator import history
from hadvise.coordinator.core import sweeps, views
from hadvise.policy.catalog import POLICIES
from hadvise.worker.agent.session import Capacity, Identity, Session
from tests.coordinator.model import SIZE, Model, name

pytestmark = pytest.mark.lane("cpu")

JOB = "application_1_{}".format


@pytest.mark.parametrize("policy", ["adaptive", "life", "lfu-f", "mpcache", "goodness"])
def test_a_small_input_that_returns_stays_whole_among_scans(policy):
    model = Model(policy=policy)
    small = model.file("/small", 3)
    for number in range(10):
        for _ in range(2):
            model.read(small)
        model.read(model.file(f"/scan{number}", 30))
        assert model.copies(small) == [1, 1, 1] or number < 4
    assert model.shares()["/small"] == 1
    assert model.ask("", small) == [[block.replicas[0][0]] for block in small.blocks]


def test_small_inputs_that_are_seldom_read_stay_whole_beside_a_loop_that_the_cache_helps():
    model = Model(ram=20)
    small = [model.file(f"/small{number}", 3) for number in range(2)]
    large = [model.file(f"/large{number}", 30) for number in range(3)]
    for number in range(8):
        for file in large * 2:
            model.read(file)
        assert model.copies(small[number % 2]) == [number > 1] * 3
        model.read(small[number % 2])
    assert sum(sum(model.copies(file)) for file in large) > 45


def test_a_block_is_cached_once_unless_jobs_crowd_it():
    model = Model()
    file = model.file("/table", 2)
    model.read(file)
    model.read(file, replica=1)
    assert model.copies(file) == [1, 1]
    for job in range(3):
        model.read(file, JOB(job), replica=1, blocks=slice(1), seconds=1)
    assert model.copies(file) == [2, 1]
    model.run(35)
    assert model.copies(file) == [1, 1]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("policy", POLICIES)
def test_whatever_is_lost_repeated_or_restarted_the_books_are_right_within_15_s(
    policy, seed, monkeypatch
):
    # With two of the seeds, its tables count as wide.
    monkeypatch.setattr(sweeps, "MAX_SINGLE_INPUTS", 1 if seed in (1, 2) else 100)
    monkeypatch.setattr(sweeps, "BATCH_SHARE", 2)
    rng = random.Random(seed)
    model = Model(
        4, ram=6, ssd=6 * (seed % 2), policy=policy, prefetch=seed > 1, pin_quota_bytes=900
    )
    model.rng, model.loss = rng, 0.2
    paths = (f"/t{n % 3}/day={n % 2}/part-{n}" if n < 8 else f"/{n}" for n in range(12))
    files = [model.file(path, rng.choice([1, 2, 3, 12])) for path in paths]
    for step in range(120):
        file, node, dice = rng.choice(files), rng.choice(model.nodes), rng.random()
        if dice < 0.03:
            model.restart()
        elif dice < 0.1:
            node.away = not node.away
        elif dice < 0.15:
            model.names_blocks = not model.names_blocks
        elif dice < 0.2:
            node.offer[0] = rng.randrange(10) * SIZE
        elif dice < 0.3 and node.kept and node.session:
            node.kept.pop(copy := rng.choice(sorted(node.kept)))
            node.session.report_change(Change("lost", *copy))
        elif dice < 0.45:
            operate(model, rng, file)
        else:
            model.yarn(JOB(step), "running", 3)
            blocks = [
                block for part in rng.sample(files, rng.choice([1, 4])) for block in part.blocks
            ]
            model.ask(JOB(step), file := file._replace(blocks=blocks))
            model.read(file, JOB(step), rng.randrange(2), slice(rng.choice([2, None])), seconds=1)
            model.yarn(JOB(step), rng.choice(["succeeded", "running"]), 3)
    model.loss, model.names_blocks = 0, True
    for node in model.nodes:
        node.away = False
    for file in files:
        model.unpin(file.path)
    model.core.jobs.by_id.clear()
    model.run(15)
    model.check_books()
    assert all(path.startswith("/") for path in model.shares())


def operate(model, rng, file):
    try:
        if rng.random() < 0.5:
            model.warm(file)
        else:
            model.pin(file, rng.randrange(1, 9))
    except RequestError:
        model.run(1)


def test_without_the_namenode_it_goes_by_block_and_with_it_the_blocks_join_up():
    model = Model()
    model.names_blocks = False
    model.run(1)
    model.read(file := model.file("/table", 3))
    assert model.shares() == {name(block): 1 for block in file.blocks}
    model.names_blocks = True
    model.run(3)
    assert model.shares() == {"/table": 1}
    model.check_books()


def test_an_append_keeps_what_is_cached():
    model = Model()
    model.read(file := model.file("/log", 2))
    longer = file._replace(blocks=[*file.blocks, *model.file("/more", 1).blocks])
    model.files[:] = [longer]
    model.read(longer, blocks=slice(2, None))
    assert (model.shares(), model.copies(longer)) == ({"/log": 1}, [1, 1, 1])


def test_warm_spreads_the_blocks_and_refuses_what_cannot_fit():
    model = Model()
    model.warm(file := model.file("/table", 6, replicas=3))
    assert model.shares() == {"/table": 0}
    model.run(2)
    assert ([len(node.kept) for node in model.nodes], model.shares()) == ([2, 2, 2], {"/table": 1})
    assert model.copies(file) == [1] * 6
    with pytest.raises(RequestError, match="the nodes offer"):
        model.warm(model.file("/huge", 13))


def test_a_pin_holds_through_scans_and_restarts_has_a_quota_and_ends():
    model = Model(policy="lru")
    model.pin(file := model.file("/pinned", 3), 100)
    with pytest.raises(RequestError, match="pins may take"):
        model.pin(model.file("/another", 1), 100)
    model.read(model.file("/scan", 30))
    model.restart()
    model.read(model.file("/scan2", 30), seconds=10)
    [pinned] = model.listed(path="/pinned")
    assert (pinned.cached_share, pinned.pinned_for_s) == (1, pytest.approx(86, abs=2))
    model.nodes[0].away = True
    model.run(15)
    assert model.shares()["/pinned"] == 1
    model.nodes[0].away = False
    model.run(75)
    model.read(model.file("/scan3", 30))
    assert model.copies(file) == [0, 0, 0]


def test_a_new_leader_keeps_the_pinned_copy_of_a_node_that_reports_late():
    model = Model(policy="lru")
    model.pin(file := model.file("/pinned", 3), 100)
    model.run(3)
    model.restart()
    before = [dict(node.kept) for node in model.nodes]
    for node in model.nodes:
        node.fetches = False
    model.nodes[0].away = True
    model.run(8)
    model.nodes[0].away = False
    model.run(4)
    assert [node.kept.keys() for node in model.nodes] == [kept.keys() for kept in before]
    assert (model.copies(file), model.shares()["/pinned"]) == ([1, 1, 1], 1)


@pytest.mark.parametrize("names_blocks", [True, False])
@pytest.mark.parametrize("new_leader", [True, False])
def test_a_node_that_was_away_does_not_bring_back_a_pin_that_was_ended(new_leader, names_blocks):
    model = Model()
    model.pin(model.file("/pinned", 3), 1000)
    model.run(3)
    model.nodes[0].away = True
    model.run(10)
    model.unpin("/")
    if new_leader:
        model.restart()
    model.nodes[0].away, model.names_blocks = False, names_blocks
    model.run(5)
    assert not model.core.pins.by_file
    assert not any(until for node in model.nodes for until in node.kept.values())


def test_a_new_leader_leaves_the_nodes_their_pins_while_no_namenode_answers():
    model = Model()
    model.pin(file := model.file("/pinned", 3), 1000)
    model.run(3)
    model.restart()
    model.names_blocks = False
    model.run(10)
    assert [end for node in model.nodes for end in node.kept.values()] == [1002] * 3
    model.names_blocks = True
    model.run(3)
    assert [(f.path, f.pinned_for_s) for f in model.listed()] == [("/pinned", 984)]
    assert model.copies(file) == [1, 1, 1]
    model.check_books()


def test_a_node_that_lies_about_its_size_is_doubted_and_its_fetches_go_elsewhere():
    model = Model()
    liar = model.nodes[0]
    liar.offer[0], liar.fetches = 1 << 50, False
    model.run(3)
    shown = views.nodes_view(model.core, model.now).nodes
    assert [(node.ram_bytes, node.doubted) for node in shown][:2] == [
        (1600, True),
        (400, False),
    ]
    model.pin(file := model.file("/pinned", 3), 1000)
    model.run(135)
    assert model.copies(file) == [1, 1, 1]


def test_what_returns_and_does_not_fit_in_memory_goes_to_an_ssd_and_a_scan_does_not():
    model = Model(ram=1, ssd=10, policy="lru")
    table, scan = model.file("/table", 9), model.file("/scan", 9)
    for file in (table, table, scan):
        model.read(file)
    assert (model.copies(table, "ssd"), model.copies(scan, "ssd")) == ([1] * 9, [0] * 9)
    assert model.shares()["/table"] == 1


def run_job(model, number, file, temporary=0, core_s=10):
    model.yarn(JOB(number), "running", kind=f"sort {number}")
    model.ask(JOB(number), file)
    model.nodes[0].temporary = {JOB(number): temporary}
    model.read(file, JOB(number))
    model.yarn(JOB(number), "succeeded", core_s=core_s, kind=f"sort {number}")
    model.nodes[0].temporary = {}
    model.run(6)


def test_room_is_made_for_the_temporary_data_that_earlier_runs_took(tmp_path):
    model = Model()
    run_job(model, 1, model.file("/first", 12), temporary=3 * SIZE)
    history.HistoryFile(tmp_path).save(history.dumps(model.core.jobs))
    model.restart()
    history.HistoryFile(tmp_path).load(model.core.jobs)
    model.run(5)
    assert [len(node.kept) for node in model.nodes] == [4, 4, 4]
    model.yarn(JOB(2), "running", kind="sort 2")
    model.ask(JOB(2), model.file("/twice as large", 24))
    model.run(3)
    assert [len(node.kept) for node in model.nodes] == [2, 2, 2]


def test_affinity_is_learned_from_a_cached_and_an_uncached_run():
    model = Model()
    file = model.file("/input", 3)
    run_job(model, 1, file, core_s=100)
    run_job(model, 2, file, core_s=70)
    assert model.core.jobs.affinities.of("sort #") == pytest.approx(0.3)
    status = views.status_view(model.core, model.now)
    assert [job.wholly_cached for job in status.jobs] == [True, False]


@pytest.mark.parametrize("text", ["", "[]", '{"version": 1}', '{"version": 2}', "\xff"])
def test_a_history_that_is_damaged_is_replaced_and_a_newer_one_is_left(tmp_path, text):
    (tmp_path / history.FILE_NAME).write_text(text)
    stored, jobs = history.HistoryFile(tmp_path), Model().core.jobs
    stored.load(jobs)
    stored.save(history.dumps(jobs))
    assert ((tmp_path / history.FILE_NAME).read_text() == text) == ("2" in text)


def test_later_waves_are_fetched_and_afterwards_the_small_inputs_come_back():
    model = Model(policy="lru", prefetch=True)
    model.read(small := model.file("/small", 3))
    large = model.file("/large", 18)
    model.yarn(JOB(1), "running", containers=4)
    model.ask(JOB(1), large)
    model.read(large, JOB(1), blocks=slice(3))
    fetched = {block for node in model.nodes for _, block in node.fetched}
    assert fetched == set(map(name, large.blocks[6:9]))
    model.read(large, JOB(1), blocks=slice(3, None), seconds=2)
    assert model.copies(small) != [1, 1, 1]
    model.run(5)
    assert (model.copies(small), sum(model.copies(large))) == ([1, 1, 1], 0)


def test_the_table_of_blocks_forgets_idle_files_first_and_never_outgrows_its_limit():
    model = Model(policy="life", max_blocks=120)
    model.read(model.file("/small", 1))
    for number in range(20):
        model.read(model.file(f"/{number}", 30))
        assert len(model.core.catalog.by_block) <= 120
    assert model.shares()["/small"] == 1
    model.check_books()


GOOD = {"node": "a", "name": "a", "session": "s", "number": 1, "ram_bytes": 1, "ssd_bytes": 0}


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ({"ram_bytes": -1}, "ram_bytes"),
        ({"ssd_bytes": 1 << 60}, "ssd_bytes"),
        ({"number": True}, "number"),
        ({"name": "a\nb"}, "name"),
        ({"changes": [["read"]]}, "at least length 3"),
        ({"changes": [["read", [], "BP-1:blk_1", 1, "", 0]]}, r"changes\[0\]\[1\]"),
        ({"changes": [["has", "ram", "BP-1:blk_1", 1, "", 0]] * 1025}, "length <= 1024"),
        ({"temporary": {"job": 1}}, "temporary"),
    ],
)
def test_a_bad_report_is_refused_by_its_cause(bad, cause):
    with pytest.raises(RequestError, match=cause):
        parse_report(GOOD | {"changes": []} | bad)


def test_no_size_of_a_node_s_files_has_its_report_refused():
    session, huge = Session([]), 1 << 70
    session.report_change(Change("has", "ram", "BP-1:blk_1", huge, "", huge))
    report = session.report(Identity("a", "a"), Capacity(huge, huge, {JOB(1): huge}))
    assert parse_report(msgspec.to_builtins(report)).temporary == {JOB(1): MAX_NODE_BYTES}


def test_a_node_of_the_last_release_may_report_any_size_of_sparse_files():
    model = Model()
    model.yarn(JOB(1), "running")
    model.core.report(parse_report(GOOD | {"changes": [], "temporary": {JOB(1): 1 << 70}}), 2)
    assert model.core.jobs.by_id[JOB(1)].temporary_bytes == MAX_NODE_BYTES


@pytest.mark.parametrize("block", ["/etc/passwd", "BP-1/../..:blk_1", "BP-1:blk_1/..", 7])
def test_an_order_names_a_block_and_never_a_path(block):
    with pytest.raises(ValueError, match=r"orders\[0\]\[2\]"):
        parse_reply({"orders": [["fetch", "ram", block, 0, 0]], "interval_s": 1, "inventory": 0})


def test_a_newer_release_s_keys_columns_and_orders_are_ignored():
    change = ["has", "ram", "BP-1:blk_1", 1, "", 0, 0, 0, 0, [], "more"]
    assert len(parse_report(GOOD | {"changes": [change], "new": 1}).changes) == 1
    orders = [["keep", "ram", "BP-1:blk_1", 0, 0, 0, 0, [], "more"], ["sing", "ram", 7]]
    assert (
        len(parse_reply({"orders": orders, "interval_s": 1, "inventory": 0, "new": 1}).orders) == 1
    )


def test_a_new_leader_tells_where_blocks_are_before_any_node_has_listed_them():
    model = Model()
    model.read(file := model.file("/table", 3))
    before = model.ask("", file)
    model.restart()
    model.run(2)
    assert (model.ask("", file), model.shares()) == (before, {})
    model.run(5)
    assert (model.ask("", file), model.core.summaries.blocks) == (before, 0)


def test_two_nodes_with_one_id_are_named_and_the_first_keeps_its_place():
    model = Model()
    model.read(model.file("/table", 3))
    clone = parse_report(GOOD | {"node": "n0", "name": "clone", "changes": []})
    with pytest.raises(RequestError, match="n0 and clone both have the DataNode id n0"):
        model.core.report(clone, model.now)
    model.run(1)
    assert views.nodes_view(model.core, model.now).nodes[0].duplicate == "clone"
    assert views.status_view(model.core, model.now).duplicate_nodes == 1
    assert model.shares() == {"/table": 1}
    model.nodes[0].away = True
    model.run(10)
    assert model.core.report(clone, model.now).orders == []
