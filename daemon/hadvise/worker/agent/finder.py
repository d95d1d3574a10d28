"""From a block's id to its files. An order never names a path."""

import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice

from hadvise.common.serial_executor import SerialExecutor
from hadvise.formats.names import Root
from hadvise.formats.plugin import Replica
from hadvise.kernel.files import look_up_regular, open_directory
from hadvise.worker.ssd.originals import Original

MAX_SEARCHES = 32
MAX_ENTRIES = 65_536


def _find(key: str, volumes: Sequence[Root]) -> Original | None:
    pool, _, block_id = key.rpartition("/blk_")
    meta_name = re.compile(rf"blk_{block_id}_(\d{{1,19}})\.meta", re.ASCII)
    for root in volumes:
        guess = Original.in_volume(root, Replica(pool, int(block_id), 0, 0))
        with suppress(OSError), open_directory(root.path, guess.directory) as fd:
            size = look_up_regular(fd, f"blk_{block_id}", allow_hard_links=True).st_size
            listing = os.open(".", os.O_RDONLY | os.O_DIRECTORY, dir_fd=fd)
            try:
                with os.scandir(listing) as entries:
                    for entry in islice(entries, MAX_ENTRIES):
                        if meta := meta_name.fullmatch(entry.name):
                            replica = guess.replica._replace(stamp=int(meta[1]), length=size)
                            return guess._replace(replica=replica)
            finally:
                os.close(listing)
    return None


class BlockFinder:
    def __init__(self, volumes: Callable[[], Sequence[Root]]) -> None:
        """`volumes` leaves out those whose disks hang."""
        self._volumes, self.executor = volumes, SerialExecutor("find blocks")

    def find(self, key: str, then: Callable[[Original | OSError | None], None]) -> bool:
        """False if too many searches are under way."""
        if has_room := self.executor.outstanding < MAX_SEARCHES:
            self.executor.submit(partial(_find, key, self._volumes()), then)
        return has_room
