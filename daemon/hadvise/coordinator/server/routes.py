"""The HTTP API of docs/api.md."""

import asyncio
import json
import logging
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import msgspec
from aiohttp import web

from hadvise.api.cache import CoordinatorStatus
from hadvise.api.client import QUERIES
from hadvise.api.cluster import MAX_BODY_BYTES, NAME, Caller, RequestError, parse_request
from hadvise.api.fleet import Heartbeat
from hadvise.common.metric_families import CONTENT_TYPE
from hadvise.common.text import quoted
from hadvise.config.tokens import FILE_NAMES, Role
from hadvise.coordinator.coordinator import Coordinator
from hadvise.coordinator.fleet.fleet import Fleet
from hadvise.coordinator.server import fleet_routes, page, plugin_routes
from hadvise.coordinator.server.access import AccessControl, Token
from hadvise.coordinator.server.metrics import Metrics
from hadvise.coordinator.server.turns import Turns

log = logging.getLogger(__name__)

BODY_TIMEOUT_S = 5
_READS = ("/", "/metrics", "/v1/applications", *(f"/v1/{route}" for route in QUERIES))
_CHANGES: tuple[str, ...] = ("/v1/warm", "/v1/pin", "/v1/unpin")
_CHANGES += tuple(f"/v1/fleet/{verb}" for verb in ("pause", "resume", "forget", "trial"))
ROLE_OF_ROUTE: dict[str, Role] = {
    **dict.fromkeys(_READS, "viewer"),
    **dict.fromkeys(_CHANGES, "operator"),
    "/v1/report": "node",
    "/v1/heartbeat": "node",
    "/v1/locate": "job",
}
"""The operator's token opens every route."""
_HEADERS = {
    "Content-Security-Policy": page.SECURITY_POLICY,
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
    "Server": "hadvise",
}


def _json(body: object, status: int = 200) -> web.Response:
    response = web.json_response(msgspec.to_builtins(body), status=status, headers=_HEADERS)
    if status == web.HTTPUnauthorized.status_code:
        response.headers["WWW-Authenticate"] = 'Basic realm="The password is the token"'
    return response


def _text(text: str, kind: str = "text/plain") -> web.Response:
    return web.Response(text=text, content_type=kind, headers=_HEADERS)


async def _body(request: web.BaseRequest) -> bytes:
    if "Content-Encoding" in request.headers:
        raise RequestError(415, "the body must not be compressed")
    try:
        if (request.content_length or 0) > MAX_BODY_BYTES:
            raise web.HTTPRequestEntityTooLarge(MAX_BODY_BYTES, 0)
        if request.content.is_eof():  # As nearly always, and a timer costs more than the rest.
            return await request.read()
        return await asyncio.wait_for(request.read(), BODY_TIMEOUT_S)
    except web.HTTPRequestEntityTooLarge:
        raise RequestError(413, f"the body is over {MAX_BODY_BYTES} bytes") from None
    except (asyncio.TimeoutError, web.RequestPayloadError, OSError):
        raise RequestError(408, f"the body did not come whole within {BODY_TIMEOUT_S} s") from None


async def _arguments(request: web.BaseRequest) -> dict[str, Any]:
    # No other site's page can send this type without asking first.
    if request.content_type != "application/json":
        raise RequestError(415, "the Content-Type must be application/json")
    try:
        arguments = json.loads(await _body(request))
    except (ValueError, RecursionError):
        arguments = None
    if not isinstance(arguments, dict):
        raise RequestError(400, "the body must be a JSON object")
    return arguments


def _caller(request: web.BaseRequest, token: Token) -> Caller:
    name = f"{token.role} {quoted(token.name)} at {request.remote}"
    if user := request.headers.get("From"):  # Only the client's word.
        name += f" (as user {quoted(user)})"
    return Caller(name, token.role == "operator")


class Leader(NamedTuple):
    """What a coordinator holds for one term."""

    coordinator: Coordinator
    fleet: Fleet


