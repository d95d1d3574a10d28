"""The fields that we need of ORC's footers, and their decoding.

The library is pure Python, where Google's parses in C. Inner messages are declared as bytes
and decoded one by one, so that they too are counted against the limit.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from io import BytesIO
from typing import Annotated, TypeVar

import cramjam
from pure_protobuf.annotations import Field, uint
from pure_protobuf.message import BaseMessage

from hadvise.formats.columnar import FormatError
from hadvise.formats.tail import MAX_FOOTER_BYTES, limit

MAX_STEPS = 400_000
"""This bounds the time. A step is a parsed byte, and a column takes about 45 for each stripe."""
_MESSAGE_STEPS = 4
_FRAME_STEPS = 100
_FRAME_HEADER_BYTES = 3
_DEFAULT_FRAME_BYTES = 256 << 10

# The library takes a varint of any length, in quadratic time. Text has the same high bits, and
# ORC cuts the strings in its statistics at 1,024 bytes.
_HIGH_BITS = bytes(byte & 0x80 for byte in range(256))
_ENDLESS_VARINT = b"\x80" * 4096

_ZERO = uint(0)


@dataclass
class Postscript(BaseMessage):
    footer_length: Annotated[uint, Field(1)] = _ZERO
    codec: Annotated[uint, Field(2)] = _ZERO
    frame_bytes: Annotated[uint, Field(3)] = _ZERO
    statistics_length: Annotated[uint, Field(5)] = _ZERO
    encrypted_statistics_length: Annotated[uint, Field(7)] = _ZERO


@dataclass
class FileFooter(BaseMessage):
    content_length: Annotated[uint, Field(2)] = _ZERO
    stripes: Annotated[list[bytes], Field(3)] = field(default_factory=list)
    types: Annotated[list[bytes], Field(4)] = field(default_factory=list)


@dataclass
class Type(BaseMessage):
    children: Annotated[list[uint], Field(2)] = field(default_factory=list)
    names: Annotated[list[bytes], Field(3)] = field(default_factory=list)


@dataclass
class Stripe(BaseMessage):
    start: Annotated[uint, Field(1)] = _ZERO
    index_length: Annotated[uint, Field(2)] = _ZERO
    data_length: Annotated[uint, Field(3)] = _ZERO
    footer_length: Annotated[uint, Field(4)] = _ZERO

    @property
    def end(self) -> int:
        return self.start + self.index_length + self.data_length + self.footer_length


@dataclass
class StripeFooter(BaseMessage):
    streams: Annotated[list[bytes], Field(1)] = field(default_factory=list)


@dataclass
class OrcStream(BaseMessage):
    type_id: Annotated[uint, Field(2)] = _ZERO
    length: Annotated[uint, Field(3)] = _ZERO


Message = TypeVar("Message", bound=BaseMessage)

_CODECS: dict[int, Callable[[bytes, bytearray], int]] = {
    1: cramjam.deflate.decompress_into,
    2: cramjam.snappy.decompress_raw_into,
    4: lambda frame, plain: cramjam.lz4.decompress_block_into(frame, plain, len(plain)),
    5: cramjam.zstd.decompress_into,
}


class _Counted(BytesIO):
    """Counts the bytes that the library parses or keeps. It seeks past the rest."""

    steps = 0

    def read(self, size: int | None = -1, /) -> bytes:
        data = BytesIO.read(self, size)
        self.steps += len(data)
        limit(self.steps, MAX_STEPS, "values")
        return data


class Decoder:
    """For one block, so that the limits are on all its footers together."""

    def __init__(self, postscript: bytes) -> None:
        self._steps = self._plain_bytes = 0
        self.postscript = self.message(Postscript, postscript)
        frame_bytes = self.postscript.frame_bytes or _DEFAULT_FRAME_BYTES
        self._frame = bytearray(min(frame_bytes, MAX_FOOTER_BYTES))

    def footer(self, kind: type[Message], data: bytes) -> Message:
        plain = self._decompress(data) if self.postscript.codec else data
        if _ENDLESS_VARINT in plain.translate(_HIGH_BITS):
            raise FormatError("an ORC footer has an endless number")
        source = _Counted(plain)
        source.steps = self._steps
        footer = _parse(kind, source)
        self._steps = source.steps
        return footer

    def message(self, kind: type[Message], data: bytes) -> Message:
        """One within a footer, which has counted its bytes."""
        self._spend(_MESSAGE_STEPS)
        return _parse(kind, BytesIO(data))

    def _spend(self, steps: int) -> None:
        self._steps += steps
        limit(self._steps, MAX_STEPS, "values")

    def _decompress(self, data: bytes) -> bytes:
        if (codec := _CODECS.get(self.postscript.codec)) is None:
            raise FormatError("the ORC file's codec is not zlib, Snappy, LZ4 or Zstandard")
        source, frames = BytesIO(data), []
        while header := source.read(_FRAME_HEADER_BYTES):
            self._spend(_FRAME_STEPS)
            length, is_plain = divmod(int.from_bytes(header, "little"), 2)
            if len(frame := source.read(length)) < length:
                raise FormatError("an ORC footer is cut short")
            if not is_plain:
                try:
                    length = codec(frame, self._frame)
                except (cramjam.DecompressionError, OSError):
                    raise FormatError("an ORC footer cannot be decompressed") from None
                frame = bytes(self._frame[:length])
            self._plain_bytes += len(frame)
            limit(self._plain_bytes, MAX_FOOTER_BYTES, "decompressed bytes")
            frames.append(frame)
        return b"".join(frames)


def _parse(kind: type[Message], source: BytesIO) -> Message:
    try:
        message = kind.read_from(source)
    except FormatError:
        raise
    except (ValueError, EOFError, OverflowError):
        # The library's message may quote the file.
        raise FormatError("an ORC footer is not valid Protobuf") from None
    if None in vars(message).values():
        raise FormatError("an ORC footer has an empty list in place of a number")
    return message
