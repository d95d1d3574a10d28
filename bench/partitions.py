"""How long calls wait while jobs read a table of 60,000 partitions. All is on loopback."""

import json
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from http.client import HTTPConnection
from itertools import count
from multiprocessing import get_context
from multiprocessing.connection import Connection
from pathlib import Path
from threading import Event
from typing import Any
from urllib.parse import urlsplit

import psutil

from bench.figure import Figure
from bench.rig.coordinator import RunningCoordinator, hadvise_coordinator
from bench.rig.namenode import stand_in_namenode
from bench.rig.shell import RigError
from bench.scale import BLOCK_BYTES, FIRST_ID, POOL
from hadvise.common.units import GIB, MIB
from hadvise.coordinator.core.catalog import LocatedBlock, LocatedFile
from hadvise.coordinator.core.scans import IDLE_S

TABLE, PARTITIONS, HOURS, NODES = "/db/events", 60_000, 24, 40
# Each is pinned by itself, since the whole table has more entries than one pin may list.
REGIONS = 2
READS_PER_REPORT, BLOCKS_PER_LOCATE, MAX_UNNAMED = 120, 2048, 20_000
MOST_WAIT_MS, PHASE_TIMEOUT_S = 200, 1800


class Table:
    """Each hour's partition has one file of one block. Block n is on node n modulo the nodes."""

    def path_of(self, block_id: int) -> str:
        number = block_id - FIRST_ID
        day, hour = divmod(number, HOURS)
        return f"{TABLE}/region={day % REGIONS}/day={day}/hour={hour}/part-{number:08}"

    def file_at(self, path: str) -> LocatedFile | None:
        if "/part-" not in path:
            return None
        number = int(path[-8:])
        replicas = [(f"id-{number % NODES}", f"worker{number % NODES}")]
        return LocatedFile(path, POOL, [LocatedBlock(FIRST_ID + number, BLOCK_BYTES, replicas)])

    def names_in(self, directory: str) -> Sequence[str]:
        match [int(part.partition("=")[2]) for part in directory.split("/") if "=" in part]:
            case [_, day, hour]:
                return [f"part-{day * HOURS + hour:08}"]
            case [_, _]:
                return [f"hour={hour}" for hour in range(HOURS)]
            case [region]:
                return [f"day={day}" for day in range(region, PARTITIONS // HOURS, REGIONS)]
        return [f"region={region}" for region in range(REGIONS)]


def _serve_table(pipe: Connection) -> None:
    with stand_in_namenode(Table()) as namenode:
        pipe.send(namenode.url)
        pipe.recv()


def _block(number: int) -> str:
    return f"{POOL}:blk_{FIRST_ID + number}"


class _Load:
    def __init__(self, coordinator: RunningCoordinator) -> None:
        self._address = urlsplit(coordinator.url).netloc
        self._token = coordinator.token_file.read_text()
        self._reads: list[deque[list[object]]] = [deque() for _ in range(NODES)]
        self._has_room = True
        self.waits_s: list[float] = []
        self.stopped = Event()
        self.callers: list[Future[None]] = []

    def call(self, route: str, body: str | None = None) -> bytes:
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": "application/json"}
        with closing(HTTPConnection(self._address, timeout=PHASE_TIMEOUT_S)) as connection:
            connection.request("GET" if body is None else "POST", route, body, headers)
            if (response := connection.getresponse()).status != 200:
                raise RigError(f"{route} was refused: {response.read()!r}")
            return response.read()

    def _timed(self, route: str, body: str | None = None) -> bytes:
        started, answer = time.monotonic(), self.call(route, body)
        self.waits_s.append(time.monotonic() - started)
        return answer

    def node(self, number: int) -> None:
        who = {"node": f"id-{number}", "name": f"worker{number}", "session": "one"}
        offer = {"ram_bytes": 512 * GIB, "ssd_bytes": 0, "summary": [[POOL, []]]}
        reads, sent = self._reads[number], count(1)
        self.stopped.wait(number / NODES)
        while not self.stopped.wait(1):
            most = min(len(reads), READS_PER_REPORT) if self._has_room else 0
            report = {"number": next(sent), "changes": [reads.popleft() for _ in range(most)]}
            self._timed("/v1/report", json.dumps(who | offer | report))

    def poll(self, route: str, body: str | None = None) -> None:
        while not self.stopped.wait(0.2):
            self._timed(route, body)

    def wait_for(self, holds: Callable[[Any], object]) -> None:
        """`holds` is given the coordinator's status."""
        for _ in range(PHASE_TIMEOUT_S):
            time.sleep(1)
            for caller in filter(Future.done, self.callers):
                caller.result()
            status = json.loads(self._timed("/v1/status"))
            self._has_room = status["unnamed_blocks"] < MAX_UNNAMED
            if holds(status):
                return
        raise RigError("the coordinator did not catch up")

    def job(self, number: int, blocks: range) -> None:
        """As Spark's: it locates its input, and its reads do not say whose they are."""
        for at in range(0, len(blocks), BLOCKS_PER_LOCATE):
            lines = (f"{_block(n)} {BLOCK_BYTES}\n" for n in blocks[at : at + BLOCKS_PER_LOCATE])
            self._timed(f"/v1/locate?application=application_1_{number}", "".join(lines))
        for block in blocks:
            self._reads[block % NODES].append(["read", "disk", _block(block), BLOCK_BYTES])

        def is_behind(status: Any) -> bool:
            # Without a ResourceManager, a job that asks for nothing is soon forgotten.
            self._timed(f"/v1/locate?application=application_1_{number}", "")
            return any(self._reads) or status["unnamed_blocks"] or status["waiting_changes"]

        self.wait_for(lambda status: not is_behind(status))
        regrouped_at = time.monotonic() + IDLE_S + 10
        self.wait_for(lambda _: time.monotonic() > regrouped_at)

    def pin(self) -> None:
        for region in range(REGIONS):
            self.call("/v1/pin", json.dumps({"path": f"{TABLE}/region={region}", "ttl_s": 3600}))
        self.wait_for(lambda status: status["pinned_bytes"] == PARTITIONS * BLOCK_BYTES)
        self.call("/v1/unpin", json.dumps({"path": TABLE}))

    def longest_wait(self, name: str, phase: Callable[[], object]) -> Figure:
        self.waits_s = []
        phase()
        self.wait_for(lambda _: True)
        return Figure(f"slowest call while {name}", max(self.waits_s) * 1000, "ms", MOST_WAIT_MS)


def _drive(load: _Load, process: psutil.Process) -> Iterator[Figure]:
    load.wait_for(lambda status: status["nodes"] == NODES)
    empty_bytes = process.memory_info().rss
    yield load.longest_wait("a job reads all", partial(load.job, 1, range(PARTITIONS)))
    yield Figure("memory", (size_bytes := process.memory_info().rss) / MIB, "MiB", most=300)
    yield Figure("memory for each file", (size_bytes - empty_bytes) // PARTITIONS, "bytes")
    yield load.longest_wait("a job reads half", partial(load.job, 2, range(0, PARTITIONS, 2)))
    for name, route in (("files", "/v1/files"), ("page", "/?by=user")):
        started = time.monotonic()
        load.call(route)
        yield Figure(f"making the {name}", (time.monotonic() - started) * 1000, "ms")
    yield load.longest_wait("pages are made", lambda: [load.call("/") for _ in range(10)])
    yield load.longest_wait("all is pinned and unpinned", load.pin)


def partitions(directory: Path) -> Iterator[Figure]:
    here, there = get_context("fork").Pipe()
    namenode = get_context("fork").Process(target=_serve_table, args=[there], daemon=True)
    namenode.start()
    try:
        flags = "--namenode", here.recv(), "--namenode-rate=100000", "--pin-quota=10TiB"
        with (
            hadvise_coordinator(directory / "state", *flags) as coordinator,
            ThreadPoolExecutor(NODES + 2) as threads,
        ):
            load = _Load(coordinator)
            load.callers += (threads.submit(load.node, number) for number in range(NODES))
            load.callers.append(threads.submit(load.poll, "/v1/applications"))
            load.callers.append(threads.submit(load.poll, "/v1/locate", f"{_block(0)} 1\n"))
            try:
                figures = list(_drive(load, psutil.Process(coordinator.process.pid)))
            finally:
                load.stopped.set()
    finally:
        namenode.terminate()
    yield from figures
