"""`warm`, `pin` and `unpin`, and keeping the pinned files up to date. It alone writes the pin list.

The NameNode and the store are asked without the core's lock, and answers are applied in slices.
"""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from typing import TypeVar

from msgspec.structs import replace

from hadvise.api.cluster import RequestError
from hadvise.api.failover import UnavailableError
from hadvise.common.errors import HadviseError
from hadvise.common.units import NEVER
from hadvise.coordinator import pin_store
from hadvise.coordinator.core.catalog import HdfsFile, LocatedFile
from hadvise.coordinator.core.core import Core
from hadvise.coordinator.core.nodes import PinTerms
from hadvise.coordinator.core.paths import is_within, pin_id
from hadvise.coordinator.core.pin_list import MAX_PINS, DirectoryPin, FilePin, PinList
from hadvise.coordinator.core.pins import Pin, PinnedDirectory, Pins
from hadvise.coordinator.hadoop.hdfs import HdfsClient, Listed, UnmountedError
from hadvise.coordinator.hadoop.service import BadPathError, MissingError, RefusedError
from hadvise.coordinator.locked_core import LockedCore
from hadvise.coordinator.selection import Selection, cost_of, in_last_partitions, share_of_columns
from hadvise.coordinator.stores import DocumentStore

log = logging.getLogger(__name__)

T = TypeVar("T")

# So many files are located, and then handed to the core.
FILES_PER_BATCH = 200
# Each pinned directory is listed this often, or less often so as to keep to this share of the time.
RELIST_S, RELIST_SHARE = 10, 0.2
IDLE_S = 1


def _batches(located: Iterator[LocatedFile]) -> Iterator[list[LocatedFile]]:
    while some := list(islice(located, FILES_PER_BATCH)):
        yield some


