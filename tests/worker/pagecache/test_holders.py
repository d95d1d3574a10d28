"""The search of the real /proc, when it has too little CPU for a whole pass."""

import os
import resource
import subprocess
import sys
from contextlib import contextmanager
from subprocess import PIPE

import pytest

from hadvise.formats.names import Kind, Role, Root
from hadvise.kernel.holders import DESCRIPTORS_PER_STEP, DescriptorSearch
from hadvise.kernel.types import FileId
from hadvise.worker.file import File
from hadvise.worker.sense.holders import HolderSearch

_HOLD = """
import os, sys
idle = [os.dup(1) for _ in range(int(sys.argv[2]))]
os.read(os.open(sys.argv[1], os.O_RDONLY), int(sys.argv[3]))
print(flush=True)
input()
"""


@contextmanager
def held(file, idle_descriptors=0, position=1):
    command = [sys.executable, "-c", _HOLD, file.path, str(idle_descriptors), str(position)]
    with subprocess.Popen(command, stdin=PIPE, stdout=PIPE) as holder:
        holder.stdout.readline()
        yield holder.pid
        holder.communicate(b"\n")


def tracked(path, kind=Kind.SPILL):
    path.write_bytes(bytes(100))
    file = File(Root(str(path.parent), kind is Kind.META), str(path), Role(kind))
    file.id = FileId(path.stat().st_dev, path.stat().st_ino)
    return file


def test_a_process_with_many_descriptors_is_searched_in_steps(tmp_path):
    file, count = tracked(tmp_path / "file"), 3 * DESCRIPTORS_PER_STEP
    assert count < resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    with held(file, count) as pid:
        search, steps = DescriptorSearch([pid]), []
        search.look_for({file.id})
        while not search.ended:
            steps.append([holder for _, holder in search.step()])
    assert steps == [[], [], [], [(pid, count + 3)]]


@pytest.mark.slow
def test_no_file_is_said_to_be_closed_before_every_process_has_been_searched(tmp_path):
    near, far, closed, late = (
        tracked(tmp_path / name) for name in ("near", "far", "closed", "late")
    )
    with held(far) as far_pid, held(near, 900) as near_pid:
        # The youngest come first, and one of them is as dear as a DataNode.
        search = HolderSearch(lambda: [min(far_pid, near_pid), *[max(far_pid, near_pid)] * 400])
        for file in (near, far, closed):
            search.seek(file)
        first = search.advance(now=0)
        search.seek(late)
        assert not any(found.complete for found in first)
        last = [found for now in range(10, 5000, 10) for found in search.advance(now)]
    verdicts = [(f.file, len(f.cursors), f.began_at > 0) for f in last if f.complete]
    assert verdicts == [(near, 1, False), (far, 1, False), (closed, 0, False), (late, 0, True)]


def test_a_client_that_holds_a_meta_file_is_not_taken_for_the_datanode(tmp_path):
    meta = tracked(tmp_path / "meta", Kind.META)
    for position, is_datanode in ((0, False), (7, True)):
        with held(meta, position=position) as pid:
            search = HolderSearch(lambda pid=pid: [pid, os.getppid()])
            search.seek(meta)
            assert search.advance(now=0)[0].cursors
        assert (search.datanode_pid == pid) == is_datanode
