"""`hadvise fleet status`, `pause` and `resume`. Rich would take seconds for 3,000 rows."""

from collections.abc import Iterator, Sequence

from hadvise.api.fleet import FleetStatus, PauseOrder, Worker
from hadvise.common.text import printable
from hadvise.coordinator.fleet.text import HEADINGS, row, summary


def _table(workers: Sequence[Worker]) -> Iterator[str]:
    rows = [HEADINGS, *(tuple(map(printable, row(worker))) for worker in workers)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ("  ".join(map(str.ljust, cells, widths)).rstrip() for cells in rows)


def fleet_screen(status: FleetStatus) -> Iterator[str]:
    yield from map(printable, summary(status))
    if status.workers:
        yield from ("", *_table(status.workers))


def order_screen(order: PauseOrder, workers: Sequence[Worker]) -> Iterator[str]:
    """Lists only the workers that do not do as it says."""
    confirmed = sum(worker.confirmed for worker in workers)
    yield f"{confirmed:,} of {len(workers):,} workers have confirmed the {order.verb}."
    if odd := [w for w in workers if not w.confirmed or (w.paused_locally and not order.paused)]:
        yield from ("", *_table(odd))
