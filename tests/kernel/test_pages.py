"""The tests' own view of the page cache, as it is taken where there is no cachestat."""

import os

import pytest
from inotify_simple import INotify, flags

from hadvise.common.units import MIB
from tests.pages import cached_mib_by_mincore, dirty_mib_by_smaps
from tests.worker.rig import about, make_cold, may_be_written

pytestmark = pytest.mark.each_file_system(always=True)


@may_be_written
def test_it_tells_absent_clean_and_dirty_pages_apart_and_reads_nothing(on_disk, disk):
    (path := on_disk / "file").write_bytes(bytes(24 * MIB))
    make_cold(path)
    with path.open("r+b", buffering=0) as file:
        os.pwrite(file.fileno(), bytes(8 * MIB), 8 * MIB)
        os.fsync(file.fileno())
        os.pwrite(file.fileno(), bytes(4 * MIB), 20 * MIB)
    read_before = disk.counters().read_bytes
    with INotify() as reads:
        reads.add_watch(path, flags.ACCESS)
        assert dirty_mib_by_smaps(path) == 4
        assert cached_mib_by_mincore(path) == about(12)
        assert cached_mib_by_mincore(path, 0, 8 * MIB) == 0
        assert cached_mib_by_mincore(path, 16 * MIB) == 4
        assert reads.read(timeout=0) == []
    assert disk.counters().read_bytes == read_before