class Pinning:
    def __init__(self, core: LockedCore, hdfs: HdfsClient, store: DocumentStore) -> None:
        self._core, self._hdfs, self._store = core, hdfs, store
        self._listing, self._changing, self._closed = threading.Lock(), threading.Lock(), False
        self._to_find: deque[FilePin] = deque()
        self._sought_at = NEVER
        self._deleted: set[str] = set()
        """The first blocks of pinned files that HDFS no longer has."""
        stored = pin_store.load(store)
        with core() as (locked, _):
            locked.pins.take(stored)

    def close(self) -> None:
        """A request that is still in progress must not overwrite what a successor has read."""
        self._closed = True

    def _change(self, change: Callable[[PinList, Pins], PinList]) -> None:
        """If the new list cannot be stored, nothing changes."""
        with self._changing:
            with self._core() as (core, now):
                before, claims = core.pins.stored, core.pins.claims()
                adopted = before.adopting(claims) if claims else before
                after = change(adopted, core.pins)
            if (after := after.unexpired(now)) != before:
                if self._closed:
                    raise RequestError(503, "it no longer leads")
                pin_store.save(self._store, after)
                with self._core() as (core, _):
                    core.pins.take(after)
        new_files = [adopted.files[key].path for key in adopted.files.keys() - before.files.keys()]
        for path in (*adopted.directories.keys() - before.directories.keys(), *new_files):
            log.info("took over the pin of %r from a node that has the operator's token", path)

    @contextmanager
    def _listed(self, path: str) -> Iterator[tuple[str, list[Listed]]]:
        """Yields the canonical path and its files."""
        if not self._listing.acquire(blocking=False):
            raise RequestError(429, "another warm or pin is listing its files. Try again soon")
        try:
            listed = self._hdfs.walk(path)
            yield self._hdfs.canonical(path), listed
        except UnmountedError as error:
            raise RequestError(404, f"cannot list {path!r}: {error}") from None
        except MissingError:
            raise RequestError(404, f"{path!r} does not exist in HDFS") from None
        except (UnavailableError, RefusedError) as error:
            status = 400 if isinstance(error, BadPathError) else 502
            raise RequestError(status, f"the NameNode cannot list {path!r}: {error}") from None
        finally:
            self._listing.release()

    def warm(self, given: str, selection: Selection) -> tuple[str, list[HdfsFile]]:
        files: list[HdfsFile] = []
        with self._listed(given) as (path, listed):
            listed = in_last_partitions(listed, selection.last)
            terms = PinTerms(0, 0, selection.columns, self._share(listed, selection))
            pinned = {pin.file.path for pin in self._pins_beneath(path)}
            size = sum(cost_of(each, terms.share) for each in listed if each.path not in pinned)
            with self._core() as (core, _):
                core.check_room_to_warm(size)
            for some in _batches(self._hdfs.locate_all(listed)):
                files += (learned := self._learn(some))
                self._warm(learned, terms)
        if not files:
            raise RequestError(409, f"{path!r} has no files but empty or hidden ones")
        return path, files

    def _learn(self, located: Sequence[LocatedFile]) -> list[HdfsFile]:
        files: list[HdfsFile] = []
        self._for_each(located, lambda core, file, now: files.extend(core.learn([file], now)))
        with self._core() as (core, _):
            return core.still_known(files)

    def _warm(self, files: Sequence[HdfsFile], terms: PinTerms) -> None:
        self._core.in_slices(lambda core, now: core.warming(files, now, terms))

    def _share(self, listed: Sequence[Listed], selection: Selection) -> float:
        """Of the columns, in the largest file of the last partition."""
        if not selection.columns:
            return 1
        largest = max(in_last_partitions(listed, 1), key=lambda e: e.file.size, default=None)
        if not (sample := self._learn(list(self._hdfs.locate_all([largest] if largest else [])))):
            raise RequestError(409, "there is no file in which to look for those columns")
        return share_of_columns(self._core, sample[0], selection.columns)

    def pin(self, given: str, ttl_s: int, selection: Selection) -> tuple[str, list[HdfsFile]]:
        with self._listed(given) as (path, listed):
            is_file = [each.path for each in listed] == [path]
            listed = in_last_partitions(listed, selection.last)
            columns, share = selection.columns, self._share(listed, selection)
            paths = {each.path for each in listed}
            # What this pin has now and would no longer take goes only once the new one is stored.
            pinned = [
                pin
                for pin in self._pins_beneath(path)
                if pin.file.path in paths or pin.terms.directory_id == pin_id(path)
            ]
            pinned_bytes = sum(pin.file.cost_bytes for pin in pinned)
            more_bytes = sum(cost_of(each, share) for each in listed) - pinned_bytes
            with self._core() as (core, _):
                core.pins.check_quota(len(listed) - len(pinned), more_bytes)
            located = list(self._hdfs.locate_all(listed))
            files = self._learn(located)  # A full table must refuse it before it is stored.
            until = time.monotonic() + ttl_s
            if not is_file:
                whole = DirectoryPin(until, frozenset(), columns, share, selection.last)
                self._change(lambda held, _: held.with_directory(path, whole))
                self._release_departed(path, listed)
                with self._core() as (core, now):
                    core.pins.listed(path, now)
            elif files:
                self._change(
                    lambda held, pins: held.with_file(
                        replace(pins.file_pin(files[0], until), columns=columns, share=share),
                        pins.singly_pinned(held, path),
                    )
                )
            else:
                raise RequestError(409, f"{path!r} has no complete block")
            files = self._pin_all(iter(located), listed, by_operator=True)
            self._release_overwritten(path, files)
            return path, files

    def unpin(self, given: str) -> tuple[str, list[HdfsFile]]:
        path, was_pinned = self._hdfs.canonical(given), False

        def without_it(held: PinList, pins: Pins) -> PinList:
            nonlocal was_pinned
            files = pins.singly_pinned(held, path)
            related = (is_within(at, path) or is_within(path, at) for at in held.directories)
            was_pinned = bool(files) or any(related)
            return held.without(path, files)

        # Even if nothing is pinned there: a node that is away may hold a pin of an older release.
        self._change(without_it)
        if not was_pinned:
            raise RequestError(404, f"nothing is pinned at {path!r}")
        pins = self._all_pins()
        files = [pin.file for pin in pins if pin.is_beneath(path)]
        unnamed = [pin.file for pin in pins if not pin.file.path]
        self._for_each(files + unnamed, lambda core, file, now: core.pins.review([file], now))
        return path, files

    def tidy(self) -> float:
        """Store what has changed without an operator. Returns how long to wait."""
        with self._core() as (core, _):
            before, has_claims = core.pins.stored, bool(core.pins.claims())
            paths = core.pins.new_paths | dict.fromkeys(deleted := set(self._deleted))
        if not (paths or has_claims or before.unexpired(time.monotonic()) != before):
            return IDLE_S
        try:
            self._change(lambda held, _: held.with_paths(paths))
        except HadviseError as error:
            log.warning("%s", error)
            return RELIST_S
        self._deleted -= deleted
        now = time.monotonic()
        expired = [path for path, pin in before.directories.items() if pin.until <= now]
        for path in expired + [pin.path for pin in before.files.values() if pin.until <= now]:
            log.info("the pin of %r has expired", path)
        return IDLE_S

    def follow_files(self) -> float:
        """Look up a singly pinned file that is unknown or incomplete. Returns how long to wait."""
        if not self._to_find:
            with self._core() as (core, now):
                if now - self._sought_at >= RELIST_S:
                    self._sought_at, self._to_find = now, deque(core.pins.files_to_locate(now))
            return 0 if self._to_find else IDLE_S
        pin = self._to_find.popleft()
        with suppress(UnavailableError, RefusedError, RequestError):  # `ls` says that it waits.
            if located := self._find(pin):
                self._pin_all(iter([located]), [], by_operator=False)
            else:
                log.info("the pin of %r ends, since that file has been deleted", pin.path)
                self._deleted.add(pin.blocks[0])
                with self._core() as (core, _):
                    file = core.catalog.by_block.get(core.catalog.named(pin.blocks[0]))
                self._release([file] if file else [])
        return 0

    def _find(self, pin: FilePin) -> LocatedFile | None:
        """By its path if it is still there, since a look-up by block takes the superuser."""
        pool, _, number = pin.blocks[0].rpartition(":blk_")

        def is_it(file: LocatedFile | None) -> bool:
            return bool(file and (file.pool, file.blocks[0].id) == (pool, int(number)))

        with suppress(MissingError):
            if is_it(located := self._hdfs.locate(pin.path)):
                return located
        if not (path := self._hdfs.paths_of(pool, [int(number)]).get(int(number))):
            return None
        # MissingError here means that it is being moved, and so is worth another try.
        return located if is_it(located := self._hdfs.locate(path)) else None

    def follow_directories(self) -> float:
        """Bring the one that has waited longest up to date. Returns how long to wait."""
        with self._core() as (core, began_at):
            directories = core.pins.directories.values()
            directory = min(directories, key=lambda each: each.listed_at, default=None)
            if not directory or began_at - directory.listed_at < RELIST_S:
                return IDLE_S
            if not core.pins.quota_bytes:  # The default quota is 0 until a node has reported.
                return IDLE_S
            directory.listed_at = began_at
        try:
            self._update(directory)
            directory.problem = None
        except (UnavailableError, RefusedError, RequestError) as error:
            if not directory.problem:
                log.warning("cannot look for new files in %r: %s", directory.path, error)
            directory.problem = str(error)
        with self._core() as (core, now):
            if any(each.listed_at == NEVER for each in core.pins.directories.values()):
                return 0  # A new leader restores the pins as fast as the NameNode's rate allows.
        return min((now - began_at) * (1 / RELIST_SHARE - 1), RELIST_S)

    def _update(self, directory: PinnedDirectory) -> None:
        try:
            listed = self._hdfs.walk(directory.path)
        except MissingError:  # It may be in the middle of being replaced.
            listed = []
        with self._core() as (core, now):
            held = core.pins.stored
        if not (stored := held.directories.get(directory.path)):
            return
        listed = in_last_partitions(listed, stored.last)
        pinned = self._release_departed(directory.path, listed)
        versions = {at: pin.version for at, pin in pinned.items() if not pin.is_stuck(now)}
        changed = [
            each
            for each in listed
            if held.covers(directory.path, each.path)
            and versions.get(each.path) != each.file.version
        ]
        costs = {path: pin.file.cost_bytes for path, pin in pinned.items()}
        fitting = self._within_quota(changed, costs, stored.share)
        directory.left_out = len(changed) - len(fitting)
        files = self._pin_all(self._hdfs.locate_all(fitting), listed, by_operator=False)
        self._release_overwritten(directory.path, files)

    def _release_departed(self, directory: str, listed: Sequence[Listed]) -> dict[str, Pin]:
        """Unpin the directory's files that it no longer has. Returns the pins of those it has.

        One that was renamed inside the directory is released and pinned again, and stays cached.
        """
        paths, own_id = {each.path for each in listed}, pin_id(directory)
        pins = self._pins_beneath(directory)
        departed = (pin for pin in pins if pin.file.path not in paths)
        files = [pin.file for pin in departed if pin.terms.directory_id == own_id]
        self._release(files)
        return {path: pin for pin in pins if (path := pin.file.path) and path in paths}

    def _release_overwritten(self, top: str, new: Sequence[HdfsFile]) -> None:
        if by_path := {file.path: file for file in new}:
            files = [pin.file for pin in self._pins_beneath(top)]
            old = [file for file in files if by_path.get(file.path, file) is not file]
            self._release(old)

    def _within_quota(
        self, listed: Sequence[Listed], pinned_sizes: dict[str, int], share: float
    ) -> list[Listed]:
        with self._core() as (core, _):
            room_bytes = core.pins.quota_bytes - core.pins.pinned_bytes
            room_files = MAX_PINS - len(core.pins.by_file)
        fitting = []
        for each in listed:
            more_bytes = cost_of(each, share) - pinned_sizes.get(each.path, 0)
            is_new = each.path not in pinned_sizes
            if more_bytes <= max(room_bytes, 0) and is_new <= room_files:
                room_bytes, room_files = room_bytes - more_bytes, room_files - is_new
                fitting.append(each)
        return fitting

    def _pin_all(
        self, located: Iterator[LocatedFile], listed: Sequence[Listed], *, by_operator: bool
    ) -> list[HdfsFile]:
        """As the list has it now. So an unpin that has come meanwhile holds."""
        versions = {each.path: each.file.version for each in listed}
        files: list[HdfsFile] = []

        def pin(core: Core, one: LocatedFile, now: float) -> None:
            [file] = core.learn([one], now)
            core.pins.pin(file, now, versions.get(str(file.path)), at_once=by_operator)
            files.append(file)

        for some in _batches(located):
            self._for_each(some, pin)
        return files

    def _all_pins(self) -> list[Pin]:
        with self._core() as (core, _):
            return list(core.pins.by_file.values())

    def _pins_beneath(self, path: str) -> list[Pin]:
        """Two may have one path, where a file has been overwritten."""
        return [pin for pin in self._all_pins() if pin.is_beneath(path)]

    def _release(self, files: Sequence[HdfsFile]) -> None:
        self._for_each(files, lambda core, file, now: core.pins.release([file], now))

    def _for_each(self, items: Sequence[T], action: Callable[[Core, T, float], None]) -> None:
        def work(core: Core, now: float) -> Iterator[None]:
            for item in items:
                action(core, item, now)
                yield

        self._core.in_slices(work)
