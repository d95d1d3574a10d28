"""One coordinator on one core, under 3,000 simulated nodes on the other. All is on loopback."""

import asyncio
import json
import os
import random
import resource
import time
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from http.client import HTTPConnection
from itertools import accumulate
from math import exp, log
from multiprocessing import get_context
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import fmean, quantiles
from urllib.parse import urlsplit

import psutil

from bench.figure import Figure
from bench.rig.coordinator import RunningCoordinator, hadvise_coordinator
from bench.rig.namenode import stand_in_namenode
from bench.rig.shell import RigError
from hadvise.common.units import MIB
from hadvise.coordinator import pin_store
from hadvise.coordinator.core.catalog import LocatedBlock, LocatedFile
from hadvise.coordinator.core.paths import pin_id
from hadvise.coordinator.core.pin_list import DirectoryPin, PinList
from hadvise.coordinator.stores import FileStore
from hadvise.simulate.workloads.pacman import BINS
from hadvise.worker.agent.reporter import BUSY_INTERVAL_S

NODES, CACHED_BLOCKS, BLOCK_BYTES = 3000, 5_000_000, 128 * MIB
# Files that nobody has read yet. They come in during the run, and others must then give way.
NEW_SHARE = 0.1
POOL, FIRST_ID = "BP-1-127.0.0.1-1700000000000", 1 << 30
# Facebook's trace has about 200 on as many nodes.
READS_PER_S, NEW_READS_SHARE = 1000, 0.2
STEADY_S, MAX_FILL_S = 60, 1800
FILES_PER_DAY, FILES_PER_TABLE, PINNED_TABLES = 20, 1000, 5
SAMPLED_BLOCKS, MAX_FAILOVER_S = 2000, 300


class Namespace:
    """Files with the sizes of PACMan's jobs. Block n is cached on node n modulo the nodes."""

    def __init__(self) -> None:
        rng, sizes, total = random.Random(1), [], 0
        while total < CACHED_BLOCKS * (1 + NEW_SHARE):
            [(least, most, _)] = rng.choices(BINS, [share for *_, share in BINS])
            sizes.append(int(exp(rng.uniform(log(least), log(most + 1)))))
            total += sizes[-1]
        self.starts = [0, *accumulate(sizes)]
        self.old_files = bisect_right(self.starts, CACHED_BLOCKS)

    def blocks(self, file: int) -> range:
        return range(self.starts[file], self.starts[file + 1])

    def path_of(self, block_id: int) -> str:
        file = bisect_right(self.starts, block_id - FIRST_ID) - 1
        return f"/db/table{file // FILES_PER_TABLE}/day={file // FILES_PER_DAY}/part-{file:08}"

    def file_at(self, path: str) -> LocatedFile | None:
        if "/part-" not in path:
            return None
        blocks = []
        for block in self.blocks(int(path[-8:])):
            nodes = ((block + replica * 997) % NODES for replica in range(3))
            replicas = [(f"id-{node}", f"worker{node}") for node in nodes]
            blocks.append(LocatedBlock(FIRST_ID + block, BLOCK_BYTES, replicas))
        return LocatedFile(path, POOL, blocks)

    def names_in(self, directory: str) -> Sequence[str]:
        first = int(directory.rpartition("/")[2].removeprefix("table").removeprefix("day="))
        if "day=" in directory:
            return [f"part-{first * FILES_PER_DAY + n:08}" for n in range(FILES_PER_DAY)]
        days = FILES_PER_TABLE // FILES_PER_DAY
        return [f"day={first * days + day}" for day in range(days)]

    def pin_of(self, block: int) -> list[int]:
        """The last two columns of a change."""
        if block >= self.starts[PINNED_TABLES * FILES_PER_TABLE]:
            return [0, 0]
        table = (bisect_right(self.starts, block) - 1) // FILES_PER_TABLE
        return [3600, pin_id(f"/db/table{table}")]


def _serve_namespace(pipe: Connection) -> None:
    with stand_in_namenode(Namespace()) as namenode:
        pipe.send(namenode.url)
        pipe.recv()
        pipe.send(namenode.calls)


