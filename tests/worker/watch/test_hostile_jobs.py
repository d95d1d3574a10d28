"""One job's floods and leftovers, and one slow open, cost bounded work and blind no other job."""

import os
import sys
import threading
from contextlib import closing

import pytest

from hadvise.formats.names import Kind, Place, Root
from hadvise.worker.events import Fetched, FileChange
from hadvise.worker.file import IDLE_FILE_S
from hadvise.worker.limits import Limit
from hadvise.worker.model import files
from hadvise.worker.sense import floods, sensor
from hadvise.worker.sense.floods import FIRST_WAIT_S, LONGEST_WAIT_S, OPENS, Budget, Floods
from hadvise.worker.sense.watch import own_opens, stalls
from tests.worker.sensing import TICK_S, Sensing
from tests.worker.simulated import SimulatedWorker


def outputs_of(local_dir, job, count, directories=1):
    home = local_dir / f"usercache/u/appcache/application_1_{job}/blockmgr-1"
    paths = [home / f"{n % directories:02x}/shuffle_0_{n}_0.data" for n in range(count)]
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(b"x")
    return paths


def open_and_close(paths):
    for path in paths:
        os.close(os.open(path, os.O_RDONLY))


def fetches(sensing, paths):
    names = set(map(str, paths))
    return sum(e.count for e in sensing.events if isinstance(e, Fetched) and e.path in names)


@pytest.mark.parametrize("name", ["lookup.db", "rdd_0_0", "shuffle_0_0_0.data", "."])
def test_a_flood_of_opens_is_shed_and_a_shuffle_beside_it_is_heard_in_full(
    tmp_path, monkeypatch, name
):
    [own], others = outputs_of(tmp_path, 1, 1), outputs_of(tmp_path, 2, 20, directories=4)
    (flooded := own.parent / name).touch()  # A directory's open is reported twice.
    with closing(sensing := Sensing(tmp_path, monkeypatch)):
        for tick in range(10):
            events_before = sensing.watcher.events
            open_and_close([str(flooded)] * (3000 if name == "." else 6000))
            open_and_close(others * round(10_000 * TICK_S / len(others)))
            sensing.overflow_after = 1 if tick == 7 else None  # The shedding must outlast it.
            sensing.tick()
            assert fetches(sensing, others) == 10_000 * TICK_S
        assert sensing.watcher.events - events_before < 2 * 10_000 * TICK_S + 500
        sensing.run(FIRST_WAIT_S)
        open_and_close([own])
        sensing.tick()
        assert (fetches(sensing, [own]), sensing.sensor.shed_directories) == (1, 0)


def test_a_flood_over_many_directories_is_retried_ever_more_rarely():
    shedding, heard = Floods(OPENS), []
    places = {Place(Root("/d", holds_blocks=False), (str(n),), "job") for n in range(64)}
    for tick in range(3000):
        heard.append(len(places) * 250)
        places -= set(shedding.to_cut_off(dict.fromkeys(places, 250), tick / 20, overflowed=False))
        places |= set(shedding.to_retry(tick / 20))
    assert 2 <= heard.count(64 * 250) <= 8
    assert sum(heard) < 1.1 * OPENS.per_s * 150
    list(shedding.to_retry(150 + LONGEST_WAIT_S))
    assert not len(shedding)


