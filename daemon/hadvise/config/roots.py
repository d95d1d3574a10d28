"""From the layout to the trees that are watched, without waiting for a disk that hangs."""

import os
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass

from hadvise.common.errors import HadviseError, SettingsError
from hadvise.config.layout import Layout
from hadvise.formats.names import Root

MAX_ROOTS = 256
PATIENCE_S = 2


@dataclass
class Probe:
    real_path: str
    """The operator's own links are followed here. None below a root ever is."""
    error: OSError | None = None
    running: bool = False
    status: os.stat_result | None = None
    """From the last time that it answered."""

    def run(self, path: str) -> None:
        try:
            self.real_path = os.path.realpath(path)
            os.scandir(f"{path}/.").close()
            self.status, self.error = os.stat(path), None
        except OSError as error:
            self.error = error
        self.running = False


class DirectoryProber:
    """Keeps at most one thread waiting for each directory, however often it is asked."""

    def __init__(self) -> None:
        self._probes: dict[str, Probe] = {}

    def probe(self, paths: list[str]) -> dict[str, Probe]:
        if len(paths) > MAX_ROOTS:
            raise SettingsError(f"{len(paths)} directories are listed. The limit is {MAX_ROOTS}")
        self._probes = {path: self._probes.get(path) or Probe(path) for path in paths}
        threads = []
        for path, probe in self._probes.items():
            if not probe.running:
                probe.running = True
                threads.append(threading.Thread(None, probe.run, "probe", [path], daemon=True))
                threads[-1].start()
        deadline = time.monotonic() + PATIENCE_S
        for thread in threads:
            thread.join(max(0, deadline - time.monotonic()))
        return self._probes


def find_roots(layout: Layout, probes: Mapping[str, Probe], *, starting: bool) -> list[Root]:
    """A directory that is missing is waited for, unless a flag names it at the start."""
    if not (wanted := layout.watched):
        raise SettingsError("nothing to watch: both lists of directories are empty")
    for directory in wanted if starting else ():
        if directory.source.startswith("--") and (error := probes[directory.path].error):
            raise refusal(f"{directory.source} {directory.path!r}", error)
    return list(dict.fromkeys(Root(probes[d.path].real_path, d.holds_blocks) for d in wanted))


def refusal(named: str, error: OSError) -> HadviseError:
    if isinstance(error, FileNotFoundError):
        return SettingsError(f"{named} does not exist")
    if isinstance(error, NotADirectoryError):
        return SettingsError(f"{named} is not a directory")
    if isinstance(error, PermissionError):
        return HadviseError(
            f"no permission to list {named}. Run as its owner, as root, or with CAP_DAC_READ_SEARCH"
        )
    return HadviseError(f"cannot list {named}: {error.strerror}")
