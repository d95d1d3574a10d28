"""What operators have pinned. This list alone decides which files are pinned, and it is stored.

A list never changes: each change makes a new one, which takes effect once it has been stored.
"""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import Annotated

from msgspec import Meta, Struct, field
from msgspec.structs import replace

from hadvise.api.cluster import BlockName, ColumnNames, RequestError
from hadvise.coordinator.core.nodes import PinTerms
from hadvise.coordinator.core.paths import ancestors, is_hidden, is_within, pin_id

MAX_PINS, MAX_DIRECTORIES = 100_000, 20_000
MAX_EXCLUDED = MAX_SETTLED = 20_000

Share = Annotated[float, Meta(ge=0, le=1)]


class DirectoryPin(Struct, frozen=True, omit_defaults=True):
    until: float
    excluded: frozenset[str] = frozenset()
    """Paths inside it that have been unpinned."""
    columns: ColumnNames = ()
    share: Share = 1
    """As in `PinTerms`."""
    last: Annotated[int, Meta(ge=0)] = 0
    """It follows so many of the last partitions, or with 0 all."""

    def terms(self, path: str) -> PinTerms:
        return PinTerms(self.until, pin_id(path), self.columns, self.share)


class FilePin(Struct, frozen=True, omit_defaults=True):
    until: float
    path: str
    """Where it was last seen. The pin stays with the blocks."""
    blocks: Annotated[tuple[BlockName, ...], Meta(min_length=1)]
    columns: ColumnNames = ()
    share: Share = 1

    @property
    def terms(self) -> PinTerms:
        return PinTerms(self.until, 0, self.columns, self.share)


