"""Calling whichever coordinator leads. It needs no extra, so that any node can join."""

import json
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any
from urllib.parse import quote, urlencode

from hadvise.api.cluster import OWN_NODE, Caller, RequestError
from hadvise.api.failover import FailoverClient, Request, Response, UnavailableError
from hadvise.common.errors import HadviseError
from hadvise.config.access import Access
from hadvise.config.coordinator import DEFAULT_PORT
from hadvise.config.local_coordinator import local_token

QUERIES = ("nodes", "files", "totals", "status", "fleet/status", "fleet/jobs")
NO_COORDINATOR = "what answers there is no coordinator"


def _json_object(response: Response) -> dict[str, Any] | None:
    try:
        body = json.loads(response.body)
    except (ValueError, RecursionError):
        return None
    return body if isinstance(body, dict) else None


def _error_in(response: Response) -> str:
    body = _json_object(response)
    return str(body.get("error", f"status {response.status}"))[:1000] if body else NO_COORDINATOR


def _why_inactive(response: Response) -> str | None:
    if response.status == HTTPStatus.SERVICE_UNAVAILABLE:
        return _error_in(response)
    return None if response.body.startswith(b"{") else NO_COORDINATOR


class Client:
    """For one thread."""

    def __init__(self, access: Access, timeout_s: float) -> None:
        self._http = FailoverClient(access.urls, access.ca_file, _why_inactive, DEFAULT_PORT)
        self._token, self.timeout_s = access.token, timeout_s

    def _headers(self, caller: Caller) -> dict[str, str]:
        headers = {"Content-Type": "application/json"}
        # Looked for at each call, since a coordinator makes its token only when it first starts.
        if token := self._token or local_token(self.url):
            headers["Authorization"] = f"Bearer {token}"
        if caller is not OWN_NODE:
            headers["From"] = quote(caller.name, safe="@", errors="replace")
        return headers

    @property
    def url(self) -> str:
        return self._http.url

    def close(self) -> None:
        self._http.close()

    def call(self, route: str, arguments: Mapping[str, Any], caller: Caller = OWN_NODE) -> Any:
        request = Request(f"/v1/{route}", lambda _: self._headers(caller))
        if route in QUERIES:
            query = urlencode(arguments, errors="surrogateescape")
            request = request._replace(target=f"{request.target}?{query}")
        else:
            request = request._replace(body=json.dumps(arguments, separators=(",", ":")).encode())
        try:
            response = self._http.send(request, self.timeout_s)
        except UnavailableError as error:
            raise HadviseError(f"no coordinator answers. {error}") from None
        if response.status != HTTPStatus.OK:
            raise RequestError(response.status, _error_in(response))
        if (body := _json_object(response)) is None:
            raise HadviseError(f"{self.url}: {NO_COORDINATOR}")
        return body
