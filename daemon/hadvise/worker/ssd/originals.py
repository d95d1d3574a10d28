"""Reading a replica on its hard disk: to copy it, and to see that a copy is still of use."""

import errno
import fcntl
import mmap
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

from hadvise.common.ranges import Ranges
from hadvise.common.units import KIB, MIB, Span, align_down, align_up
from hadvise.formats.names import Root
from hadvise.formats.plugin import Replica
from hadvise.kernel.cache import PageCache
from hadvise.kernel.checksums import HEADER, Checksums
from hadvise.kernel.files import look_up_regular, open_directory
from hadvise.worker.mechanisms.prefetch import MAX_META_BYTES
from hadvise.worker.sense.watch.own_opens import OwnOpens
from hadvise.worker.ssd import partial
from hadvise.worker.ssd.store import CopyStore

PIECE_BYTES = 2 * MIB
DIRECT_BYTES = 4 * KIB
# The plug-in checks a packet at a time.
MAX_CHUNK_BYTES = 64 * KIB


class NotCopiedError(OSError):
    """The copy failed, but the SSD is not at fault."""


class UncopyableError(NotCopiedError):
    """This replica must never be copied."""


def leaf_of(block: int) -> str:
    """Its directory among a pool's finalized blocks."""
    return f"subdir{block >> 16 & 31}/subdir{block >> 8 & 31}"


class Original(NamedTuple):
    root: Root
    directory: str
    replica: Replica

    @classmethod
    def in_volume(cls, root: Root, replica: Replica) -> "Original":
        leaf = leaf_of(replica.block)
        return cls(root, f"{root.path}/current/{replica.pool}/current/finalized/{leaf}", replica)

    @property
    def path(self) -> str:
        return f"{self.directory}/blk_{self.replica.block}"

    @property
    def meta_path(self) -> str:
        return f"{self.path}_{self.replica.stamp}.meta"


class Originals:
    def __init__(self, own_opens: OwnOpens, cache: PageCache) -> None:
        self._own_opens, self._cache = own_opens, cache

    def copy(self, original: Original, store: CopyStore, may_continue: Callable[[], bool]) -> None:
        """`may_continue` is asked before each piece and before publishing, and may wait."""
        replica = original.replica
        spans = [Span(0, replica.length)]
        with self._opened(original, spans) as source, store.new_copy(replica.name) as copy:
            os.posix_fallocate(copy, 0, replica.length)
            source.copy_checked(spans, copy, may_continue)
            os.ftruncate(copy, replica.length)

    def copy_pages(
        self,
        original: Original,
        pages: Ranges,
        store: CopyStore,
        may_continue: Callable[[], bool],
        *,
        exists: bool,
    ) -> None:
        """Into its partial copy."""
        replica = original.replica
        spans, name = pages.within(Span(0, replica.length)), replica.name + partial.SUFFIX
        with self._opened(original, spans) as source:
            meta_bytes = HEADER.size + source.checksums.bytes_for(replica.length)
            if partial.PAGE_BYTES % source.checksums.chunk_bytes or meta_bytes > MAX_META_BYTES:
                raise UncopyableError(errno.EINVAL, "its checksums do not suit a partial copy")
            os.posix_fadvise(source.data, 0, 0, os.POSIX_FADV_RANDOM)
            with store.growing_copy(name) if exists else store.new_copy(name) as copy:
                if not exists:
                    frames = partial.frames(replica, source.read_meta(meta_bytes))
                    _write(copy, memoryview(b"".join(frames)), partial.frames_at(replica))
                source.copy_checked(spans, copy, may_continue)

    @contextmanager
    def _opened(self, original: Original, spans: list[Span]) -> Iterator["_Source"]:
        with ExitStack() as files:
            try:
                data, status = files.enter_context(
                    self._own_opens.open_to_read(original.root, original.path)
                )
                meta, _ = files.enter_context(
                    self._own_opens.open_to_read(original.root, original.meta_path)
                )
                checksums = Checksums.of(os.pread(meta, HEADER.size, 0))
                residencies = self._cache.measure(data, spans)
            except OSError as error:
                raise NotCopiedError(error.errno, error.strerror) from None
            if status.st_size != original.replica.length:
                raise NotCopiedError(errno.ESTALE, "its length has changed")
            if not checksums or checksums.chunk_bytes > MAX_CHUNK_BYTES:
                raise UncopyableError(errno.EINVAL, "it has no checksums that we can use")
            for span, before in zip(spans, residencies, strict=True):
                if not before.cached:  # Pages that only the copy brought in are dropped afterwards.
                    files.callback(self._cache.drop_clean, data, span)
            yield _Source(data, meta, checksums, status.st_mtime_ns)

    def find(
        self, replica: Replica, volumes: Iterable[Root], *, warm_meta: bool
    ) -> Original | None:
        """None if it is on none of them. Raises OSError if one of them cannot tell."""
        for original in (Original.in_volume(root, replica) for root in volumes):
            with suppress(FileNotFoundError):
                with open_directory(original.root.path, original.directory) as fd:
                    found = look_up_regular(fd, f"blk_{replica.block}", allow_hard_links=True)
                with self._own_opens.open(original.root, original.meta_path) as (meta, status):
                    if found.st_size == replica.length:
                        if warm_meta:
                            self._cache.start_read(meta, Span(0, status.st_size))
                        return original
        return None


class _Source(NamedTuple):
    data: int
    meta: int
    checksums: Checksums
    mtime_ns: int

    def read_meta(self, size_bytes: int, at: int = 0) -> bytes:
        try:
            found = os.pread(self.meta, size_bytes, at)
        except OSError as error:
            raise UncopyableError(error.errno, error.strerror) from None
        if len(found) < size_bytes:
            raise UncopyableError(errno.EBADMSG, "its meta file is too short")
        return found

    def copy_checked(self, spans: list[Span], copy: int, may_continue: Callable[[], bool]) -> None:
        """Each goes to its own offset in the copy."""
        # With O_DIRECT where the file system has it, or the block would be in memory twice.
        step = align_down(PIECE_BYTES, self.checksums.chunk_bytes)
        if not step % DIRECT_BYTES:
            with suppress(OSError):
                fcntl.fcntl(copy, fcntl.F_SETFL, os.O_DIRECT)
        pieces = (
            (at, min(step, end - at)) for start, end in spans for at in range(start, end, step)
        )
        with mmap.mmap(-1, PIECE_BYTES) as buffer, memoryview(buffer) as whole:
            for at, size in pieces:
                if not may_continue():
                    raise NotCopiedError(errno.ECANCELED, "it is no longer wanted")
                with whole[:size] as piece:
                    self._read_checked(piece, at)
                with whole[: align_up(size, DIRECT_BYTES)] as padded:
                    _write(copy, padded, at)
        if not may_continue() or os.fstat(self.data).st_mtime_ns != self.mtime_ns:
            raise NotCopiedError(errno.ECANCELED, "it is no longer wanted")

    def _read_checked(self, piece: memoryview, at: int) -> None:
        try:
            read = os.preadv(self.data, [piece], at)
        except OSError as error:
            raise UncopyableError(error.errno, error.strerror) from None
        if read < len(piece):
            raise NotCopiedError(errno.ESTALE, "its length has changed")
        size_of = self.checksums.bytes_for
        if not self.checksums.match(
            piece, self.read_meta(size_of(read), HEADER.size + size_of(at))
        ):
            raise UncopyableError(errno.EBADMSG, "it does not match its checksums")


def _write(copy: int, content: memoryview, at: int) -> None:
    if os.pwrite(copy, content, at) < len(content):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
