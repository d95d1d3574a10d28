"""What the actor remembers of a flush, on real files."""

import time
from contextlib import closing

import pytest

from hadvise.kernel.cache import PageCache
from hadvise.kernel.files import FileId
from hadvise.pagecache.actor import Actor
from hadvise.pagecache.load import Disks
from hadvise.pagecache.plan.snapshot import Action, Reason, Verb
from hadvise.pagecache.pressure import Pressure
from hadvise.pagecache.state import TrackedFile
from hadvise.units import MIB, Span
from hadvise.watch.names import Kind, Role, Root
from hadvise.watch.own_opens import OwnOpens
from hadvise.watch.stalls import Stalls
from tests.worker import eventually


@pytest.mark.parametrize(("mishap", "flushed_mib"), [(None, 2), ("pause", 1), ("rename", 1)])
def test_a_flush_that_was_not_tried_does_not_count_as_done(tmp_path, mishap, flushed_mib):
    (path := tmp_path / "blk_1").write_bytes(bytes(2 * MIB))
    status, disks, now = path.stat(), Disks(), time.monotonic()
    file = TrackedFile(Root(str(tmp_path), True), str(path), Role(Kind.BLOCK, "1"), flushed_to=MIB)
    file.id = FileId(status.st_dev, status.st_ino)
    file.disk = disks.name_of(status.st_dev, str(tmp_path), now)
    with closing(OwnOpens(lambda fd: fd, Stalls())) as own_opens:
        actor = Actor(PageCache(), own_opens, None, None, disks, Pressure())
        actor.workers.paused = mishap == "pause"
        if mishap == "rename":
            path.rename(tmp_path / "finalized")
        actor.carry_out([Action(Verb.FLUSH, file, Span(MIB, 2 * MIB), Reason.DISK_IDLE)], now)
        eventually(lambda: actor.collect(now), "the flush to end")
        actor.workers.stop()
    assert file.flushed_to == flushed_mib * MIB
