"""Reading the footers of blocks, in a thread for each disk and within a share of a core."""

import logging
import os
import time
from collections.abc import Callable
from functools import partial

from hadvise.common.serial_executor import SerialExecutor
from hadvise.common.units import NEVER
from hadvise.formats.columnar import Footer, FormatError, ReadAt
from hadvise.formats.footer import read_footer
from hadvise.worker.file import File, FileSet
from hadvise.worker.model.tables import USUAL_FOOTER_BYTES
from hadvise.worker.observations import FooterRead
from hadvise.worker.sense.watch.own_opens import OwnOpens

log = logging.getLogger(__name__)

CPU_SHARE, CPU_BURST_S = 0.2, 2
MAX_QUEUED_FOOTERS = 256


def footer_of(read_at: ReadAt, size: int) -> Footer | None:
    """May wait for the disk."""
    try:
        return read_footer(read_at, size)
    except FormatError as error:
        log.debug("a block's footer is left unused: %s", error)
        return None


class FooterReader:
    def __init__(self, own_opens: OwnOpens, wake: Callable[[], None]) -> None:
        self._own_opens, self._wake = own_opens, wake
        self._executors: dict[str, SerialExecutor] = {}
        self._queued: FileSet = {}
        self._found: list[FooterRead] = []
        self._spent_until = NEVER

    def ask(self, file: File, now: float) -> None:
        """It does nothing while it is over its limits. The block's next change asks again."""
        is_affordable = self._spent_until - now < CPU_BURST_S / CPU_SHARE
        if file in self._queued or len(self._queued) >= MAX_QUEUED_FOOTERS or not is_affordable:
            return
        if file.disk not in self._executors:
            self._executors[file.disk] = SerialExecutor(f"footers {file.disk}", self._wake)
        self._queued[file] = None
        # Once the engine has read the footer, more of the tail would cost a seek.
        is_cold = file.runs.run_at(file.size - 1).length < USUAL_FOOTER_BYTES // 8
        work = partial(self._read, file, is_cold)
        self._executors[file.disk].submit(work, partial(self._done, file))

    def collect(self) -> list[FooterRead]:
        for executor in self._executors.values() if self._queued else ():
            executor.collect()
        found, self._found = self._found, []
        return found

    def _read(self, file: File, is_cold: bool) -> tuple[Footer | None, float]:
        started_s = time.thread_time()
        with self._own_opens.open_to_read(file.root, file.path) as (fd, status):
            if is_cold:
                tail_at = max(0, status.st_size - USUAL_FOOTER_BYTES)
                os.posix_fadvise(fd, tail_at, USUAL_FOOTER_BYTES, os.POSIX_FADV_WILLNEED)
            footer = footer_of(lambda at, length: os.pread(fd, length, at), status.st_size)
            return footer, time.thread_time() - started_s

    def _done(self, file: File, result: tuple[Footer | None, float] | OSError) -> None:
        footer, cost_s = (None, 0) if isinstance(result, OSError) else result
        del self._queued[file]
        self._spent_until = max(self._spent_until, time.monotonic()) + cost_s / CPU_SHARE
        self._found.append(FooterRead(file, footer))
