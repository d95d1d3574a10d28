"""Answers that go through every file. They take turns, so that together they slow no other call."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from hadvise.api.cluster import RequestError

T = TypeVar("T")

MAX_WAITING = 32


class Turns:
    def __init__(self, name: str) -> None:
        self._thread, self._waiting = ThreadPoolExecutor(1, name), 0

    async def run(self, work: Callable[[], T]) -> T:
        """If the caller is cancelled before its turn, the work is not done."""
        if self._waiting >= MAX_WAITING:
            raise RequestError(429, f"{MAX_WAITING} listings are waiting. Try again soon")
        self._waiting += 1
        try:
            return await asyncio.wrap_future(self._thread.submit(work))
        finally:
            self._waiting -= 1
