"""What has been written to one SSD, in all and in each of the last 24 hours. Pure."""

import json
from dataclasses import dataclass, field

from hadvise.common.state_files import Int64, Versioned, parse_state

VERSION = 1
HOUR_S, DAY_HOURS = 3600, 24


class _Stored(Versioned):
    total: Int64
    hours: dict[Int64, Int64]


@dataclass
class Wear:
    total_bytes: int = 0
    by_hour: dict[int, int] = field(default_factory=dict)
    """Hours since 1970."""

    def _recent(self, time_s: float) -> dict[int, int]:
        # Hours to come count too, so that a clock that was set back grants nothing twice.
        now = int(time_s // HOUR_S)
        return {hour: size for hour, size in self.by_hour.items() if abs(now - hour) < DAY_HOURS}

    def last_day_bytes(self, time_s: float) -> int:
        return sum(self._recent(time_s).values())

    def add(self, size: int, time_s: float) -> None:
        # Replaced whole, since another thread may be saving it.
        hour, recent = int(time_s // HOUR_S), self._recent(time_s)
        self.by_hour = {**recent, hour: recent.get(hour, 0) + size}
        self.total_bytes += size

    def dumps(self) -> str:
        return json.dumps({"version": VERSION, "total": self.total_bytes, "hours": self.by_hour})

    @classmethod
    def loads(cls, text: bytes) -> "Wear":
        """Raises ValueError if it is damaged."""
        stored = parse_state(text, _Stored, VERSION)
        return cls(stored.total, stored.hours)
