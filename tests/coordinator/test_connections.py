"""Clients that come and go leave neither memory nor work behind."""

import asyncio
import gc
import socket
import threading
import weakref
from urllib.parse import urlsplit

import pytest
from aiohttp import web

from hadvise.coordinator.freezer import Freezer
from hadvise.coordinator.server.turns import MAX_WAITING
from tests.coordinator.site import TOKEN, Reporter, call, located, request, shares
from tests.worker.rig import eventually

pytestmark = pytest.mark.lane("cpu")


@pytest.fixture
def unfreeze():
    yield
    gc.unfreeze()


async def _outlives_its_connection(freezer):
    transports = []

    async def handle(request):
        transports.append(weakref.ref(request.transport))
        return web.Response()

    server = web.Server(handle, access_log=None)
    async with await asyncio.get_running_loop().create_server(server, "127.0.0.1") as listener:
        reader, writer = await asyncio.open_connection(*listener.sockets[0].getsockname())
        for _ in range(2):  # The connection must still work after a step.
            writer.write(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
            await reader.readuntil(b"\r\n\r\n")
            freezer.step()
        writer.close()
        while server.connections:
            await asyncio.sleep(0.01)
        await asyncio.sleep(0.01)
        freezer.step()
        gc.collect()
        return transports[0]() is not None


def test_a_connection_that_was_open_when_the_tables_were_frozen_is_freed(unfreeze):
    assert not asyncio.run(_outlives_its_connection(Freezer(max_unfrozen=0)))
    assert gc.get_freeze_count()


def test_a_few_new_objects_are_not_frozen_so_that_any_cycle_among_them_is_freed(unfreeze):
    gc.freeze()
    cycle = threading.Event()
    cycle.itself, reference = cycle, weakref.ref(cycle)
    Freezer().step()
    del cycle
    gc.collect()
    assert reference() is None


@pytest.mark.slow
def test_listings_take_turns_and_none_is_made_for_a_client_that_has_hung_up(
    start, files, namenode, undo
):
    files += [located(f"/{table}/part-0", n) for n, table in enumerate(("first", "left", "last"))]
    (node := Reporter(coordinator := start("--namenode", namenode.url))).read(0, 1, 2)
    node.keep_alive(undo)
    eventually(lambda: len(shares(coordinator)) == 3, "the names")
    listed, may_list, names_in = [], threading.Event(), files.names_in
    undo.callback(may_list.set)
    files.names_in = lambda path: listed.append(path) or (may_list.wait() and names_in(path))

    def ask(route):
        client = socket.create_connection(("127.0.0.1", urlsplit(coordinator.url).port))
        head = f"GET {route} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}\r\n\r\n"
        client.sendall(head.encode())
        return undo.enter_context(client)

    ask("/?path=/first")
    eventually(lambda: listed, "the first page to wait for the NameNode")
    clients = [ask("/?path=/left") for _ in range(MAX_WAITING - 1)]
    assert len(shares(coordinator)) == 3
    assert request(coordinator, "GET", "/")[0] == 429
    for client in clients:
        client.close()
    call(coordinator, "status")
    may_list.set()
    assert request(coordinator, "GET", "/?path=/last")[0] == 200
    assert set(listed) == {"/first", "/last"}
