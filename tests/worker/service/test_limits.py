"""Floods, and running out of things."""

import os
import resource
import shutil
import signal

import psutil

from bench.rig.shell import stop
from hadvise.common.units import MIB
from hadvise.formats.names import MAX_JOB_DEPTH
from hadvise.operate.demo.traffic import MapReduceJob, filler
from hadvise.worker.limits import MAX_DIRECTORY_ENTRIES, MAX_JOB_DIRECTORIES
from tests.command import hadvise
from tests.worker.rig import cached_mib, eventually, let_the_daemon_act, sync


def assert_another_job_is_advised(worker):
    job = MapReduceJob(worker.job.local_dir, 99)
    job.write_reduce_input(0, 0, filler(8 * MIB))
    path = job.reduce_input_path(0, 0)
    sync(path)
    eventually(lambda: worker.daemon.ask("explain", path)["tracked"], "the other job's file")
    path.read_bytes()
    eventually(lambda: worker.done_mib("evicted") >= 7, "its eviction")
    eventually(lambda: cached_mib(path) == 0, "all of it to go")


def directories_under(*roots):
    return sum(1 for root in roots for _ in os.walk(root))


def test_after_an_overflow_one_paced_recrawl_makes_the_view_match_the_disk(worker):
    moved, deleted = (MapReduceJob(worker.job.local_dir, number) for number in (50, 51))
    for job in (moved, deleted):
        job.write_reduce_input(0, 0, filler(MIB))
    worker.job.directory.mkdir()
    daemon = worker.start("--policy=mru")
    eventually(lambda: daemon.status()["classes"]["reduce_input"]["files"] == 2, "the first view")

    daemon.process.send_signal(signal.SIGSTOP)
    for number in range(6000):
        worker.job.spill_path(number).write_bytes(b"cached")
    for job in (MapReduceJob(worker.job.local_dir, number) for number in range(2, 9)):
        for mapper in range(2000):
            job.map_output_path(mapper).parent.mkdir(parents=True)
            job.map_output_path(mapper).touch()
    moved.directory.rename(worker.directory / "elsewhere")
    shutil.rmtree(deleted.directory)
    on_disk = directories_under(worker.job.local_dir, worker.datanode.volume)
    daemon.process.send_signal(signal.SIGCONT)

    def matches():
        status = daemon.status()
        counts = [status["classes"][c]["files"] for c in ("spill", "map_output", "reduce_input")]
        return counts == [6000, 14000, 0] and status["watched_directories"] == on_disk

    eventually(matches, "the view to match", 60)
    assert daemon.status()["event_overflows"] == 1
    assert_another_job_is_advised(worker)


def test_out_of_watches_it_shows_its_coverage_names_the_limit_and_recovers(worker):
    for mapper in range(40):
        worker.job.map_output_path(mapper).parent.mkdir(parents=True)
    # The limit of a user namespace of its own, and not the machine's.
    lower = 'echo 30 >/proc/sys/user/max_inotify_watches && exec "$@"'
    daemon = worker.start(prefix=("unshare", "--map-root-user", "sh", "-c", lower, "sh"))
    status = daemon.status()
    assert status["watched_directories"] + status["unwatched_directories"] == 47
    screen = hadvise("status", "--state-dir", worker.state_dir).stdout
    assert f"{status['watched_directories']} of at least 47 directories" in screen
    assert "fs.inotify.max_user_watches" in screen
    assert "fs.inotify.max_user_watches" in worker.log()

    for mapper in range(30):
        worker.job.map_output_path(mapper).parent.rmdir()
    eventually(lambda: daemon.status()["unwatched_directories"] == 0, "the retry")
    assert daemon.status()["watched_directories"] == 17


def start_with_no_gap_among_descriptors(worker):
    """Only then can a limit be full with all of them beneath it, as a real one is."""
    for _ in range(10):
        daemon, looks = worker.start("--policy=mru"), []
        for _ in range(2):
            let_the_daemon_act()
            looks.append({int(fd) for fd in os.listdir(f"/proc/{daemon.process.pid}/fd")})
        lasting = set.intersection(*looks)
        if max(lasting) == len(lasting) - 1:
            return daemon, len(lasting)
        stop(daemon.process)
    raise AssertionError(f"every start left a gap: {sorted(lasting)}")


def test_out_of_descriptors_it_still_answers_names_the_limit_and_recovers(worker):
    daemon, used = start_with_no_gap_among_descriptors(worker)
    process = psutil.Process(daemon.process.pid)
    before = process.rlimit(resource.RLIMIT_NOFILE)
    process.rlimit(resource.RLIMIT_NOFILE, (used, before[1]))
    worker.block(0, 16)
    eventually(lambda: "LimitNOFILE" in worker.log(), "the warning")
    assert "LimitNOFILE" in daemon.status()["limits"]["descriptors"]
    process.rlimit(resource.RLIMIT_NOFILE, before)
    eventually(lambda: daemon.status()["watched_directories"] == 9, "the missed directories")
    worker.block(1, 16)
    eventually(lambda: worker.done_mib("evicted") >= 14, "advice")


def test_a_job_that_makes_files_without_end_is_cut_off_and_the_others_are_advised(worker):
    worker.job.directory.mkdir(parents=True)
    daemon = worker.start("--policy=mru")
    stem = str(worker.job.spill_path(0)).removesuffix("0.out")
    for number in range(MAX_DIRECTORY_ENTRIES + 10_000):
        os.mknod(f"{stem}{number}.out")
        if number < MAX_DIRECTORY_ENTRIES and not number % 8192:  # An overflow is another test's.
            eventually(lambda made=number: daemon.status()["events"] > made, "the events")
    assert_another_job_is_advised(worker)
    eventually(lambda: daemon.status()["unwatched_directories"] == 1, "the limit")
    status = daemon.status()
    assert (
        MAX_DIRECTORY_ENTRIES / 4 < status["classes"]["spill"]["files"] < MAX_DIRECTORY_ENTRIES + 2
    )
    assert "directory_entries" in status["limits"]
    shutil.rmtree(worker.job.directory)
    eventually(lambda: daemon.status()["unwatched_directories"] == 0, "its end to be seen")


def test_a_job_s_directories_are_limited_in_number_and_depth(worker):
    deep = MapReduceJob(worker.job.local_dir, 2)
    deep.directory.joinpath(*"d" * 200).mkdir(parents=True)
    worker.job.directory.mkdir()
    for number in range(MAX_JOB_DIRECTORIES + 99):  # In two, since a directory has a limit too.
        (worker.job.directory / str(number % 2) / str(number)).mkdir(parents=True)
    status = worker.start("--policy=mru").status()
    assert status["watched_directories"] == 2 + MAX_JOB_DEPTH + MAX_JOB_DIRECTORIES
    assert status["limits"].keys() == {"job_directories"}
    assert_another_job_is_advised(worker)