@dataclass
class _Load:
    port: int
    space: Namespace
    reads: list[deque[list[object]]] = field(
        default_factory=lambda: [deque() for _ in range(NODES)]
    )
    latencies_s: list[float] = field(default_factory=list)
    listing: int = NODES
    longest_pause_s: float = 0

    async def node(self, number: int) -> None:
        await asyncio.sleep(number / 600)
        unlisted = range(number, self.space.starts[self.space.old_files], NODES)
        pinned_end = self.space.starts[PINNED_TABLES * FILES_PER_TABLE]
        offer, may_list, sent = (len(unlisted) + 1) * BLOCK_BYTES, 0, 0
        reader, writer = await asyncio.open_connection("127.0.0.1", self.port)
        try:
            while True:
                listed, unlisted = unlisted[:may_list], unlisted[may_list:]
                self.listing -= bool(listed and not unlisted)
                changes = [_change("has", block, "", self.space.pin_of(block)) for block in listed]
                changes += [self.reads[number].popleft() for _ in range(len(self.reads[number]))]
                sent += 1
                report = {"node": f"id-{number}", "name": f"worker{number}", "session": "one"}
                sizes = {"number": sent, "ram_bytes": offer, "ssd_bytes": 0, "changes": changes}
                pins = len(range(unlisted.start, min(pinned_end, unlisted.stop), NODES))
                summary = [[POOL, [FIRST_ID + block for block in unlisted]]] if sent == 1 else []
                lists = {"unlisted": len(unlisted), "unlisted_pins": pins, "summary": summary}
                body = json.dumps(report | sizes | lists).encode()
                started = time.monotonic()
                writer.write(_HEAD % len(body) + body)
                head = await reader.readuntil(b"\r\n\r\n")
                reply = await reader.readexactly(int(head.partition(b"Length: ")[2].split()[0]))
                self.latencies_s.append(time.monotonic() - started)
                if b" 200 " not in head[:15]:
                    raise RigError(f"a report was refused: {reply!r}")
                answer = json.loads(reply)
                may_list = answer["inventory"]
                await asyncio.sleep(
                    BUSY_INTERVAL_S if may_list else answer["interval_s"] * random.uniform(0.7, 1)
                )
        finally:
            writer.close()

    async def own_pauses(self) -> None:
        """A pause of the load's own core, or of the machine, would pass for a slow reply."""
        while True:
            started = time.monotonic()
            await asyncio.sleep(0.02)
            self.longest_pause_s = max(self.longest_pause_s, time.monotonic() - started)

    async def jobs(self) -> None:
        rng, space, new = random.Random(2), self.space, self.space.old_files
        for job in range(1 << 30):
            is_new = rng.random() < NEW_READS_SHARE
            blocks = space.blocks((new := new + 1) if is_new else rng.randrange(space.old_files))
            for block in blocks:
                self.reads[block % NODES].append(_change("read", block, f"application_1_{job}"))
            await asyncio.sleep(len(blocks) / READS_PER_S)


_HEAD = (
    b"POST /v1/report HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer token\r\n"
    b"Content-Type: application/json\r\nContent-Length: %d\r\n\r\n"
)


def _change(verb: str, block: int, application: str, pin: Sequence[int] = (0, 0)) -> list[object]:
    return [verb, "ram", f"{POOL}:blk_{FIRST_ID + block}", BLOCK_BYTES, application, *pin]


