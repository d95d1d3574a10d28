"""What the workers report of an action, on real files."""

from contextlib import closing

import pytest

from hadvise.common.units import KIB, MIB, Span
from hadvise.formats.names import Kind, Role, Root
from hadvise.kernel.cache import PageCache
from hadvise.kernel.own_limit import OwnLimit
from hadvise.kernel.types import FileId
from hadvise.worker.act.workers import Workers
from hadvise.worker.actions import Action, Reason, Verb
from hadvise.worker.file import File
from hadvise.worker.sense.watch.own_opens import OwnOpens
from hadvise.worker.sense.watch.stalls import Stalls
from tests.worker.rig import eventually

pytestmark = pytest.mark.each_file_system


@pytest.mark.parametrize("mishap", [None, "pause", "rename"])
@pytest.mark.parametrize("verb", [Verb.FLUSH, Verb.READ])
def test_an_action_that_was_not_tried_says_so(tmp_path, mishap, verb):
    (path := tmp_path / "file").write_bytes(bytes(2 * MIB))
    file = File(Root(str(tmp_path), True), str(path), Role(Kind.BLOCK, "1"))
    file.id, finished = FileId(path.stat().st_dev, path.stat().st_ino), []
    with closing(OwnOpens(lambda fd: fd, Stalls())) as own_opens:
        workers = Workers(PageCache(), own_opens, OwnLimit())
        workers.paused = mishap == "pause"
        if mishap == "rename":
            path.rename(tmp_path / "finalized")
        workers.submit(Action(verb, file, Span(MIB, 2 * MIB), Reason.ORDERED), 128 * KIB)
        eventually(lambda: finished.extend(workers.finished()) or finished, "the action to end")
        workers.stop()
    assert [each.reached for each in finished] == [MIB if mishap else None]
