"""Every worker that has been heard from, and what it last said. No I/O and no clock."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

from hadvise.api.cluster import MAX_INTERVAL_S, RequestError
from hadvise.api.fleet import MAX_WORKERS, STATES, Heartbeat, PauseOrder, Worker
from hadvise.common.units import NEVER

# Workers are asked to beat less often as there are more of them: 3,000 every 7.5 s.
MIN_INTERVAL_S, BEATS_PER_S = 1, 400
MISSED_BEATS, GRACE_S = 3, 5
FORGET_AFTER_S = 7 * 86400
MAX_DAEMONS_OF_NAME = 8
# Of the bytes read. The estimate of gain is no finer than this.
EQUAL_WITHIN = 0.01


@dataclass(slots=True)
class _Host:
    heard_at: float
    reported_at: float = NEVER
    beats: dict[str, tuple[Heartbeat, float]] = field(default_factory=dict)
    """By instance, the latest last. A reboot makes a new instance, and so does a clone."""


def is_losing(worker: Worker) -> bool:
    return (worker.saved_bytes or 0) < -worker.read_bytes * EQUAL_WITHIN


def by_health(worker: Worker) -> tuple[bool, bool, int, str]:
    """The least healthy first. A state of a newer release counts as unhealthy."""
    rank = STATES.index(worker.state) if worker.state in STATES else 0
    is_well = rank >= STATES.index("paused") and not (is_losing(worker) or worker.notes)
    return is_well, worker.confirmed, rank, worker.name


def _notes(beat: Heartbeat, order: PauseOrder | None, *, is_twin: bool) -> Iterator[str]:
    if beat.problem:
        yield beat.problem
    if beat.paused_locally:
        yield "paused on the worker itself"
    if order and order.paused and order.id == beat.order and not beat.paused_by_fleet:
        yield "resumed on the worker itself"
    if is_twin:
        yield "another daemon has this name"


class Roster:
    def __init__(self, heard_at: Mapping[str, float], now: float) -> None:
        self._hosts = {name: _Host(at) for name, at in heard_at.items()}
        self._began_at = now

    @property
    def names(self) -> Collection[str]:
        return self._hosts.keys()

    @property
    def heard_at(self) -> dict[str, float]:
        return {name: host.heard_at for name, host in self._hosts.items()}

    @property
    def interval_s(self) -> float:
        return min(max(MIN_INTERVAL_S, len(self._hosts) / BEATS_PER_S), MAX_INTERVAL_S)

    def _heard(self, name: str, now: float) -> _Host:
        if name not in self._hosts and len(self._hosts) >= MAX_WORKERS:
            raise RequestError(429, f"{MAX_WORKERS:,} workers are known, which is the limit")
        host = self._hosts.setdefault(name, _Host(now))
        host.heard_at = now
        return host

    def beat(self, beat: Heartbeat, now: float) -> None:
        beats = self._heard(beat.name, now).beats
        beats.pop(beat.instance, None)
        beats[beat.instance] = beat, now
        if len(beats) > MAX_DAEMONS_OF_NAME:
            del beats[next(iter(beats))]

    def reported(self, name: str, now: float) -> None:
        """Its cache. A worker of release 0.2.0 does only that."""
        self._heard(name, now).reported_at = now

    def latest(self, name: str) -> Heartbeat | None:
        host = self._hosts.get(name)
        return next(reversed(host.beats.values()))[0] if host and host.beats else None

    def forget(self, names: Collection[str]) -> None:
        for name in names:
            self._hosts.pop(name, None)

    def long_gone(self, now: float) -> list[str]:
        return [name for name, host in self._hosts.items() if now - host.heard_at > FORGET_AFTER_S]

    def describe(self, name: str, order: PauseOrder | None, now: float) -> Iterator[Worker]:
        """One for each daemon that has this name."""
        host, since = self._hosts[name], now - self.interval_s * MISSED_BEATS - GRACE_S
        live = [entry for entry in host.beats.values() if entry[1] > since]
        is_old = host.reported_at > since and not live
        if is_old or not host.beats:
            state = "unknown" if is_old or self._began_at > since else "silent"
            notes = ["it sends no heartbeat, so its hadvise may be too old"] * is_old
            yield Worker(name, state, round(now - host.heard_at, 1), not order, order, notes)
            return
        for beat, at in live or list(host.beats.values())[-1:]:
            yield Worker(
                name,
                beat.state if live else "silent",
                round(now - at, 1),
                confirmed=not order or order.id == beat.order,
                order=order,
                notes=list(_notes(beat, order, is_twin=len(live) > 1)),
                version=beat.version,
                plugin=beat.plugin,
                policy=beat.policy,
                read_bytes=beat.read_bytes,
                saved_bytes=beat.saved_bytes,
                cached_bytes=beat.cached_bytes,
                volumes=beat.volumes,
                orders=beat.orders,
                paused_locally=beat.paused_locally,
            )
