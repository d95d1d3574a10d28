"""Counting the calls that read each finalized block.

This is the only sign of a short-circuit client's reads: it keeps blocks open for minutes, and
reads them by position. The events have an inotify queue of their own, so that a flood of them
loses nothing but counts.
"""

import heapq
from contextlib import suppress

from inotify_simple import INotify, flags

from hadvise.formats.names import Kind, Place, Role
from hadvise.kernel.files import path_of
from hadvise.kernel.read_events import ReadEvents
from hadvise.worker.events import ReadCalls
from hadvise.worker.sense.watch.own_opens import OwnOpens

# A worker has up to 200 sequential readers. Beyond them come random reads, with few calls each.
MAX_BLOCKS_PER_DRAIN = 256


class ReadCounter:
    def __init__(self) -> None:
        self._inotify = INotify(nonblocking=True)
        self._events = ReadEvents(self._inotify.fileno())
        self._places: dict[int, Place] = {}
        self.events = 0
        self.losses = 0
        """How many drains have left some calls out."""

    def fileno(self) -> int:
        return int(self._inotify.fileno())

    def close(self) -> None:
        self._inotify.close()

    def watch(self, directory_fd: int, place: Place) -> int:
        mask = flags.ACCESS | flags.ONLYDIR | flags.EXCL_UNLINK
        number = int(self._inotify.add_watch(path_of(directory_fd), mask))
        self._places[number] = place
        return number

    def unwatch(self, number: int) -> None:
        self._places.pop(number, None)
        with suppress(OSError):  # EINVAL after a deletion.
            self._inotify.rm_watch(number)

    def drain(self, own_opens: OwnOpens) -> list[ReadCalls]:
        blocks, events, lost = self._events.drain()
        ours = own_opens.take_paths_read()
        self.events += events
        self.losses += lost or len(blocks) > MAX_BLOCKS_PER_DRAIN
        if len(blocks) > MAX_BLOCKS_PER_DRAIN:
            blocks = heapq.nlargest(MAX_BLOCKS_PER_DRAIN, blocks, key=lambda b: b.meta_calls)
        counted = []
        for block in blocks:
            if not (place := self._places.get(block.watch)):
                continue
            name = f"blk_{block.block}"
            path = f"{place.path}/{name}"
            meta_path = f"{path}_{block.stamp}.meta" if block.meta_calls else ""
            data_calls = 0 if path in ours else block.data_calls
            meta_calls = 0 if meta_path in ours else block.meta_calls
            if data_calls or meta_calls:
                role = Role(Kind.BLOCK, f"{place.parts[1]}/{name}")
                counted.append(ReadCalls(place.root, path, role, data_calls, meta_calls, meta_path))
        return counted
