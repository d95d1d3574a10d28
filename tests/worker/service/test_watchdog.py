"""What the daemon tells systemd, heard on a socket of our own."""

import os
import select
import socket
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.pages import libc
from tests.worker.rig import let_the_daemon_act

PTRACE_DETACH, PTRACE_SEIZE, PTRACE_INTERRUPT, WAIT_FOR_THREADS = 17, 0x4206, 0x4207, 0x40000000


@pytest.fixture
def systemd(tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"\0{tmp_path.name}-{os.getpid()}")
        yield listener


def heard(listener):
    lines = []
    while select.select([listener], [], [], 0)[0]:
        lines += listener.recv(4096).decode().splitlines()
    return lines


def ticking_thread(pid):
    """With nothing happening, only it and the main thread keep waking up."""

    def wakings():
        tasks = (task for task in Path(f"/proc/{pid}/task").iterdir() if task.name != str(pid))
        key = "\nvoluntary_ctxt_switches:"
        return {t.name: int((t / "status").read_text().split(key)[1].split()[0]) for t in tasks}

    before = wakings()
    let_the_daemon_act()
    return int(max(wakings().items(), key=lambda task: task[1] - before.get(task[0], 0))[0])


@contextmanager
def thread_stopped(thread):
    assert (
        libc.ptrace(PTRACE_SEIZE, thread, 0, 0) == libc.ptrace(PTRACE_INTERRUPT, thread, 0, 0) == 0
    )
    os.waitpid(thread, WAIT_FOR_THREADS)
    try:
        yield
    finally:
        libc.ptrace(PTRACE_DETACH, thread, 0, 0)


def test_the_watchdog_is_fed_while_ticks_end_and_not_while_the_process_merely_lives(
    worker, systemd
):
    daemon = worker.start(prefix=("env", f"NOTIFY_SOCKET=@{systemd.getsockname()[1:].decode()}"))
    assert "READY=1" in heard(systemd)
    with thread_stopped(ticking_thread(daemon.process.pid)):
        let_the_daemon_act()
        assert "WATCHDOG=1" in heard(systemd)
        let_the_daemon_act()
        assert heard(systemd) == []
    let_the_daemon_act()
    assert {"WATCHDOG=1", "STATUS=Watching 2 of 2 volumes and local dirs"} <= set(heard(systemd))
