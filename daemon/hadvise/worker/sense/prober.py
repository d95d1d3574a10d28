"""A probe: open a file, and see what is cached of it and where its known holders are."""

import errno
import os
import time
from collections.abc import Callable

from hadvise.common.ranges import NO_RANGES, Ranges
from hadvise.common.units import GIB, Span
from hadvise.formats.index import MAX_INDEX_BYTES, Index, parse_index
from hadvise.formats.names import Kind
from hadvise.kernel.cache import PageCache, is_on_overlay
from hadvise.kernel.files import disk_offset
from hadvise.kernel.holders import read_cursors
from hadvise.kernel.types import FileId, Residency
from hadvise.worker.file import File
from hadvise.worker.model.node import Node
from hadvise.worker.model.temporary import Temporary
from hadvise.worker.observations import Probed
from hadvise.worker.sense.watch.stalls import StalledError
from hadvise.worker.sense.watch.watcher import Watcher

# A sparse file of a petabyte costs its owner nothing.
MAX_FILE_BYTES = 64 * GIB


class Prober:
    def __init__(
        self, node: Node, watcher: Watcher, cache: PageCache, disk_of: Callable[[int, str], str]
    ) -> None:
        self._node, self._watcher, self._cache, self._disk_of = node, watcher, cache, disk_of

    def probe(self, file: File) -> Probed:
        """Raises OSError if the file cannot be opened, or is not one that we may advise."""
        with self._watcher.own_opens.open(file.root, file.path) as (fd, status):
            if (size := status.st_size) > MAX_FILE_BYTES:
                raise OSError(errno.EFBIG, "too large to be a block or a task's file")
            file_id, started_s = FileId(status.st_dev, status.st_ino), time.perf_counter()
            try:
                residency, runs = self._measure(file, fd, size)
            except PermissionError:
                residency, runs = None, NO_RANGES
            probe = Probed(
                file,
                file_id,
                self._disk_of(status.st_dev, file.root.path),
                size,
                status.st_mtime_ns,
                max(0, time.time() - status.st_mtime),
                residency,
                runs,
                read_cursors(file.holders, file_id) if file.holders else None,
                cost_s=time.perf_counter() - started_s,
                on_overlay=is_on_overlay(fd),
            )
            entry = self._node.temporary.of.get(file)
            return self._with_temporary(probe, entry, fd) if entry and residency else probe

    def _measure(self, file: File, fd: int, size: int) -> tuple[Residency, Ranges]:
        if file.role.kind in (Kind.META, Kind.INDEX):  # These are only ever read whole.
            return self._cache.measure(fd, [Span(0, size)])[0], NO_RANGES
        return self._cache.measure_runs(fd, size, with_crumbs=self._node.shuffles.is_sentinel(file))

    def _with_temporary(self, probe: Probed, entry: Temporary, fd: int) -> Probed:
        file, shuffles = probe.file, self._node.shuffles
        unwatched = entry.watch is None and file.role.kind is Kind.REDUCE_INPUT
        if unwatched and file.role.finished and not file.opens:
            return probe._replace(watch=self._watcher.watch_file(fd, once=True))
        if not (found := shuffles.of.get(file)):
            return probe
        residency, offset = probe.residency or Residency(), found[1].disk_offset
        if offset is None and residency.cached < probe.size and not residency.dirty:
            with self._watcher.stalls.around(file.root):
                offset = disk_offset(fd)
        is_needed = shuffles.needs_index(file) or (probe.runs and shuffles.is_sentinel(file))
        index = self._read_index(probe) if is_needed else None
        return probe._replace(segments=index, disk_offset=offset)

    def _read_index(self, probe: Probed) -> Index | None:
        index = self._node.shuffles.partners.of(probe.file)
        # Reading a cold index would hold up every disk. The planner has it brought in first.
        if not index or index.stale or not index.wholly_cached:
            return None
        try:
            with (
                self._watcher.own_opens.open(index.root, index.path) as (fd, _),
                self._watcher.stalls.around(index.root),
            ):
                content = os.pread(fd, min(index.size, MAX_INDEX_BYTES + 1), 0)
        except OSError as error:
            return None if isinstance(error, StalledError) else Index()
        return parse_index(index.path.rpartition("/")[2], content, probe.size)
