"""One Hadoop service's web port: whichever of its HA peers is active, at a limited rate."""

import base64
import json
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlencode

import msgspec

from hadvise.api.failover import (
    FailoverClient,
    Request,
    Response,
    TimedOutError,
    TooLargeError,
    UnavailableError,
)
from hadvise.common.errors import HadviseError
from hadvise.common.rate_limiter import RateLimiter

T = TypeVar("T")

TIMEOUT_S = 4
# A NameNode is silent for longer during a full GC, or at its first WebHDFS request on a busy host.
PATIENT_TIMEOUT_S = 40
SPNEGO = "1.3.6.1.5.5.2"
_OF_BAD_PATH = (
    HTTPStatus.BAD_REQUEST,
    HTTPStatus.REQUEST_URI_TOO_LONG,
    HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE,
)


class RefusedError(HadviseError):
    """The active peer will not answer this request."""


class MissingError(RefusedError):
    pass


class BadPathError(RefusedError):
    """HDFS allows no such name, or its web server no such URL."""


@dataclass(frozen=True)
class Credentials:
    user: str
    kerberos: bool = False
    ca_file: Path | None = None


def _negotiate(host: str) -> dict[str, str]:
    """The header of SPNEGO, or none if there is no ticket. The server then answers 401."""
    import gssapi  # It takes the extra `kerberos`.
    from gssapi.raw.misc import GSSError

    try:
        name = gssapi.Name(f"HTTP@{host}", gssapi.NameType.hostbased_service)
        mechanism = gssapi.OID.from_int_seq(SPNEGO)
        token = gssapi.SecurityContext(name=name, mech=mechanism, usage="initiate").step()
    except GSSError:
        return {}
    return {"Authorization": f"Negotiate {base64.b64encode(token or b'').decode()}"}


def _exception_in(response: Response) -> str:
    try:
        name = json.loads(response.body)["RemoteException"]["exception"]
    except (ValueError, KeyError, TypeError, RecursionError):
        return ""
    return name if isinstance(name, str) and name.isidentifier() else ""


def _decode(body: bytes, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(body, type=kind)
    except msgspec.ValidationError:
        raise
    except ValueError:  # Java allows lone surrogates, and one job's name must not hide all jobs.
        text = json.dumps(json.loads(body.decode(errors="replace")), ensure_ascii=False)
        return msgspec.json.decode(text.encode(errors="replace"), type=kind)


def _why_inactive(response: Response) -> str | None:
    if response.status == HTTPStatus.OK:
        # fsck gives status 200 whatever happens.
        is_standby = b"is not supported in state standby" in response.body[-2000:]
        return "it stands by" if is_standby and response.body.endswith(b"FAILED") else None
    exception = _exception_in(response)
    if exception == "StandbyException" or response.status == HTTPStatus.TEMPORARY_REDIRECT:
        return "it stands by"
    if response.status >= HTTPStatus.INTERNAL_SERVER_ERROR or exception == "RetriableException":
        return f"it is not ready (status {response.status})"
    return None


class WebService:
    def __init__(self, urls: Sequence[str], credentials: Credentials, per_s: float) -> None:
        self._http = FailoverClient(urls, credentials.ca_file, _why_inactive)
        self._limiter, self._lock = RateLimiter(max(1, int(per_s)), per_s), threading.Lock()
        self._cookies: dict[str, str] = {}
        """By peer. Hadoop's cookie saves it a Kerberos exchange for each request."""
        self.urls, self.credentials, self.calls = tuple(urls), credentials, 0

    @property
    def url(self) -> str:
        """Of the peer that answered last."""
        return self._http.url

    def close(self) -> None:
        self._http.close()

    def get(self, route: str, parameters: Mapping[str, str], *, patient: bool = False) -> bytes:
        """A patient caller gives a slow peer more time, once no other peer has answered."""
        if not self.credentials.kerberos:
            parameters = {**parameters, "user.name": self.credentials.user}
        request = Request(f"{route}?{urlencode(parameters)}", self._headers)
        try:
            response = self._send(request, TIMEOUT_S)
        except TimedOutError:
            if not patient:
                raise
            response = self._send(request, PATIENT_TIMEOUT_S)
        if response.status == HTTPStatus.OK:
            return response.body
        if response.status == HTTPStatus.UNAUTHORIZED:
            fix = "check the ticket or keytab" if self.credentials.kerberos else "use --kerberos"
            raise RefusedError(f"it does not know who we are: {fix}")
        if (exception := _exception_in(response)) == "FileNotFoundException":
            raise MissingError("there is no such file")
        kind = BadPathError if response.status in _OF_BAD_PATH else RefusedError
        raise kind(f"it refuses ({exception or f'status {response.status}'})")

    def get_json(
        self, route: str, parameters: Mapping[str, str], kind: type[T], *, patient: bool = False
    ) -> T:
        body = self.get(route, parameters, patient=patient)
        try:
            return _decode(body, kind)
        except msgspec.ValidationError:  # Its message may quote the reply.
            raise RefusedError("its answer is not in the form that we know") from None
        except (ValueError, RecursionError):
            raise UnavailableError(f"{self.url}: it does not answer in JSON") from None

    def jmx(self, bean: str, attribute: str, *, patient: bool = False) -> Any:
        """None if it has no such bean."""
        query = {"get": f"Hadoop:{bean}::{attribute}"}
        answer = self.get_json("/jmx", query, dict[str, list[dict[str, Any]]], patient=patient)
        return next((bean.get(attribute) for bean in answer.get("beans", ())), None)

    def _headers(self, host: str) -> dict[str, str]:
        if cookie := self._cookies.get(self.url):
            return {"Cookie": cookie}
        return _negotiate(host) if self.credentials.kerberos else {}

    def _send(self, request: Request, timeout_s: float) -> Response:
        with self._lock:
            while self._limiter.take(time.monotonic()) is None:
                time.sleep(1 / self._limiter.per_s)
            self.calls += 1
            try:
                response = self._http.send(request, timeout_s)
                if response.status == HTTPStatus.UNAUTHORIZED and self.url in self._cookies:
                    del self._cookies[self.url]
                    response = self._http.send(request, timeout_s)  # The cookie has expired.
            except TooLargeError as error:
                raise RefusedError(str(error)) from None
            for cookie in response.cookies if self.credentials.kerberos else ():
                if cookie.startswith('hadoop.auth="u='):
                    self._cookies[self.url] = cookie.partition(";")[0]
            return response
