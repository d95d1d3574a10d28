"""The pure parts of the tier."""

import itertools
import os
import random
import shutil
import time
import zlib
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest

from hadvise.common.state_files import NewerFormatError
from hadvise.common.units import KIB, MIB, TB
from hadvise.config.ssd import DIRECTORY, SsdSettings
from hadvise.formats.plugin import Replica
from hadvise.kernel.checksums import Checksums
from hadvise.policy.admission import NEVER_READ, AdmissionFilter
from hadvise.policy.catalog import POLICIES
from hadvise.policy.pooled_cache import PooledCache
from hadvise.worker.ssd.copies import LOADED_PER_TICK, Copies
from hadvise.worker.ssd.drive import Drive
from hadvise.worker.ssd.regions import Regions
from hadvise.worker.ssd.store import CopyStore
from hadvise.worker.ssd.usage import used_bytes
from hadvise.worker.ssd.wear import HOUR_S, Wear
from tests.worker.rig import eventually
from tests.worker.ssd.node import meta_of


def test_temporary_data_takes_the_pool_as_it_grows_and_gives_it_back_below_the_guard():
    regions, limits = Regions(100, takes_temporary=True), []
    for temporary in (0, 10, 20, 30, 45, 45, 31, 29, 90, 10):
        regions.measured(temporary)
        limits.append(regions.copies_limit_bytes)
    assert limits == [75, 75, 70, 60, 40, 40, 40, 71, 10, 75]


def test_copies_and_temporary_data_never_take_more_than_the_size():
    rng, regions = random.Random(1), Regions(1000, takes_temporary=True)
    for _ in range(2000):
        regions.measured(temporary := rng.randrange(1000))
        assert regions.copies_limit_bytes + temporary <= 1000
        assert regions.copies_limit_bytes >= 250 or not regions.headroom_bytes


def test_without_a_local_dir_all_is_for_copies():
    assert (Regions(100).copies_limit_bytes, Regions(100).headroom_bytes) == (100, 0)


def test_wear_is_counted_over_24_hours_even_if_the_clock_goes_back():
    wear = Wear()
    wear.add(5, 100 * HOUR_S)
    wear.add(7, 110 * HOUR_S)
    assert [wear.last_day_bytes(hour * HOUR_S) for hour in (99, 123, 124, 134)] == [12, 12, 7, 0]


def test_the_wear_file_as_release_0_1_0_wrote_it_and_damaged_ones():
    stored = (Path(__file__).with_name("release-0.1.0") / DIRECTORY / "wear.json").read_bytes()
    assert Wear.loads(stored) == Wear(1724, {499493: 1724})
    assert Wear.loads(stored).dumps().encode() == stored
    with pytest.raises(NewerFormatError):
        Wear.loads(b'{"version": 2}')
    for damaged in (b"", b"[]", stored.replace(b"1724", b"Infinity"), stored[:-3]):
        with pytest.raises(ValueError, match=r"."):
            Wear.loads(damaged)


@pytest.mark.parametrize("chunk", [1, 7, 512, 4096])
def test_crc32_agrees_with_zlib_and_any_flipped_bit_is_found(chunk):
    rng = random.Random(chunk)
    content = bytearray(rng.randbytes(5003))
    meta = meta_of(content, chunk)
    checksums = Checksums.of(meta[:7])
    assert checksums.match(memoryview(content), meta[7:])
    assert not checksums.match(memoryview(content), meta[7:-4])
    for at in (0, rng.randrange(5003), 5002):
        content[at] ^= 1
        assert not checksums.match(memoryview(content), meta[7:])
        content[at] ^= 1


def test_crc32c_gives_its_standard_check_value():
    checksums, digits = Checksums(512, castagnoli=True), memoryview(b"123456789")
    assert checksums.match(digits, bytes.fromhex("e3069283"))
    assert not checksums.match(digits, zlib.crc32(digits).to_bytes(4, "big"))


@pytest.mark.parametrize("header", ["", "00010000000200", "00020200000200", "000102ffffffff"])
def test_a_meta_file_without_crcs_is_of_no_use(header):
    assert Checksums.of(bytes.fromhex(header)) is None


