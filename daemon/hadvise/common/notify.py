"""Telling systemd how we are: the datagrams of sd_notify(3)."""

import os
import socket
from contextlib import suppress

from hadvise.common.text import printable


class Notifier:
    """Does nothing outside a unit of Type=notify."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = f"\0{address[1:]}" if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) if address else None

    def send(self, **fields: object) -> None:
        if self._socket:
            text = "".join(f"{name}={printable(str(value))}\n" for name, value in fields.items())
            with suppress(OSError):
                self._socket.sendto(text.encode(), socket.MSG_DONTWAIT, self._address)