class Routes:
    def __init__(self, access: AccessControl, on_admitted: Callable[[object], None]) -> None:
        self._access, self._on_admitted = access, on_admitted
        self.leading: Leader | None = None
        """None while it stands by."""
        self.leader_url: str | None = None
        self._metrics = Metrics(self._status)
        # Apart, since totals may wait for the NameNode, and `cache warm` polls the files.
        self._files, self._totals = Turns("files"), Turns("totals")

    def _status(self) -> tuple[CoordinatorStatus, Mapping[str, int]] | None:
        if not (leading := self.leading):
            return None
        return leading.coordinator.status(), leading.fleet.status().states

    async def handle(self, request: web.BaseRequest) -> web.Response:
        try:
            if request.path == "/health":
                return _json({"leader": self.leading is not None})
            return await self._answer(request, self._admit(request))
        except RequestError as error:
            return _json({"error": str(error)}, error.status)
        except Exception:
            log.exception("internal error in a request")
            return _json({"error": "an internal error; see the coordinator's log"}, 500)

    def _admit(self, request: web.BaseRequest) -> Caller:
        route, now = request.path, time.monotonic()
        token = self._access.identify(request.method, request.headers.get("Authorization", ""))
        if not token:
            self._access.count("anonymous", request.remote, now)
            raise RequestError(
                401,
                "the token is missing or wrong. Give it with --token-file. A coordinator that was "
                "given none has made the file `token` in its state directory",
            )
        self._on_admitted(request.protocol)
        role, caller = ROLE_OF_ROUTE.get(route), _caller(request, token)
        is_allowed = token.role in (role, "operator")
        if not (is_allowed and role == "node"):  # Reports are counted by node.
            kind = "locate" if role == "job" else "other"
            self._access.count(kind, (token.role, request.remote), now)
        if not role:
            raise RequestError(404, "there is no such route")
        if not is_allowed:
            if route in _CHANGES:
                log.warning("%s was refused %s", caller.name, route)
            raise RequestError(
                403,
                f"this takes the {role}'s token, and that is the {token.role}'s. Give the "
                f"coordinator's file `{FILE_NAMES[role]}` with --token-file",
            )
        if request.method not in (("GET", "HEAD") if route in _READS else ("POST",)):
            raise RequestError(405, f"this route takes {'GET' if route in _READS else 'POST'}")
        return caller

    async def _answer(self, request: web.BaseRequest, caller: Caller) -> web.Response:
        route = request.path.removeprefix("/v1/")
        if route == "/metrics":
            return web.Response(body=self._metrics.page(), headers={"Content-Type": CONTENT_TYPE})
        if not (leading := self.leading):
            raise RequestError(
                503, f"it stands by, and the leader is {self.leader_url or 'not known'}"
            )
        if route == "heartbeat":
            beat = parse_request(await _arguments(request), Heartbeat, "heartbeat")
            self._access.count("report", (beat.name, beat.instance), time.monotonic())
            return _json(leading.fleet.beat(beat))
        if route.startswith("fleet/"):
            given = dict(request.query) if route in QUERIES else await _arguments(request)
            work = partial(
                fleet_routes.answer, *leading, route.removeprefix("fleet/"), given, caller
            )
            return _text(await asyncio.to_thread(work), "application/json")
        return await self._about_cache(request, route, leading, caller)

    async def _about_cache(
        self, request: web.BaseRequest, route: str, leading: Leader, caller: Caller
    ) -> web.Response:
        coordinator, fleet = leading
        if route == "/":
            render = partial(page.render, coordinator, fleet, request.query)
            return _text(await self._totals.run(render), "text/html")
        if route == "applications":
            return _text(plugin_routes.applications(coordinator))
        if route == "locate":
            application = request.query.get("application", "")
            return _text(plugin_routes.locate(coordinator, application, await _body(request)))
        if turns := {"files": self._files, "totals": self._totals}.get(route):
            return _json(await turns.run(partial(coordinator.call, route, request.query)))
        if route in QUERIES:
            return _json(await asyncio.to_thread(coordinator.call, route, request.query))
        arguments = await _arguments(request)
        if route == "report":
            node = name[:256] if isinstance(name := arguments.get("node"), str) else None
            self._access.count("report", node, time.monotonic())
            if isinstance(name := arguments.get("name"), str) and NAME.fullmatch(name):
                fleet.reported(name)
            return _json(coordinator.call(route, arguments, caller))
        return _json(await asyncio.to_thread(coordinator.call, route, arguments, caller))