@pytest.mark.parametrize("overflowed", [False, True])
def test_a_job_within_its_budget_is_cut_off_only_if_it_keeps_the_queue_overflowing(overflowed):
    shedding, flooded = Floods(OPENS), Place(Root("/d", holds_blocks=False), ("a",), "job")
    events = {flooded: OPENS.burst * 2 // 3, flooded._replace(job="shuffle"): OPENS.burst // 8}
    cut_off = [
        p for now in range(4) for p in shedding.to_cut_off(events, now, overflowed=overflowed)
    ]
    assert cut_off == [flooded] * overflowed


def test_a_directory_with_a_flood_of_new_files_is_let_go_and_then_listed_again(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(sensor, "CHANGES", Budget(floods.CHANGES.per_s // 100, 200))
    flooded, spared = outputs_of(tmp_path, 1, 2, directories=2)
    with closing(sensing := Sensing(tmp_path, monkeypatch)):
        for tick in range(8):
            events_before = sensing.watcher.events
            for _ in range(100):
                (scratch := flooded.with_name("scratch")).touch()
                scratch.unlink()
            sensing.overflow_after = 1 if tick == 4 else None
            sensing.tick()
        assert sensing.watcher.events - events_before < 100
        assert sensing.watcher.limits.recent() == [Limit.JOB_CHANGES]
        assert sensing.node.files.by_path.keys() == {str(spared)}
        sensing.run(FIRST_WAIT_S)
        assert sensing.file(flooded).visible
        assert not sensing.watcher.unwatched


def lines_run_by(work):
    """Unlike a time, that is the same in every run."""
    count = 0

    def counted(frame, *_):
        nonlocal count
        count += 1
        return counted if "/hadvise/" in frame.f_code.co_filename else None

    before = sys.gettrace()
    sys.settrace(counted)
    try:
        work()
    finally:
        sys.settrace(before)
    return count


def test_moving_a_directory_costs_the_same_however_many_its_job_has(tmp_path, monkeypatch):
    def cost(count):
        outputs = outputs_of(local_dir := tmp_path / str(count), 1, count, directories=count)
        with closing(sensing := Sensing(local_dir, monkeypatch)):
            sensing.run(2)
            for output in outputs[:10]:
                output.parent.rename(local_dir / output.name)
            lines = lines_run_by(lambda: sensing.observe(sensing.watcher.read()))
            assert len(sensing.node.files.by_path) == count - 10
        return lines

    assert cost(250) < 1.2 * cost(25)


def tick_with_slow_opens(sensing, monkeypatch, is_slow):
    """Returns the names that were opened. Each stall ends after one more tick."""
    opened, guard, real_open = [], sensing.watcher.stalls, own_opens.open_read_only

    def slow_open(directory_fd, name):
        opened.append(name)
        if is_slow(opened):
            assert guard.dismiss_if_stalled()
        return real_open(directory_fd, name)

    monkeypatch.setattr(stalls, "STALL_S", 0)
    monkeypatch.setattr(own_opens, "open_read_only", slow_open)
    for _ in range(10):
        guard.appoint(threading.current_thread())
        try:
            sensing.tick()
        except stalls.Replaced:
            guard.appoint(threading.current_thread())
            sensing.tick()
            guard.returned()
    return opened


def test_after_a_stall_only_the_probes_that_it_held_up_are_repeated(tmp_path, monkeypatch):
    outputs = outputs_of(tmp_path, 1, 100)
    with closing(sensing := Sensing(tmp_path, monkeypatch)):
        sensing.run(2)
        for output in outputs[:20]:
            output.write_bytes(b"longer")
        opened = tick_with_slow_opens(sensing, monkeypatch, lambda opened: len(opened) == 5)
        assert set(opened) == {output.name for output in outputs[:20]}
        assert [sensing.file(output).size for output in outputs] == [6] * 20 + [1] * 80


def test_a_file_whose_every_open_stalls_is_left_alone(tmp_path, monkeypatch):
    with closing(sensing := Sensing(tmp_path, monkeypatch)):
        slow, other = outputs_of(tmp_path, 1, 2)
        opened = tick_with_slow_opens(sensing, monkeypatch, lambda opened: opened[-1] == slow.name)
        assert opened.count(slow.name) == 2
        assert not sensing.file(slow)
        assert sensing.file(other).visible


@pytest.fixture
def worker(monkeypatch):
    """With room for 100 files of jobs."""
    monkeypatch.setattr(files, "MAX_FILES_OF_JOBS", 100)
    return SimulatedWorker()


def write(worker, job, count):
    return [worker.temporary(f"{job}/{n}", Kind.MAP_OUTPUT, 0, job=job) for n in range(count)]


def tracked(worker, outputs):
    return sum(bool(worker.record(output)) for output in outputs)


def test_the_idle_files_of_other_jobs_give_way_and_those_in_use_do_not(worker):
    busy, old = write(worker, "busy", 40), [write(worker, f"old {n}", 3) for n in range(20)]
    worker.settle(2)
    worker.now += IDLE_FILE_S
    for output in busy:
        worker.event(FileChange.CLOSED, output)
    for outputs in old:
        for output in outputs:  # As after an overflow.
            worker.event(FileChange.FOUND, output)
    assert (tracked(worker, write(worker, "new", 55)), tracked(worker, busy)) == (55, 40)


def test_with_no_idle_file_jobs_get_equal_shares_of_the_table(worker):
    first = write(worker, "first", 100)
    second = write(worker, "second", 100)
    assert (tracked(worker, first), tracked(worker, second)) == (50, 50)
