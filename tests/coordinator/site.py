"""Talking to a real coordinator over HTTP."""

import socket
import threading
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

from hadvise.api.client import Client
from hadvise.common.units import GIB, MIB
from hadvise.config.access import Access
from hadvise.config.tokens import FILE_NAMES
from hadvise.coordinator.core.catalog import LocatedBlock, LocatedFile
from hadvise.operate.demo.traffic import FIRST_BLOCK_ID, POOL

TOKEN = "a-token-that-no-log-may-show"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def located(path, *numbers, mib=16, node="dn"):
    blocks = [LocatedBlock(FIRST_BLOCK_ID + n, mib * MIB, [(node, "host")]) for n in numbers]
    return LocatedFile(path, POOL, blocks)


def block(number):
    return f"{POOL}:blk_{FIRST_BLOCK_ID + number}"


def token_of(coordinator, role):
    """One that it has made itself."""
    return (coordinator.state_dir / FILE_NAMES[role]).read_text()


def kill(coordinator):
    coordinator.process.kill()
    coordinator.process.wait()


def call(coordinator, route, token=TOKEN, **arguments):
    with closing(Client(Access((coordinator.url,), token), 20)) as client:
        return client.call(route, arguments)


def shares(coordinator):
    return {f["path"] or f["block"]: f["cached_share"] for f in call(coordinator, "files")["files"]}


def request(coordinator, method, route, body=None, token=TOKEN, **headers):
    headers = {"Content-Type": "application/json", "Authorization": f"Bearer {token}"} | headers
    with closing(HTTPConnection(urlsplit(coordinator.url).netloc, timeout=10)) as connection:
        connection.request(method, route, body, headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


def pinned(coordinator):
    files = call(coordinator, "files")["files"]
    return {file["path"] or file["block"] for file in files if file["pinned_for_s"]}


class Reporter:
    def __init__(self, coordinator, token=TOKEN):
        self._coordinator, self._token, self._number = coordinator, token, 0

    def send(self, *changes):
        self._number += 1
        who = {"node": "dn", "name": "host", "session": "s", "number": self._number}
        offer = {"ram_bytes": GIB, "ssd_bytes": 0}
        return call(self._coordinator, "report", self._token, **who, **offer, changes=changes)

    def keep_alive(self, undo):
        """A silent node is forgotten, and on a busy machine a command is slow to start."""

        def beat():
            while not stopped.wait(0.5):
                self.send()

        stopped, thread = threading.Event(), threading.Thread(target=beat)
        thread.start()
        undo.callback(thread.join)
        undo.callback(stopped.set)

    def read(self, *numbers, pools=(POOL,)):
        blocks = [block(n).replace(POOL, pool) for pool in pools for n in numbers]
        return self.send(*(["read", "disk", b, 16 * MIB, "application_1_0001", 0] for b in blocks))
