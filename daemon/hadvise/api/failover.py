"""An HTTP client for a service with several addresses, of which one is active at a time.

It uses no proxy and follows no redirect, so credentials go only to the addresses that were given.
Its errors never quote a reply, which may hold tokens and paths.
"""

import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from hadvise.common.errors import HadviseError
from hadvise.config.access import trusting

CONNECT_S = 2
# Once a reply has begun, all of it must come within this time.
BODY_S = 16
MAX_REPLY_BYTES = 64 << 20
_PIECE_BYTES = 1 << 16


class UnavailableError(HadviseError):
    """No peer is active and answers in time."""


class TimedOutError(UnavailableError):
    """A peer took the request, and may yet answer if it is given longer."""


class TooLargeError(HadviseError):
    pass


class Response(NamedTuple):
    status: int
    body: bytes
    cookies: Sequence[str] = ()


class Request(NamedTuple):
    target: str
    """The path and the query."""
    headers: Callable[[str], Mapping[str, str]]
    """For the peer of that host name."""
    body: bytes | None = None
    """With one, the method is POST."""


class FailoverClient:
    """For one thread at a time."""

    def __init__(
        self,
        urls: Sequence[str],
        ca_file: Path | None,
        why_inactive: Callable[[Response], str | None],
        default_port: int | None = None,
    ) -> None:
        """`why_inactive` gives the reason to try the next peer, or None to take the response.
        Without `ca_file`, HTTPS trusts the system's certificates."""
        self._urls, self._ca_file, self._default_port = deque(urls), ca_file, default_port
        self._why_inactive = why_inactive
        self._connection: HTTPConnection | None = None

    @property
    def url(self) -> str:
        """Of the peer that answered last, or that is tried next."""
        return self._urls[0]

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None

    def send(self, request: Request, timeout_s: float) -> Response:
        """The request may be sent twice, so it must be idempotent."""
        causes, failure = [], UnavailableError
        for _ in range(len(self._urls)):
            try:
                response = self._exchange(request, timeout_s)
                if not (cause := self._why_inactive(response)):
                    return response
            except (OSError, HTTPException) as error:
                cause = _cause(error)
                if isinstance(error, ConnectionResetError) and self.url.startswith("http:"):
                    cause += " (does it take https://?)"
                if isinstance(error, TimeoutError) and self._connection:
                    failure = TimedOutError
            causes.append(f"{self.url}: {cause}")
            self.close()
            self._urls.rotate(-1)
        raise failure("; ".join(causes))

    def _exchange(self, request: Request, timeout_s: float) -> Response:
        if self._connection:
            try:
                return self._exchange_on(self._connection, request, timeout_s)
            except ConnectionError:  # The peer has closed an idle connection.
                self.close()
        self._connection = self._connect()
        return self._exchange_on(self._connection, request, timeout_s)

    def _exchange_on(
        self, connection: HTTPConnection, request: Request, timeout_s: float
    ) -> Response:
        connection.sock.settimeout(timeout_s)
        method = "GET" if request.body is None else "POST"
        connection.request(method, request.target, request.body, request.headers(connection.host))
        with connection.getresponse() as response:
            body = self._read(response)
            if response.will_close:
                self.close()
            return Response(response.status, body, response.headers.get_all("Set-Cookie", ()))

    def _read(self, response: HTTPResponse) -> bytes:
        deadline, body = time.monotonic() + BODY_S, bytearray()
        while piece := response.read1(_PIECE_BYTES):
            body += piece
            if len(body) > MAX_REPLY_BYTES:
                self.close()
                raise TooLargeError(f"its answer is over {MAX_REPLY_BYTES >> 20} MiB")
            if time.monotonic() > deadline:
                raise TimeoutError("timed out")
        if response.length:
            raise ConnectionResetError("its answer was cut off")
        return bytes(body)

    def _connect(self) -> HTTPConnection:
        url = urlsplit(self.url)
        kind = HTTPSConnection if url.scheme == "https" else HTTPConnection
        host, port = str(url.hostname), url.port or self._default_port or kind.default_port
        connection = (
            HTTPSConnection(host, port, timeout=CONNECT_S, context=trusting(self._ca_file))
            if url.scheme == "https"
            else HTTPConnection(host, port, timeout=CONNECT_S)
        )
        connection.connect()
        return connection


def _cause(error: Exception) -> str:
    if not isinstance(error, OSError):
        return "it speaks another protocol"
    cause = error.strerror or str(error)
    if "WRONG_VERSION_NUMBER" in cause or "RECORD_LAYER_FAILURE" in cause:
        return "it does not speak HTTPS"
    return f"{cause}. See --ca-file" if "certificate verify failed" in cause else cause
