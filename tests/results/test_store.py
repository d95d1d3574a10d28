"""Rights, damage, lifetime, and jobs side by side."""

import os
import pickle
import random
import shutil
import stat
import zlib
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from itertools import count
from math import exp
from pathlib import Path

import pytest

from bench.rig.disk import plain_disk
from hadvise.common.units import GB, MIB
from hadvise.results import ResultsError
from hadvise.results.compute import plain
from hadvise.results.errors import DamagedError
from hadvise.results.source.splits import Sizes
from hadvise.results.store.lifetime import ItemUsage, StoreSettings, is_profitable, to_remove
from hadvise.results.store.maintenance import collect, contents
from hadvise.results.store.store import Store
from tests.results.workshop import Workshop, lines_of, numbered, plain_counts, plain_lines

pytestmark = pytest.mark.lane("cpu")

DAY_S = 86400


@pytest.mark.parametrize(("shared", "modes"), [(False, {0o700, 0o600}), (True, {0o770, 0o660})])
def test_it_is_private_unless_shared(shop, shared, modes):
    shop.context.store = Store(str(shop.store), {}, shared=shared)
    shop.write("log", numbered(0, 50))
    shop.counts()
    assert {stat.S_IMODE(p.stat().st_mode) for p in (shop.store, *shop.store.rglob("*"))} == modes


@pytest.mark.parametrize("open_up", [lambda p: p.chmod(0o770), lambda p: os.chown(p, 12345, 0)])
def test_one_that_others_can_write_to_is_refused_unless_shared(root, shop, open_up):
    shop.write("log", b"a\n")
    shop.counts()
    open_up(shop.store / "hadvise-results-1")
    with pytest.raises(ResultsError, match="other users can write"):
        shop.counts()
    shop.context.store = Store(str(shop.store), {}, shared=True)
    assert shop.counts() == [b"a\t1"]


def test_a_store_of_version_1_is_still_used(tmp_path):
    """`store-1` is the first release's, for this input. It is never to be written anew."""
    for kind in ("map", "reduce"):
        (tmp_path / kind).mkdir()
        shop = Workshop(tmp_path / kind)
        shutil.copytree(Path(__file__).with_name("store-1"), shop.store)
        (root := shop.store / "hadvise-results-1").chmod(0o700)
        shutil.rmtree(root / kind)
        shop.write("log", numbered(0, 20))
        assert shop.counts() == plain_counts(plain_lines(shop.input))
        assert shop.report.bytes_computed == 0
        assert lines_of(shop.run(shop.text().sortBy())) == sorted(plain_lines(shop.input))
        assert shop.report.bytes_computed == 0
        assert shop.context.store.settings.quota_bytes == 123_456


def test_reading_it_runs_no_code(tmp_path):
    class Planted:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    with pytest.raises(DamagedError):
        plain.load(pickle.dumps([Planted()]))
    assert not (tmp_path / "ran").exists()


def test_plain_records_come_back_as_they_were_and_equal_keys_hash_alike():
    noon = datetime(2026, 1, 1, 12, tzinfo=timezone.utc)
    records = [None, 1.5, "\udcff", (b"a", [1 << 70]), {1: {2}}, noon, date.max, Decimal("1.10")]
    assert repr(plain.load(plain.dump(records))) == repr(records)
    for keys in ((1, 1.0, True, Decimal(1)), (noon, noon.astimezone(timezone(timedelta(hours=2))))):
        assert len({plain.stable_hash((key, "a")) for key in keys}) == 1
    assert plain.stable_hash(("a", 7, None)) == zlib.crc32(b"%d,7,0" % zlib.crc32(b"a"))


def test_other_records_are_computed_and_not_stored(shop, caplog):
    shop.write("log", b"1/3\n1/3\n")
    total = shop.text().map(lambda s: (0, Fraction(s))).reduceByKey(lambda a, b: a + b)
    assert shop.run(total) == b"0\t2/3\n"
    assert "Fraction cannot be stored" in caplog.text
    assert shop.items("map") == shop.items("reduce") == []


def test_damage_costs_only_the_damaged_items_and_is_mended(shop):
    shop.write("log", numbered(0, 200))
    expected = shop.counts()
    for path in (shop.items("reduce")[0] / "part-00000", shop.items("map")[0]):
        path.write_bytes(b"X" + path.read_bytes()[1:])
    assert shop.counts() == expected
    assert 0 < shop.report.bytes_computed < 250
    assert shop.counts() == expected
    assert shop.report.bytes_computed == 0


