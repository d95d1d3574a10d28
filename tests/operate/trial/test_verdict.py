"""The statistics and the verdict, on simulated nodes."""

import math
from random import Random

import pytest
from msgspec.structs import replace

from bench.simulated_trials import NODES, simulated_trial
from hadvise.api.trial_design import advises, default_period_s
from hadvise.common.units import GIB, MIB
from hadvise.operate.trial.report import Period, analyse
from hadvise.operate.trial.statistics import CostOfWork, compare, t_quantile


@pytest.mark.parametrize(
    ("degrees", "from_the_tables"), [(1, 63.657), (2, 9.925), (3, 5.841), (10, 3.169), (121, 2.617)]
)
def test_student_s_quantiles(degrees, from_the_tables):
    assert t_quantile(0.99, degrees) == pytest.approx(from_the_tables, abs=0.002)


@pytest.mark.parametrize("node", NODES)
def test_without_an_effect_hardly_any_trial_finds_one(node):
    verdicts = [simulated_trial(Random(seed), node, 1).verdict for seed in range(200)]
    assert sum(verdict in ("better", "worse") for verdict in verdicts) <= 5


@pytest.mark.parametrize("node", NODES)
@pytest.mark.parametrize(("effect", "verdict"), [(0.5, "better"), (2, "worse")])
def test_a_large_effect_is_found_and_lies_in_the_interval(node, effect, verdict):
    reports = [simulated_trial(Random(seed), node, effect, pairs=48) for seed in range(40)]
    assert sum(report.verdict == verdict for report in reports) >= 36
    ends = [(r.measures["busy_s"].low, r.measures["busy_s"].high) for r in reports]
    assert sum(low <= effect - 1 <= (high or math.inf) for low, high in ends) >= 37


def test_only_a_quiet_node_shows_that_there_is_no_difference():
    assert simulated_trial(Random(1), "steady", 1).verdict == "no difference"
    assert simulated_trial(Random(1), "bursts", 1, pairs=4).verdict == "too little data"


def periods(on_busy_s, off_busy_s, pairs=6, delivered_bytes=GIB):
    return [
        Period(pair, on, 0, 10, delivered_bytes, busy_s * (1 + pair / 50), 0, 0, 0)
        for pair in range(pairs)
        for on, busy_s in ((True, on_busy_s), (False, off_busy_s))
    ]


@pytest.mark.parametrize(
    ("measured", "verdict", "reason"),
    [
        (periods(5, 0), "worse", "far more time"),
        (periods(6, 5), "worse", "20% more time"),
        (periods(0, 5), "better", "100% less time"),
        (periods(0.02, 0.001), "no difference", "nearly idle either way"),
        (periods(4.95, 5), "no difference", "less than 10%"),
        (periods(1, 5, pairs=3), "too little data", "this trial has 3"),
        (periods(1, 5, pairs=4)[:-1], "too little data", "this trial has 3"),
        (periods(1, 5, delivered_bytes=1000), "too little data", "nearly idle:"),
        (periods(1, 5, delivered_bytes=0), "too little data", "nearly idle:"),
        ([], "too little data", "this trial has 0"),
    ],
)
def test_the_edges(measured, verdict, reason):
    report = analyse(measured)
    assert report.verdict == verdict
    assert reason in report.reason
    changes = [end for m in report.measures.values() for end in (m.change, m.low, m.high)]
    assert all(change is None or math.isfinite(change) for change in changes)


@pytest.mark.parametrize("volumes", [1, 12])
def test_volume_scanners_alone_are_no_work(volumes):
    def verdict(mib_per_s):
        measured = periods(1, 5, delivered_bytes=int(10 * mib_per_s * MIB))
        return analyse(measured, volumes=volumes).verdict

    assert (verdict(volumes * 1.02), verdict(volumes + 2)) == ("too little data", "better")


def test_a_dry_run_gets_no_verdict_that_could_be_taken_for_one_on_advice():
    report = analyse(periods(4.95, 5), dry_run=True)
    assert (report.verdict, "dry run" in report.reason) == ("too little data", True)
    assert {found.verdict for found in report.measures.values()} == {"too little data"}


@pytest.mark.parametrize(
    ("on_busy_s", "warm_up_s", "advice"),
    [(5, 400, ["--period 100m."]), (5, 2001, []), (1, 400, [])],
)
def test_a_warm_up_too_short_for_the_cache_casts_doubt_on_finding_nothing(
    on_busy_s, warm_up_s, advice
):
    measured = [replace(period, disk_bytes=1000 * MIB) for period in periods(on_busy_s, 5)]
    notes = analyse(measured, warm_up_s=warm_up_s, cached_bytes=200_000 * MIB).notes
    assert [note.partition("again with ")[2] for note in notes] == advice


def test_the_interval_always_holds_the_estimate():
    rng = Random(1)
    for _ in range(500):
        count = rng.randint(2, 9)
        on, off = (
            [CostOfWork(rng.choice((0, rng.random())), rng.random()) for _ in range(count)]
            for _ in "ab"
        )
        found = compare(on, off)
        assert not found.off or found.low - 1e-9 <= found.on / found.off <= found.high + 1e-9


def test_each_pair_has_one_period_of_each_kind_in_either_order():
    schedule = [advises("a trial", number) for number in range(100)]
    assert set(zip(schedule[::2], schedule[1::2], strict=True)) == {(True, False), (False, True)}
    assert [default_period_s(s) for s in (30, 8 * 3600, 7 * 86400)] == [3, 1200, 1800]


@pytest.mark.parametrize(
    ("ratios", "warns"),
    [
        ([1.1, 3, 1.2, 6, 1.15], True),
        ([1.1, 3, 1.2], True),
        ([1.1, 9, 1.2, 1.1, 0.9, 1.1, 1.1, 1.2], True),
        ([1.1, 3, 0.5, 6, 1.15], False),
        ([0.9, 0.2, 0.8, 0.1, 0.9], False),
    ],
)
def test_without_a_verdict_pairs_that_were_nearly_all_worse_get_a_warning(ratios, warns):
    both = [
        Period(pair, advising, 0, 60, GIB, 5 * (ratio if advising else 1), 1, MIB, 0)
        for pair, ratio in enumerate(ratios)
        for advising in (True, False)
    ]
    report = analyse(both)
    assert report.verdict == "too little data"
    assert report.reason.startswith("Warning: advice may be doing harm") == warns
    assert "Warning" not in analyse(both, dry_run=True).reason
