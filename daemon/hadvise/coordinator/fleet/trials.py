"""The one trial that may run at a time, which the leader only passes on. No I/O and no clock."""

from msgspec.structs import replace

from hadvise.api.cluster import RequestError
from hadvise.api.fleet import Invitation, PauseOrder, Renewal

# Its command renews it every second. So even one that is killed leaves the workers as they were.
LEASE_S = 15


class Trials:
    def __init__(self) -> None:
        self._last: Renewal | None = None
        self._renewed_at = 0.0

    def is_running(self, order_for_all: PauseOrder | None, now: float) -> bool:
        if not (last := self._last) or last.is_over or _is_overruled(last, order_for_all):
            return False
        return now - self._renewed_at < LEASE_S

    def renew(self, renewal: Renewal, order_for_all: PauseOrder | None, now: float) -> None:
        is_other = self._last and self._last.schedule.trial != renewal.schedule.trial
        if is_other and self.is_running(order_for_all, now):
            raise RequestError(409, "another trial is running on this fleet")
        self._last, self._renewed_at = renewal, now
        if order_for_all and _is_overruled(renewal, order_for_all) and not renewal.is_over:
            raise RequestError(409, f"{order_for_all.by} ran `hadvise fleet {order_for_all.verb}`")

    def invitation(
        self, name: str, order_for_all: PauseOrder | None, now: float
    ) -> Invitation | None:
        if not (last := self._last) or name not in last.workers:
            return None
        schedule, is_over = last.schedule, not self.is_running(order_for_all, now)
        elapsed_s = 0 if is_over else schedule.elapsed_s + now - self._renewed_at
        return Invitation(replace(schedule, elapsed_s=elapsed_s), last.workers[name], is_over)


def _is_overruled(renewal: Renewal, order_for_all: PauseOrder | None) -> bool:
    return order_for_all is not None and order_for_all.id != renewal.after_order
