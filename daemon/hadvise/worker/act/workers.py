"""A reading thread and a writing thread for each disk, so that a full queue holds up no other."""

import time
from functools import partial

from hadvise.common.serial_executor import SerialExecutor
from hadvise.formats.names import Kind
from hadvise.kernel.cache import PageCache, widen_read_ahead
from hadvise.kernel.own_limit import OwnLimit
from hadvise.kernel.types import PIECE_BYTES
from hadvise.worker.actions import Action, Reason, Verb
from hadvise.worker.observations import Finished
from hadvise.worker.sense.watch.own_opens import OwnOpens

MAX_QUEUED_ACTIONS = 1024


class Workers:
    def __init__(self, cache: PageCache, own_opens: OwnOpens, own_limit: OwnLimit) -> None:
        self._cache, self._own_opens, self._own_limit = cache, own_opens, own_limit
        self._executors: dict[tuple[str, Verb], SerialExecutor] = {}
        self._done: list[Finished] = []
        self._stopping = False
        self.paused = False

    def submit(self, action: Action, read_ahead_bytes: int) -> bool:
        """False if that worker's queue is full."""
        key = action.file.disk, action.verb
        if not (executor := self._executors.get(key)):
            executor = self._executors[key] = SerialExecutor(
                f"{action.verb.value} {action.file.disk}"
            )
        if executor.outstanding >= MAX_QUEUED_ACTIONS:
            return False
        work = partial(self._carry_out, action, read_ahead_bytes, action.file.opens > 0)
        executor.submit(work, partial(self._ended, action))
        return True

    def finished(self) -> list[Finished]:
        """Each action that has ended since the last call."""
        for executor in self._executors.values():
            executor.collect()
        done, self._done = self._done, []
        return done

    def stop(self) -> None:
        self._stopping = True
        for executor in list(self._executors.values()):
            executor.stop()

    def _ended(self, action: Action, result: Finished | OSError) -> None:
        if isinstance(result, OSError):
            # A missing file may have been renamed. Any other error would only come again.
            renamed = isinstance(result, FileNotFoundError)
            result = Finished(action, reached=action.span.start if renamed else None)
        self._done.append(result)

    def _carry_out(self, action: Action, read_ahead_bytes: int, was_open: bool) -> Finished:
        file, span, stopped = action.file, action.span, False

        def wanted() -> bool:
            nonlocal stopped
            reader_left = action.reason is Reason.SEQUENTIAL_READER and was_open and not file.opens
            unsafe = action.verb is Verb.FLUSH and self._own_limit.is_near(time.monotonic())
            # Our descriptor would keep a deleted file's space and dirty pages alive.
            stopped = self._stopping or self.paused or file.gone or reader_left or unsafe
            return not stopped

        if not wanted():
            return Finished(action, reached=span.start)
        # Beside a short range, the kernel's overshoot would be a large waste.
        exact = span.length <= PIECE_BYTES * (1 if span.end == file.size else 4)
        exact |= action.reason in (Reason.CHUNK_BEGUN, Reason.SAME_COLUMNS)
        exact |= file.role.kind is Kind.MAP_OUTPUT
        calls_read = action.verb is Verb.READ and not exact
        opening = self._own_opens.open_to_read if calls_read else self._own_opens.open
        with opening(file.root, file.path) as (fd, status):
            if (status.st_dev, status.st_ino) != file.id:
                return Finished(action)
            if action.verb is Verb.FLUSH:
                done_bytes = self._cache.start_write(fd, span, wanted)
                return Finished(action, done_bytes, span.start if stopped else None)
            if file.role.kind in (Kind.BLOCK, Kind.MAP_OUTPUT):
                self._cache.drop_crumbs(fd, span)
            widen_read_ahead(fd, read_ahead_bytes)
            done_bytes, reached = self._cache.start_read(
                fd, span, wanted, exact=exact, read_ahead_bytes=read_ahead_bytes
            )
        return Finished(action, done_bytes, None if reached == span.end else reached)
