"""A leading coordinator's routes for the fleet. Thread-safe."""

import logging
import secrets
import threading
import time
from collections import Counter
from collections.abc import Collection
from importlib.metadata import version

import msgspec

from hadvise.api.cluster import Caller, RequestError
from hadvise.api.fleet import (
    MAX_TEXT_CHARACTERS,
    STATES,
    Chosen,
    Collected,
    FleetStatus,
    Heartbeat,
    HeartbeatReply,
    Ordered,
    PauseOrder,
    Renewal,
)
from hadvise.common.errors import HadviseError
from hadvise.common.text import shortened
from hadvise.coordinator.fleet.orders import FLEET, PauseOrders, StoredFleet, choose
from hadvise.coordinator.fleet.roster import Roster, by_health
from hadvise.coordinator.fleet.trials import Trials
from hadvise.coordinator.stores import DocumentStore, read_document

log = logging.getLogger(__name__)

# The names are stored soon after a change, and otherwise only to bring their times up to date.
TIDY_S, STORE_TIMES_S = 5, 3600


class Fleet:
    def __init__(self, store: DocumentStore, *, caches: bool) -> None:
        """Raises HadviseError if what is stored cannot be read."""
        stored: StoredFleet = read_document(store) or StoredFleet(FLEET.version)
        self._store, self._caches, self._version = store, caches, version("hadvise")
        now, ahead_s = time.monotonic(), time.time() - time.monotonic()
        heard_at = {name: min(now, at - ahead_s) for name, at in stored.heard.items()}
        self._orders, self._roster, self._trials = stored.orders, Roster(heard_at, now), Trials()
        self._stored_names, self._stored_at = set(heard_at), now
        # Heartbeats take only the first, and so never wait for a disk or for ZooKeeper.
        self._lock, self._storing = threading.Lock(), threading.Lock()

    def beat(self, beat: Heartbeat) -> HeartbeatReply:
        with self._lock:
            now, orders = time.monotonic(), self._orders
            self._roster.beat(beat, now)
            trial = self._trials.invitation(beat.name, orders.for_all, now)
            return HeartbeatReply(
                self._roster.interval_s, self._caches, orders.of(beat.name), trial
            )

    def reported(self, name: str) -> None:
        with self._lock:
            self._roster.reported(name, time.monotonic())

    def status(self) -> FleetStatus:
        with self._lock:
            now, orders, roster = time.monotonic(), self._orders, self._roster
            workers = [
                w for name in roster.names for w in roster.describe(name, orders.of(name), now)
            ]
            in_trial = self._trials.is_running(orders.for_all, now)
        counts = Counter(worker.state for worker in workers)
        states = {state: counts[state] for state in STATES}
        workers.sort(key=by_health)
        interval_s = roster.interval_s
        return FleetStatus(workers, states, orders.for_all, in_trial, interval_s, self._version)

    def order(self, chosen: Chosen, caller: Caller, *, paused: bool) -> Ordered:
        order = PauseOrder(
            secrets.token_hex(8), paused, caller.name[:MAX_TEXT_CHARACTERS], time.time()
        )
        with self._storing:
            names = self._names(chosen)
            self._save(self._orders.with_order(order, names if chosen.workers else None))
        whom = shortened(", ".join(names)) if chosen.workers else "all workers"
        log.info("%s %s %s", caller.name, "paused" if paused else "resumed", whom)
        return Ordered(order, names)

    def forget(self, chosen: Chosen, caller: Caller) -> Chosen:
        if not chosen.workers:
            raise RequestError(400, "name the workers to forget")
        with self._storing:
            names = self._names(chosen)
            self._save(self._orders.without(gone := set(names)), gone)
        log.info("%s forgot %s", caller.name, shortened(", ".join(names)))
        return Chosen(names)

    def _names(self, chosen: Chosen) -> list[str]:
        with self._lock:
            known = set(self._roster.names)
        if not chosen.workers:
            return sorted(known)
        return choose(chosen.workers, known | self._orders.by_name.keys())

    def renew_trial(self, renewal: Renewal, caller: Caller) -> Collected:
        trial = renewal.schedule.trial
        with self._lock:
            now, order = time.monotonic(), self._orders.for_all
            was_running = self._trials.is_running(order, now)
            self._trials.renew(renewal, order, now)
            beats = filter(
                None, map(self._roster.latest, renewal.workers if renewal.collect else ())
            )
            measured = {
                b.name: b.measured for b in beats if b.measured and b.measured.trial == trial
            }
        if was_running == renewal.is_over:
            verb = "ended" if renewal.is_over else "runs"
            log.info("%s %s a trial on %d workers", caller.name, verb, len(renewal.workers))
        return Collected(measured)

    def tidy(self) -> float:
        """Returns how long to wait. A pause outlasts its worker's name, in case it returns."""
        with self._storing:
            with self._lock:
                now = time.monotonic()
                gone = set(self._roster.long_gone(now))
                has_changed = gone or self._stored_names != set(self._roster.names)
            try:
                if has_changed or now - self._stored_at > STORE_TIMES_S:
                    self._save(self._orders, gone)
            except HadviseError as error:
                log.warning("the workers' names are not stored: %s", error)
        return TIDY_S

    def _save(self, orders: PauseOrders, gone: Collection[str] = ()) -> None:
        """A change takes effect only once it is stored."""
        ahead_s = time.time() - time.monotonic()
        with self._lock:
            heard = {
                n: round(at + ahead_s) for n, at in self._roster.heard_at.items() if n not in gone
            }
        self._store.write(msgspec.json.encode(StoredFleet(FLEET.version, orders, dict(heard))))
        with self._lock:
            self._orders, self._stored_names, self._stored_at = orders, set(heard), time.monotonic()
            self._roster.forget(gone)
