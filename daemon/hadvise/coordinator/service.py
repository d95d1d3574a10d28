"""The process of `hadvise coordinator`."""

import asyncio
import asyncio.sslproto
import fcntl
import gc
import logging
import os
import resource
import signal
import socket
import ssl
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from aiohttp import web

from hadvise.api.server import listen_on
from hadvise.common.atomic import make_private_directory, replace_file
from hadvise.common.errors import HadviseError, SettingsError
from hadvise.common.logs import Logs
from hadvise.common.notify import Notifier
from hadvise.config.access import is_loopback
from hadvise.config.coordinator import Options
from hadvise.config.local_coordinator import URL_FILE
from hadvise.config.tokens import FILE_NAMES, Role, make_token, read_token
from hadvise.config.values import Address
from hadvise.coordinator.coordinator import Coordinator
from hadvise.coordinator.fleet.fleet import Fleet
from hadvise.coordinator.fleet.orders import FLEET
from hadvise.coordinator.freezer import Freezer
from hadvise.coordinator.pin_store import PINS
from hadvise.coordinator.server.access import AccessControl, Token
from hadvise.coordinator.server.election import Election
from hadvise.coordinator.server.routes import Leader, Routes
from hadvise.coordinator.server.zookeeper_store import passwords_for
from hadvise.coordinator.stores import Document, DocumentStore, FileStore

log = logging.getLogger(__name__)

ROUND_S, STOP_TIMEOUT_S = 1, 0.5
UNAUTHENTICATED_S, IDLE_CONNECTION_S = 10, 120
BACKLOG, TLS_BUFFER_BYTES = 4096, 16 << 10
# While another thread computes, each system call of the event loop costs this long a wait.
SWITCH_INTERVAL_S = 0.001
LOCK_FILE = "coordinator.lock"
EVERY_ADDRESS = ("0.0.0.0", "::")


@dataclass(frozen=True)
class Serving:
    address: Address
    token_files: Mapping[Role, Sequence[Path]]
    """A role that has none gets one in the state directory."""
    tls_cert: Path | None
    tls_key: Path | None
    zookeeper: str | None


def _tls(serving: Serving) -> ssl.SSLContext | None:
    if not serving.tls_cert:
        return None
    # asyncio gives each connection a buffer of 256 KiB, and each node keeps a connection.
    asyncio.sslproto.SSLProtocol.max_size = TLS_BUFFER_BYTES
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(serving.tls_cert, serving.tls_key, password=lambda: "")
    except OSError as error:
        cause = (
            "no PEM certificate and its key" if isinstance(error, ssl.SSLError) else error.strerror
        )
        raise SettingsError(f"cannot use --tls-cert and --tls-key: {cause}") from None
    return context


