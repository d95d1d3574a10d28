"""Noticing that a known file has been renamed or deleted. HDFS tells nobody of either."""

from collections import deque
from contextlib import suppress

from hadvise.api.failover import UnavailableError
from hadvise.coordinator.core.catalog import HdfsFile
from hadvise.coordinator.hadoop.hdfs import HdfsClient
from hadvise.coordinator.hadoop.service import RefusedError
from hadvise.coordinator.locked_core import LockedCore

# Each check costs the NameNode two calls, which leave access times alone.
FILES_PER_CHECK, CHECK_S = 32, 1
MIN_ROUND_S = 10


class Renames:
    def __init__(self, core: LockedCore, hdfs: HdfsClient) -> None:
        self._core, self._hdfs = core, hdfs
        self._round: deque[HdfsFile] = deque()

    def check_some(self) -> float:
        """Returns how long to wait."""
        with self._core() as (core, _):
            if not self._round:
                self._round.extend(core.catalog.files.values())
                return MIN_ROUND_S
            by_pool: dict[str, dict[int, HdfsFile]] = {}
            for file in (self._round.pop() for _ in range(min(FILES_PER_CHECK, len(self._round)))):
                if file.path:
                    pool, block_id = core.catalog.parts(file.key)
                    by_pool.setdefault(pool, {})[block_id] = file
        for pool, files in by_pool.items():
            with suppress(UnavailableError, RefusedError):  # The naming of blocks reports these.
                self._compare(files, self._hdfs.paths_of(pool, list(files)))
        return CHECK_S

    def _compare(self, files: dict[int, HdfsFile], paths: dict[int, str]) -> None:
        with self._core() as (core, _):
            for block_id, file in files.items():
                if block_id not in paths:
                    core.catalog.remove_if_unused(file)
                elif paths[block_id] != file.path:
                    core.changes.ask_again(file)
