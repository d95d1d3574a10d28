"""Files that stay in the page cache, whoever asks the kernel to reclaim."""

import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cffi import FFI

from bench.rig.shell import RigError

_ffi = FFI()
_ffi.cdef("int mlock(const void *, size_t);")


@contextmanager
def held_in_memory(path: Path) -> Iterator[None]:
    with (
        path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as pages,
        _ffi.from_buffer(pages) as address,
    ):
        if _ffi.dlopen(None).mlock(address, len(pages)):  # type: ignore[attr-defined]
            raise RigError(f"cannot hold {path} in memory: {os.strerror(_ffi.errno)}")
        yield