async def _drive(coordinator: RunningCoordinator) -> list[Figure]:
    load = _Load(urlsplit(coordinator.url).port or 0, Namespace())
    process, started = psutil.Process(coordinator.process.pid), time.monotonic()
    nodes = [asyncio.create_task(load.node(number)) for number in range(NODES)]

    async def pass_time(seconds: float) -> None:
        done, _ = await asyncio.wait(nodes, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        for node in done:
            node.result()

    async def is_behind() -> bool:
        status = await asyncio.to_thread(coordinator.get, "/v1/status")
        return bool(status["unnamed_blocks"] or status["waiting_changes"])

    while load.listing or await is_behind():
        await pass_time(2)
        if time.monotonic() - started > MAX_FILL_S:
            raise RigError(f"{load.listing} nodes are still listing their blocks")
    filled_s, filling_s = time.monotonic() - started, quantiles(load.latencies_s, n=100)[-1]
    cached = (await asyncio.to_thread(coordinator.get, "/v1/status"))["ram_used_bytes"]
    nodes.append(asyncio.create_task(load.jobs()))
    await pass_time(STEADY_S / 4)
    nodes.append(asyncio.create_task(load.own_pauses()))
    load.latencies_s, cpu_s = [], sum(process.cpu_times()[:2])
    await pass_time(STEADY_S)
    cpu_s, latencies_s = sum(process.cpu_times()[:2]) - cpu_s, load.latencies_s[:]
    status = await asyncio.to_thread(coordinator.get, "/v1/status")
    asked_at = time.monotonic()
    await asyncio.to_thread(coordinator.get, "/v1/totals?filter=table")
    totals_s = time.monotonic() - asked_at
    peak_kib = Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2].split()[0]
    return [
        Figure("live nodes", status["nodes"], least=NODES),
        Figure("cached blocks", cached // BLOCK_BYTES, least=CACHED_BLOCKS),
        Figure("files", status["known_files"]),
        Figure("from nothing to the whole view", filled_s, "s"),
        Figure("p99 of replies meanwhile", filling_s * 1000, "ms"),
        Figure("reports", len(latencies_s) / STEADY_S, "a second"),
        Figure("median of replies", quantiles(latencies_s, n=2)[0] * 1000, "ms"),
        Figure("p99 of replies", quantiles(latencies_s, n=100)[-1] * 1000, "ms", most=100),
        Figure("slowest reply", max(latencies_s) * 1000, "ms"),
        Figure("longest pause of the load itself", load.longest_pause_s * 1000, "ms"),
        Figure("changes still waiting", status["waiting_changes"]),
        Figure("totals by table, with a filter", totals_s, "s"),
        Figure("CPU", 100 * cpu_s / STEADY_S, "% of a core"),
        Figure("peak memory", int(peak_kib) / 1024, "MiB", most=2048),
    ]


def _located_share(coordinator: RunningCoordinator, blocks: Sequence[int]) -> float:
    """As a job's client asks, and with its time-out."""
    lines = "".join(f"{POOL}:blk_{FIRST_ID + block} {BLOCK_BYTES}\n" for block in blocks)
    with closing(HTTPConnection(urlsplit(coordinator.url).netloc, timeout=1)) as connection:
        try:
            connection.request("POST", "/v1/locate", lines, {"Authorization": "Bearer token"})
            answers = connection.getresponse().read().decode().splitlines()
        except TimeoutError:
            return 0
    return fmean(at == f"id-{block % NODES}" for at, block in zip(answers, blocks, strict=True))


async def _fail_over(coordinator: RunningCoordinator) -> list[Figure]:
    load, started = _Load(urlsplit(coordinator.url).port or 0, Namespace()), time.monotonic()
    nodes = [asyncio.create_task(load.node(number)) for number in range(NODES)]
    pinned_blocks = load.space.starts[PINNED_TABLES * FILES_PER_TABLE]
    sample = random.Random(1).sample(range(CACHED_BLOCKS), SAMPLED_BLOCKS)

    def has_pins() -> bool:
        # Not by table, since the listing of every table would take its share of the NameNode.
        tables = (f"/v1/files?limit=0&path=/db/table{table}" for table in range(PINNED_TABLES))
        pinned_bytes = coordinator.get("/v1/status")["pinned_bytes"]
        return bool(pinned_bytes == pinned_blocks * BLOCK_BYTES) and pinned_bytes == sum(
            coordinator.get(table)["total"]["cached_bytes"] for table in tables
        )

    checks = {"cache locations": lambda: _located_share(coordinator, sample) == 1, "pins": has_pins}
    figures = [Figure("pinned blocks", pinned_blocks)]
    while checks:
        done, _ = await asyncio.wait(nodes, timeout=2, return_when=asyncio.FIRST_COMPLETED)
        for node in done:
            node.result()
        for name, check in list(checks.items()):
            if await asyncio.to_thread(check) or time.monotonic() - started > MAX_FAILOVER_S:
                figures.append(
                    Figure(f"until {name} are served", time.monotonic() - started, "s", 60)
                )
                del checks[name]
    return figures


def _under_load(
    directory: Path,
    drive: Callable[[RunningCoordinator], Coroutine[None, None, list[Figure]]],
    *flags: str,
) -> Iterator[Figure]:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    (token := directory / "token").write_text("token")
    pins = {f"/db/table{n}": DirectoryPin(time.monotonic() + 3600) for n in range(PINNED_TABLES)}
    pin_store.save(FileStore(directory / "state", pin_store.PINS), PinList(pins))
    ours, *others = cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, others)
    here, there = get_context("fork").Pipe()
    namenode = get_context("fork").Process(target=_serve_namespace, args=[there], daemon=True)
    namenode.start()
    try:
        flags, alone = (*flags, "--namenode", here.recv()), ("taskset", "--cpu-list", str(ours))
        with hadvise_coordinator(directory / "state", *flags, token_file=token, prefix=alone) as it:
            figures = asyncio.run(drive(it))
            files = it.get("/v1/status")["known_files"]
            here.send(None)
            calls = here.recv()
    finally:
        namenode.terminate()
        os.sched_setaffinity(0, cores)
    yield from figures
    yield Figure("NameNode calls for each file", calls.total() / files)


def scale(directory: Path) -> Iterator[Figure]:
    return _under_load(directory, _drive, "--namenode-rate=100000")


def failover(directory: Path) -> Iterator[Figure]:
    """A new leader with the default settings."""
    return _under_load(directory, _fail_over)
