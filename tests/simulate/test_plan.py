"""What to buy and what to pin, on logs whose answers can be worked out by hand."""

import random
import subprocess
from collections import Counter
from functools import partial
from types import SimpleNamespace

import pytest

from bench.audit_scale import Warehouse
from bench.rig.daemon import HADVISE
from hadvise.common.units import GIB, MIB
from hadvise.policy.catalog import POLICIES
from hadvise.simulate.pins import pins
from hadvise.simulate.plan import knee
from hadvise.simulate.runs import PooledRuns
from hadvise.simulate.trace import Event, Trace
from hadvise.simulate.traces.audit_records import AuditCall
from hadvise.simulate.traces.audit_sample import Samplers
from hadvise.simulate.traces.sampler import MAX_EXACT_RECORDS, SAMPLED_RECORDS
from tests.command import hadvise, hadvise_json
from tests.simulate.logs import listed, scan

pytestmark = pytest.mark.lane("cpu")

HOSTILE = "/db/it's <b>hot"
HOT = [f"{HOSTILE}/day={n % 2}/part-{n}" for n in range(8)]
HOUR = 3600


@pytest.fixture
def logs(tmp_path):
    """Each hour for a day, a scan of a table of 1 GiB, and of 3 GiB that are never read again."""
    cold = [[f"/in/{hour}/part-{n}" for n in range(24)] for hour in range(25)]
    text = "".join(
        scan(2 * hour, paths, hour * HOUR) + scan(2 * hour + 1, HOT, hour * HOUR + 60)
        for hour, paths in enumerate(cold)
    )
    (tmp_path / "audit.log").write_text(text)
    paths = [*HOT, *(path for paths in cold for path in paths)]
    (tmp_path / "listing").write_text("".join(listed(path, 128 * MIB) for path in paths))
    return tmp_path / "audit.log", f"--listing={tmp_path}/listing", "--nodes=2", "--warm-up=3h"


SIZES = "--ram-per-node=0", "--ram-per-node=1GiB", "--ram-per-node=4GiB", "--ssd-per-node=10GB"
PRICES = "--ram-price=4", "--ssd-price=0.1"


def test_hits_by_tier_disk_time_and_the_cheapest_way(logs):
    answer = hadvise_json("simulate", *logs, *SIZES, *PRICES, "--target-hits=24%")
    plan = answer["plan"]
    options = {(o["ram_per_node_bytes"], o["ssd_per_node_bytes"]): o for o in plan["options"]}
    tiers = {key: (o["ram_hit_ratio"], o["ssd_hit_ratio"]) for key, o in options.items()}
    assert len(tiers) == 6
    assert (tiers[0, 0], tiers[0, 1e10], tiers[GIB, 1e10]) == ((0, 0), (0, 0.25), (0.25, 0))
    # Half a GiB an hour from each node's disks, at 100 MB/s and with four seeks.
    saved_s = 24 * (GIB / 2 / 100e6 + 4 * 0.008)
    assert options[GIB, 0]["disk_s_saved_per_node_day"] == pytest.approx(saved_s, rel=0.06)
    assert (plan["knee"], plan["cheapest"]) == (options[GIB, 0], options[0, 1e10])
    assert (plan["cheapest"]["cost"], plan["knee"]["cost"]) == pytest.approx((2, 8))
    stock = next(
        r for r in answer["results"] if (r["policy"], r["cache_bytes"]) == ("lru", 2 * GIB)
    )
    assert stock["warm"]["byte_hit_ratio"] == 0
    assert len(answer["results"]) == 3 * (len(POLICIES) + 1)


@pytest.mark.parametrize(
    ("hits", "size"),
    [((15, 27, 33, 33, 34, 38), 32), ((9, 9, 9, 9, 9, 60), 256), ((0,) * 6, 8)],
    ids=["a late, small step", "a loop that fits at last", "nothing"],
)
def test_returns_diminish_where_doubling_stops_paying(hits, size):
    options = [
        SimpleNamespace(ram_per_node_bytes=8 << n, ssd_per_node_bytes=0, hit_ratio=hit / 100)
        for n, hit in enumerate(hits)
    ]
    assert knee(options).ram_per_node_bytes == size


