"""From a trial's periods to its verdict, as the JSON of `hadvise trial`. Pure."""

import math
from collections.abc import Iterator, Mapping, Sequence

from msgspec.structs import astuple

from hadvise.api.fleet import Period
from hadvise.api.trial_design import WARM_UP_SHARE
from hadvise.common.units import GIB, MIB, format_age, format_size
from hadvise.operate.trial.outcome import (
    MeasuredChange,
    OnAndOff,
    ReportedPeriod,
    TrialReport,
    Verdict,
)
from hadvise.operate.trial.statistics import CONFIDENCE, Comparison, CostOfWork, compare

BETTER: Verdict = "better"
WORSE: Verdict = "worse"
NO_DIFFERENCE: Verdict = "no difference"
TOO_LITTLE_DATA: Verdict = "too little data"
MEASURES = ("busy_s", "requests", "disk_bytes", "stall_s")
# One measure decides, or four chances would make a false verdict four times as likely.
DECIDING = "busy_s"
MIN_PAIRS = 4
# An idle machine's own programs read some tens of KB a second.
MIN_DELIVERED_BYTES_PER_S = MIB
# Hadoop's default for each volume's scanner, which on a large volume never rests.
SCANNER_BYTES_PER_S = MIB
# A change must be at least the first to count. Within the second, it is none.
LEAST_CHANGE, EQUIVALENT_CHANGE = 0.03, 0.1
# Without a verdict there is a warning if so many pairs are worse that chance is unlikely, or all.
WARNING_CHANCE, WARNING_PAIRS = 0.05, 3
# A change beyond this is from a cost near zero, and its digits mean nothing.
LARGE_CHANGE = 9.995
# Disks that are busy for less than this share of the time hold no job up.
IDLE_SHARE = 0.01


def sides(periods: Sequence[Period]) -> tuple[list[Period], list[Period]]:
    """Of the pairs that have both of their periods."""
    on, off = ({p.pair: p for p in periods if p.advising == side} for side in (True, False))
    whole = sorted(on.keys() & off.keys())
    return [on[pair] for pair in whole], [off[pair] for pair in whole]


def _per_second(side: Sequence[Period], key: str) -> float:
    measured_s = sum(period.measured_s for period in side)
    return sum(getattr(period, key) for period in side) / measured_s if measured_s else 0.0


def _tallies(side: Sequence[Period], key: str) -> list[CostOfWork]:
    return [CostOfWork(getattr(period, key), period.delivered_bytes / GIB) for period in side]


def _verdict(found: Comparison) -> Verdict:
    if found.high < 1 and found.on <= found.off * (1 - LEAST_CHANGE):
        return BETTER
    if found.low > 1 and found.on >= found.off * (1 + LEAST_CHANGE):
        return WORSE
    within = found.low >= 1 - EQUIVALENT_CHANGE and found.high <= 1 + EQUIVALENT_CHANGE
    return NO_DIFFERENCE if within or found.on == found.off == 0 else TOO_LITTLE_DATA


def _as_change(ratio: float) -> float | None:
    return ratio - 1 if math.isfinite(ratio) else None


def measure(found: Comparison, *, can_judge: bool) -> MeasuredChange:
    return MeasuredChange(
        on=found.on,
        off=found.off,
        change=_as_change(found.on / found.off if found.off else math.inf),
        low=_as_change(found.low),
        high=_as_change(found.high),
        verdict=_verdict(found) if can_judge else TOO_LITTLE_DATA,
    )


_REASONS = {
    NO_DIFFERENCE: "Advice changed the disks' busy time for each GiB by less than "
    f"{EQUIVALENT_CHANGE:.0%}.",
    TOO_LITTLE_DATA: "The periods differ too much among themselves to show an effect, or to rule "
    "one out. Run a longer trial: four times the pairs about halve the intervals.",
}
_DRY_RUN = (
    "The daemon was in a dry run, so no period had advice. The figures show only how much the "
    "node varies by itself."
)


def _effect(change: float | None) -> str:
    if change is None or change > LARGE_CHANGE:
        amount = "far more"
    else:
        amount = f"{abs(change):.0%} {'less' if change < 0 else 'more'}"
    return f"With advice, the disks were busy for {amount} time for each GiB delivered."