def _claim_state_dir(state_dir: Path, undo: ExitStack, *, alone: bool) -> None:
    """Two coordinators would overwrite each other's pins, unless those are in ZooKeeper."""
    try:
        make_private_directory(state_dir)
        lock = os.open(state_dir / LOCK_FILE, os.O_RDWR | os.O_CREAT, 0o600)
        undo.callback(os.close, lock)
        fcntl.flock(lock, (fcntl.LOCK_EX if alone else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except OSError as error:
        cause = "another coordinator has it" if isinstance(error, BlockingIOError) else None
        raise SettingsError(
            f"cannot use {str(state_dir)!r} as the state directory: {cause or error.strerror}. "
            "Choose another with --state-dir"
        ) from None


def _tokens(state_dir: Path, given: Mapping[Role, Sequence[Path]]) -> list[Token]:
    """The first is an operator's."""
    tokens: dict[str, Token] = {}
    for role, name in FILE_NAMES.items():
        if not given[role] and make_token(state_dir / name):
            log.info("made the %s's token, in %s", role, state_dir / name)
        for file in given[role] or [state_dir / name]:
            token = Token(role, file.name, read_token(file))
            if (other := tokens.setdefault(token.secret, token)).role != role:
                raise SettingsError(f"{file} is also the {other.role}'s token. Make another")
    return list(tokens.values())


class _Server:
    def __init__(self, options: Options, serving: Serving, tls: ssl.SSLContext | None) -> None:
        self._options, self._serving, self._tls = options, serving, tls
        self._tokens = _tokens(options.state_dir, serving.token_files)
        self._election: Election | None = None
        self._admitted: set[object] = set()
        self._opened_at: dict[object, float] = {}
        self._routes = Routes(AccessControl(self._tokens), self._admitted.add)
        self._stopping, self.crashed = asyncio.Event(), False

    def _store(self, document: Document) -> DocumentStore:
        file = FileStore(self._options.state_dir, document)
        return self._election.store(file) if self._election else file

    def _lead(self, leading: bool, leader: str | None) -> None:
        routes, options = self._routes, self._options
        routes.leader_url = leader
        if leading and not routes.leading:
            fleet = Fleet(self._store(FLEET), caches=not options.fleet_only)
            coordinator = Coordinator(options, self._store(PINS))
            coordinator.repeat("store names", fleet.tidy)
            routes.leading = Leader(coordinator, fleet)
            how = "and caching nothing" if options.fleet_only else f"under policy {options.policy}"
            log.info("leading, %s", how)
        elif routes.leading and not leading:
            before, routes.leading = routes.leading.coordinator, None
            before.close()
            gc.unfreeze()
            log.info("no longer leading")

    async def serve(self, undo: ExitStack) -> None:
        loop, serving, tls = asyncio.get_running_loop(), self._serving, self._tls
        listener = undo.enter_context(listen_on(serving.address, "--listen"))
        address = serving.address._replace(port=listener.getsockname()[1])
        scheme = "https" if tls else "http"
        # Its complaints about a malformed request quote it, token and all.
        quiet = logging.Logger("quiet", logging.CRITICAL + 1)
        server = web.Server(
            self._routes.handle,
            access_log=None,
            logger=quiet,
            keepalive_timeout=IDLE_CONNECTION_S,
            auto_decompress=False,
            handler_cancellation=True,  # When its client hangs up.
        )
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._stopping.set)
        threading.excepthook = lambda failure: self._thread_failed(failure, loop)
        undo.callback(self._lead, False, None)
        self._stand_for_election(scheme, address, undo)
        handshake_s = UNAUTHENTICATED_S if tls else None
        await loop.create_server(
            server, sock=listener, ssl=tls, backlog=BACKLOG, ssl_handshake_timeout=handshake_s
        )
        self._publish(scheme, address, undo)
        log.info("listening on %s://%s", scheme, address)
        await self._maintain(server, Notifier().send)

    def _publish(self, scheme: str, address: Address, undo: ExitStack) -> None:
        """So that whoever can read the token in the state directory needs no flags."""
        file = self._options.state_dir / URL_FILE
        if address.host in EVERY_ADDRESS:
            address = address._replace(host="localhost")
        with suppress(OSError):
            file.unlink(missing_ok=True)
            if not self._serving.token_files["operator"]:
                replace_file(file, f"{scheme}://{address}\n", 0o644)
                undo.callback(file.unlink, missing_ok=True)

    def _stand_for_election(self, scheme: str, address: Address, undo: ExitStack) -> None:
        if not self._serving.zookeeper:
            self._lead(True, None)
            return
        if address.host in EVERY_ADDRESS:
            address = address._replace(host=socket.gethostname())
        passwords = passwords_for(self._tokens[0].secret, self._options.state_dir)
        self._election = Election(self._serving.zookeeper, f"{scheme}://{address}", passwords)
        self._election.start(self._lead)
        undo.callback(self._election.stop)

    def _thread_failed(
        self, failure: threading.ExceptHookArgs, loop: asyncio.AbstractEventLoop
    ) -> None:
        """Its state may now be inconsistent, and a restart rebuilds that."""
        log.error("internal error; stopping", exc_info=failure.exc_value)
        self.crashed = True
        loop.call_soon_threadsafe(self._stopping.set)

    async def _maintain(self, server: web.Server, notify: Callable[..., None]) -> None:
        notify(READY=1)
        freezer = Freezer()
        while not self._stopping.is_set():
            self._close_unauthenticated(server, time.monotonic())
            freezer.step()
            notify(WATCHDOG=1, STATUS="Leading" if self._routes.leading else "Standing by")
            with suppress(asyncio.TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), ROUND_S)
        notify(STOPPING=1)

    def _close_unauthenticated(self, server: web.Server, now: float) -> None:
        """Connections that never show a token must not use up the descriptors."""
        connections = set(server.connections)
        self._admitted &= connections
        waiting = connections - self._admitted
        self._opened_at = {each: self._opened_at.get(each, now) for each in waiting}
        for connection in waiting:
            if now - self._opened_at[connection] > UNAUTHENTICATED_S:
                connection.force_close()


def run(options: Options, serving: Serving) -> None:
    """Serve until SIGTERM or SIGINT."""
    tls = _tls(serving)
    in_clear = not (tls or is_loopback(serving.address.host))
    if in_clear and not serving.token_files["operator"]:
        raise SettingsError(
            f"refusing to listen on {serving.address} without TLS, since tokens and HDFS paths "
            "would cross the network in clear. `hadvise credentials HOST` makes a file for "
            "--tls-cert, and `hadvise setup cluster` prints all steps"
        )
    with suppress(OSError, ValueError):  # Each node keeps a connection.
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    with ExitStack() as undo:
        logs = Logs()
        undo.callback(logs.drain, STOP_TIMEOUT_S)
        logs.set_verbose(False)
        _claim_state_dir(options.state_dir, undo, alone=not serving.zookeeper)
        if in_clear:
            log.warning("tokens cross the network in clear. See `hadvise setup cluster` for TLS")
        if not (options.namenodes or options.fleet_only):
            log.warning("no NameNode was named, so caching goes by block, and not by file")
        server = _Server(options, serving, tls)
        asyncio.run(server.serve(undo))
    if server.crashed:
        raise HadviseError("stopped after an internal error")
