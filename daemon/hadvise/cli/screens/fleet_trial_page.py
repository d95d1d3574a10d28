"""`hadvise fleet trial --html`."""

from collections.abc import Iterator

from hadvise.cli.screens import fleet_trial
from hadvise.cli.screens.charts import intervals
from hadvise.cli.screens.trial import notes
from hadvise.cli.screens.trial_page import (
    TONES,
    counters,
    interval_of,
    measures_of_disks,
    period_by_period,
    when,
)
from hadvise.common.html import Html, html_table, page, tag
from hadvise.operate.trial.outcome import FleetTrialReport

PLOTTED_QUEUES, NAME_CHARACTERS = 12, 16
HOW_TO_READ = (
    "Advice was switched on and off on all of these workers at once, in pairs of periods, in "
    "random order within each pair. A recurring job is one that succeeded at least twice under "
    "the same queue, user and name, with numbers ignored. Its time runs from its launch to its "
    "end. Each run counts by the share of it that had advice, so it may span periods. The disks' "
    "figures are the kernel's counters, divided by the GiB that processes read in the same time. "
    "A disk-hour is one disk being busy for an hour. Lower is better. The jobs' time decides the "
    "verdict if it changed by at least 3%, with its whole interval on one side of zero. Otherwise "
    "the disks' busy time decides, by the same rule. Among many queues or workers, one interval "
    "in a hundred misses by chance."
)


def _jobs(report: FleetTrialReport) -> Iterator[Html]:
    yield tag("h2", "Jobs")
    if not (queues := fleet_trial.queues(report)):
        yield tag("p", "No job was seen to succeed twice within the trial.")
        return
    yield html_table(fleet_trial.queue_headings(report), map(fleet_trial.queue_row, queues))
    known = [queue for queue in queues if queue.change is not None][:PLOTTED_QUEUES]
    if plotted := [interval_of((queue.name or "")[-NAME_CHARACTERS:], queue) for queue in known]:
        yield tag("p", intervals("The change of job time with advice, and its interval", plotted))


def _parts(report: FleetTrialReport) -> Iterator[Html]:
    first, *others = fleet_trial.sentences(report)
    tone = TONES.get(report.verdict, "")
    yield tag("div", tag("strong", first), " ".join(others), class_=f"headline {tone}")
    verdict = f"Verdict, by the {report.decided_by}: {report.verdict}."
    yield tag("p", f"{verdict} {fleet_trial.versions(report)}")
    yield from (tag("p", f"Note: {note}") for note in notes(report))
    yield from (*_jobs(report), tag("h2", "Disks"), tag("p", report.reason))
    if report.measures:
        yield from measures_of_disks(report)
        yield from (tag("p", text) for text in fleet_trial.latency(report))
        yield from period_by_period(report)
        yield tag("h2", "Workers")
        legend = "Each change has its interval. The workers that gained least come first."
        yield tag("p", legend, class_="faint")
        yield tag(
            "div",
            html_table(fleet_trial.WORKER_HEADINGS, fleet_trial.worker_rows(report)),
            class_="dense",
        )
    yield from (
        tag("h2", "Method"),
        tag("p", HOW_TO_READ),
        tag("p", fleet_trial.fleet_method(report)),
    )
    if report.periods:
        yield counters(report)


def fleet_trial_page(report: FleetTrialReport) -> str:
    return page("What hadvise did to this cluster's jobs", when(report), _parts(report))
