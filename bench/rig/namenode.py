"""A stand-in for the NameNode's web port, on loopback: for its faults, and for a huge cluster."""

import json
import threading
import time
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from ssl import SSLContext
from typing import Protocol
from urllib.parse import parse_qsl, unquote, urlsplit

from hadvise.coordinator.core.catalog import LocatedFile

BLOCK_TOKEN = "a-block-token-that-no-log-may-show"
Answer = tuple[int, str]


class Namespace(Protocol):
    def path_of(self, block_id: int) -> str | None: ...
    def file_at(self, path: str) -> LocatedFile | None: ...
    def names_in(self, directory: str) -> Sequence[str]: ...


class Files(list[LocatedFile]):
    def path_of(self, block_id: int) -> str | None:
        return next((f.path for f in self if any(b.id == block_id for b in f.blocks)), None)

    def file_at(self, path: str) -> LocatedFile | None:
        return next((file for file in self if file.path == path), None)

    def names_in(self, directory: str) -> Sequence[str]:
        inside = directory.rstrip("/") + "/"
        beneath = (file.path.removeprefix(inside) for file in self if file.path.startswith(inside))
        return sorted({rest.partition("/")[0] for rest in beneath})


def _exception(status: int, name: str) -> Answer:
    return status, json.dumps({"RemoteException": {"exception": name, "message": BLOCK_TOKEN}})


class StandIn:
    def __init__(self, namespace: Namespace) -> None:
        self.namespace, self.url = namespace, ""
        self.state = "active"
        """Or `slow`, `standby` or `refusing`."""
        self.pool: str | None = None
        """As /jmx shows it."""
        self.calls: Counter[str] = Counter()

    def answer(self, route: str, query: dict[str, str]) -> Answer:
        operation = query.get("op") or route[1:] + " blockId" * ("blockId" in query)
        self.calls[operation] += 1
        if self.state == "slow":
            time.sleep(6)
        if operation == "jmx":
            shown = self.pool and query["get"].endswith("BlockPoolId")
            return 200, json.dumps({"beans": [{"BlockPoolId": self.pool}] if shown else []})
        if operation == "fsck blockId":  # A standby answers it too.
            return 200, self._owners(query["blockId"].split())
        if operation == "fsck":
            return 200, self._fsck(query["path"])
        if self.state in ("standby", "refusing"):
            cause = "Standby" if self.state == "standby" else "AccessControl"
            return _exception(403, f"{cause}Exception")
        return self._webhdfs(operation, unquote(route.removeprefix("/webhdfs/v1")))

    def _webhdfs(self, operation: str, path: str) -> Answer:
        file = self.namespace.file_at(path)
        if file and operation == "GET_BLOCK_LOCATIONS":
            return 200, json.dumps({"LocatedBlocks": {"locatedBlocks": _located(file)}})
        if operation == "GETFILESTATUS" and (file or path == "/"):
            return 200, json.dumps({"FileStatus": _status("", file)})
        if not (entries := [("", file)] if file else self._children(path)):
            return _exception(404, "FileNotFoundException")
        if operation == "GETFILESTATUS":
            return 200, json.dumps({"FileStatus": _status("", None)})
        statuses = [_status(*entry) for entry in entries]
        return 200, json.dumps({"FileStatuses": {"FileStatus": statuses}})

    def _children(self, path: str) -> list[tuple[str, LocatedFile | None]]:
        names = self.namespace.names_in(path)
        return [(name, self.namespace.file_at(f"{path.rstrip('/')}/{name}")) for name in names]

    def _owners(self, blocks: list[str]) -> str:
        if self.state == "refusing":
            return "FSCK ended\nAccess denied for user x. Superuser privilege is required\n"
        entries = (
            f"Block Id: {name}\nBlock belongs to: {path}\nNo. of Expected Replica: 3\n"
            if (path := self.namespace.path_of(int(name.removeprefix("blk_"))))
            else f"Block {name} does not exist\n"
            for name in blocks
        )
        return "\n".join(("FSCK started\n", *entries))

    def _fsck(self, path: str) -> str:
        if self.state in ("standby", "refusing"):
            standby = "Operation category READ is not supported in state standby"
            cause = standby if self.state == "standby" else "Permission denied"
            return f"FSCK started\n{cause}\n\nFsck on path '{path}' FAILED"
        file = self.namespace.file_at(path)
        if not (files := [file] if file else [file for _, file in self._children(path) if file]):
            return f"FSCK started\n\nPath '{path}' does not exist"
        lines = "".join(line for file in files for line in _fsck_lines(file))
        return f"FSCK started\n{lines}\nThe filesystem under path '{path}' is HEALTHY"


def _address(node_id: str) -> str:
    return "127.{}.{}.{}".format(*zlib.crc32(node_id.encode()).to_bytes(4, "big"))


def _status(name: str, file: LocatedFile | None) -> dict[str, object]:
    if not file:
        return {"pathSuffix": name, "type": "DIRECTORY", "length": 0}
    size, owner = sum(block.size for block in file.blocks), [*file.path.split("/"), ""][2]
    known = {"fileId": file.blocks[0].id, "owner": owner}  # As in /user/alice.
    return {"pathSuffix": name, "type": "FILE", "length": size, **known}


def _fsck_lines(file: LocatedFile) -> Iterator[str]:
    size, count = sum(block.size for block in file.blocks), len(file.blocks)
    yield f"{file.path} {size} bytes, replicated: replication=3, {count} block(s):  OK\n"
    for index, (number, size, replicas) in enumerate(file.blocks):
        where = (f"DatanodeInfoWithStorage[{_address(id_)}:9866,DS-1,DISK]" for id_, _ in replicas)
        name = f"{file.pool}:blk_{number}_1001"
        yield f"{index}. {name} len={size} Live_repl=3  [{', '.join(where)}]\n"


def _located(file: LocatedFile) -> list[object]:
    return [
        {
            "blockToken": {"urlString": BLOCK_TOKEN},
            "block": {"blockPoolId": file.pool, "blockId": block.id, "numBytes": block.size},
            "locations": [
                {"storageID": id_, "hostName": name, "ipAddr": _address(id_), "xferPort": 9866}
                for id_, name in block.replicas
            ],
        }
        for block in file.blocks
    ]


@contextmanager
def stand_in_namenode(namespace: Namespace, tls: SSLContext | None = None) -> Iterator[StandIn]:
    stand_in = StandIn(namespace)

    class Handler(BaseHTTPRequestHandler):
        protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

        def do_GET(self) -> None:
            url = urlsplit(self.path)
            status, text = stand_in.answer(url.path, dict(parse_qsl(url.query)))
            body = text.encode()
            with suppress(OSError):
                self.wfile.write(
                    b"HTTP/1.1 %d -\r\nContent-Length: %d\r\n\r\n%s" % (status, len(body), body)
                )

        def handle(self) -> None:
            with suppress(OSError):
                super().handle()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        stand_in.url = f"http{'s' * bool(tls)}://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield stand_in
        finally:
            server.shutdown()
