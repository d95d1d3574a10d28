"""The fleet in words, for `fleet status` and the coordinator's page alike."""

import time
from collections.abc import Iterator

from hadvise.api.fleet import FleetStatus, Worker
from hadvise.common.units import format_age, format_size
from hadvise.coordinator.fleet.roster import EQUAL_WITHIN

HEADINGS = "Worker", "State", "Version", "Plug-in", "Disk reads saved", "Heard", "Notes"


def plugin_version(version: str | None) -> str:
    return "none" if version is None else version or "old"


def _gain(worker: Worker) -> str:
    if worker.saved_bytes is None:
        return "unknown"
    if abs(worker.saved_bytes) <= worker.read_bytes * EQUAL_WITHIN:
        return "none"
    size = format_size(abs(worker.saved_bytes))
    return f"loss of {size}" if worker.saved_bytes < 0 else size


def row(worker: Worker) -> tuple[str, ...]:
    notes = list(worker.notes)
    if worker.order and not worker.confirmed:
        notes.insert(0, f"has not confirmed the {worker.order.verb}")
    versions = (worker.version, plugin_version(worker.plugin)) if worker.version else ("", "")
    heard = f"{format_age(worker.heard_s_ago)} ago"
    return worker.name, worker.state, *versions, _gain(worker), heard, "; ".join(notes)


def summary(status: FleetStatus) -> Iterator[str]:
    if not (count := len(status.workers)):
        yield "No worker has joined. Give each the setting `coordinator`."
    else:
        states = ", ".join(f"{n:,} {state}" for state, n in reversed(status.states.items()) if n)
        yield f"{count:,} worker{'s' * (count > 1)}: {states}."
    if (order := status.order) and order.paused:
        age = format_age(max(0, time.time() - order.at))
        yield f"All were paused {age} ago by {order.by}. So is any that joins."
    if status.in_trial:
        yield "A trial is running."