@pytest.mark.parametrize("name", [name for name in POLICIES if name != "mru"])
def test_a_scan_is_never_written_and_a_loop_only_once(name):
    pool, written = PooledCache(partial(AdmissionFilter, make_policy=POLICIES[name]), 20), []
    for key in [*range(100, 200), *list(range(30)) * 6]:
        held = key in pool.inputs
        pool.read(key, 1, 0)
        written += [key] * (key in pool.inputs and not held)
    assert written == list(range(20))


def test_a_newly_popular_block_does_displace_an_old_one():
    pool = PooledCache(partial(AdmissionFilter, make_policy=POLICIES["adaptive"]), 1)
    assert [pool.read(key, 1, 0) for key in "aaabbbbb"] == [0, 0, 1, 0, 0, 0, 0, 1]


def test_usage_follows_no_link(tmp_path):
    job = tmp_path / "local/usercache/user/appcache/application_1_1"
    job.mkdir(parents=True)
    (job / "spill").write_bytes(os.urandom(1 << 20))
    (tmp_path / "outside").mkdir()
    (tmp_path / "outside/large").write_bytes(os.urandom(4 << 20))
    (job / "link").symlink_to(tmp_path / "outside")
    os.mkfifo(job / "fifo")
    assert used_bytes(str(tmp_path / "local")) >> 20 == 1


@dataclass(eq=False)
class PaperDrive:
    limit_bytes: int
    ready: bool = True
    copies: int = 0
    copied_bytes: int = 0
    store: SimpleNamespace = field(default_factory=lambda: SimpleNamespace(pending_deletes=[]))


def play(reads, drive, size, **limits):
    """Each block that is read again is offered to the SSD. Returns those that were written."""
    copies, scores, written = Copies([drive], **limits), {}, []
    for block in reads:
        replica, has_returned = Replica("BP-1", block, 1, size), block in scores
        scores[block] = copies.score_after_read(scores.get(block, NEVER_READ), size)
        if copy := copies.by_key.get(replica.key):
            copy.score = scores[block]
        elif has_returned and copies.reserve(replica, [drive], scores[block], is_ordered=False):
            written.append(block)
    return written


def test_an_ssd_of_16_tb_is_filled_with_true_bytes_and_a_larger_loop_writes_it_only_once():
    drive = PaperDrive(12 * TB)
    written = play([*range(100_000)] * 3, drive, 128 * MIB)
    assert written == list(range(12 * TB // (128 * MIB)))
    assert (drive.copied_bytes, drive.store.pending_deletes) == (len(written) * 128 * MIB, [])


def test_at_the_limit_on_their_number_small_copies_count_as_what_they_are():
    drive = PaperDrive(TB)
    assert play([0, 1, 2] * 2 + [3] * 4, drive, 5000, max_copies=3) == [0, 1, 2, 3]
    assert (drive.copied_bytes, len(drive.store.pending_deletes)) == (3 * 8192, 1)


def test_a_full_ssd_keeps_its_copies_however_long_they_take_to_load(tmp_path):
    """They are sparse files, which together are larger than the free space."""
    (store := tmp_path / DIRECTORY).mkdir()
    count, size = LOADED_PER_TICK + 10, shutil.disk_usage(tmp_path).total // 4 // KIB**2 * KIB**2
    for number in range(count):
        (copy := store / Replica("BP-1-127.0.0.1-1", number, 1, size).name).touch()
        os.truncate(copy, size)
    nobody = frozenset()
    settings = SsdSettings([], count * size, None, 1, False, [], nobody, {}, nobody, nobody)
    drive = Drive(str(tmp_path), settings, lambda drive: copies.fit(drive))
    copies, clock = Copies([drive]), itertools.count(time.monotonic(), 100)

    def probe():
        drive.tick(next(clock))
        work = drive.maintenance
        eventually(lambda: work.collect() or not work.outstanding, "the probe")

    for _ in range(2):
        probe()
        probe()
        copies.load_found(drive)
    drive.stop()
    assert drive.copies == count


def test_a_copy_that_was_to_go_when_its_ssd_failed_is_not_loaded_on_its_return(tmp_path):
    store, replica = CopyStore(str(tmp_path), (), searchable=False), Replica("BP-1", 1, 1, 4)
    (tmp_path / DIRECTORY).mkdir()
    (tmp_path / DIRECTORY / replica.name).write_text("copy")
    assert store.load().copies == [(replica, False, 4096)]
    store.pending_deletes.append(replica.name)
    assert store.load().copies == []
    store.close()
