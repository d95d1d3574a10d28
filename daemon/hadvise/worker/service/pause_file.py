"""The last `pause` or `resume`, and the fleet's, on disk."""

import json
import logging
from pathlib import Path
from typing import NamedTuple

from hadvise.common.atomic import replace_file
from hadvise.common.state_files import Int64, Versioned, read_state

log = logging.getLogger(__name__)

PAUSE_FILE, VERSION, MAX_BYTES = "pause.json", 1, 4096


class Pauses(NamedTuple):
    paused: bool = False
    """On this node itself."""
    number: int = 0
    """Counts the orders, so that a trial can tell whether one has come since it began."""
    by_fleet: bool = False
    fleet_order: str = ""
    """The id of the fleet's last order."""

    @property
    def any(self) -> bool:
        return self.paused or self.by_fleet


class _Stored(Versioned):
    paused: bool
    number: Int64
    by_fleet: bool = False
    fleet_order: str = ""


def load_pauses(directory: Path) -> Pauses:
    """In doubt it is a pause, which can do no harm."""
    path = directory / PAUSE_FILE
    try:
        stored = read_state(path, _Stored, VERSION, MAX_BYTES)
        return Pauses(stored.paused, stored.number, stored.by_fleet, stored.fleet_order)
    except FileNotFoundError:
        return Pauses()
    except OSError as error:
        cause = str(error.strerror)
    except ValueError as error:
        cause = str(error)
    log.warning("cannot use %r: %s", str(path), cause)
    return Pauses(paused=True)


def store_pauses(directory: Path, pauses: Pauses) -> None:
    directory.mkdir(mode=0o750, parents=True, exist_ok=True)
    text = json.dumps({"version": VERSION, **pauses._asdict()})
    replace_file(directory / PAUSE_FILE, text, sync=True)
