"""The operators' pauses and resumes, and the workers' names, as they are stored. Pure."""

from collections.abc import Collection, Iterable
from fnmatch import filter as matching

from msgspec import Struct, field

from hadvise.api.cluster import RequestError
from hadvise.api.fleet import MAX_WORKERS, PauseOrder
from hadvise.common.state_files import Versioned
from hadvise.common.text import quoted
from hadvise.coordinator.stores import Document

# Each is compared with every name.
MAX_GLOBS = 100


class PauseOrders(Struct, frozen=True):
    for_all: PauseOrder | None = None
    """It also holds for workers that have yet to join."""
    by_name: dict[str, PauseOrder] = field(default_factory=dict)
    """Those that have come since."""

    def of(self, name: str) -> PauseOrder | None:
        return self.by_name.get(name, self.for_all)

    def with_order(self, order: PauseOrder, names: Iterable[str] | None) -> "PauseOrders":
        if names is None:
            return PauseOrders(order)
        if len(by_name := self.by_name | dict.fromkeys(names, order)) > MAX_WORKERS:
            raise RequestError(
                409, f"{MAX_WORKERS:,} workers have orders of their own. Forget some"
            )
        return PauseOrders(self.for_all, by_name)

    def without(self, names: Collection[str]) -> "PauseOrders":
        return PauseOrders(self.for_all, {n: o for n, o in self.by_name.items() if n not in names})


class StoredFleet(Versioned):
    orders: PauseOrders = field(default_factory=PauseOrders)
    heard: dict[str, float] = field(default_factory=dict)
    """When each worker last was, in seconds since 1970. A new leader must know who is missing."""


FLEET = Document("fleet", "pauses", StoredFleet, version=1)


def choose(patterns: Collection[str], names: Collection[str]) -> list[str]:
    """A pattern that matches nobody is an error, since a misspelt pause would stop nothing."""
    if sum(pattern not in names for pattern in patterns) > MAX_GLOBS:
        raise RequestError(400, f"over {MAX_GLOBS} of those are no worker's name")
    chosen: set[str] = set()
    for pattern in patterns:
        if not (found := [pattern] if pattern in names else matching(names, pattern)):
            raise RequestError(
                404, f"no worker is named {quoted(pattern)}. See hadvise fleet status"
            )
        chosen.update(found)
    return sorted(chosen)
