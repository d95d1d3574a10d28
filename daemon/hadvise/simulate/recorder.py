"""Saving the accesses that a running daemon sees."""

import hashlib
import os
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timezone
from pathlib import Path

from hadvise.api.control import ask_for
from hadvise.common.errors import HadviseError
from hadvise.simulate.traces.recording import access_line, header_line
from hadvise.worker.model.journal import Accesses

POLL_S = 0.5
# The names of blocks and columns say which data a node holds.
FILE_MODE = 0o600


@dataclass
class RecordingSummary:
    accesses: int = 0
    lost: int = 0
    size_bytes: int = 0
    full: bool = False


class Recorder:
    def __init__(self, state_dir: Path, path: Path, max_bytes: int, *, hash_names: bool) -> None:
        self._state_dir, self._path, self._max_bytes = state_dir, path, max_bytes
        # Never saved. Block ids are small numbers, so a hash without a secret would hide nothing.
        self._secret = secrets.token_bytes(16) if hash_names else None
        self.summary = RecordingSummary()

    def run(self, goes_on: Callable[[], bool]) -> None:
        """Until the file is full, or `goes_on` says no. It ends in a whole line at every moment."""
        first = answer = ask_for(Accesses, self._state_dir, "accesses", after=None)
        try:
            self._fd = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, FILE_MODE)
        except OSError as error:
            raise HadviseError(f"cannot make {self._path}: {error.strerror}") from None
        try:
            self._write(header_line(datetime.now(timezone.utc), hashed=bool(self._secret)))
            going_on = True
            while going_on and not self.summary.full:
                if going_on := goes_on():
                    time.sleep(POLL_S)
                answer = self._ask_again(answer)
                self._save(answer, first.now)
        finally:
            os.close(self._fd)

    def _ask_again(self, last: Accesses) -> Accesses:
        try:
            answer = ask_for(Accesses, self._state_dir, "accesses", after=last.total)
            if answer.pid != last.pid:
                raise HadviseError("the daemon has restarted")
        except HadviseError as error:
            raise self._ended_by(str(error)) from None
        return answer

    def _ended_by(self, cause: str) -> HadviseError:
        return HadviseError(
            f"{cause}. {self._path} is whole, with {self.summary.accesses} accesses"
        )

    def _save(self, answer: Accesses, began_s: float) -> None:
        accesses, summary = answer.accesses, self.summary
        if answer.lost:
            time_s = accesses[0][0] if accesses else answer.now
            accesses.insert(0, (time_s, "lost", ["", answer.lost]))
        for time_s, verb, fields in accesses:
            line = access_line(max(0, time_s - began_s), verb, *map(self._hidden, fields))
            if summary.size_bytes + len(line) > self._max_bytes:
                summary.full = True
                return
            self._write(line)
            if verb == "lost":
                summary.lost += answer.lost
            else:
                summary.accesses += 1

    def _hidden(self, field: str | int) -> str | int:
        if not (self._secret and field and isinstance(field, str)):
            return field
        return hashlib.blake2b(ascii(field).encode(), key=self._secret, digest_size=8).hexdigest()

    def _write(self, line: bytes) -> None:
        try:
            written = 0
            while written < len(line):
                written += os.write(self._fd, line[written:])
        except OSError as error:
            os.ftruncate(self._fd, self.summary.size_bytes)
            raise self._ended_by(f"cannot write on: {error.strerror}") from None
        self.summary.size_bytes += len(line)