def test_gc_removes_damage_and_touches_nothing_that_is_not_the_store_s(shop):
    shop.store.mkdir()
    (shop.store / "reports").write_text("mine")
    shop.write("log", numbered(0, 50))
    shop.counts()
    shop.items("map")[0].write_bytes(b"")
    assert contents(shop.context.store)["damaged_items"] == 1
    assert collect(shop.context.store)["removed_items"] == 1
    assert collect(Store(str(shop.store), {"quota_bytes": 0}))["kept_items"] == 0
    assert contents(shop.context.store)["settings"].quota_bytes == 0
    assert (shop.store / "reports").read_text() == "mine"


def test_a_full_disk_under_the_store_costs_no_answer(root, tmp_path, caplog):
    shop = Workshop(tmp_path, Sizes(usual_bytes=4 * MIB))
    shop.write("log", numbered(0, 1000) * 900)
    with plain_disk(tmp_path / "disk", 128 * MIB) as disk:
        with (disk.mount / "ballast").open("wb") as ballast:
            free = os.statvfs(disk.mount)
            os.posix_fallocate(ballast.fileno(), 0, free.f_bavail * free.f_frsize - MIB)
        shop.context.store = Store(str(disk.mount), {})
        assert lines_of(shop.run(shop.text().sortBy())) == sorted(plain_lines(shop.input))
    assert "not stored: No space left" in caplog.text


def test_with_no_room_for_a_directory_a_job_answers_and_gc_makes_room(root, tmp_path):
    shop = Workshop(tmp_path)
    shop.write("log", numbered(0, 50))
    with plain_disk(tmp_path / "disk", 128 * MIB, inodes=256) as disk:
        shop.context.store = Store(str(disk.mount / "store"), {})
        expected = shop.counts()
        with pytest.raises(OSError, match="No space"):  # noqa: PT012
            for number in count():
                (disk.mount / str(number)).touch()
        assert shop.counts() == expected
        assert "No space left" in shop.report.uncached
        assert collect(Store(str(disk.mount / "store"), {"quota_bytes": 0}))["kept_items"] == 0
        assert shop.context.store.settings.quota_bytes == 0


@pytest.mark.slow
def test_through_100_appends_it_stays_in_its_quota_and_computes_only_what_is_new(tmp_path):
    shop = Workshop(tmp_path, Sizes(), quota_bytes=60_000)
    for number in range(100):
        shop.append("log", new := numbered(10 * number, 10 * number + 10))
        shop.run(shop.text().sortBy())
        assert shop.report.bytes_computed == len(new)
        assert shop.stored_bytes() <= 60_000


def test_jobs_side_by_side_evict_each_other_s_items_and_all_are_right(tmp_path):
    def work(number):
        (own := tmp_path / str(number)).mkdir()
        shop = Workshop(own)
        shop.context.store = Store(str(tmp_path / "store"), {"quota_bytes": 15_000})
        for step in range(15):
            shop.append("log", numbered(20 * step, 20 * step + 20))
            assert shop.counts() == plain_counts(plain_lines(shop.input))

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(work, range(4)))


def test_the_least_recently_used_go_and_one_that_could_never_fit_takes_none_with_it():
    items = [ItemUsage(str(age), size, 0, -age, 0) for age, size in enumerate((99, 4, 4, 4, 1))]
    assert [item.url for item in to_remove(items, StoreSettings(), 10, 0)] == ["0", "3", "4"]


@pytest.mark.parametrize("seed", range(20))
def test_under_utility_an_item_lives_for_as_long_as_its_profit_is_positive(seed):
    rng = random.Random(seed)
    size_gb, hours, mean_days = (10 ** rng.uniform(-1, 1) for _ in range(3))
    item = ItemUsage("", int(size_gb * GB), 0, 3 * mean_days * DAY_S, 3, hours * 3600)
    settings = StoreSettings(lifetime="utility", storage_price=3, compute_price=0.5)
    for days in (0.1, 1, 10, 100, 10_000):
        profit = 0.5 * hours * (1 - exp(-days / mean_days)) - 3 * size_gb * days / 30
        assert is_profitable(item, settings, item.used_at + days * DAY_S) == (profit > 0)


def test_under_utility_what_was_never_used_has_its_trial_and_dear_storage_ends_the_rest(shop):
    shop.write("log", numbered(0, 50))
    for _ in range(2):
        shop.counts()

    def kinds(**settings):
        collect(Store(str(shop.store), {"lifetime": "utility", **settings}))
        return {item["kind"] for item in contents(shop.context.store)["items"]}

    assert kinds() == {"map", "reduce"}
    assert kinds(trial_s=0) == {"reduce"}
    assert kinds(storage_price=1e12) == set()
