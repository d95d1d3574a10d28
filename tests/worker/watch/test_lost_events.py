"""Whatever inotify drops or merges, the model agrees with the truth a few seconds later."""

import fcntl
import os
import random
from contextlib import closing
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

import pytest

from hadvise.common.units import GIB, KIB, Span
from hadvise.formats.names import Kind
from hadvise.worker.events import EventsLost, FileChange
from hadvise.worker.file import QUIET_S
from tests.worker.sensing import TICK_S, Sensing
from tests.worker.simulated import CACHED, SimulatedWorker

HEALED_AFTER_S = QUIET_S + 2
NAMES = (
    "rdd_{}_0",
    "temp_local_00000000-0000-0000-0000-{:012}",
    "shuffle_0_{}_0.data",
    "shuffle_0_{}_0.data.tmp",
    "shuffle_0_{}_0.index",
)


@dataclass(eq=False)
class Real:
    path: Path
    writer: int | None
    readers: list[int] = field(default_factory=list)

    @property
    def is_of_shuffle(self):
        return self.path.name.startswith("shuffle")


def held(path, flags):
    """Under a high number, or a probe's own descriptor could pass for it once it is closed."""
    fd = os.open(path, flags)
    try:
        return fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, 500)
    finally:
        os.close(fd)


class Job:
    """Each of `STEPS` does a random thing to its files."""

    def __init__(self, top, seed):
        self.random, self.files, self._numbers = random.Random(seed), [], count()
        self._home = top / "local/usercache/u/appcache/application_1_1/blockmgr-1"
        self._outside = top
        (self._home / "00").mkdir(parents=True)
        (self._home / "other").touch()

    def close(self):
        for file in list(self.files):
            self._let_go(file)

    def _let_go(self, file):
        self.files.remove(file)
        for fd in filter(None, (file.writer, *file.readers)):
            os.close(fd)

    def _some(self, holds):
        matching = [file for file in self.files if holds(file)]
        return self.random.sample(matching, min(1, len(matching)))

    def _any_directory(self):
        return self._home / f"{self.random.randrange(6):02}"

    def _maybe_stop_a_merge(self):
        """The kernel merges an event into an equal one, unless another comes between them."""
        if self.random.random() < 0.5:
            (self._home / "other").read_bytes()

    def create(self, path=None):
        path = path or self._any_directory() / self.random.choice(NAMES).format(next(self._numbers))
        path.parent.mkdir(exist_ok=True)
        self.files.append(Real(path, held(path, os.O_CREAT | os.O_WRONLY)))
        self.write()

    def write(self):
        for file in self.files:
            if file.writer:
                os.write(file.writer, bytes(KIB))
                # Our ticks come faster than the kernel's clock for mtimes.
                os.utime(
                    file.writer, ns=(0, os.fstat(file.writer).st_mtime_ns + next(self._numbers))
                )

    def finish(self):
        for file in self._some(lambda file: file.writer):
            os.ftruncate(file.writer, 1024 * KIB)  # A hole, for readers to bring into the cache.
            file.writer = os.close(file.writer)
            if file.path.suffix == ".tmp":
                file.path = file.path.rename(file.path.with_suffix(""))

    def start_reading(self):
        for file in self._some(lambda file: not file.writer):
            for _ in range(self.random.randint(1, 3)):
                file.readers.append(fd := held(file.path, os.O_RDONLY))
                if not file.is_of_shuffle:  # A fetch need not lead to a probe.
                    os.pread(fd, 1, self.random.randrange(1024 * KIB))
                self._maybe_stop_a_merge()

    def stop_reading(self):
        for file in self._some(lambda file: file.readers):
            for _ in range(self.random.randint(1, len(file.readers))):
                os.close(file.readers.pop())
                self._maybe_stop_a_merge()

    def delete_or_replace(self):
        for file in self._some(lambda _: True):
            self._let_go(file)
            file.path.unlink()
            if self.random.random() < 0.5:
                self.create(file.path)

    def move_directory(self):
        old, new = self._any_directory(), self._any_directory()
        if old.exists():
            leaves = new.exists()
            old.rename(self._outside / str(next(self._numbers)) if leaves else new)
            for file in [file for file in self.files if file.path.parent == old]:
                file.path = new / file.path.name
                if leaves:
                    self._let_go(file)

    STEPS = (*[create, finish, start_reading, stop_reading] * 4, delete_or_replace, move_directory)