def test_the_ssd_is_written_once_for_what_is_read_again_and_never_for_the_rest(logs):
    [_, option] = hadvise_json("simulate", *logs[:-1], "--cache-size=0", "--ssd-size=99GB")["plan"][
        "options"
    ]
    assert option["ssd_bytes_written_per_node_day"] == pytest.approx(GIB / 2, rel=0.01)
    assert option["ssd_hit_ratio"] == pytest.approx(23 / 100)


def test_the_table_that_the_stock_kernel_loses_is_the_one_to_pin(logs):
    [pin] = hadvise_json("simulate", *logs, *SIZES, "--policy=adaptive")["plan"]["pins"]
    assert (pin["path"], pin["size_bytes"], pin["gain_ratio"]) == (HOSTILE, GIB, 0.25)
    echoed = subprocess.check_output(["sh", "-c", f"printf '%s\\n' {pin['command']}"], text=True)
    assert echoed.splitlines() == ["hadvise", "cache", "pin", HOSTILE, "--ttl", "7d"]


@pytest.mark.parametrize(
    ("directory", "last_day", "deleted", "pinned"),
    [
        ("/t/day=1", 3, False, ["/t/day=1"]),
        ("/t/day=1", 0, False, []),
        ("/weekly", 0, False, ["/weekly"]),
        ("/user/etl/.Trash/Current/u", 3, False, []),
        ("/u", 3, True, []),
    ],
)
def test_only_what_is_still_in_use_is_to_be_pinned(directory, last_day, deleted, pinned):
    events = [Event(last_day * 24 * HOUR + n, 0, 10, n) for n in range(2)]
    events += [Event(99 * HOUR, 0, 0, -1, "delete")] * deleted + [Event(90 * HOUR, 1, 99, 2)]
    trace = Trace("audit", sorted(events), paths=[f"{directory}/a", "/t/day=4/a"])
    trace.directory_bytes = None if deleted else {directory: 10, "/t": 109}
    assert [pin.path for pin in pins(trace, [0] * len(events), 1000, 0)] == pinned


def test_a_price_of_ssd_brings_sizes_of_ssd(logs):
    plan = hadvise_json("simulate", *logs, "--ram-per-node=1GiB", *PRICES, "--policy=lru")["plan"]
    assert [option["ssd_per_node_bytes"] for option in plan["options"]] == [0, 250e9]


