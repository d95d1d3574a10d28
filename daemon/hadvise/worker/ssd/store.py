"""Our directory on one SSD. Any call may block on the device, so none is made from a tick.

No descriptor is kept between calls, so that the SSD can be unmounted.
"""

import errno
import logging
import mmap
import os
import stat
import threading
from array import array
from collections import deque
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO, NamedTuple

from hadvise.common.ranges import Ranges
from hadvise.common.state_files import NewerFormatError
from hadvise.common.units import align_up
from hadvise.config.ssd import DIRECTORY
from hadvise.formats.plugin import Replica
from hadvise.kernel import acl
from hadvise.kernel.cache import punch_hole
from hadvise.kernel.disks import SECTOR_BYTES
from hadvise.worker.ssd import partial
from hadvise.worker.ssd.claim import claim
from hadvise.worker.ssd.wear import Wear

log = logging.getLogger(__name__)

WEAR_FILE, DRAFT = "wear.json", ".part"
MAX_WEAR_BYTES = 65536
_CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_NOFOLLOW


class Found(NamedTuple):
    replica: Replica
    is_partial: bool
    size_bytes: int


class StoreContents(NamedTuple):
    copies: list[Found]
    """The oldest first."""
    wear: Wear


class Space(NamedTuple):
    device: int
    total_bytes: int
    free_bytes: int


class CopyStore:
    def __init__(self, ssd_dir: str, readers: Collection[int], *, searchable: bool) -> None:
        """If `searchable`, any user can test whether a copy of a known name exists."""
        self._mode = 0o711 if searchable else 0o700
        self.ssd_dir, self.path, self._readers = ssd_dir, f"{ssd_dir}/{DIRECTORY}", readers
        self.pending_deletes: deque[str] = deque()
        """Names to be removed. Any thread may add to it."""
        self.pending_holes: deque[tuple[str, Ranges]] = deque()
        """Pages to be removed from partial copies, likewise."""
        self._identity: tuple[int, int] | None = None
        self._claim: BinaryIO | None = None
        self._removing, self._saving = threading.Lock(), threading.Lock()

    def close(self) -> None:
        if self._claim:
            self._claim.close()

    def load(self) -> StoreContents:
        self._make()
        with self._opened(again=False) as fd:
            self._lock(fd)
            acl.grant(fd, self._readers, acl.SEARCH, self._mode)
            with self._removing:  # Or they would be listed, and then removed behind our back.
                self._unlink_pending(fd)
            return StoreContents(_list_copies(fd), self._read_wear(fd))

    def _make(self) -> None:
        # Where an SSD has been unmounted, its empty mount point would lead us onto another disk.
        moved = self._identity and os.stat(self.ssd_dir).st_dev != self._identity[0]
        if not moved or os.path.ismount(self.ssd_dir):
            with suppress(FileExistsError):
                os.mkdir(self.path, 0o700)

    def _lock(self, fd: int) -> None:
        self.close()
        self._claim, found = claim(fd), os.fstat(fd)
        self._identity = found.st_dev, found.st_ino

    @contextmanager
    def _opened(self, *, again: bool = True) -> Iterator[int]:
        fd = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        try:
            found = os.fstat(fd)
            if found.st_uid != os.geteuid():
                raise OSError(errno.EPERM, f"{DIRECTORY} in it belongs to user {found.st_uid}")
            if again and (found.st_dev, found.st_ino) != self._identity:
                raise OSError(errno.ESTALE, "it has been replaced")
            yield fd
        finally:
            os.close(fd)

    def _read_wear(self, fd: int) -> Wear:
        try:
            with open(os.open(WEAR_FILE, os.O_RDONLY | os.O_NOFOLLOW, dir_fd=fd), "rb") as file:
                return Wear.loads(file.read(MAX_WEAR_BYTES))
        except NewerFormatError:
            raise OSError(errno.EPROTO, f"its {WEAR_FILE} is from a newer hadvise") from None
        except ValueError:
            log.warning("%r is damaged, so wear is counted afresh", f"{self.path}/{WEAR_FILE}")
        except FileNotFoundError:
            with suppress(OSError):  # For _read_device. A full SSD does without.
                self.save_wear(Wear().dumps())
        return Wear()

    def save_wear(self, text: str) -> None:
        with self._saving, self._opened() as fd, self._draft(fd, WEAR_FILE) as file:
            os.write(file, text.encode())

    @contextmanager
    def new_copy(self, name: str) -> Iterator[int]:
        """Yield a file to fill. If that ends well it is synced and published, or else removed."""
        self.delete_pending()
        with self._opened() as fd, self._draft(fd, name) as file:
            acl.grant(file, self._readers, acl.READ, 0o600)
            yield file

    @contextmanager
    def growing_copy(self, name: str) -> Iterator[int]:
        """Yield a partial copy to add to. Readers verify all that they read, so it stays in use."""
        self.delete_pending()
        with self._opened() as fd, _open_copy(fd, name, os.O_WRONLY) as file:
            yield file
            os.fsync(file)
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)

    @contextmanager
    def _draft(self, fd: int, name: str) -> Iterator[int]:
        with suppress(FileNotFoundError):
            os.unlink(name + DRAFT, dir_fd=fd)
        file = os.open(name + DRAFT, _CREATE, 0o600, dir_fd=fd)
        try:
            yield file
            os.fsync(file)
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
            os.rename(name + DRAFT, name, src_dir_fd=fd, dst_dir_fd=fd)
        except BaseException:
            with suppress(OSError):
                os.unlink(name + DRAFT, dir_fd=fd)
            raise
        finally:
            os.close(file)

    def delete_pending(self) -> None:
        """The reader of an unlinked file can finish. One who finds a hole goes to the original."""
        with self._removing, self._opened() as fd:
            self._unlink_pending(fd)

    def _unlink_pending(self, fd: int) -> None:
        while self.pending_deletes:
            with suppress(FileNotFoundError):
                os.unlink(self.pending_deletes.popleft(), dir_fd=fd)
        while self.pending_holes:
            name, holes = self.pending_holes.popleft()
            with suppress(FileNotFoundError), _open_copy(fd, name, os.O_WRONLY) as file:
                for hole in holes:
                    punch_hole(file, hole)

    def survey(self, name: str, replica: Replica) -> Ranges | None:
        """What a copy has of its block. None if it has gone."""
        self.delete_pending()
        with self._opened() as fd, suppress(FileNotFoundError), _open_copy(fd, name) as file:
            return partial.data_in(file, replica)
        return None

    def drop_pages(self, names: Collection[str]) -> None:
        with self._opened() as fd:
            for name in names:
                with suppress(FileNotFoundError), _open_copy(fd, name) as file:
                    os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)

    def space(self) -> Space:
        """Raises OSError unless it can still be read and written."""
        with self._opened() as fd:
            _read_device(fd)
            found = os.fstatvfs(fd)
            if found.f_flag & os.ST_RDONLY:
                raise OSError(errno.EROFS, os.strerror(errno.EROFS))
            unit = found.f_frsize
            return Space(os.fstat(fd).st_dev, found.f_blocks * unit, found.f_bavail * unit)


