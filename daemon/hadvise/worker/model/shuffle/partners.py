"""Which index belongs to which map output, and which of Spark's directories to one application.

Spark hashes each file's name onto a local dir. Outside YARN, an application's directories there
have nothing in common, so a pair can be told only by its name and its time of writing.
"""

from hadvise.formats.names import Kind
from hadvise.worker.file import File
from hadvise.worker.model.files import FileTable

WRITTEN_TOGETHER_NS = 5 * 10**9
# Each application has its own shuffle_0_0_0.
MAX_NAMESAKES = 256


def _name(file: File) -> str | None:
    """None under YARN, where the path names the application."""
    return None if "/" in file.role.application else file.role.key.rpartition("/")[2]


class Partners:
    def __init__(self, files: FileTable) -> None:
        self._files = files
        self._by_name: dict[str, list[File]] = {}
        self._aliases: dict[str, str] = {}

    def probed(self, file: File) -> None:
        if name := _name(file):
            namesakes = self._by_name.setdefault(name, [])
            if file not in namesakes and len(namesakes) < MAX_NAMESAKES:
                namesakes.append(file)

    def forget(self, file: File) -> None:
        if (name := _name(file)) and file in self._by_name.get(name, ()):
            self._by_name[name].remove(file)
            if not self._by_name[name]:
                del self._by_name[name]

    def of(self, file: File) -> File | None:
        """An output's index, or an index's output."""
        kind = Kind.INDEX if file.role.kind is Kind.MAP_OUTPUT else Kind.MAP_OUTPUT
        if partner := self._files.find(kind, file.role.key):
            return partner
        least_ns = WRITTEN_TOGETHER_NS
        for other in self._by_name.get(_name(file) or "", ()):
            apart_ns = abs((other.mtime_ns or 0) - (file.mtime_ns or 0))
            if other.role.kind is kind and other.root != file.root and apart_ns < least_ns:
                partner, least_ns = other, apart_ns
        return partner

    def application(self, file: File) -> str:
        return self._aliases.get(file.role.application, file.role.application)

    def join(self, output: File, index: File) -> str | None:
        """The index has proved to fit. Returns the application's name that is no longer in use."""
        kept, dropped = sorted(map(self.application, (output, index)))
        if kept == dropped:
            return None
        alive = self._files.has_application
        aliases = (self._aliases | {dropped: kept}).items()
        self._aliases = {a: kept if to == dropped else to for a, to in aliases if alive(a)}
        return dropped
