"""Logging that is rate-limited and never waits: a stuck journal must not stop the advice."""

import logging
import os
import queue
import threading
import time
from contextlib import suppress

from hadvise.common.rate_limiter import RateLimiter
from hadvise.common.text import printable

STDERR = 2
MAX_QUEUED_LINES = 4096
MAX_LINE_CHARACTERS = 8192
# For each kind of message: how many may come at once, and how many a second after that.
WARNING_BURST, WARNINGS_PER_S = 20, 0.1
DETAIL_BURST, DETAILS_PER_S = 1000, 100
_SYSLOG_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}


def _goes_to_journal() -> bool:
    with suppress(OSError):
        stream = os.fstat(STDERR)
        return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    return False


class Logs(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._journal = _goes_to_journal()
        self._limiters: dict[object, RateLimiter] = {}
        self._lines: queue.Queue[bytes] = queue.Queue(MAX_QUEUED_LINES)
        self.dropped = 0
        threading.Thread(target=self._write, name="logs", daemon=True).start()
        logging.getLogger().addHandler(self)

    def set_verbose(self, verbose: bool) -> None:
        logging.getLogger("hadvise").setLevel(logging.DEBUG if verbose else logging.INFO)

    def emit(self, record: logging.LogRecord) -> None:
        if not (limiter := self._limiters.get(record.msg)):
            warns = record.levelno >= logging.WARNING
            rate = (WARNING_BURST, WARNINGS_PER_S) if warns else (DETAIL_BURST, DETAILS_PER_S)
            limiter = self._limiters[record.msg] = RateLimiter(*rate)
        if (refused := limiter.take(time.monotonic())) is None:
            self.dropped += 1
            return
        try:
            self._lines.put_nowait(self._format(record, refused))
        except queue.Full:
            self.dropped += 1
            limiter.refused += refused + 1

    def _format(self, record: logging.LogRecord, refused: int) -> bytes:
        formatter = logging.Formatter()
        lines = [printable(record.getMessage())[:MAX_LINE_CHARACTERS]]
        if refused:
            lines[0] += f" ({refused} more like this were left out)"
        if record.exc_info:
            lines += map(printable, formatter.formatException(record.exc_info).splitlines())
        if self._journal:  # It keeps the time itself, and takes the priority from a prefix.
            prefix = f"<{_SYSLOG_PRIORITIES.get(record.levelno, 3)}>"
        else:
            prefix = f"{formatter.formatTime(record)} {record.levelname} "
        return "".join(f"{prefix}{line}\n" for line in lines).encode()

    def _write(self) -> None:
        while True:
            line = self._lines.get()
            # Not through sys.stderr, whose lock would hang the exit if we were stuck inside it.
            with suppress(OSError):
                while line:
                    line = line[os.write(STDERR, line) :]
            self._lines.task_done()

    def drain(self, patience_s: float) -> None:
        deadline = time.monotonic() + patience_s
        while self._lines.unfinished_tasks and time.monotonic() < deadline:
            time.sleep(0.01)
