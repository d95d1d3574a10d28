"""A file's page cache: seeing it, filling it, flushing it and dropping it."""

import errno
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from hadvise.common.ranges import Ranges
from hadvise.common.units import KIB, MIB, Span, align_down
from hadvise.kernel._native import ffi, lib
from hadvise.kernel.types import PIECE_BYTES, Residency

# Twice a larger read-ahead would run far past the end of what was asked for.
SMALL_READ_AHEAD_BYTES = MIB // 2
# Every other column of a wide table, in a few row groups.
MAX_RUNS = 256
# A page that two of the DataNode's packets share is read twice, so the kernel keeps it when it
# reclaims its neighbours. Runs this short are such crumbs. They make up at most this share.
CRUMB_BYTES, CRUMBS_SHARE = 8 * KIB, 1 / 10


class Queued(NamedTuple):
    size_bytes: int
    reached: int
    """The kernel's read-ahead may have gone past the end of what was asked for."""


def _residency(found: Any) -> Residency:
    """From a `struct hv_range`, which counts whole pages."""
    length = max(0, found.end - found.start)
    return Residency(min(found.cached, length), min(found.dirty, length), found.writeback)


def checked(result: int) -> int:
    """Raise the error that a call of the C helper returned."""
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


def memory_file(name: str) -> int:
    """The descriptor of a new, empty file in memory."""
    return checked(lib.hv_memory_file(name.encode()))


def punch_hole(fd: int, span: Span) -> None:
    checked(lib.hv_punch_hole(fd, *span))


def has_cachestat() -> bool:
    # A kernel that has the call, and no filter in its way, gets as far as the bad descriptor.
    return bool(lib.hv_measure(-1, True, ffi.new("struct hv_range[]", [(0, 1)]), 1) == -errno.EBADF)


def is_on_overlay(fd: int) -> bool:
    return bool(lib.hv_is_on_overlay(fd))


def widen_read_ahead(fd: int, device_bytes: int) -> None:
    """Double a small read-ahead, for this descriptor alone. It saves 40% of a read's CPU."""
    if device_bytes <= SMALL_READ_AHEAD_BYTES:
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_SEQUENTIAL)


def pieces(span: Span) -> list[Span]:
    starts = range(align_down(span.start, PIECE_BYTES), span.end, PIECE_BYTES)
    return [Span(max(at, span.start), min(at + PIECE_BYTES, span.end)) for at in starts]


class PageCache:
    """Before Linux 6.5, and on overlayfs, it uses mincore and cannot see what is dirty."""

    def __init__(self, *, cachestat: bool | None = None) -> None:
        self.sees_dirty = has_cachestat() if cachestat is None else cachestat

    def _uses_cachestat(self, fd: int) -> bool:
        return self.sees_dirty and not is_on_overlay(fd)

    def measure(self, fd: int, spans: Sequence[Span]) -> list[Residency]:
        """Raises PermissionError where the kernel will not tell."""
        if not (cachestat := self._uses_cachestat(fd)):
            self._check_mincore_is_honest(fd)
        ranges = ffi.new("struct hv_range[]", [tuple(span) for span in spans])
        checked(lib.hv_measure(fd, cachestat, ranges, len(spans)))
        return [_residency(found) for found in ranges]

    def _check_mincore_is_honest(self, fd: int) -> None:
        # It calls every page of another user's file resident, even one far past the end.
        beyond = os.fstat(fd).st_size + (1 << 40)
        probe = ffi.new("struct hv_range[]", [(beyond, beyond + 1)])
        checked(lib.hv_measure(fd, False, probe, 1))
        if probe[0].cached:
            raise PermissionError(errno.EPERM, "the kernel hides this file's residency")

    def measure_runs(
        self, fd: int, size: int, *, with_crumbs: bool = False
    ) -> tuple[Residency, Ranges]:
        """As `measure`, with the cached ranges in order. Where there are too many of those, the
        last stands for all the rest of the file."""
        if not (cachestat := self._uses_cachestat(fd)):
            self._check_mincore_is_honest(fd)
        whole, edges = ffi.new("struct hv_range *", (0, size)), ffi.new("int64_t[]", 2 * MAX_RUNS)
        crumb_bytes = 0 if with_crumbs else CRUMB_BYTES
        count = checked(lib.hv_find_runs(fd, cachestat, whole, edges, MAX_RUNS, crumb_bytes))
        return _residency(whole), Ranges(ffi.unpack(edges, 2 * count))

    def start_read(
        self,
        fd: int,
        span: Span,
        wanted: Callable[[], bool] = lambda: True,
        *,
        exact: bool = True,
        read_ahead_bytes: int = 0,
    ) -> Queued:
        """Queue reads for what is missing of `span`, while `wanted`.

        Unless it is `exact`, this drives the kernel's read-ahead by read calls. That takes less
        CPU, and may go on for a window or two past the end. `read_ahead_bytes` is the device's.
        The kernel takes that much in one call, which no other reader's request can then split.
        """
        window = ffi.NULL if exact else ffi.new("int64_t *")
        parts, cachestat = pieces(span), self._uses_cachestat(fd)
        started, reached = 0, span.start
        for part, before in zip(parts, self.measure(fd, parts), strict=True):
            if before.cached < part.length:
                if not wanted():
                    break
                reached = checked(lib.hv_start_read(fd, cachestat, *part, window, read_ahead_bytes))
                if reached < part.end:
                    break
                started += part.length - before.cached
            reached = max(reached, part.end)
        return Queued(started, reached)

    def drop_crumbs(self, fd: int, span: Span) -> None:
        """Before a read of what is mostly absent: each stray page would split its request."""
        for part, found in zip(parts := pieces(span), self.measure(fd, parts), strict=True):
            if 0 < found.cached < part.length * CRUMBS_SHARE and not found.dirty:
                os.posix_fadvise(fd, part.start, part.length, os.POSIX_FADV_DONTNEED)

    def start_write(self, fd: int, span: Span, wanted: Callable[[], bool] = lambda: True) -> int:
        """Queue writes for the dirty pages of `span`, while `wanted`. Returns their bytes."""
        started = 0
        for part in pieces(span):
            if not wanted():
                break
            [before] = self.measure(fd, [part])
            checked(lib.hv_start_write(fd, *part))
            started += before.dirty if self.sees_dirty else before.cached
        return started

    def drop_clean(self, fd: int, span: Span) -> int:
        """Drop the pieces of `span` that are clean, and return the bytes that were really freed.

        DONTNEED on a dirty page would start the very write that we hope to avoid.
        """
        parts = pieces(span)
        before = self.measure(fd, parts)
        for part, found in zip(parts, before, strict=True):
            if found.clean and not found.dirty:
                os.posix_fadvise(fd, part.start, part.length, os.POSIX_FADV_DONTNEED)
        [after] = self.measure(fd, [span])
        return max(0, sum(found.cached for found in before) - after.cached)
