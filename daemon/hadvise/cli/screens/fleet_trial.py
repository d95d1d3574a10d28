"""`hadvise fleet trial`, in a terminal. Its page shares the wording."""

from collections import Counter
from collections.abc import Iterator

from msgspec.structs import replace
from rich.console import RenderableType

from hadvise.cli.screens.parts import prose, table
from hadvise.cli.screens.trial import (
    MAX_SHOWN_CHANGE,
    MEASURES,
    STYLES,
    confidence,
    figure,
    headings,
    interval,
    method,
    notes,
    percent,
    rows,
)
from hadvise.common.units import format_age
from hadvise.coordinator.fleet.text import plugin_version
from hadvise.operate.trial.outcome import (
    FleetTrialReport,
    JobsChange,
    MeasuredChange,
    WorkerTrialReport,
)
from hadvise.operate.trial.report import DECIDING

SCREEN_QUEUES = SCREEN_WORKERS = 10


def _job_time(jobs: JobsChange | None) -> str:
    if not jobs or jobs.verdict == "too little data":
        return "This trial cannot tell whether hadvise changes the time of recurring jobs."
    if jobs.verdict == "no difference":
        return "With hadvise, recurring jobs took about as long as without it."
    change = float("inf") if jobs.change is None else jobs.change
    amount = "far" if change > MAX_SHOWN_CHANGE else f"{abs(change):.0%}"
    return f"With hadvise, recurring jobs took {amount} {'less' if change < 0 else 'more'} time."


def _disk_hours(report: FleetTrialReport) -> str:
    hours, verdict = report.disk_hours_a_day, report.disks_verdict
    if verdict == "no difference":
        return "It saves the disks next to no work."
    if not hours or verdict == "too little data":
        return "It is not known how many disk-hours it saves."
    return (
        f"It {'saves' if hours.saved > 0 else 'costs'} {figure(abs(hours.saved))} disk-hours "
        f"a day, where the disks are busy for {figure(hours.without_advice)} without it."
    )


def _signed(value: float) -> str:
    return "-" * (value < 0) + figure(abs(value))


def _how_sure(report: FleetTrialReport) -> str:
    jobs, hours, claims = report.jobs, report.disk_hours_a_day, []
    if jobs and jobs.change is not None and jobs.high is not None:
        claims.append(f"job time changes by {interval(jobs)}")
    if hours and hours.low is not None and hours.high is not None:
        low, high = hours.low, hours.high
        ends, verb = ((-high, -low), "costs") if high < 0 else ((low, high), "saves")
        claims.append(f"it {verb} {' to '.join(map(_signed, ends))} disk-hours a day")
    if not claims or report.verdict == "too little data":
        return "A longer trial, or one while the cluster is busier, is needed to be sure."
    return f"We are {report.confidence:.0%} sure that {', and that '.join(claims)}."


def sentences(report: FleetTrialReport) -> tuple[str, str, str]:
    return _job_time(report.jobs), _disk_hours(report), _how_sure(report)


def versions(report: FleetTrialReport) -> str:
    def counted(names: Iterator[str]) -> str:
        return ", ".join(f"{name} on {count:,}" for name, count in Counter(names).most_common())

    workers = report.workers
    return (
        f"{len(workers):,} of {report.fleet_workers:,} workers took part. "
        f"hadvise: {counted(str(worker.version) for worker in workers)}. "
        f"Plug-in: {counted(plugin_version(worker.plugin) for worker in workers)}. "
        f"Coordinator: {report.version}."
    )


def fleet_method(report: FleetTrialReport) -> str:
    return method(report, " and ".join(sorted({str(worker.policy) for worker in report.workers})))


def queue_headings(report: FleetTrialReport) -> tuple[str, ...]:
    return "Recurring jobs, by queue", "Kinds", "Runs", "Median time", "Change", confidence(report)


def queues(report: FleetTrialReport) -> list[JobsChange]:
    """Several are followed by their total."""
    total = (
        [replace(report.jobs, name="(all queues)")]
        if report.jobs and len(report.queues) > 1
        else []
    )
    return total + list(report.queues)


def queue_row(queue: JobsChange) -> list[str]:
    change = ["unknown"] * 2 if queue.change is None else [percent(queue.change), interval(queue)]
    counts = f"{queue.kinds:,}", f"{queue.runs:,}"
    return [queue.name or "", *counts, format_age(queue.usual_s), *change]


def latency(report: FleetTrialReport) -> Iterator[str]:
    if found := report.read_latency:
        off, on = (figure(side * 1000) for side in (found.off, found.on))
        yield (
            f"The disks' mean read latency was {off} ms with advice off, and {on} ms with it on: "
            f"{percent(found.change)} ({confidence(report)}: {interval(found)}). Prefetch "
            "makes fewer and longer reads, which can raise it."
        )


WORKER_HEADINGS = (
    "Worker",
    "Verdict",
    "Pairs",
    *(m.title for m in MEASURES.values()),
    "Read latency",
)


def worker_rows(report: FleetTrialReport) -> list[list[str]]:
    """Those that gained least come first."""

    def busy_change(worker: WorkerTrialReport) -> float:
        busy = worker.measures.get(DECIDING)
        return busy.change if busy and busy.change is not None else float("inf")

    def cell(found: MeasuredChange | None) -> str:
        is_known = found and (found.on or found.off)
        return f"{percent(found.change)} ({interval(found)})" if found and is_known else ""

    return [
        [
            *(worker.name, worker.verdict, str(worker.pairs)),
            *(cell(worker.measures.get(key)) for key in MEASURES),
            cell(worker.read_latency),
        ]
        for worker in sorted(report.workers, key=busy_change, reverse=True)
    ]


def fleet_trial_screen(report: FleetTrialReport) -> Iterator[RenderableType]:
    verdict = report.verdict
    yield prose(f"Verdict: {verdict}", STYLES.get(verdict, "bold"))
    yield prose(" ".join(sentences(report)))
    if report.queues:
        yield from (
            "",
            table(queue_headings(report), map(queue_row, queues(report)[:SCREEN_QUEUES])),
        )
    yield from ("", prose(report.reason))
    if report.measures:
        yield from (table(headings(report), rows(report)), *map(prose, latency(report)))
        shown = [row[:4] for row in worker_rows(report)[:SCREEN_WORKERS]]
        yield from ("", table(WORKER_HEADINGS[:4], shown, left=2))
        if more := len(report.workers) - len(shown):
            yield f"And {more:,} that gained more. --html and --json have them all."
    yield from ("", prose(versions(report)))
    if report.pairs:
        yield prose(fleet_method(report))
    yield from (prose(f"Note: {note}", "yellow") for note in notes(report))
