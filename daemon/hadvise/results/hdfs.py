"""HDFS by its own protocol, so that a task's bytes never pass through a JVM on their way."""

import errno
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

from hadvise.results.errors import ResultsError
from hadvise.results.file_system import Entry, ReadAt, Write, stamp_of

try:
    from hdfs_native import Client, FileStatus, WriteOptions
except ImportError:
    raise ResultsError("HDFS takes an extra: pip install 'hadvise[spark]'") from None

_ERRNOS = {
    "FileNotFound": errno.ENOENT,
    "ParentNotDirectory": errno.ENOTDIR,
    "AlreadyExists": errno.EEXIST,
    "AccessControl": errno.EACCES,
}
FILE_MODE, DIRECTORY_MODE = 0o644, 0o755
# Spark puts the driver's Hadoop configuration here, in each YARN container.
SHIPPED_CONF = "__spark_conf__/__hadoop_conf__"


@contextmanager
def _as_os_errors() -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise OSError(errno.ENOENT, os.strerror(errno.ENOENT)) from None
    except (RuntimeError, OSError, ValueError, NotImplementedError) as error:
        # The NameNode's come with a Java stack trace.
        cause = re.split(r"\n|\\n", str(error))[0]
        number = next((n for word, n in _ERRNOS.items() if word in cause), errno.EIO)
        raise OSError(number, cause) from None


class HdfsFileSystem:
    def __init__(self, root: str) -> None:
        # A YARN container runs as the NodeManager's user, and Spark acts for the job's owner.
        if owner := os.environ.get("SPARK_USER"):
            os.environ.setdefault("HADOOP_USER_NAME", owner)
        self._root = root
        with _as_os_errors():
            shipped = SHIPPED_CONF if os.path.isdir(SHIPPED_CONF) else None
            self._client = Client(None if root == "hdfs://" else root, config_dir=shipped)

    def _path(self, url: str) -> str:
        return url.removeprefix(self._root) or "/"

    def _entry(self, status: FileStatus) -> Entry:
        return Entry(
            self._root + status.path,
            status.permission | (stat.S_IFDIR if status.isdir else stat.S_IFREG),
            status.length,
            status.modification_time / 1000,
            status.owner,
            status.group,
            stamp_of(status.length, status.modification_time),
        )

    def stat(self, url: str) -> Entry:
        with _as_os_errors():
            return self._entry(self._client.get_file_info(self._path(url)))

    def has_acl(self, url: str) -> bool:
        try:
            with _as_os_errors():
                entries = self._client.get_acl_status(self._path(url)).entries
        except OSError as error:
            if "AclException" not in str(error):  # That says that the cluster has no ACLs.
                raise
            return False
        return any(entry.scope == "access" for entry in entries)

    def entries(self, url: str) -> list[Entry]:
        with _as_os_errors():
            return sorted(map(self._entry, self._client.list_status(self._path(url))))

    @contextmanager
    def open(self, url: str) -> Iterator[ReadAt]:
        with _as_os_errors():
            file = self._client.read(self._path(url))

        def read_at(offset: int, size: int) -> bytes:
            size = min(size, file.size - offset)
            with _as_os_errors():
                return file.read_range(offset, size) if size > 0 else b""

        yield read_at

    def finished_bytes(self, url: str) -> int:
        """This library cannot read the block that a writer has open."""
        with _as_os_errors():
            return int(self._client.read(self._path(url)).size)

    @contextmanager
    def create(self, url: str, mode: int | None) -> Iterator[Write]:
        options = WriteOptions(permission=mode or FILE_MODE, create_parent=False)
        with _as_os_errors():
            file = self._client.create(self._path(url), options)

        def write(content: bytes) -> None:
            with _as_os_errors():
                file.write(content)

        try:
            yield write
        except BaseException:
            with suppress(RuntimeError, OSError):
                file.close()
            raise
        with _as_os_errors():
            file.close()

    def make_dirs(self, url: str, mode: int | None) -> None:
        with _as_os_errors():
            self._client.mkdirs(os.path.dirname(self._path(url)), DIRECTORY_MODE, True)
            self._client.mkdirs(self._path(url), mode or DIRECTORY_MODE, True)

    def rename(self, url: str, to: str, *, replace: bool) -> None:
        with _as_os_errors():
            self._client.rename(self._path(url), self._path(to), replace)

    def remove(self, url: str) -> None:
        with _as_os_errors():
            self._client.delete(self._path(url), recursive=True)


_connect = cache(HdfsFileSystem)


def connect(url: str) -> HdfsFileSystem:
    return _connect("/".join(url.split("/")[:3]))
