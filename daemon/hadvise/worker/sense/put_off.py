"""The probes that a stalled disk has cut short or refused. Only they are repeated afterwards."""

from collections.abc import Callable, Container, Iterator

from hadvise.worker.file import File, FileSet
from hadvise.worker.observations import Probed
from hadvise.worker.sense.watch.stalls import StalledError


class PutOff:
    """It holds tracked files only."""

    def __init__(self) -> None:
        self._by_root: dict[str, FileSet] = {}
        self._under_way: File | None = None
        self._slow: FileSet = {}
        """Those whose last probe stalled."""

    def attempt(self, file: File, probe: Callable[[File], Probed]) -> Probed:
        # No `finally`: a thread that stalls here is replaced, and must then change nothing.
        self._under_way = file
        try:
            probed = probe(file)
        except OSError as error:
            self._under_way = None
            if isinstance(error, StalledError):
                self._add(file)
            raise
        self._under_way = None
        self._slow.pop(file, None)
        return probed

    def take_interrupted(self) -> File | None:
        """Call it in each tick. Returns a file whose probe has now stalled twice in a row."""
        file, self._under_way = self._under_way, None
        if not file or file.gone:
            return None
        if file in self._slow:
            return file
        self._slow[file] = None
        self._add(file)
        return None

    def take_answering(self, stalled_roots: Container[str]) -> Iterator[File]:
        for root in [root for root in self._by_root if root not in stalled_roots]:
            yield from self._by_root.pop(root)

    def forget(self, file: File) -> None:
        self._slow.pop(file, None)
        self._by_root.get(file.root.path, {}).pop(file, None)

    def _add(self, file: File) -> None:
        self._by_root.setdefault(file.root.path, {})[file] = None
