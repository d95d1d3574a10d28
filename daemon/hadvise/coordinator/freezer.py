"""Hiding the coordinator's tables from Python's collector of reference cycles.

A full collection over millions of blocks would stop every reply for seconds. But `gc.freeze` hides
whatever else is alive too, and those of these objects that are in a cycle are never freed.
"""

import asyncio
import gc

# Collecting so many takes about 10 ms.
MAX_UNFROZEN = 50_000


class Freezer:
    def __init__(self, max_unfrozen: int = MAX_UNFROZEN) -> None:
        self._max_unfrozen = max_unfrozen
        self._transports: list[asyncio.Transport] = []
        """Those that are frozen and open."""

    def step(self) -> None:
        """In the event loop's thread."""
        transports, self._transports = self._transports, []
        for transport in transports:
            if transport.get_protocol():
                self._transports.append(transport)
            else:  # Its connection has ended.
                vars(transport).update(dict.fromkeys(_own_methods(transport)))
        if len(gc.get_objects()) > self._max_unfrozen:
            gc.collect()
            alive = (each for each in gc.get_objects() if isinstance(each, asyncio.Transport))
            self._transports += filter(_own_methods, alive)
            gc.freeze()


def _own_methods(transport: asyncio.Transport) -> list[str]:
    """The attributes by which asyncio keeps a socket's transport in a cycle, even once closed."""
    attributes = getattr(transport, "__dict__", {}).items()
    return [name for name, value in attributes if getattr(value, "__self__", None) is transport]
