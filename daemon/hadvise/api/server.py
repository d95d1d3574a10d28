"""A server for short requests from clients that may be slow, silent or many."""

import errno
import os
import select
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from hadvise.common.errors import HadviseError
from hadvise.common.rate_limiter import RateLimiter
from hadvise.config.values import Address

MAX_CLIENTS = 16
MAX_REQUEST_BYTES = 32768
# For the whole request, and again for the whole reply.
PATIENCE_S = 1.0
ACCEPT_PAUSE_S = 0.01
# Or a client could keep a core busy by sending a byte at a time.
PARTIAL_PAUSE_S = 0.1


class Server:
    """Reads up to `terminator`, sends what `answer` returns, and hangs up."""

    def __init__(
        self,
        listener: socket.socket,
        terminator: bytes,
        answer: Callable[[bytes, socket.socket], bytes],
        pace: RateLimiter | None = None,
    ) -> None:
        """Clients beyond the `pace` wait in the kernel's queue, where they cost nothing."""
        self._pace = pace
        self._listener, self._terminator, self._answer = listener, terminator, answer
        self._slots = threading.Semaphore(MAX_CLIENTS)
        self._reading: dict[socket.socket, None] = {}
        self._lock = threading.Lock()
        # Given up for a client when no other descriptor is left: that is when we are asked most.
        self._spare_fd: int | None = None
        self._keep_spare()
        self._closed = False
        listener.setblocking(False)
        threading.Thread(target=self._accept, name="accept", daemon=True).start()

    def close(self) -> None:
        self._closed = True
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)

    def _keep_spare(self) -> None:
        with self._lock, suppress(OSError):
            if self._spare_fd is None:
                self._spare_fd = os.eventfd(0, os.EFD_CLOEXEC)

    def _release_spare(self) -> bool:
        with self._lock:
            spare_fd, self._spare_fd = self._spare_fd, None
        if spare_fd is not None:
            os.close(spare_fd)
        return spare_fd is not None

    def _accept(self) -> None:
        poll = select.poll()
        poll.register(self._listener, select.POLLIN)
        while poll.poll() and not self._closed:
            if self._pace and self._pace.take(time.monotonic()) is None:
                time.sleep(1 / self._pace.per_s)
                continue
            try:
                client, _ = self._listener.accept()
            except OSError as error:
                if error.errno not in (errno.EMFILE, errno.ENFILE) or not self._release_spare():
                    time.sleep(ACCEPT_PAUSE_S)
                continue
            if not self._take_slot():
                client.close()
                continue
            with self._lock:
                self._reading[client] = None
            threading.Thread(None, self._serve, "client", [client], daemon=True).start()
        self._listener.close()
        self._release_spare()
        self._spare_fd = -1  # So that no client's thread makes another.

    def _take_slot(self) -> bool:
        """When all are taken, the client that has been silent longest gives way."""
        if self._slots.acquire(blocking=False):
            return True
        with self._lock, suppress(OSError, StopIteration):
            next(iter(self._reading)).shutdown(socket.SHUT_RDWR)
        return self._slots.acquire(timeout=PATIENCE_S)

    def _serve(self, client: socket.socket) -> None:
        with client, suppress(OSError):
            try:
                request = self._read(client)
            finally:
                with self._lock:
                    del self._reading[client]
            if request is not None:
                reply = self._answer(request, client)
                client.settimeout(PATIENCE_S)
                client.sendall(reply)
        self._keep_spare()
        self._slots.release()

    def _read(self, client: socket.socket) -> bytes | None:
        request, deadline = b"", time.monotonic() + PATIENCE_S
        while self._terminator not in request:
            time.sleep(PARTIAL_PAUSE_S * bool(request))
            left_s = deadline - time.monotonic()
            if left_s <= 0 or len(request) >= MAX_REQUEST_BYTES:
                return None
            client.settimeout(left_s)
            if not (more := client.recv(MAX_REQUEST_BYTES - len(request))):
                return None
            request += more
        return request.partition(self._terminator)[0]


def listen_on(address: Address, flag: str) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server(address, family=family, dualstack_ipv6=address.host == "::")
    except (OSError, ValueError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise HadviseError(
            f"cannot listen on {address}: {cause}. Choose another address with {flag}"
        ) from None
