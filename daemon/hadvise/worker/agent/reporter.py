"""The exchange with the coordinator, in a thread of its own, so that no tick ever waits for it."""

import errno
import hashlib
import logging
import os
import random
import re
import socket
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from http import HTTPStatus
from typing import Any, Protocol

import msgspec

from hadvise.api.cluster import (
    MAX_ORDERS,
    CacheOrder,
    Caller,
    Change,
    NodeReport,
    ReportReply,
    RequestError,
    parse_reply,
)
from hadvise.common.errors import HadviseError
from hadvise.common.serial_executor import SerialExecutor
from hadvise.formats.hdfs import POOL
from hadvise.formats.names import Root
from hadvise.kernel.files import read_small
from hadvise.worker.agent.session import Capacity, Identity, Session

log = logging.getLogger(__name__)

RETRY_S, BUSY_INTERVAL_S, IDENTIFY_S = 1, 0.1, 30
MISSED_REPORTS, GRACE_S = 3, 20
_OUT_OF_TURN, _BAD_MESSAGE, _MISMATCH = errno.ESTALE, errno.EPROTO, errno.EPROTONOSUPPORT
_CODE_OF_STATUS: dict[int, int] = {
    HTTPStatus.CONFLICT: _OUT_OF_TURN,
    HTTPStatus.BAD_REQUEST: _BAD_MESSAGE,
}


class CoordinatorApi(Protocol):
    def call(self, route: str, arguments: Mapping[str, Any], caller: Caller = ...) -> Any: ...
    def close(self) -> None: ...


def host_name() -> str:
    return re.sub(r"[^\w.-]", "-", socket.gethostname(), flags=re.ASCII) or "unnamed"


def boot_digest(more: str = "") -> str:
    """Clones of one machine may share even its host name."""
    boot_id = ""
    with suppress(OSError, ValueError):
        boot_id = read_small("/proc/sys/kernel/random/boot_id")
    return _digest(boot_id + more)


def identify(volumes: Sequence[Root]) -> Identity:
    """The DataNode's own id, by which the NameNode and clients know it whatever its names."""
    name, instance = host_name(), boot_digest()
    for root in volumes:
        with suppress(OSError, ValueError):
            version = read_small(f"{root.path}/current/VERSION")
            if found := re.search(r"^datanodeUuid=([\w.-]{1,100})$", version, re.M | re.ASCII):
                return Identity(found[1], name, instance, _pools(root))
    return Identity(f"{name}-{_digest(ascii(volumes))}", name, instance)


def _pools(volume: Root) -> tuple[str, ...]:
    return tuple(sorted(filter(POOL.fullmatch, os.listdir(f"{volume.path}/current"))))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]


class Reporter:
    def __init__(
        self,
        coordinator: CoordinatorApi,
        volumes: Sequence[Root],
        inventory: Callable[[float], Iterable[Change]],
    ) -> None:
        self._coordinator, self._volumes, self._inventory = coordinator, volumes, inventory
        self.executor = SerialExecutor("coordinator")
        self._session: Session | None = None
        self.identity: Identity | None = None
        self._identified_at = self._answered_at = float("-inf")
        self._due_at = self._now = 0.0
        self._interval_s = 1.0
        self._orders: list[CacheOrder] = []
        self.error: str | None = None
        self.reports, self.as_operator = 0, False

    def has_leader(self, now: float) -> bool:
        """Stays true through a failover. After that the node goes by its own policy."""
        return now - self._answered_at < self._interval_s * MISSED_REPORTS + GRACE_S

    def report_change(self, change: Change) -> None:
        if self._session:
            self._session.report_change(change)

    def exchange(self, offer: Callable[[], Capacity], now: float) -> list[CacheOrder]:
        self._now = now
        self.executor.collect()
        orders, self._orders = self._orders, []
        # Orders change what the node has, so they are carried out before the next report.
        if orders or self.executor.outstanding or now < self._due_at:
            return orders
        if now - self._identified_at > IDENTIFY_S or not self.identity:
            self.executor.submit(partial(identify, self._volumes), self._identified)
            return orders
        if not self._session or self._session.overflowed:
            self._session = Session(self._inventory(now))
        report = self._session.report(self.identity, offer())
        self.executor.submit(partial(self._send, report), self._answered)
        return orders

    def _identified(self, identity: Identity | OSError) -> None:
        self._identified_at = self._now
        if isinstance(identity, Identity) and identity != self.identity:
            self.identity, self._session = identity, None

    def _send(self, report: NodeReport) -> ReportReply:
        try:
            answer = self._coordinator.call("report", msgspec.to_builtins(report))
            return parse_reply(answer)
        except RequestError as error:
            if error.status == HTTPStatus.UPGRADE_REQUIRED:
                raise OSError(_MISMATCH, str(error)) from None
            code = _CODE_OF_STATUS.get(error.status, errno.EPERM)
            raise OSError(code, f"the coordinator refuses: {error}") from None
        except HadviseError as error:
            raise OSError(errno.EHOSTDOWN, str(error)) from None
        except ValueError as error:
            raise OSError(_BAD_MESSAGE, f"the coordinator's reply is bad: {error}") from None

    def _answered(self, reply: ReportReply | OSError) -> None:
        now = self._now
        if isinstance(reply, ReportReply) and self._session:
            if self.error or not self.reports:
                log.info("joined the coordinator")
            self._session.answered(reply)
            self.as_operator = reply.as_operator
            self._orders, self._interval_s = reply.orders, max(reply.interval_s, BUSY_INTERVAL_S)
            self._answered_at, self.error, self.reports = now, None, self.reports + 1
            has_backlog = self._session.has_more or len(reply.orders) == MAX_ORDERS
            self._due_at = now + (
                BUSY_INTERVAL_S if has_backlog else self._interval_s * random.uniform(0.7, 1)
            )
        elif isinstance(reply, OSError):
            is_new_mismatch = reply.errno == _MISMATCH and reply.strerror != self.error
            if reply.errno == _MISMATCH:  # It is no failover, so nothing is worth waiting for.
                self._answered_at = float("-inf")
            if reply.errno in (_OUT_OF_TURN, _BAD_MESSAGE) or not self.has_leader(now):
                self._session = None
            if reply.errno != _OUT_OF_TURN:
                if not self.error or is_new_mismatch:
                    log.warning("%s. This node goes on by its own policy", reply.strerror)
                self.error = reply.strerror
            wait_s = BUSY_INTERVAL_S if reply.errno == _OUT_OF_TURN else RETRY_S
            self._due_at = now + wait_s * random.uniform(1, 1 + self._interval_s)
