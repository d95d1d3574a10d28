"""What a check returns."""

from typing import Literal, NamedTuple

Level = Literal["ok", "note", "warning", "failure"]
LASTING = "or see `hadvise setup tuning`, whose files outlast a reboot"


class Finding(NamedTuple):
    check: str
    level: Level
    """A warning costs speed. A failure means that the daemon cannot work, or not everywhere."""
    message: str
    fix: str | None = None