class PinList(Struct, frozen=True, dict=True):
    directories: dict[str, DirectoryPin] = field(default_factory=dict)
    files: dict[str, FilePin] = field(default_factory=dict)
    """By the name of the first block."""
    adopt_until: float | None = None
    """Up to release 0.2.0 only the nodes held the pins. Until this time, when the last of those
    must have expired, one that a node reports is taken into the list."""
    settled: frozenset[str] = frozenset()
    """The paths and first blocks that have been pinned or unpinned since. A node that reports an
    older pin of these has missed that change."""

    def next_expiry_s(self, now: float) -> float | None:
        pins: list[DirectoryPin | FilePin] = [*self.directories.values(), *self.files.values()]
        return min((round(pin.until - now) for pin in pins if pin.until > now), default=None)

    def covers(self, directory: str, path: str) -> bool:
        """`path` lies in `directory`."""
        if not (pin := self.directories.get(directory)) or is_hidden(path, directory):
            return False
        return not pin.excluded or pin.excluded.isdisjoint((path, *ancestors(path)))

    def terms_of(self, path: str, first_block: str) -> list[PinTerms]:
        """Of each pin that applies to that file."""
        above = (at for at in (path, *ancestors(path)) if self.covers(at, path))
        terms = [self.directories[at].terms(at) for at in above]
        return terms + ([pin.terms] if (pin := self.files.get(first_block)) else [])

    def terms_of_unnamed(self, block: str, reported_id: int) -> list[PinTerms]:
        """While no NameNode names its file. It may lie in a directory's unpinned part."""
        terms = self._by_block_or_id.get(block), self._by_block_or_id.get(reported_id)
        return [each for each in terms if each]

    @cached_property
    def _by_block_or_id(self) -> dict[str | int, PinTerms]:
        found: dict[str | int, PinTerms] = {
            block: pin.terms for pin in self.files.values() for block in pin.blocks
        }
        for path, pin in self.directories.items():
            if not pin.excluded:
                found[pin_id(path)] = pin.terms(path)
        return found

    def may_adopt(self, path: str | None, first_block: str, directory_id: int) -> bool:
        if self.adopt_until is None or first_block in self.settled or first_block in self.files:
            return False
        if not path:
            return not self.settled
        directory = directory_of(path, directory_id)
        if directory_id and (not directory or directory in self.directories):
            return False
        return self.settled.isdisjoint((path, *ancestors(path)))

    def adopting(self, claims: Iterable[tuple[FilePin, int]]) -> "PinList":
        """Each claim is a file that a node holds pinned, and the id of its directory or 0."""
        directories, files = dict(self.directories), dict(self.files)
        for pin, directory_id in claims:
            if not self.may_adopt(pin.path, pin.blocks[0], directory_id):
                continue
            if not (top := directory_of(pin.path, directory_id)):
                files[pin.blocks[0]] = pin
            elif top not in directories:
                changed = frozenset(path for path in self.settled if is_within(path, top))
                directories[top] = DirectoryPin(pin.until, changed)
        return replace(self, directories=directories, files=files)

    def with_directory(self, path: str, pin: DirectoryPin) -> "PinList":
        if path not in self.directories and len(self.directories) >= MAX_DIRECTORIES:
            raise RequestError(409, f"at most {MAX_DIRECTORIES:,} directories can be pinned")
        directories = self.directories | {path: pin}
        return replace(self, directories=directories)._settling([path])

    def with_file(self, pin: FilePin, overwritten: Collection[str]) -> "PinList":
        """`overwritten` has the first blocks of the earlier files of that path."""
        files = {key: each for key, each in self.files.items() if key not in overwritten}
        if pin.blocks[0] not in files and len(files) >= MAX_PINS:
            raise RequestError(409, f"at most {MAX_PINS:,} files can be pinned")
        return replace(self, files=files | {pin.blocks[0]: pin})._settling([pin.blocks[0]])

    def without(self, path: str, first_blocks: Collection[str]) -> "PinList":
        """End the pins at the path and beneath it, and leave it out of those above it.

        `first_blocks` are those of the files there that are pinned singly.
        """
        directories = {at: pin for at, pin in self.directories.items() if not is_within(at, path)}
        for at in directories.keys() & ancestors(path):
            if len((outer := directories[at]).excluded) >= MAX_EXCLUDED:
                raise RequestError(409, f"too much of {at!r} is unpinned. Unpin all of it")
            directories[at] = replace(outer, excluded=outer.excluded | {path})
        files = {key: pin for key, pin in self.files.items() if key not in first_blocks}
        return replace(self, directories=directories, files=files)._settling([path, *first_blocks])

    def _settling(self, names: Iterable[str]) -> "PinList":
        settled = self.settled.union(names)
        if self.adopt_until is None or len(settled) > MAX_SETTLED:
            return replace(self, adopt_until=None, settled=frozenset())
        return replace(self, settled=settled)

    def with_paths(self, paths: Mapping[str, str | None]) -> "PinList":
        """By first block: where a pinned file is now, or None if it has been deleted."""
        files = {
            key: pin if path == pin.path else replace(pin, path=path)
            for key, pin in self.files.items()
            if (path := paths.get(key, pin.path))
        }
        return replace(self, files=files)

    def unexpired(self, now: float) -> "PinList":
        directories = {at: pin for at, pin in self.directories.items() if now < pin.until}
        files = {key: pin for key, pin in self.files.items() if now < pin.until}
        if self.adopt_until is None or now >= self.adopt_until:
            return PinList(directories, files)
        return replace(self, directories=directories, files=files)

    def shifted(self, by_s: float) -> "PinList":
        """Onto another clock."""
        return PinList(
            {at: replace(pin, until=pin.until + by_s) for at, pin in self.directories.items()},
            {key: replace(pin, until=pin.until + by_s) for key, pin in self.files.items()},
            None if self.adopt_until is None else self.adopt_until + by_s,
            self.settled,
        )


def directory_of(path: str, directory_id: int) -> str | None:
    """None also if the file has been renamed out of the directory that it was pinned with."""
    return next((at for at in ancestors(path) if pin_id(at) == directory_id), None)
