"""From what the user names to open files: directories, globs, `-`, archives and compression."""

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import stat
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from hadvise.simulate.traces.lines import TraceError, TraceFile

STDIN = Path("-")
MAX_FILES = 100_000
# A tar in gzip, of logs in gzip, is three.
MAX_LAYERS = 4
BUFFER_BYTES = 1 << 20
_MARKS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]",
    "xz": rb"\xfd7zXZ",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "zip": rb"PK\x03\x04",
    "tar": rb"(?s).{257}ustar[\0 ]",
}
_DECOMPRESSORS: dict[str, Callable[[Any], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
}
# zipfile raises RuntimeError for a password, and for a method that it lacks.
_DAMAGE = OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError, RuntimeError


@contextmanager
def _naming_errors(problem: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise TraceError(f"{problem}: {getattr(error, 'strerror', None) or error}") from None


class _Layer(io.RawIOBase):
    """A stream whose errors name it, and that ends where its data does if it is cut short."""

    def __init__(self, file: Any, problem: str, on_read: Callable[[], None]) -> None:
        self._file, self._problem, self._on_read = file, problem, on_read
        self.was_cut = False

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        """It fills the buffer, so that a `peek` sees enough of a pipe."""
        filled = 0
        with _naming_errors(self._problem):
            try:
                while not self.was_cut and (data := self._file.read1(len(buffer) - filled)):
                    buffer[filled : filled + len(data)] = data
                    filled += len(data)
            except EOFError:
                self.was_cut = True
        self._on_read()
        return filled


def _packing_of(head: bytes) -> str | None:
    return next((name for name, mark in _MARKS.items() if re.match(mark, head)), None)


def _members(
    name: str, packing: str, content: IO[bytes], whole_file: IO[bytes] | None
) -> Iterator[tuple[str, Any]]:
    """The name and stream of each file inside. Zip has its index at the end, and must seek."""
    with _naming_errors(f"{name} is damaged {packing}"):
        if packing in _DECOMPRESSORS:
            yield name, _DECOMPRESSORS[packing](content)
        elif packing == "tar":
            with tarfile.open(None, "r|", content) as tar:
                for member in filter(tarfile.TarInfo.isfile, tar):
                    yield f"{name}/{member.name}", tar.extractfile(member)
        elif packing == "zstd":
            raise TraceError(f"{name} is packed with zstd. Pipe it through zstdcat, and give -")
        elif whole_file:
            with zipfile.ZipFile(whole_file) as archive:
                for entry in archive.infolist():
                    yield f"{name}/{entry.filename}", archive.open(entry)
        else:
            raise TraceError(f"{name} is a zip in a pipe or in an archive. Give it as a file")


def _expand(path: Path) -> list[tuple[Path, bool]]:
    """Each file, and whether it is the one that was named."""
    if path != STDIN and os.path.isdir(path):
        with _naming_errors(f"cannot read {path}"):
            found = [each for each in sorted(path.rglob("*")) if each.is_file()]
        if not found:
            raise TraceError(f"there is no readable file in {path}")
        return [(each, False) for each in found]
    matches = [] if os.path.lexists(path) else sorted(glob.glob(str(path)))
    return [each for match in matches for each in _expand(Path(match))] or [(path, True)]


class Files:
    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths = [each for path in paths for each in _expand(path)]
        if len(self._paths) > MAX_FILES:
            raise TraceError(f"that is more than {MAX_FILES:,} files")
        statuses = [_status_of(path) for path, _ in self._paths]
        self._sizes = [status.st_size for status in statuses]
        self.size_bytes = sum(self._sizes)
        self.has_pipe = not all(stat.S_ISREG(status.st_mode) for status in statuses)
        """A pipe has no size, and can be read only once."""
        self.notes: list[str] = []

    def sources(self, on_read: Callable[[int], None]) -> Generator[TraceFile, None, None]:
        """Each is closed when the next is asked for. `on_read` is told the bytes read so far."""
        done_bytes = 0
        for (path, named), size in zip(self._paths, self._sizes, strict=True):
            name = "standard input" if path == STDIN else str(path)
            with ExitStack() as opened:
                with _naming_errors(f"cannot read {name}"):
                    file = sys.stdin.buffer
                    file = file if path == STDIN else opened.enter_context(path.open("rb"))

                def report(file: IO[bytes] = file, before: int = done_bytes) -> None:
                    on_read(before + (file.tell() if file.seekable() else 0))

                layer = _Layer(file, f"cannot read {name}", report)
                yield from self._unpack(name, layer, file, named, 0, report)
            done_bytes += size

    def _unpack(
        self,
        name: str,
        layer: _Layer,
        outermost: IO[bytes],
        named: bool,
        depth: int,
        report: Callable[[], None],
    ) -> Iterator[TraceFile]:
        content = io.BufferedReader(layer, BUFFER_BYTES)
        head = content.peek()

        if not (packing := _packing_of(head)):
            yield TraceFile(name, content, self.notes, named=named)
        elif depth == MAX_LAYERS:
            raise TraceError(f"{name} is packed more than {MAX_LAYERS} times over")
        else:
            damaged = f"{name} is damaged {packing}"
            whole_file = outermost if outermost.seekable() and not depth else None
            for inner_name, file in _members(name, packing, content, whole_file):
                below, same = _Layer(file, damaged, report), named and inner_name == name
                yield from self._unpack(inner_name, below, outermost, same, depth + 1, report)
        if layer.was_cut:
            self.notes.append(f"{name} ends early, and was read as far as it goes.")


def _status_of(path: Path) -> os.stat_result:
    with _naming_errors(f"cannot read {path}"):
        return os.fstat(0) if path == STDIN else path.stat()
