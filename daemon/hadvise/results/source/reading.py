"""A split's bytes as batches of records. The digest is of the very bytes that were computed on."""

import codecs
import hashlib
import io
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from hadvise.common.units import MIB, align_down
from hadvise.results.compute.forms import Fixed, Form
from hadvise.results.errors import ChangedError, ResultsError, trying
from hadvise.results.file_system import ReadAt
from hadvise.results.files import on_hdfs, system_of
from hadvise.results.source.codecs import codec_of, decompressed
from hadvise.results.source.splits import CLOSED, Split, starts_record

_UTF16_MARKS = codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE
MAX_LINE_BYTES = 256 * MIB
# Each read of HDFS is a request to a DataNode. A local one should stay in the CPU's cache.
LOCAL_READ_BYTES, HDFS_READ_BYTES = MIB // 4, 8 * MIB


@contextmanager
def opened(url: str) -> Iterator[ReadAt]:
    with trying("read", url):
        try:
            with system_of(url).open(url) as read_at:
                yield read_at
        except FileNotFoundError:
            raise ChangedError(url) from None


def _opened_split(split: Split) -> AbstractContextManager[ReadAt]:
    if isinstance(copy := split.copy, bytes):
        return nullcontext(lambda offset, size: copy[offset : offset + size])
    return opened(copy or split.url)


class _Stream(io.RawIOBase):
    """For a decompressor, which takes a file."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._piece = pieces, io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not (count := self._piece.readinto(buffer)):
            self._piece = io.BytesIO(next(self._pieces, b""))
            count = self._piece.readinto(buffer)
        return count


class SplitReader:
    """One pass over a split. It raises ChangedError if that is not as described."""

    def __init__(self, split: Split, form: Form) -> None:
        self.split, self._form, self._codec = split, form, codec_of(split.url)
        self.is_utf16 = False

    def pieces(self) -> Iterator[bytes]:
        """Afterwards `split` has its digest."""
        split = self.split
        # Only at a file's start is a byte order mark no part of the text.
        hasher = hashlib.sha256(f"{self._codec} {split.offset == 0}\n".encode())
        step = HDFS_READ_BYTES if on_hdfs(split.url) else LOCAL_READ_BYTES
        start = 0 if split.copy else split.offset
        with _opened_split(split) as read_at:
            if not starts_record(self._form, read_at, start):
                raise ChangedError(split.url)
            for offset in range(start, start + split.size, step):
                size = min(step, start + split.size - offset)
                if len(piece := read_at(offset, size)) < size:
                    raise ChangedError(split.url)
                hasher.update(piece)
                yield piece
        ends_well = split.kind != CLOSED or isinstance(self._form, Fixed) or piece.endswith(b"\n")
        self.split = split._replace(digest=hasher.hexdigest()[:32])
        if not ends_well or split.digest not in ("", self.split.digest):
            raise ChangedError(split.url)

    def _unpacked(self, batch_bytes: int) -> Iterator[bytes]:
        pieces = self.pieces()
        plain = pieces
        if self._codec:
            plain = decompressed(self.split.url, io.BufferedReader(_Stream(pieces)))
        for piece in plain:
            yield from (piece[at : at + batch_bytes] for at in range(0, len(piece), batch_bytes))
        for _ in pieces:
            pass

    def batches(self, batch_bytes: int) -> Iterator[bytes]:
        pieces = self._unpacked(batch_bytes)
        if isinstance(self._form, Fixed):
            return self._records(pieces, self._form.size)
        return self._lines(pieces)

    def _records(self, pieces: Iterable[bytes], size: int) -> Iterator[bytes]:
        rest = b""
        for piece in pieces:
            content = rest + piece
            end = align_down(len(content), size)
            rest = content[end:]
            yield content[:end]
        if rest:
            raise ResultsError(
                f"{self.split.url!r} ends with {len(rest)} bytes, and a record has {size}"
            )

    def _lines(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        """A line ends at LF, CRLF or CR, as in Hadoop."""
        held: list[bytes] = []
        mark = codecs.BOM_UTF8 * (self.split.offset == 0)
        for piece in pieces:
            if mark and not held:
                self.is_utf16 = piece.startswith(_UTF16_MARKS) and b"\0" in piece[:256]
            if end := piece.rfind(b"\n") + 1 or piece.rfind(b"\r", 0, -1) + 1:
                yield _with_line_feeds(b"".join([*held, piece[:end]]).removeprefix(mark))
                held, mark = [], b""
            held.append(piece[end:])
            if sum(map(len, held)) > MAX_LINE_BYTES:
                raise ResultsError(f"{self.split.url!r} has a line of over 256 MiB. Is it text?")
        if last := _with_line_feeds(b"".join(held).removeprefix(mark)):
            yield last.removesuffix(b"\n") + b"\n"


def _with_line_feeds(text: bytes) -> bytes:
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def confirm(form: Form, split: Split) -> Split | None:
    """With its digest, if the file still has those bytes there as whole records."""
    reading = SplitReader(split, form)
    try:
        for _ in reading.pieces():
            pass
    except ChangedError:
        return None
    return reading.split
