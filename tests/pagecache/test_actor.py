"""What the actor remembers of an action, on real files."""

import time
from contextlib import closing

import pytest

from hadvise.kernel.cache import PageCache
from hadvise.kernel.files import FileId
from hadvise.pagecache.actor import Actor
from hadvise.pagecache.load import Disks
from hadvise.pagecache.plan.snapshot import Action, Reason, Verb
from hadvise.pagecache.pressure import Pressure
from hadvise.pagecache.segments import Segments
from hadvise.pagecache.state import TrackedFile
from hadvise.pagecache.streams import Stream
from hadvise.units import MIB, Span
from hadvise.watch.names import Kind, Role, Root
from hadvise.watch.own_opens import OwnOpens
from hadvise.watch.stalls import Stalls
from tests.worker import eventually

FIRST, SECOND = Span(0, MIB), Span(MIB, 2 * MIB)


@pytest.fixture(params=[None, "pause", "rename"])
def mishap(request):
    return request.param


@pytest.fixture
def acted_on(tmp_path, mishap):
    """A file, once an action on its second half has ended."""

    def act(kind, verb, reason, **fields):
        (path := tmp_path / "file").write_bytes(bytes(2 * MIB))
        status, disks, now = path.stat(), Disks(), time.monotonic()
        file = TrackedFile(Root(str(tmp_path), True), str(path), Role(kind, "1"), **fields)
        file.id = FileId(status.st_dev, status.st_ino)
        file.disk = disks.name_of(status.st_dev, str(tmp_path), now)
        with closing(OwnOpens(lambda fd: fd, Stalls())) as own_opens:
            actor = Actor(PageCache(), own_opens, None, None, disks, Pressure())
            actor.workers.paused = mishap == "pause"
            if mishap == "rename":
                path.rename(tmp_path / "finalized")
            action = Action(verb, file, SECOND, reason, guess=reason is Reason.SAMPLED)
            actor.carry_out([action], now)
            eventually(lambda: actor.collect(now), "the action to end")
            actor.workers.stop()
        return file

    return act


@pytest.mark.parametrize(
    ("verb", "reason", "mark"),
    [
        (Verb.FLUSH, Reason.DISK_IDLE, "flushed_to"),
        (Verb.READ, Reason.ORDERED, "fetched_to"),
        (Verb.READ, Reason.SAMPLED, "sampled_to"),
    ],
)
def test_a_turn_that_was_not_tried_does_not_count_as_done(acted_on, mishap, verb, reason, mark):
    block = acted_on(Kind.BLOCK, verb, reason, **{mark: SECOND.start})
    assert getattr(block, mark) == (SECOND.start if mishap else SECOND.end)


def test_a_reader_is_not_taken_to_have_a_turn_that_was_not_tried(acted_on, mishap):
    stream = Stream(start=0, position=0, frontier=FIRST.end, cold=True, moved_at=0)
    acted_on(Kind.BLOCK, Verb.READ, Reason.SEQUENTIAL_READER, stream=stream, opens=1)
    assert stream.ahead == (FIRST.end if mishap else SECOND.end)


def test_a_segment_keeps_its_one_recall_until_that_is_tried(acted_on, mishap):
    segments = Segments.of({0: FIRST, 1: SECOND}, SECOND.end)
    acted_on(Kind.MAP_OUTPUT, Verb.READ, Reason.UNFETCHED, segments=segments)
    left = [segment.span for segment in segments.worth_recalling()]
    assert left == ([FIRST, SECOND] if mishap else [FIRST])


def test_so_does_an_index(acted_on, mishap):
    assert acted_on(Kind.INDEX, Verb.READ, Reason.INDEX_NEEDED).recalled == (not mishap)
