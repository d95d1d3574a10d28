"""`hadvise trial`, in a terminal. Its page shares the wording."""

from collections.abc import Iterator
from typing import NamedTuple

from rich.console import RenderableType

from hadvise.cli.screens.parts import prose, table
from hadvise.common.units import MIB, format_age, format_size
from hadvise.operate.trial.outcome import NodeTrialReport, RelativeChange, TrialReport


class Measure(NamedTuple):
    title: str
    unit: str
    scale: float = 1

    @property
    def label(self) -> str:
        return f"{self.title}, {self.unit}" if self.unit else self.title


MEASURES = {
    "busy_s": Measure("Disk busy time", "s"),
    "requests": Measure("Disk requests", ""),
    "disk_bytes": Measure("Disk traffic", "MiB", 1 / MIB),
    "stall_s": Measure("I/O stall time", "s"),
}
STYLES = {"better": "bold green", "worse": "bold red"}
# A change beyond this is from a cost near zero, and its digits mean nothing.
MAX_SHOWN_CHANGE = 9.995


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.5 else f"{value:.3g}" if value >= 0.001 else "0"


def percent(change: float | None) -> str:
    if change is None or change > MAX_SHOWN_CHANGE:
        return "over +999%"
    return f"{change:+.0%}".replace("-0%", "0%").replace("+0%", "0%")


def interval(found: RelativeChange) -> str:
    if found.low is None or found.low > MAX_SHOWN_CHANGE:
        return percent(None)
    if found.high is None and found.low == -1:
        return "unknown"
    return f"{percent(found.low)} to {percent(found.high)}"


def confidence(report: TrialReport) -> str:
    return f"{report.confidence:.0%} interval"


def headings(report: TrialReport) -> tuple[str, ...]:
    return "For each GiB delivered", "Advice off", "Advice on", "Change", confidence(report)


def rows(report: TrialReport) -> Iterator[list[str]]:
    for key, found in report.measures.items():
        measure = MEASURES[key]
        values = (figure(side * measure.scale) for side in (found.off, found.on))
        change = [percent(found.change), interval(found)]
        yield [measure.label, *values, *(change if found.on or found.off else ["0%", ""])]


def method(report: TrialReport, policy: str) -> str:
    rates = report.delivered_bytes_per_s
    off, on = (format_size(int(side)) for side in (rates.off, rates.on))
    pairs = "1 pair" if report.pairs == 1 else f"{report.pairs} pairs"
    return (
        f"{pairs} of periods of {format_age(report.period_s)}, less a warm-up of "
        f"{format_age(report.warm_up_s)} each, under policy {policy}. "
        f"Processes read {off} a second with advice off, and {on} with it on."
    )


def notes(report: TrialReport) -> Iterator[str]:
    if reason := report.ended_early:
        yield f"The trial ended early, after {format_age(report.elapsed_s)}: {reason}."
    yield from report.notes
    if isinstance(report, NodeTrialReport) and report.stall_source == "iowait":
        yield "This kernel has no PSI, so the stall time is the CPUs' iowait."


def trial_screen(report: NodeTrialReport) -> Iterator[RenderableType]:
    verdict = report.verdict
    yield prose(f"Verdict: {verdict}", STYLES.get(verdict, "bold"))
    yield prose(report.reason)
    if report.measures:
        yield from ("", table(headings(report), rows(report)))
    if report.pairs:
        yield from ("", prose(method(report, report.policy)))
    yield from (prose(f"Note: {note}", "yellow") for note in notes(report))
