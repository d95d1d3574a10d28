"""A fleet's report, on simulated fleets whose true effect is known."""

import re
from random import Random

import pytest
from msgspec.structs import replace

from bench.simulated_fleets import FLEETS, simulated_fleet_trial
from hadvise.api.fleet import Period, Worker
from hadvise.api.trial_design import Design, advises
from hadvise.cli.screens.fleet_trial import sentences
from hadvise.cli.screens.fleet_trial_page import fleet_trial_page
from hadvise.common.units import GIB
from hadvise.operate.trial.fleet_report import Findings, analyse_fleet
from hadvise.operate.trial.job_times import Run, effect_on

pytestmark = pytest.mark.lane("cpu")

DESIGN = Design(1200, 100)
ABOUT = {"version": "0.3.0", "fleet_workers": 4, "elapsed_s": 86400, "period_s": 1200}
ABOUT |= {"warm_up_s": 400, "started": "2026-01-05T09:00:00+00:00", "ended_early": None}


@pytest.mark.parametrize("fleet", FLEETS)
def test_without_an_effect_it_says_neither_in_19_of_20_trials(fleet):
    verdicts = [simulated_fleet_trial(Random(n), fleet, pairs=12).verdict for n in range(40)]
    assert sum(verdict in ("better", "worse") for verdict in verdicts) <= 2


@pytest.mark.parametrize("fleet", FLEETS)
@pytest.mark.parametrize(("effect", "verdict"), [(0.6, "better"), (1.5, "worse")])
def test_jobs_decide_and_their_interval_holds_the_true_change(fleet, effect, verdict):
    report = simulated_fleet_trial(Random(1), fleet, on_jobs=effect, on_disks=1 / effect, pairs=72)
    assert (report.verdict, report.decided_by) == (verdict, "jobs")
    assert report.jobs.low < effect - 1 < report.jobs.high


def test_where_jobs_do_not_change_the_disks_decide():
    report = simulated_fleet_trial(Random(1), "short jobs", on_disks=0.5)
    assert (report.verdict, report.decided_by) == ("better", "disks")
    assert sentences(report)[0] == "With hadvise, recurring jobs took about as long as without it."


def periods_of(busy_on_s, numbers=range(12)):
    return [
        Period(n // 2, on, n * 100, 50, 10 * GIB, busy_on_s if on else 40, 1, 1, 0, 100, 1 + on)
        for n in numbers
        for on in [advises("t", n)]
    ]


def report_of(periods, runs=()):
    workers = [Worker(name, "advising", 0, True, None, [], "0.3.0", "", "mru") for name in periods]
    return analyse_fleet(Findings("t", DESIGN, workers, periods, runs))


def test_the_fleet_s_figures_by_hand():
    """Each of two disks is busy for 80% of the time without advice. One has half of that with."""
    report = report_of({"a": periods_of(20), "b": periods_of(40)})
    assert report.measures["busy_s"].change == pytest.approx(-0.25)
    hours = report.disk_hours_a_day
    assert (hours.without_advice, hours.saved) == pytest.approx((38.4, 9.6))
    assert (report.read_latency.off, report.read_latency.on) == pytest.approx((0.01, 0.02))
    assert [worker.verdict for worker in report.workers] == ["better", "no difference"]


def test_a_worker_that_misses_a_period_counts_in_neither_side_of_that_pair():
    on_only = [n for n in range(12) if advises("t", n)]
    report = report_of({"a": periods_of(40), "b": periods_of(1, on_only)})
    assert report.measures["busy_s"].change == 0


def test_jobs_count_only_while_most_workers_follow_the_schedule():
    runs = [Run("k", "q", n * 100 + 50, 10 if advises("t", n) else 20) for n in range(12)]
    assert report_of({"a": periods_of(40)}, runs).jobs.change == pytest.approx(-0.5)
    jobs = report_of({"a": periods_of(40, range(4))}, runs).jobs
    assert (jobs.pairs, jobs.verdict) == (2, "too little data")


def test_jobs_that_run_once_or_outlast_the_trial_s_periods_tell_nothing():
    assert effect_on([Run(n, "q", n, 10) for n in range(9)], DESIGN, "t", range(6)) is None
    runs = [Run("k", "q", 0, 1200), Run("k", "q", 0, 1200)]
    assert report_of({"a": periods_of(40)}, runs).jobs.change is None


def test_the_page_opens_with_three_sentences_and_a_queue_s_name_stays_text():
    report = replace(simulated_fleet_trial(Random(1), "busy at noon", 0.7, 0.5), **ABOUT)
    report.queues[0].name = "<script>\x1b"
    page = fleet_trial_page(report)
    headline = re.sub("<.*?>", " ", re.search('<div class="headline good">(.*?)</div>', page)[1])
    assert re.fullmatch(
        r" With hadvise, recurring jobs took [23]\d% less time\. It saves [\d.]+ disk-hours .*"
        r"\. We are 99% sure that job time changes by -\d+% to -\d+%, and that it saves .* a day\.",
        headline,
    )
    assert "hadvise: 0.2.0 on 3. Plug-in: 0.2.0 on 3. Coordinator: 0.3.0." in page
    assert "<script>" not in page
    assert "\x1b" not in page


def test_a_trial_that_ends_at_once_has_a_page_that_claims_nothing():
    page = fleet_trial_page(replace(report_of({"a": []}), **ABOUT))
    assert "cannot tell" in page
    assert "% sure" not in page
