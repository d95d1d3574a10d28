"""`hadvise trial --html`."""

import math
from collections.abc import Callable, Iterator

from hadvise.api.fleet import Period
from hadvise.cli.screens.charts import ErrorBar, Series, intervals, scatter
from hadvise.cli.screens.trial import MEASURES, figure, headings, method, notes, rows
from hadvise.common.html import Html, html_table, page, tag
from hadvise.common.units import GIB, MIB, format_age
from hadvise.operate.trial.outcome import (
    MeasuredChange,
    NodeTrialReport,
    OnAndOff,
    RelativeChange,
    TrialReport,
)

TONES = {"better": "good", "worse": "bad"}
SIDES = (("off", "other"), ("on", "main"))
TIME_UNITS = (("Hours", 3600), ("Minutes", 60), ("Seconds", 1))
# A period with less than this share of the mean work has a ratio that would dwarf the rest.
MIN_PLOTTED_WORK = 0.05
HOW_TO_READ = (
    "Advice was switched on and off in pairs of periods, in random order within each pair. Every "
    "figure is one of the kernel's counters, divided by the GiB that the node's processes read in "
    "the same time. Lower is better. Disk busy time decides the verdict: it must change by at "
    "least 3%, and its whole interval must lie on one side of zero."
)


def interval_of(name: str, found: RelativeChange) -> ErrorBar:
    is_nothing = isinstance(found, MeasuredChange) and not (found.on or found.off)
    ends = (0, 0, 0) if is_nothing else (found.low, found.change, found.high)
    tone = TONES.get(found.verdict, "plain")
    return ErrorBar(name, tone, *(math.inf if end is None else 100 * end for end in ends))


def _changes(report: TrialReport) -> Html:
    found = [interval_of(MEASURES[key].title, each) for key, each in report.measures.items()]
    return intervals("The change of each measure with advice, and its confidence interval", found)


def _over_time(
    report: TrialReport,
    title: str,
    value: Callable[[Period], float | None],
    levels: OnAndOff | MeasuredChange,
    scale: float,
) -> Html:
    unit, unit_s = next(u for u in TIME_UNITS if report.elapsed_s >= 4 * u[1] or u[1] == 1)
    series = [
        Series(
            f"advice {side}",
            style,
            [
                ((period.start_s + report.period_s / 2) / unit_s, found * scale)
                for period in report.periods
                if period.advising == (side == "on") and (found := value(period)) is not None
            ],
            getattr(levels, side) * scale,
        )
        for side, style in SIDES
    ]
    return scatter(title, f"{unit} since the start", series)


def _plots(report: TrialReport) -> Iterator[Html]:
    work = [period.delivered_bytes for period in report.periods]
    least_bytes = max(1, sum(work) / len(work) * MIN_PLOTTED_WORK)

    def per_gib(key: str) -> Callable[[Period], float | None]:
        return lambda p: (
            getattr(p, key) / p.delivered_bytes * GIB if p.delivered_bytes >= least_bytes else None
        )

    for key, levels in report.measures.items():
        measure = MEASURES[key]
        title = f"{measure.label} for each GiB"
        yield _over_time(report, title, per_gib(key), levels, measure.scale)
    yield _over_time(
        report,
        "Delivered, MiB a second",
        lambda period: period.delivered_bytes / period.measured_s,
        report.delivered_bytes_per_s,
        1 / MIB,
    )


def counters(report: TrialReport) -> Html:
    columns = "Start", "Advice", "Delivered, MiB", *(m.label for m in MEASURES.values())
    lines = (
        [
            "{}:{:02}:{:02}".format(*divmod(int(p.start_s) // 60, 60), int(p.start_s) % 60),
            "on" if p.advising else "off",
            figure(p.delivered_bytes / MIB),
            *(figure(getattr(p, key) * measure.scale) for key, measure in MEASURES.items()),
        ]
        for p in report.periods
    )
    return tag("details", tag("summary", "The counters of each period"), html_table(columns, lines))


def measures_of_disks(report: TrialReport) -> Iterator[Html]:
    yield html_table(headings(report), rows(report))
    yield tag("p", _changes(report))


def period_by_period(report: TrialReport) -> Iterator[Html]:
    yield tag("h2", "Period by period")
    yield tag(
        "p", "A mark is one period, and a dashed line all periods of its side.", class_="faint"
    )
    yield tag("div", *_plots(report), class_="plots")


def _parts(report: NodeTrialReport) -> Iterator[Html]:
    verdict = report.verdict
    headline = tag("strong", f"Verdict: {verdict}"), report.reason
    yield tag("div", *headline, class_=f"headline {TONES.get(verdict, '')}")
    yield from (tag("p", f"Note: {note}") for note in notes(report))
    if report.measures:
        yield tag("h2", "What advice changed")
        yield from (*measures_of_disks(report), *period_by_period(report))
    yield tag("h2", "Method")
    yield tag("p", HOW_TO_READ)
    yield tag("p", f"{method(report, report.policy)} Disks: {', '.join(report.disks)}.")
    if report.periods:
        yield counters(report)


def when(report: TrialReport) -> str:
    began = report.started.replace("T", " ").replace("+00:00", " UTC")
    return f"From {began}, for {format_age(report.elapsed_s)}"


def trial_page(report: NodeTrialReport) -> str:
    return page(f"hadvise trial on {report.host}", when(report), _parts(report))
