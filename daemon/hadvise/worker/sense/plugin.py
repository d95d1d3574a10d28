"""The pipe that the plug-in's reports come through, and the file that holds our offer."""

import fcntl
import logging
import os
import stat
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from hadvise.common.atomic import replace_file
from hadvise.common.errors import HadviseError
from hadvise.common.units import KIB, MIB
from hadvise.formats.plugin import Alive, PluginVersion, ReadReport, parse_report
from hadvise.kernel import acl

log = logging.getLogger(__name__)

PIPE_NAME, OFFER_NAME = "reads", "offer"
PIPE_BYTES = MIB
BYTES_PER_TICK = 128 * KIB
MAX_LINE_BYTES = 512
# The plug-in takes an offer for 10 s, or 4 s for read-ahead. It looks and speaks every second.
RENEW_OFFER_S, SILENT_AFTER_S = 1, 10


class PluginConnection:
    def __init__(self, state_dir: Path) -> None:
        self._state_dir, self._pipe = state_dir, state_dir / PIPE_NAME
        self._offer_file = state_dir / OFFER_NAME
        self._mode = stat.S_IMODE(state_dir.stat().st_mode)
        self._admitted: object = frozenset(), frozenset(), False
        self._offer: str | None = None
        self._rest = b""
        self._heard_at = self._offered_at = float("-inf")
        self._version = "", self._heard_at
        self.reports = self.lost = 0
        try:
            self._pipe.unlink(missing_ok=True)
            os.mkfifo(self._pipe, 0o600)
            # For writing too, or it would end each time that the DataNode does.
            self._fd = os.open(self._pipe, os.O_RDWR | os.O_NONBLOCK | os.O_NOFOLLOW)
        except OSError as error:
            raise HadviseError(f"cannot make {str(self._pipe)!r}: {error.strerror}") from None
        with suppress(OSError):
            fcntl.fcntl(self._fd, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
        self._withdraw()

    def fileno(self) -> int:
        """Readable while reports wait."""
        return self._fd

    def close(self) -> None:
        """The descriptor stays, since a tick that a disk holds up may yet read it."""
        self._withdraw()
        with suppress(OSError):  # The next start takes the mode that it finds for the original.
            if self._state_dir.stat().st_mode & ~self._mode & stat.S_IXOTH:
                self._state_dir.chmod(self._mode)
        try:
            self._pipe.unlink(missing_ok=True)
        except OSError as error:
            log.warning("cannot clear %r: %s", str(self._state_dir), error.strerror)

    def admit(
        self, datanode_uids: Collection[int], nodemanager_uids: Collection[int], *, everyone: bool
    ) -> None:
        """With `everyone`, jobs can read the offer too. No other file here is open to them."""
        if (datanode_uids, nodemanager_uids, everyone) == self._admitted:
            return
        self._admitted = datanode_uids, nodemanager_uids, everyone
        mode = self._mode | stat.S_IXOTH * everyone
        try:
            acl.grant(self._pipe, datanode_uids, acl.READ | acl.WRITE, 0o600)
            acl.grant(self._state_dir, {*datanode_uids, *nodemanager_uids}, acl.SEARCH, mode)
        except OSError as error:
            log.warning(
                "Hadoop's plug-in cannot reach %r: %s", str(self._state_dir), error.strerror
            )

    def is_heard(self, now: float) -> bool:
        return now - self._heard_at < SILENT_AFTER_S

    def version(self, now: float) -> str | None:
        """None if it is not heard from. Empty if it is too old to say."""
        text, said_at = self._version
        return text * (now - said_at < SILENT_AFTER_S) if self.is_heard(now) else None

    def read(self, now: float) -> list[ReadReport]:
        try:
            *lines, rest = (self._rest + os.read(self._fd, BYTES_PER_TICK)).split(b"\n")
        except BlockingIOError:
            return []
        self._rest, reports = rest[:MAX_LINE_BYTES], []
        for line in lines:
            if message := parse_report(line.decode("ascii", "replace")):
                self._heard_at = now
                if isinstance(message, Alive):
                    self.lost += message.lost
                elif isinstance(message, PluginVersion):
                    self._version = message.text, now
                else:
                    reports.append(message)
        self.reports += len(reports)
        return reports

    def offer(self, text: str | None, now: float) -> None:
        """None leaves Hadoop to do as it would without the plug-in."""
        if text == self._offer and (text is None or now - self._offered_at < RENEW_OFFER_S):
            return
        self._offer, self._offered_at = text, now
        if text is None:
            self._withdraw()
            return
        try:
            replace_file(self._offer_file, text, 0o644)
        except OSError as error:
            log.warning("cannot write %r: %s", str(self._offer_file), error.strerror)

    def _withdraw(self) -> None:
        with suppress(OSError):
            self._offer_file.unlink()
