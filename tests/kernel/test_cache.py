"""Against the real kernel, by cachestat and by the mincore that older kernels have."""

import os
import random

import pytest

from hadvise.common.ranges import Ranges
from hadvise.common.units import KIB, MIB, Span
from hadvise.kernel.cache import MAX_RUNS, PageCache, widen_read_ahead
from tests.worker.rig import (
    about,
    cached_mib,
    dirty_mib,
    eventually,
    make_cold,
    may_be_reclaimed,
    may_be_written,
    sync,
)

pytestmark = pytest.mark.each_file_system(always=True)

WHOLE = Span(0, 64 * MIB)


@pytest.fixture(
    params=[pytest.param(True, marks=pytest.mark.cachestat), False], ids=["cachestat", "mincore"]
)
def cache(request):
    return PageCache(cachestat=request.param)


@pytest.fixture
def path(on_disk):
    (on_disk / "file").write_bytes(bytes(WHOLE.end))
    return on_disk / "file"


@pytest.fixture
def fd(path):
    with path.open("rb", buffering=0) as file:
        yield file.fileno()


@pytest.mark.parametrize("span", [Span(8 * MIB, 12 * MIB), Span(5 * MIB + 17, 50 * MIB), WHOLE])
@may_be_reclaimed
@pytest.mark.parametrize("exact", [True, False])
def test_a_read_brings_in_all_of_its_range_and_little_else(cache, path, fd, span, exact):
    make_cold(path)
    assert cache.start_read(fd, span, exact=exact).size_bytes == about(span.length)
    eventually(lambda: cache.measure(fd, [span])[0].covers(span.length), "the read")
    assert cached_mib(path) <= span.length / MIB + 1 + (not exact)


@may_be_reclaimed
@pytest.mark.parametrize("device_kib", [128, 1024, 16384])
def test_calls_as_long_as_the_device_s_read_ahead_leave_no_gap(cache, disk, path, device_kib):
    make_cold(path)
    disk.set_read_ahead(device_kib)
    try:
        with path.open("rb", buffering=0) as file:
            cache.start_read(file.fileno(), WHOLE, read_ahead_bytes=device_kib * KIB)
    finally:
        disk.set_read_ahead(128)
    eventually(lambda: cached_mib(path) == WHOLE.end / MIB, "the read")


@may_be_reclaimed
def test_only_a_small_read_ahead_is_widened(disk, path):
    def ahead_mib(device_bytes):
        make_cold(path)
        with path.open("rb", buffering=0) as file:
            widen_read_ahead(file.fileno(), device_bytes)
            for _ in range(MIB // (4 * KIB) + 1):  # One page on, to begin the next window.
                file.read(4 * KIB)
        return cached_mib(path) - 1

    disk.set_read_ahead(128)
    assert ahead_mib(4 * MIB) < 0.4 < ahead_mib(128 * KIB)


def test_a_read_stops_when_it_is_no_longer_wanted(cache, path, fd):
    make_cold(path)
    answers = iter([True, True, False])
    assert cache.start_read(fd, WHOLE, lambda: next(answers)).size_bytes == 16 * MIB
    assert cached_mib(path) <= 17


@may_be_reclaimed
def test_with_crumbs_every_cached_page_is_found(cache, path, fd):
    make_cold(path)
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_RANDOM)
    rng, page = random.Random(1), os.sysconf("SC_PAGESIZE")
    pages = {first + n for first in rng.sample(range(900), 40) for n in range(rng.randrange(30))}
    for number in pages:
        os.pread(fd, 1, number * page)
    expected = Ranges.of(Span(number * page, (number + 1) * page) for number in pages)
    assert cache.measure_runs(fd, WHOLE.end, with_crumbs=True)[1] == expected


@may_be_reclaimed
def test_dropping_counts_what_was_freed(cache, path, fd):
    sync(path)
    assert cache.drop_clean(fd, Span(8 * MIB, 24 * MIB)) == about(16 * MIB)
    assert cache.drop_clean(fd, WHOLE) == about(48 * MIB)
    assert cached_mib(path) == 0


@may_be_written
def test_an_empty_range_is_not_taken_for_the_rest_of_the_file(cache, path, fd):
    assert cache.start_write(fd, Span(64 * KIB, 64 * KIB)) == 0
    assert dirty_mib(path) == 64
    sync(path)
    assert cache.drop_clean(fd, Span(64 * KIB, 64 * KIB)) == 0
    assert cached_mib(path) == about(64)


@may_be_written
@pytest.mark.cachestat
def test_dropping_leaves_dirty_pages_unwritten(path, fd):
    cache = PageCache()
    assert cache.start_write(fd, Span(0, 16 * MIB)) == 16 * MIB
    eventually(lambda: cache.measure(fd, [WHOLE])[0].clean == about(16 * MIB), "the write")
    assert cache.drop_clean(fd, WHOLE) == about(16 * MIB)
    assert dirty_mib(path) == 48


def test_another_user_s_residency_is_unknown_rather_than_wrong(cache, path, fd):
    make_cold(path)
    os.seteuid(65534)
    try:
        seen = cache.measure(fd, [WHOLE])[0].cached
    except PermissionError:
        seen = None
    finally:
        os.seteuid(0)
    assert seen in (None, 0)


@pytest.mark.parametrize("count", [0, 5, 2 * MAX_RUNS])
def test_the_cached_runs_are_found_and_too_many_end_in_one(cache, path, fd, count):
    make_cold(path)
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_RANDOM)
    step = WHOLE.end // (2 * MAX_RUNS)
    runs = [Span(at * step, at * step + (3 + at % 2) * 4 * KIB) for at in range(count)]

    def are_found():
        """The kernel may take a page at any time, so they are read anew for each try."""
        for run in runs:
            os.pread(fd, run.length, run.start)
            os.pread(fd, 1, run.end + 8 * KIB)  # A stray page counts for nothing.
        return list(cache.measure_runs(fd, WHOLE.end)[1]) == expected

    too_many = [*runs[: MAX_RUNS - 1], Span((MAX_RUNS - 1) * step, WHOLE.end)]
    expected = too_many if count > MAX_RUNS else runs
    eventually(are_found, "the runs")
