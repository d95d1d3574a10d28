"""All of HDFS by the paths that users see: one nameservice, several, or those behind a Router.

A Router's fsck does not translate paths, and does not pass on a Kerberos login. So the Router is
asked only for its NameNodes and its mount table, and the NameNodes are asked directly.
"""

import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import cycle
from typing import NamedTuple

import msgspec

from hadvise.api.cluster import Name
from hadvise.api.failover import UnavailableError
from hadvise.common.units import NEVER
from hadvise.config.values import parse_urls
from hadvise.coordinator.core.catalog import LocatedFile
from hadvise.coordinator.hadoop.mounts import MountTable, RouterMount
from hadvise.coordinator.hadoop.namenode import ListedFile, NameNode
from hadvise.coordinator.hadoop.service import Credentials, MissingError, RefusedError, WebService

DEFAULT = ""
ROUTER_BEAN = "service=Router,name=FederationState"
REFRESH_ROUTER_S = 60


class UnknownPoolError(RefusedError):
    pass


class UnmountedError(RefusedError):
    """The Router may send such a path to a default nameservice, but does not tell us to which."""


class _Registration(msgspec.Struct, rename="camel"):
    nameservice_id: Name
    web_address: str
    block_pool_id: str = ""
    web_scheme: str = "http"


class _MountEntry(msgspec.Struct, rename="camel"):
    source_path: str
    nameservice_id: str
    path: str
    """With several destinations, these two are lists between commas."""


class _Layout(NamedTuple):
    namenodes: Mapping[str, NameNode]
    mounts: MountTable


class Listed(NamedTuple):
    path: str
    nameservice: str
    file: ListedFile


