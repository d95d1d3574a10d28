"""`hadvise fleet` under 3,000 simulated workers, and its trial where there is no effect."""

import asyncio
import json
import random
import resource
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from random import Random
from statistics import median
from typing import Any
from urllib.parse import urlsplit

import psutil

from bench.figure import Figure
from bench.rig.coordinator import RunningCoordinator, hadvise_coordinator
from bench.rig.daemon import HADVISE
from bench.rig.shell import RigError
from bench.simulated_fleets import FLEETS, simulated_fleet_trial

WORKERS, JOINS_PER_S, SIMULATED_TRIALS = 3000, 300, 200
_HEAD = (
    b"POST /v1/%s HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer token\r\n"
    b"Content-Type: application/json\r\nContent-Length: %d\r\n\r\n"
)


class _Connection:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    async def post(self, route: bytes, message: object) -> Any:
        body = json.dumps(message).encode()
        self._writer.write(_HEAD % (route, len(body)) + body)
        head = await self._reader.readuntil(b"\r\n\r\n")
        reply = await self._reader.readexactly(int(head.partition(b"Length: ")[2].split()[0]))
        if b" 200 " not in head[:15]:
            raise RigError(f"a {route.decode()} was refused: {reply!r}")
        return json.loads(reply)


class _Workers:
    """Each sends heartbeats, and on a second connection reports of an idle cache."""

    def __init__(self, port: int) -> None:
        self._port = port
        self.paused_at: dict[int, float] = {}

    async def _connect(self, number: int) -> _Connection:
        await asyncio.sleep(number / JOINS_PER_S)
        return _Connection(*await asyncio.open_connection("127.0.0.1", self._port))

    async def beat(self, number: int) -> None:
        connection = await self._connect(number)
        beat: dict[str, object] = {"name": f"worker{number}", "instance": "one", "order": ""}
        beat |= {"version": "0.2.0", "plugin": "0.2.0", "state": "advising", "policy": "adaptive"}
        beat |= {"read_bytes": 1 << 40, "saved_bytes": number << 26, "volumes": 12}
        while True:
            reply = await connection.post(b"heartbeat", beat)
            if (order := reply["order"]) and order["id"] != beat["order"]:
                self.paused_at[number] = time.monotonic()
                beat |= {"order": order["id"], "state": "paused", "paused_by_fleet": True}
            else:
                await asyncio.sleep(reply["interval_s"] * random.uniform(0.7, 1))

    async def report(self, number: int) -> None:
        connection = await self._connect(number)
        who = {"node": f"id-{number}", "name": f"worker{number}", "session": "one"}
        for count in range(1, 1 << 30):
            offer = {"number": count, "ram_bytes": 1 << 37, "ssd_bytes": 0, "changes": []}
            reply = await connection.post(b"report", who | offer)
            await asyncio.sleep(reply["interval_s"] * random.uniform(0.7, 1))


async def _drive(coordinator: RunningCoordinator) -> list[Figure]:
    async def command(verb: str) -> tuple[float, list[str]]:
        words, started = [str(HADVISE), "fleet", verb, *coordinator.flags], time.monotonic()
        printed = await asyncio.to_thread(subprocess.check_output, words, text=True)
        return time.monotonic() - started, printed.splitlines()

    workers = _Workers(urlsplit(coordinator.url).port or 0)
    jobs = (job(number) for number in range(WORKERS) for job in (workers.beat, workers.report))
    tasks = list(map(asyncio.create_task, jobs))
    done, _ = await asyncio.wait(
        tasks, timeout=WORKERS / JOINS_PER_S + 15, return_when="FIRST_COMPLETED"
    )
    for task in done:
        task.result()
    process = psutil.Process(coordinator.process.pid)
    process.cpu_percent()
    await asyncio.sleep(10)
    cpu_percent = process.cpu_percent()
    listings = [await command("status") for _ in range(5)]
    times_s, ordered_at = [elapsed_s for elapsed_s, _ in listings], time.monotonic()
    confirmed_s, _ = await command("pause")
    return [
        Figure(
            "advising workers listed",
            sum(" advising " in row for row in listings[0][1]),
            least=WORKERS,
        ),
        Figure("fleet status", median(times_s), "s", most=1, runs=times_s),
        Figure("paused workers", len(workers.paused_at), least=WORKERS),
        Figure("a pause reaches all", max(workers.paused_at.values()) - ordered_at, "s", most=15),
        Figure("fleet pause has all confirmations", confirmed_s, "s"),
        Figure("the coordinator's CPU", cpu_percent, "% of a core"),
    ]


def scale(directory: Path) -> Iterator[Figure]:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    (token := directory / "token").write_text("token")
    with hadvise_coordinator(directory / "state", token_file=token) as coordinator:
        yield from asyncio.run(_drive(coordinator))


def without_effect(_: Path) -> Iterator[Figure]:
    for fleet in FLEETS:
        reports = (simulated_fleet_trial(Random(n), fleet) for n in range(SIMULATED_TRIALS))
        neither = sum(report.verdict not in ("better", "worse") for report in reports)
        share = 100 * neither / SIMULATED_TRIALS
        yield Figure(f"{fleet}: neither better nor worse", share, "%", least=95)
