"""Reading one of our own small JSON files, which a crash, a disk or an editor may have damaged."""

import errno
import os
import stat
from pathlib import Path
from typing import Annotated, TypeVar

import msgspec

Int64 = Annotated[int, msgspec.Meta(ge=-(1 << 63), le=(1 << 63) - 1)]


class Versioned(msgspec.Struct):
    version: Annotated[int, msgspec.Meta(ge=1)]


Stored = TypeVar("Stored", bound=Versioned)


class NewerFormatError(ValueError):
    pass


def parse_state(content: bytes, kind: type[Stored], version: int) -> Stored:
    """`version` is the newest that this release knows. A ValueError's text says what is wrong."""
    try:
        found = msgspec.json.decode(content, type=Versioned).version
        if found <= version:
            return msgspec.json.decode(content, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise ValueError("it is damaged") from error
    raise NewerFormatError("it is from a newer hadvise")


def read_state(path: Path, kind: type[Stored], version: int, max_bytes: int) -> Stored:
    """Raises OSError or ValueError. It does not wait for a FIFO of that name."""
    with open(path, "rb", opener=lambda name, how: os.open(name, how | os.O_NONBLOCK)) as file:
        if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
            raise OSError(errno.EINVAL, "not a regular file")
        return parse_state(file.read(max_bytes), kind, version)