@contextmanager
def _open_copy(directory_fd: int, name: str, mode: int = os.O_RDONLY) -> Iterator[int]:
    fd = os.open(name, mode | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=directory_fd)
    try:
        yield fd
    finally:
        os.close(fd)


def _list_copies(fd: int) -> list[Found]:
    """The oldest first. Unfinished copies are removed."""
    found, written_at = [], array("d")
    with os.scandir(fd) as entries:
        for entry in entries:
            status, name = entry.stat(follow_symlinks=False), entry.name.removesuffix(DRAFT)
            replica = Replica.named(name.removesuffix(partial.SUFFIX))
            if not (replica and stat.S_ISREG(status.st_mode) and status.st_uid == os.geteuid()):
                continue
            is_partial = name.endswith(partial.SUFFIX)
            if is_partial:
                is_sound = status.st_size > partial.frames_at(replica)
                size_bytes = status.st_blocks * SECTOR_BYTES
            else:
                is_sound = 0 < status.st_size == replica.length
                size_bytes = align_up(replica.length, partial.PAGE_BYTES)
            if entry.name.endswith(DRAFT) or not is_sound:
                os.unlink(entry.name, dir_fd=fd)
            else:
                found.append(Found(replica, is_partial, size_bytes))
                written_at.append(status.st_mtime)
    return [found[index] for index in sorted(range(len(found)), key=written_at.__getitem__)]


def _read_device(directory_fd: int) -> None:
    """A direct read, since the kernel answers all other calls on a dead SSD from its caches."""
    try:
        fd = os.open(WEAR_FILE, os.O_RDONLY | os.O_NOFOLLOW | os.O_DIRECT, dir_fd=directory_fd)
        with open(fd, "rb", buffering=0) as file, mmap.mmap(-1, mmap.PAGESIZE) as aligned:
            file.readinto(aligned)
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.EINVAL):  # The latter: it has no O_DIRECT.
            raise
