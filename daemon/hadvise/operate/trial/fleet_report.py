"""From the workers' periods and the jobs' runs to the JSON of `hadvise fleet trial`. Pure."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

from msgspec.structs import asdict, astuple, replace

from hadvise.api.fleet import Period, Worker
from hadvise.api.trial_design import Design
from hadvise.common.units import GIB
from hadvise.operate.trial.job_times import Run, effect_on
from hadvise.operate.trial.outcome import (
    DiskHours,
    FleetTrialReport,
    JobsChange,
    MeasuredChange,
    TrialReport,
    WorkerTrialReport,
)
from hadvise.operate.trial.report import (
    BETTER,
    DECIDING,
    MIN_PAIRS,
    WORSE,
    analyse,
    measure,
    sides,
)
from hadvise.operate.trial.statistics import Comparison, CostOfWork, compare
from hadvise.worker.service.periods import COUNTERS

# Jobs count in a pair only if this share of the workers followed the schedule throughout.
WHOLE_PAIR_SHARE = 1 / 2
MAX_QUEUES = 200


class Findings(NamedTuple):
    trial: str
    design: Design
    workers: Sequence[Worker]
    periods: Mapping[str, Sequence[Period]]
    """By worker."""
    runs: Sequence[Run]


def _added_up(findings: Findings) -> tuple[list[Period], Counter[int]]:
    """Also how many workers each pair has. One that lacks a period counts in neither."""
    by_start: dict[tuple[int, bool], list[Period]] = defaultdict(list)
    for on, off in map(sides, findings.periods.values()):
        for period in (*on, *off):
            by_start[period.pair, period.advising].append(period)
    periods = [
        Period(
            pair,
            advising,
            parts[0].start_s,
            fmean(part.measured_s for part in parts),
            **{name: sum(getattr(part, name) for part in parts) for name in COUNTERS},
        )
        for (pair, advising), parts in by_start.items()
    ]
    counts = Counter({pair: len(parts) for (pair, _), parts in by_start.items()})
    return sorted(periods, key=lambda period: period.start_s), counts


def _read_latency(periods: Sequence[Period]) -> MeasuredChange | None:
    on, off = ([CostOfWork(p.reading_s, p.reads) for p in side] for side in sides(periods))
    if len(on) <= 1 or not all(any(tally.work for tally in side) for side in (on, off)):
        return None
    return measure(compare(on, off), can_judge=len(on) >= MIN_PAIRS)


def _of_worker(worker: Worker, periods: Sequence[Period]) -> WorkerTrialReport:
    report = analyse(periods, volumes=worker.volumes)
    return WorkerTrialReport(
        name=worker.name,
        version=worker.version,
        plugin=worker.plugin,
        policy=worker.policy,
        verdict=report.verdict,
        pairs=report.pairs,
        measures=report.measures,
        read_latency=_read_latency(periods),
    )


def _of_jobs(runs: Sequence[Run], findings: Findings, whole_pairs: set[int]) -> JobsChange | None:
    if not (effect := effect_on(runs, findings.design, findings.trial, whole_pairs)):
        return None
    found = Comparison(effect.ratio, 1, effect.low, effect.high)
    judged = measure(found, can_judge=effect.pairs >= MIN_PAIRS)
    is_known = effect.low > 0 or effect.ratio != 1
    return JobsChange(
        judged.change if is_known else None,
        judged.low,
        judged.high,
        judged.verdict,
        kinds=effect.kinds,
        runs=effect.runs,
        pairs=effect.pairs,
        usual_s=effect.usual_s,
    )


def _of_queues(findings: Findings, whole_pairs: set[int]) -> Iterator[JobsChange]:
    by_queue = defaultdict(list)
    for run in findings.runs:
        by_queue[run.queue].append(run)
    for queue, runs in sorted(by_queue.items(), key=lambda item: -len(item[1]))[:MAX_QUEUES]:
        if found := _of_jobs(runs, findings, whole_pairs):
            yield replace(found, name=queue)


def _disk_hours(report: TrialReport) -> DiskHours | None:
    """Saved each day, at the trial's mean rate of work. An end is None if it is unbounded."""
    if not (busy := report.measures.get(DECIDING)):
        return None
    gib_a_day = fmean(astuple(report.delivered_bytes_per_s)) * 86400 / GIB
    off, on = (side * gib_a_day / 3600 for side in (busy.off, busy.on))
    low, high = (None if end is None else -end * off for end in (busy.high, busy.low))
    return DiskHours(without_advice=off, saved=off - on, low=low, high=high)


def analyse_fleet(findings: Findings) -> FleetTrialReport:
    workers, (periods, counts) = findings.workers, _added_up(findings)
    report = analyse(
        periods,
        warm_up_s=findings.design.warm_up_s,
        cached_bytes=sum(worker.cached_bytes for worker in workers),
        volumes=sum(worker.volumes for worker in workers),
        nodes=len(workers),
        pause="hadvise fleet pause",
    )
    whole_pairs = {pair for pair, n in counts.items() if n > len(workers) * WHOLE_PAIR_SHARE}
    jobs = _of_jobs(findings.runs, findings, whole_pairs)
    # Jobs are what the disks are for. Where their times are too noisy to tell, the disks decide.
    by_jobs = jobs is not None and jobs.verdict in (BETTER, WORSE)
    verdict = jobs.verdict if jobs and by_jobs else report.verdict
    return FleetTrialReport(
        **asdict(replace(report, verdict=verdict)),
        decided_by="jobs" if by_jobs else "disks",
        disks_verdict=report.verdict,
        jobs=jobs,
        queues=list(_of_queues(findings, whole_pairs)),
        disk_hours_a_day=_disk_hours(report),
        read_latency=_read_latency(periods),
        workers=[_of_worker(each, findings.periods.get(each.name, ())) for each in workers],
    )
