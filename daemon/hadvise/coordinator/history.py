"""What past jobs have taught the coordinator. It is safe to lose."""

import json
import logging
from dataclasses import astuple
from pathlib import Path
from typing import Annotated

import msgspec

from hadvise.common.atomic import make_private_directory, replace_file
from hadvise.common.state_files import NewerFormatError, Versioned, read_state
from hadvise.coordinator.core.jobs import Jobs
from hadvise.policy.affinity import Fit

log = logging.getLogger(__name__)

VERSION, FILE_NAME = 1, "history.json"
MAX_BYTES = 16 << 20
_Amount = Annotated[float, msgspec.Meta(ge=0)]


class _Stored(Versioned):
    temporary: dict[str, dict[int, _Amount]]
    affinity: dict[str, tuple[_Amount, _Amount, _Amount, _Amount, _Amount, _Amount]]


def dumps(jobs: Jobs) -> str:
    affinity = {kind: astuple(fit) for kind, fit in jobs.affinities.fits.items()}
    return json.dumps(
        {"version": VERSION, "temporary": jobs.temporary.ratios, "affinity": affinity}
    )


class HistoryFile:
    def __init__(self, directory: Path) -> None:
        self._path = directory / FILE_NAME
        self._ours = True

    def load(self, jobs: Jobs) -> None:
        try:
            stored = read_state(self._path, _Stored, VERSION, MAX_BYTES)
        except FileNotFoundError:
            return
        except OSError as error:
            self._ours = False
            log.warning("cannot read %r: %s", str(self._path), error.strerror)
        except NewerFormatError:
            self._ours = False
            log.warning("%r is from a newer hadvise, and is left alone", str(self._path))
        except ValueError:
            log.warning("%r is damaged, so jobs are learned afresh", str(self._path))
        else:
            jobs.affinities.fits.update((kind, Fit(*fit)) for kind, fit in stored.affinity.items())
            jobs.temporary.ratios.update(stored.temporary)

    def save(self, text: str) -> None:
        if not self._ours:
            return
        try:
            make_private_directory(self._path.parent)
            replace_file(self._path, text, sync=True)
        except OSError as error:
            log.warning("cannot write %r: %s", str(self._path), error.strerror)