class HdfsClient:
    def __init__(
        self,
        urls: Sequence[str],
        nameservices: Mapping[str, Sequence[str]],
        credentials: Credentials,
        per_s: float,
        refresh_s: float = REFRESH_ROUTER_S,
    ) -> None:
        """`urls` are of the default nameservice's NameNodes, or of Routers. Each nameservice gets
        at most `per_s` calls a second."""
        self._credentials, self._per_s, self._refresh_s = credentials, per_s, refresh_s
        self._services: dict[tuple[str, ...], WebService] = {}
        self._entry = self._service(urls)
        self._others = {name: NameNode(self._service(at)) for name, at in nameservices.items()}
        namenodes = {DEFAULT: NameNode(self._entry), **self._others}
        self._layout = _Layout(namenodes, MountTable([RouterMount("/", DEFAULT, "/")], namenodes))
        self._refresh_at, self._lock = NEVER, threading.Lock()

    @property
    def calls(self) -> int:
        return sum(service.calls for service in list(self._services.values()))

    def close(self) -> None:
        for service in list(self._services.values()):
            service.close()

    def canonical(self, path: str) -> str:
        """By the mount table as it was last seen, so that this never waits."""
        return self._layout.mounts.canonical(path)

    def paths_of(self, pool: str, block_ids: Sequence[int]) -> dict[int, str]:
        """For display only: see `NameNode.paths_of`."""
        name, namenode = self._owners_of(pool)[0]
        visible = self._layout.mounts.visible_path
        return {id_: visible(name, path) for id_, path in namenode.paths_of(block_ids).items()}

    def files_of(self, pool: str, block_ids: Sequence[int]) -> Iterator[LocatedFile]:
        for name, namenode in self._owners_of(pool):
            for path in dict.fromkeys(namenode.paths_of(block_ids).values()):
                # It may be gone by now. And one odd file must not cost the others their names.
                with suppress(RefusedError):
                    located = namenode.locate(path)
                    if located and located.pool == pool:
                        yield self._visible(name, located)

    def walk(self, path: str, enters: Callable[[str], bool] = lambda _: True) -> list[Listed]:
        layout, found, exists = self.refresh(patient=True), [], False
        if not (parts := layout.mounts.resolve(layout.mounts.canonical(path))):
            raise UnmountedError("no mount of the Router holds it. Write hdfs://NAMESERVICE/PATH")
        for name, remote in parts:

            def enters_remote(directory: str, name: str = name) -> bool:
                return enters(layout.mounts.visible_path(name, directory))

            with suppress(MissingError):
                for file in layout.namenodes[name].walk(remote, enters_remote):
                    found.append(Listed(layout.mounts.visible_path(name, file.path), name, file))
                exists = True
        if not exists:
            raise MissingError("there is no such file")
        return found

    def locate_all(self, listed: Sequence[Listed]) -> Iterator[LocatedFile]:
        for name, namenode in self._layout.namenodes.items():
            files = [each.file for each in listed if each.nameservice == name]
            yield from (self._visible(name, located) for located in namenode.locate_all(files))

    def locate(self, path: str) -> LocatedFile | None:
        """None if the file has no complete block."""
        name, namenode, remote = self._holder_of(path)
        located = namenode.locate(remote, patient=True)
        return located and self._visible(name, located)

    def is_file(self, path: str) -> bool:
        with suppress(MissingError, UnmountedError):  # A Router's directory may be in no mount.
            _, namenode, remote = self._holder_of(path)
            return namenode.is_file(remote, patient=True)
        return False

    def owner_of(self, path: str) -> str:
        _, namenode, remote = self._holder_of(path)
        return namenode.owner_of(remote)

    def refresh(self, *, patient: bool = False) -> _Layout:
        """Find out whether there is a Router, and follow its mount table if there is."""
        with self._lock:
            if time.monotonic() >= self._refresh_at:
                self._layout = self._ask_router(patient=patient) or self._layout
                self._refresh_at = time.monotonic() + self._refresh_s
            return self._layout

    def _ask_router(self, *, patient: bool) -> _Layout | None:
        """None if it is no Router, or does not tell at present."""
        is_only_service = list(self._layout.namenodes) == [DEFAULT]
        patient &= is_only_service
        try:
            registered = self._entry.jmx(ROUTER_BEAN, "Namenodes", patient=patient)
            if registered in (None, "{}"):  # The latter while its state store is away.
                return None
            mounts = self._entry.jmx(ROUTER_BEAN, "MountTable", patient=patient)
        except RefusedError:  # As when a ticket has expired.
            return None
        except UnavailableError:
            if is_only_service:
                raise
            return None
        return self._behind_router(registered, mounts)

    def _behind_router(self, registered: str, mount_table: str) -> _Layout:
        try:
            peers = msgspec.json.decode(registered, type=dict[str, _Registration]).values()
            entries = msgspec.json.decode(mount_table, type=list[_MountEntry])
            namenodes = dict(self._others)
            for name in sorted({peer.nameservice_id for peer in peers}):
                own = [peer for peer in peers if peer.nameservice_id == name]
                urls = sorted({f"{p.web_scheme or 'http'}://{p.web_address}" for p in own})
                service, before = self._service(parse_urls(urls)), self._layout.namenodes.get(name)
                is_same = before and before.service is service
                pool = max(peer.block_pool_id for peer in own) or None
                namenodes[name] = before if before and is_same else NameNode(service, pool)
        except (ValueError, TypeError):
            raise RefusedError("the Router's state is not in the form that we know") from None
        mounts = [
            RouterMount(entry.source_path, name, target)
            for entry in entries
            for name, target in _destinations(entry)
            if name in namenodes
        ]
        return _Layout(namenodes, MountTable(mounts, namenodes))

    def _service(self, urls: Sequence[str]) -> WebService:
        if tuple(urls) not in self._services:
            self._services[tuple(urls)] = WebService(urls, self._credentials, self._per_s)
        return self._services[tuple(urls)]

    def _owners_of(self, pool: str) -> list[tuple[str, NameNode]]:
        """Several only while their pools are not known. One that is away must not hide another."""
        namenodes = self.refresh().namenodes.items()
        if owners := [(name, namenode) for name, namenode in namenodes if namenode.pool == pool]:
            return owners
        failure = None
        for name, namenode in namenodes:
            try:
                owners += [(name, namenode)] * namenode.may_have(pool)
            except UnavailableError as error:
                failure = error
        if not owners:
            raise failure or UnknownPoolError(f"no NameNode that was named has the pool {pool}")
        return owners

    def _holder_of(self, path: str) -> tuple[str, NameNode, str]:
        layout = self.refresh(patient=True)
        for name, remote in layout.mounts.resolve(layout.mounts.canonical(path)):
            if layout.namenodes[name].is_file(remote, patient=True):
                return name, layout.namenodes[name], remote
        raise MissingError("there is no such file")

    def _visible(self, name: str, located: LocatedFile) -> LocatedFile:
        return located._replace(path=self._layout.mounts.visible_path(name, located.path))


def _destinations(entry: _MountEntry) -> Iterator[tuple[str, str]]:
    """The Router lists each nameservice once, and each path once."""
    names = entry.nameservice_id.split(",")
    return zip(names, cycle(entry.path.split(",") if len(names) > 1 else [entry.path]))