def test_a_warning_ends_the_screen_and_leads_the_page(logs, tmp_path):
    more = [f"--policy={name}" for name in ("lfu", "gdsf", "life")]
    done = hadvise("simulate", logs[0], SIZES[1], *more, "--html", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert done.stdout.split("\n\n")[-1].startswith("Warning: The files' sizes are unknown")
    assert page.index("sizes are unknown") < page.index("Expect fewer hits") < page.index("<svg")
    assert all(f">{name}</text>" in page for name in ("lfu", "gdsf", "life"))


def test_a_sample_that_is_too_small_says_so(logs):
    trace = hadvise_json("simulate", *logs, "--sample=20%", SIZES[1], "--policy=lru")["trace"]
    assert "Files in the sample: only" in trace["warnings"][0]
    assert "few files of the sample fit in the cache" in trace["notes"][-1]
    assert (
        "none of the log's files is in a sample"
        in hadvise("simulate", *logs, "--sample=1e-6").stderr
    )


def test_the_screen_fits_80_columns_and_the_page_keeps_names_as_text(logs, tmp_path):
    flags = *SIZES, *PRICES, "--target-hits=0.9", "--html", tmp_path / "page.html"
    done = hadvise("simulate", *logs, *flags)
    assert (done.returncode, done.stderr) == (0, "")
    assert max(map(len, done.stdout.splitlines())) <= 80
    page = (tmp_path / "page.html").read_text()
    for said in ("None of these sizes reaches 90%", "Returns diminish beyond 1 GiB", "cache pin"):
        assert said in done.stdout
        assert said in page
    assert ("<b>" in page, "&lt;b&gt;hot" in page, page.count("<svg")) == (False, True, 2)


def test_standard_input_is_read_like_a_file(logs):
    run = partial(subprocess.check_output, input=logs[0].read_bytes())
    piped, named = (run([HADVISE, "simulate", log, *logs[1:], "--json"]) for log in ("-", logs[0]))
    assert piped == named


@pytest.mark.parametrize("model", ["instant", "cluster"])
def test_each_size_of_ssd_is_run(logs, model):
    flags = "--policy=lru", "--cache-size=1GB", "--ssd-size=2GB", "--ssd-size=8GB"
    answer = hadvise_json("simulate", *logs[:-1], *flags, "--model", model)
    if model == "cluster":
        assert [result["ssd_bytes"] for result in answer["results"]] == [2e9, 8e9]
    else:
        assert [option["ssd_per_node_bytes"] for option in answer["plan"]["options"]] == [
            0,
            1e9,
            4e9,
        ]


@pytest.mark.slow
def test_a_sample_gives_nearly_the_hits_and_bytes_of_the_whole_log(tmp_path):
    warehouse = Warehouse(tables=60)
    (tmp_path / "log").write_text("".join(warehouse.day(0, 200_000)))
    (tmp_path / "listing").write_text("".join(warehouse.listing(1)))
    flags = tmp_path / "log", f"--listing={tmp_path}/listing", "--policy=lru", "--cache-size=1TB"
    exact, sampled = (hadvise_json("simulate", *flags, f"--sample={s}") for s in ("1", "25%"))
    assert sampled["trace"]["sample_share"] == 0.25
    assert sampled["trace"]["read_bytes"] == pytest.approx(exact["trace"]["read_bytes"], rel=0.01)
    assert sampled["byte_hit_ratio"] == pytest.approx(exact["byte_hit_ratio"], abs=0.04)


@pytest.mark.slow
def test_a_long_log_is_thinned_to_all_the_opens_of_some_files():
    calls = [AuditCall(0, 0, "open", f"/t{n % 7}/day={n % 30}/part-{n}", "") for n in range(1000)]
    samplers, periods = Samplers(None), MAX_EXACT_RECORDS // len(calls) + 9
    for period in map(str, range(periods)):
        for call in calls:
            samplers.add(call, period)
    by_path, by_read = samplers.by_path.finish(), samplers.by_read.finish()
    assert set(Counter(by_path.kept).values()) == {periods}
    assert set(by_read.kept) == set(calls)
    for sample in (by_path, by_read):
        assert len(sample.kept) <= SAMPLED_RECORDS
        assert len(sample.kept) / sample.share == pytest.approx(periods * len(calls), rel=0.05)


def overlapping_jobs(rng):
    paths = [f"/t{n % 3}/day={n % 4}/part-{n}" for n in range(40)]
    events = []
    for job in range(60):
        files = [
            n for n in range(job % 3, 40, 3) if n % 4 <= rng.randrange(4) or rng.random() < 0.5
        ]
        events += [Event(job + rng.random() * 4, n, rng.choice((n, n, 5)) + 1, job) for n in files]
        events.append(Event(job, rng.randrange(40), 0, -1, "delete"))
    return Trace("audit", sorted(events), paths=paths)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("seed", range(5))
def test_grouping_files_neither_invents_hits_nor_loses_cached_bytes(policy, seed):
    runs = PooledRuns(overlapping_jobs(random.Random(seed)))
    unlimited = runs.hits("lru", 10**6)
    for size in (30, 200):
        assert all(a <= b for a, b in zip(runs.hits(policy, size), unlimited, strict=True))
    if policy != "mpcache":  # It refuses some inputs although there is room.
        assert runs.hits(policy, 10**6) == unlimited


def test_a_table_of_many_files_is_one_large_input():
    """Ranked by file, its 20 small files would push out the one file of the small table."""
    paths = ["/small/part-0", *(f"/large/part-{n}" for n in range(20))]
    events = [
        Event(job, key, 10 if key else 30, job)
        for job in range(6)
        for key in (range(1, 21) if job % 2 else [0])
    ]
    hits = PooledRuns(Trace("audit", events, paths=paths)).hits("life", 100)
    assert [hit for event, hit in zip(events, hits, strict=True) if not event.key] == [0, 30, 30]
