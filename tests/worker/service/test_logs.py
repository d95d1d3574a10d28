import fcntl
import os
import subprocess

from bench.rig.daemon import HADVISE, RunningDaemon
from hadvise.common.logs import WARNING_BURST
from hadvise.common.rate_limiter import RateLimiter
from tests.worker.rig import eventually, let_the_daemon_act


def test_a_burst_is_let_through_then_the_rate_and_the_rest_is_counted():
    allowance = RateLimiter(burst=3, per_s=0.5)
    assert [allowance.take(0) for _ in range(5)] == [0, 0, 0, None, None]
    assert [allowance.take(now) for now in (1, 2, 2)] == [None, 3, None]


def test_a_job_cannot_flood_the_log(worker):
    directory = worker.reduce_input(0, 1).parent
    daemon = worker.start()
    for number in range(1, 200):
        os.mkfifo(directory / f"map_{number}.out")
    eventually(lambda: daemon.status()["dropped_log_lines"] > 170, "the warnings")
    assert worker.log().count("not a regular file") <= WARNING_BURST + 2


def test_a_log_that_nobody_reads_stops_neither_the_advice_nor_the_exit(worker):
    read_end, write_end = os.pipe()
    os.write(write_end, bytes(fcntl.fcntl(write_end, fcntl.F_GETPIPE_SZ)))
    flags = ("--policy=mru", "--verbose", "--metrics=off", "--state-dir", worker.state_dir)
    process = subprocess.Popen([HADVISE, "run", *flags, *worker.dir_flags], stderr=write_end)
    try:
        worker.daemon = RunningDaemon(process, worker.state_dir)
        eventually(worker.daemon.is_watching, "the start")
        worker.block(0)
        eventually(lambda: worker.done_mib("evicted") >= 60, "an eviction")
        let_the_daemon_act()
        process.terminate()
        assert process.wait(2) == 0
    finally:
        process.kill()
        process.wait()
        os.close(read_end)
        os.close(write_end)