def _judge(
    on: Sequence[Period],
    off: Sequence[Period],
    measures: Mapping[str, MeasuredChange],
    nodes: int,
    volumes: int,
) -> tuple[Verdict, str]:
    if len(on) < MIN_PAIRS:
        return TOO_LITTLE_DATA, (
            f"A verdict takes {MIN_PAIRS} pairs of periods, and this trial has {len(on)}. "
            "Raise --duration, or lower --period."
        )
    rate = max(_per_second(side, "delivered_bytes") for side in (on, off))
    least = nodes * MIN_DELIVERED_BYTES_PER_S + volumes * SCANNER_BYTES_PER_S
    if rate < least or not measures:
        return TOO_LITTLE_DATA, (
            f"The {'node was' if nodes == 1 else 'workers were'} nearly idle: processes read "
            f"{format_size(int(rate))} a second. "
            f"A verdict takes {format_size(least)}, which allows for the volume scanners. "
            "Run the trial while jobs read."
        )
    if max(_per_second(side, "busy_s") for side in (on, off)) < nodes * IDLE_SHARE:
        return NO_DIFFERENCE, "The disks were nearly idle either way, so there is nothing to gain."
    verdict = measures[DECIDING].verdict
    return verdict, _REASONS.get(verdict) or _effect(measures[DECIDING].change)


def _cautions(verdict: str, measures: Mapping[str, MeasuredChange]) -> Iterator[str]:
    if verdict != WORSE and measures and measures["stall_s"].verdict == WORSE:
        yield (
            "Tasks waited longer for I/O with advice. If this node serves small reads that must "
            "be quick, as for HBase, check their latency too."
        )


def _mostly_worse(on: Sequence[Period], off: Sequence[Period], pause: str) -> Iterator[str]:
    """A sign test. It sees a harm whose size varies too much for the interval."""
    pairs = len(on)
    worse = sum(
        a.busy_s * b.delivered_bytes > b.busy_s * a.delivered_bytes * (1 + LEAST_CHANGE)
        for a, b in zip(on, off, strict=True)
    )
    chance = sum(math.comb(pairs, count) for count in range(worse, pairs + 1)) / 2**pairs
    if chance <= WARNING_CHANCE or worse == pairs >= WARNING_PAIRS:
        yield (
            f"Warning: advice may be doing harm. In {worse} of {pairs} pairs the disks were busy "
            f"for longer with it, for each GiB delivered. Run `{pause}` until a longer trial "
            "has settled it."
        )


def _warm_up_caution(off: Sequence[Period], warm_up_s: float, cached_bytes: int) -> Iterator[str]:
    """A cache that outlasts the warm-up is shared by both sides, which then look alike."""
    rate = _per_second(off, "disk_bytes")
    if _per_second(off, "busy_s") >= IDLE_SHARE and 0 < rate * warm_up_s < cached_bytes:
        fill_s = cached_bytes / rate
        yield (
            f"The disks take {format_age(fill_s)} to fill the {format_size(cached_bytes)} of "
            "cached files, which is longer than the warm-up. So each side inherited the other's "
            "cache, and an effect may be hidden. Try again with "
            f"--period {math.ceil(fill_s / WARM_UP_SHARE / 60)}m."
        )


def analyse(
    periods: Sequence[Period],
    *,
    dry_run: bool = False,
    warm_up_s: float = 0,
    cached_bytes: int = 0,
    volumes: int = 0,
    nodes: int = 1,
    pause: str = "hadvise pause",
) -> TrialReport:
    on, off = sides(periods)
    has_work = all(any(period.delivered_bytes for period in side) for side in (on, off))
    can_judge = len(on) >= MIN_PAIRS and not dry_run
    measures = {
        name: measure(compare(_tallies(on, name), _tallies(off, name)), can_judge=can_judge)
        for name in (MEASURES if len(on) > 1 and has_work else ())
    }
    verdict, reason = (
        (TOO_LITTLE_DATA, _DRY_RUN) if dry_run else _judge(on, off, measures, nodes, volumes)
    )
    if verdict == TOO_LITTLE_DATA and not dry_run:
        reason = " ".join([*_mostly_worse(on, off, pause), reason])
    notes = list(_cautions(verdict, measures))
    if verdict in (NO_DIFFERENCE, TOO_LITTLE_DATA) and len(on) >= MIN_PAIRS and not dry_run:
        notes += _warm_up_caution(off, warm_up_s, cached_bytes)
    return TrialReport(
        verdict=verdict,
        reason=reason,
        confidence=CONFIDENCE,
        pairs=len(on),
        measures=measures,
        delivered_bytes_per_s=OnAndOff(
            on=_per_second(on, "delivered_bytes"),
            off=_per_second(off, "delivered_bytes"),
        ),
        notes=notes,
        periods=[ReportedPeriod(*astuple(period)) for period in periods],
    )
