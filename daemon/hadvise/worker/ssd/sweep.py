"""Removing the copies of deleted blocks within an hour, however busy the node is.

An event tells of a deleted block at once, but not if the daemon was down or lost the event. So the
volumes' 1,024 directories of blocks are listed in turn, which takes no longer for more copies.
"""

import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from hadvise.common.serial_executor import SerialExecutor
from hadvise.common.units import NEVER
from hadvise.formats.names import Root
from hadvise.kernel.files import open_directory, path_of
from hadvise.worker.ssd.copies import Copies, Copy
from hadvise.worker.ssd.originals import Original, leaf_of

# A step costs each disk a few seeks at most. With the ticks' delay, a pass takes up to 43 minutes.
STEP_S, MIN_PASS_S = 2, 300
# After a boot, Hadoop may be found and its volumes mounted this much later than we start.
AWAIT_VOLUMES_S = 600


def _by_leaf(copies: Sequence[Copy]) -> list[list[Copy]]:
    groups: defaultdict[str, list[Copy]] = defaultdict(list)
    for copy in copies:
        groups[leaf_of(copy.replica.block)].append(copy)
    return [groups[leaf] for leaf in sorted(groups)]


def _without_original(
    copies: Sequence[Copy], volumes: Sequence[Root], *, awaits_volumes: bool
) -> list[Copy]:
    """The copies are of one leaf. A block on a volume that cannot be listed counts as gone."""
    if awaits_volumes and not (volumes and all(os.path.isdir(root.path) for root in volumes)):
        return []
    found: set[tuple[str, str]] = set()
    for pool, replica in {copy.replica.pool: copy.replica for copy in copies}.items():
        for root in volumes:
            directory = Original.in_volume(root, replica).directory
            with suppress(OSError), open_directory(root.path, directory) as fd:
                found.update((pool, name) for name in os.listdir(path_of(fd)))

    def is_found(copy: Copy) -> bool:
        pool, block, stamp, _ = copy.replica
        return {(pool, f"blk_{block}"), (pool, f"blk_{block}_{stamp}.meta")} <= found

    return [copy for copy in copies if not is_found(copy)]


class CopySweep:
    def __init__(self, copies: Copies, remove: Callable[[Copy], None]) -> None:
        self._copies, self._remove = copies, remove
        self.executor = SerialExecutor("sweep")
        self._leaves: list[list[Copy]] = []
        self._next_pass_at = self._stepped_at = NEVER
        self._began_at: float | None = None

    def hurry(self) -> None:
        """The pass under way goes on, or frequent calls would starve its last leaves."""
        self._next_pass_at = NEVER

    def step(self, volumes: Sequence[Root], now: float) -> None:
        """`volumes` must be all of them."""
        self.executor.collect()
        if self.executor.outstanding or now - self._stepped_at < STEP_S:
            return
        if self._leaves:
            self._stepped_at, self._began_at = now, self._began_at or now
            awaits = now - self._began_at < AWAIT_VOLUMES_S
            check = partial(_without_original, self._leaves.pop(), volumes, awaits_volumes=awaits)
            self.executor.submit(check, self._found_stale)
        elif now >= self._next_pass_at:
            self._next_pass_at = now + MIN_PASS_S
            self.executor.submit(partial(_by_leaf, [*self._copies.by_key.values()]), self._grouped)

    def _grouped(self, leaves: list[list[Copy]] | OSError) -> None:
        self._leaves = [] if isinstance(leaves, OSError) else leaves

    def _found_stale(self, copies: list[Copy] | OSError) -> None:
        for copy in [] if isinstance(copies, OSError) else copies:
            self._remove(copy)
