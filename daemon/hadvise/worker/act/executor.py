"""Carrying out a plan. What becomes of each action goes back to the models as an observation."""

import logging
from collections.abc import Iterator
from contextlib import suppress

from hadvise.kernel.cache import PageCache
from hadvise.kernel.own_limit import OwnLimit
from hadvise.worker.act.workers import Workers
from hadvise.worker.actions import Action, Verb
from hadvise.worker.model.disks import Disk
from hadvise.worker.observations import Finished, Started
from hadvise.worker.sense.watch.own_opens import OwnOpens

log = logging.getLogger(__name__)


class Executor:
    def __init__(self, cache: PageCache, own_opens: OwnOpens, own_limit: OwnLimit) -> None:
        self._cache, self._own_opens = cache, own_opens
        self.workers = Workers(cache, own_opens, own_limit)

    def start(self, action: Action, disk: Disk, *, dry_run: bool) -> Iterator[Started | Finished]:
        if dry_run:
            evicts = action.verb is Verb.EVICT
            most_bytes = action.file.residency.clean if evicts else action.span.length
            yield Started(action)
            yield _logged(Finished(action, min(action.span.length, most_bytes), dry_run=True))
        elif action.verb is Verb.EVICT:
            # Not by a worker: it needs no disk, and must come before the reads it makes room for.
            finished = Finished(action, self._evict(action))
            yield Started(action)
            yield _logged(finished)
        elif not disk.hung and self.workers.submit(action, disk.read_ahead_bytes):
            yield Started(action)

    def collect(self) -> Iterator[Finished]:
        return map(_logged, self.workers.finished())

    def _evict(self, action: Action) -> int:
        file = action.file
        # The probe that follows every action finds out what is wrong.
        with suppress(OSError), self._own_opens.open(file.root, file.path) as (fd, status):
            if file.id in (None, (status.st_dev, status.st_ino)):  # A dormant block has none.
                with self._own_opens.stalls.around(file.root):
                    return sum(self._cache.drop_clean(fd, span) for span in action.ranges)
        return 0


def _logged(finished: Finished) -> Finished:
    if finished.done_bytes:
        verb, file, span, reason, *_ = finished.action
        level, prefix = (logging.INFO, "would ") if finished.dry_run else (logging.DEBUG, "")
        line = "%s%s %r, bytes %d to %d: %s"
        log.log(level, line, prefix, verb.value, file.path, *span, reason.value)
    return finished
