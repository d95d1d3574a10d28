import os
import subprocess
import sys
from functools import partial

import pytest

from hadvise.common.units import GIB, MIB
from hadvise.kernel.activity import DeliveredBytes, io_stall

PARENTS = {"5": "2", "6": "5"}
# Its child reads 1 GiB, and ends when a line comes. Nobody waits for that child.
IGNORES_ITS_CHILD = f"""
import os, signal, sys
signal.signal(signal.SIGCHLD, signal.SIG_IGN)
if not os.fork():
    with open("/dev/zero", "rb", 0) as zeros:
        for _ in range(1024):
            zeros.read({GIB // 1024})
    print(flush=True)
    sys.exit(not input())
try:
    os.wait()
except ChildProcessError:
    print(flush=True)
"""


def show_processes(proc, delivered, **mib_by_pid):
    for old in proc.glob("*/io"):
        old.unlink()
    for name, mib in mib_by_pid.items():
        pid = name[1:]
        (directory := proc / pid).joinpath("fd").mkdir(parents=True, exist_ok=True)
        (directory / "io").write_text(f"rchar: {mib * MIB}\nwchar: 7\n")
        parent = "0" if pid == "1" else PARENTS.get(pid, "1")
        (directory / "stat").write_text(f"{pid} (a) b) S {parent} 9\n")
    return delivered.total_bytes() // MIB


@pytest.fixture
def show(tmp_path):
    return partial(show_processes, tmp_path, DeliveredBytes(str(tmp_path)))


def test_children_fuse_servers_and_ourselves_on_a_fixture_tree(show, tmp_path):
    (tmp_path / "3/fd").mkdir(parents=True)
    (tmp_path / "3/fd/4").symlink_to("/dev/fuse")
    assert show(p1=500, p2=100, p3=100) == 0
    assert show(p1=500, p2=130, p3=900, **{f"p{os.getpid()}": 70}) == 30
    assert show(p1=640, p3=900) == 40, "its parent has reaped the second"
    assert show(p1=1545) == 45, "and the FUSE server"
    assert show(p4=0) == 45


@pytest.mark.parametrize(
    ("after", "read_mib"),
    [
        pytest.param({"p1": 0, "p2": 310, "p4": 500}, 510, id="reaped through its parent"),
        pytest.param({"p1": 310, "p2": 0, "p4": 500}, 510, id="reaped as an orphan"),
        pytest.param({"p1": 0, "p2": 0, "p4": 500}, 500, id="lost"),
        pytest.param({"p1": 0, "p2": 310, "p4": 500, "p6": 7}, 517, id="its pid is used again"),
    ],
)
def test_an_ended_process_is_counted_once_and_hides_no_other_s_reads(show, after, read_mib):
    assert show(p1=0, p2=0, p4=0, p5=0, p6=300) == 0
    assert show(**after) == read_mib


def test_a_real_child_that_nobody_waits_for_hides_no_other_s_reads():
    command, delivered = [sys.executable, "-c", IGNORES_ITS_CHILD], DeliveredBytes()
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        delivered.total_bytes()
        parent.communicate(b"end\n")
    reader = "dd if=/dev/zero of=/dev/null bs=1M count=64 status=none; echo; read _"
    with subprocess.Popen(reader, shell=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as sh:
        sh.stdout.readline()
        assert delivered.total_bytes() >= 64 * MIB


def test_without_psi_the_stall_is_the_iowait(tmp_path):
    ticks = os.sysconf("SC_CLK_TCK")
    (tmp_path / "stat").write_text(f"cpu  1 2 3 4 {5 * ticks} 6 7\ncpu0 1 2 3 4 5 6 7\n")
    assert io_stall(str(tmp_path)) == (5, "iowait")
    (tmp_path / "pressure").mkdir()
    (tmp_path / "pressure/io").write_text(
        "some avg10=0.00 total=2500000\nfull avg10=0.00 total=1\n"
    )
    assert io_stall(str(tmp_path)) == (2.5, "psi")
