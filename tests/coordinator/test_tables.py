"""The coordinator's decisions where an input is a table of many files."""

import uuid
from types import SimpleNamespace

import pytest

from hadvise.coordinator.core import views
from hadvise.coordinator.core.jobs import Application, kind_of
from hadvise.worker.agent.reporter import identify
from hadvise.worker.agent.session import Capacity, Session
from tests.coordinator.model import POOL, SIZE, Model, name

pytestmark = pytest.mark.lane("cpu")

JOB = "application_1_{}".format


def run_job(model, number, asked, read=None, who=()):
    """As Spark's: its reads do not say whose they are."""
    model.yarn(JOB(number), "running", who=who)
    model.ask(JOB(number), asked)
    model.run(2)
    model.read(read or asked, seconds=1)
    model.yarn(JOB(number), "succeeded", who=who)
    model.run(6)


def partitioned(model, path, days, files):
    parts = [model.table(f"{path}/day={day}", files) for day in range(days)]
    return parts, joined(parts)


def joined(parts):
    return parts[0]._replace(blocks=[block for part in parts for block in part.blocks])


def input_sizes(model):
    return sorted(
        group.size // SIZE for group in set(model.core.placement.grouping.group_of.values())
    )


@pytest.mark.parametrize("policy", ["adaptive", "life", "lfu-f", "mpcache"])
def test_a_small_table_stays_whole_among_scans_of_tables_whose_files_are_smaller(policy):
    model = Model(ram=6, policy=policy)
    small = model.table("/db/small", 2, blocks=2)
    for number in range(6):
        for again in range(2):
            run_job(model, 3 * number + again, small)
        run_job(model, 3 * number + 2, partitioned(model, f"/db/large{number}", 20, 2)[1])
        assert model.copies(small) == [1] * 4 or number < 4
    assert input_sizes(model) == [4, *[40] * 6]
    model.check_books()


def test_without_jobs_a_directory_of_part_files_is_one_input_and_forgets_deleted_files():
    model = Model(ram=1)
    model.read(model.table("/t", 10), seconds=40)
    assert input_sizes(model) == [10]
    del model.files[:]
    model.read(model.table("/t", 10), seconds=40)
    assert input_sizes(model)[-1] <= 10 + 3  # With the old ones that are still cached.
    model.check_books()


def test_a_job_that_lists_a_table_and_reads_one_partition_makes_that_an_input():
    model = Model()
    days, table = partitioned(model, "/t", 10, 2)
    for number in range(5):
        run_job(model, number, table, days[-1])
        assert (input_sizes(model), model.copies(days[-1])) == ([2, 18], [1, 1])
    assert model.core.placement.ram.item(model.core.catalog.by_block[days[-1].blocks[0].id]).whole
    model.check_books()


def test_totals_go_by_table_user_and_queue_and_can_be_sorted_and_filtered():
    model = Model(ram=10)
    model.read(model.file("/loose/file", 1))
    run_job(model, 1, partitioned(model, "/db/sales", 3, 2)[1], who=("alice", "etl"))
    run_job(model, 2, model.table("/db/Items", 3), who=("bob", "etl"))

    def sizes(**query):
        return [(row.name, row.cached_bytes // SIZE) for row in model.totals(**query)]

    assert sizes() == [("/db/sales", 6), ("/db/Items", 3), ("/loose", 1)]
    assert sizes(by="user", sort="name") == [("(unknown)", 1), ("alice", 6), ("bob", 3)]
    assert sizes(by="queue", path="/db") == [("etl", 9)]
    assert sizes(filter="items") == sizes(filter="bob") == [("/db/Items", 3)]
    assert [file.path for file in model.listed(sort="name", limit=1)] == ["/db/Items/part-0"]


def test_files_with_nothing_cached_stay_in_a_user_s_total():
    model = Model(ram=1, policy="lru")
    for number in range(10):
        run_job(model, number, model.file(f"/t/{number}.csv", 1), who=("alice", "etl"))
    [alice] = model.totals(by="user")
    assert (alice.count, alice.cached_share) == (10, 0.3)


def test_a_block_that_is_in_memory_and_on_an_ssd_counts_once():
    model = Model(ssd=4)
    file = model.file("/t/half", 2)
    for node, tier in zip(model.nodes, ("ram", "ssd"), strict=False):
        node.kept[tier, name(file.blocks[0])] = 0
    model.restart()
    model.run(5)
    assert (model.copies(file), model.copies(file, "ssd")) == ([1, 0], [1, 0])
    assert (model.shares(), model.totals()[0].cached_share) == ({"/t/half": 0.5}, 0.5)


def test_a_job_whose_reads_were_not_seen_is_not_called_wholly_cached():
    model = Model()
    settings, table = model.file("/tmp/u/.staging/job_1_1/job.xml", 1), model.table("/t", 10)
    model.read(settings)
    model.yarn(JOB(1), "running")
    model.ask(JOB(1), table)
    model.read(settings, JOB(1))
    model.yarn(JOB(1), "succeeded")
    model.run(6)
    status = views.status_view(model.core, model.now)
    [job] = status.unseen_jobs
    assert (job.reads_seen, job.wholly_cached, job.input_bytes) == (
        False,
        False,
        10 * SIZE,
    )
    assert (status.finished_jobs, model.core.jobs.affinities.fits) == (0, {})


def test_the_first_spark_job_of_a_cluster_with_nothing_cached_is_credited_with_its_reads(tmp_path):
    (tmp_path / "current" / POOL).mkdir(parents=True)
    (tmp_path / "current/VERSION").write_text("datanodeUuid=dn\n")
    model, who = Model(nodes=0), identify([SimpleNamespace(path=tmp_path)])
    model.core.report(Session([]).report(who, Capacity(SIZE, 0, {})), model.now)
    model.core.locate(JOB(1), [(POOL, 1, SIZE), ("BP-of-no-node", 2, SIZE)], model.now)
    job = model.core.jobs.reader_of(model.core.catalog.block(POOL, 1), "", model.now)
    assert (job.id, job.input_bytes) == (JOB(1), SIZE)


def test_hive_s_applications_are_one_kind_of_job():
    names = [f"HIVE-{uuid.UUID(int=number**30)}" for number in range(3, 19)]
    assert {kind_of(Application("", name, "", 0, 0)) for name in names} == {"HIVE-#"}