def cached_bytes(cache, path):
    with path.open("rb") as opened:
        return cache.measure(opened.fileno(), [Span(0, path.stat().st_size)])[0].cached


@pytest.mark.parametrize("seed", range(24))
def test_the_model_heals_after_events_are_dropped_and_merged(tmp_path, monkeypatch, seed):
    sees_proc, overflows = seed % 2, seed % 4 < 3
    with (
        closing(job := Job(tmp_path, seed)),
        closing(sensing := Sensing(tmp_path / "local", monkeypatch, sees_proc=sees_proc)),
    ):
        for tick in reversed(range(12)):
            for step in job.random.choices(Job.STEPS, k=14):
                step(job)
            if overflows and (not tick or job.random.random() < 0.3):
                sensing.overflow_after = job.random.random()
            job.write()
            sensing.tick()
        for _ in range(round(HEALED_AFTER_S / TICK_S)):
            job.write()
            sensing.tick()

        assert sensing.node.files.by_path.keys() == {str(real.path) for real in job.files}
        for real in job.files:
            file = sensing.file(real.path)
            assert file.growing == bool(real.writer), (real, repr(file))
            is_held = bool(real.writer or (real.readers and not real.is_of_shuffle))
            # Without /proc, nothing shows a reader that only holds its file.
            if sees_proc or not is_held or real.writer:
                assert sensing.node.in_use(file) == is_held, (real, repr(file))
            if not real.writer:
                assert file.residency.cached == cached_bytes(sensing.cache, real.path), repr(file)


def test_a_file_that_is_replaced_unseen_inherits_nothing(tmp_path, monkeypatch):
    with closing(job := Job(tmp_path, 0)):
        job.create(
            path := tmp_path / "local/usercache/u/appcache/application_1_1/output/spill0.out"
        )
    with closing(sensing := Sensing(tmp_path / "local", monkeypatch)):
        sensing.run(2)
        path.read_bytes()
        sensing.tick()
        assert sensing.node.reads_of(sensing.file(path)) == 1
        (tmp_path / "new").write_bytes(b"new")
        (tmp_path / "new").rename(path)
        sensing.overflow_after = 0
        sensing.run(2)
        assert sensing.node.reads_of(sensing.file(path)) == 0


def test_a_reader_is_not_taken_for_a_writer_whose_close_was_lost():
    worker = SimulatedWorker()
    spill = worker.temporary("spill", Kind.SPILL)
    worker.event(FileChange.CREATED, spill)
    worker.observe(EventsLost())
    worker.event(FileChange.OPENED, spill)
    worker.settle(HEALED_AFTER_S)
    assert not worker.record(spill).growing


def test_a_finished_output_that_is_listed_again_is_never_taken_for_a_draft():
    worker = SimulatedWorker()
    output = worker.temporary("output", Kind.MAP_OUTPUT)
    worker.settle()
    worker.event(FileChange.FOUND, output)
    assert not worker.record(output).growing


def test_an_output_that_is_written_in_place_grows_until_it_is_closed_or_long_quiet():
    worker = SimulatedWorker()
    closed, abandoned = outputs = [worker.temporary(name, Kind.MAP_OUTPUT) for name in "ab"]
    for output in outputs:
        worker.event(FileChange.CREATED, output)
        worker.event(FileChange.OPENED, output)
    worker.settle(QUIET_S / 2)
    assert worker.record(closed).growing
    worker.event(FileChange.WRITTEN, closed)
    assert (worker.record(closed).growing, worker.record(abandoned).growing) == (False, True)
    worker.settle(QUIET_S)
    assert not worker.record(abandoned).growing


def test_a_block_is_not_left_open_by_merged_closes_and_stays_open_for_a_client_that_holds_it():
    worker = SimulatedWorker(8 * GIB)
    merged, held, *others = (worker.block(number, 1, CACHED) for number in range(200))
    worker.scan(others, slots=200)  # So that the two are long in coming up for a routine probe.
    for change in (FileChange.OPENED, FileChange.OPENED, FileChange.CLOSED):
        worker.event(change, merged)
    worker.event(FileChange.OPENED, held)
    worker.settle(HEALED_AFTER_S)
    assert (worker.record(merged).opens, worker.record(held).opens) == (0, 1)
