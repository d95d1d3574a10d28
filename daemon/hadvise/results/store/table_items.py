"""A table item: a directory of Parquet parts with a query's partial results for some files."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from hadvise.results.errors import DamagedError
from hadvise.results.store.checksummed import DESCRIPTION, expecting_damage, read_checksummed
from hadvise.results.store.sources import Source

VERSION = 2
"""It is in each key. Those of version 1 were made from printed text, and cannot be trusted."""


@dataclass(frozen=True)
class TableItem:
    url: str
    operations: list[str]
    files: dict[str, list[Source]]
    """By their identity, the files that have rows of their own in it."""
    joined: list[Source]
    """The files on which any of its rows may depend."""
    tags: dict[str, str]
    """For the identity of each input file, the tag of its rows."""
    all_final: bool
    """False if it also has rows of files that were being written, which are never used."""
    parts: dict[str, str]
    """The version of each part, by its name."""
    work_s: float
    version: int = VERSION
    partners: dict[str, list[Source]] = field(default_factory=dict)
    """The files of partitions of joined tables, by the names that end identities."""
    settings: dict[str, str] = field(default_factory=dict)
    """Digests of the values of those that are in its key."""

    @property
    def sources(self) -> list[Source]:
        return list(chain(*self.files.values(), *self.partners.values(), self.joined))

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @property
    def part_urls(self) -> list[str]:
        return [f"{self.url}/{name}" for name in self.parts]

    def description(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "url"} | {
            "name": self.name
        }


def with_partners(identity: str, partners: Iterable[str]) -> str:
    """A file's identity, where its rows depend on those partitions of joined tables."""
    return "+".join((identity, *sorted(partners)))


def partners_in(identity: str) -> set[str]:
    return set(identity.split("+")[1:])


def load(url: str) -> TableItem:
    with expecting_damage():
        found = read_checksummed(f"{url}/{DESCRIPTION}")
        name = found.pop("name")
        if "version" not in found:
            joined = [(file, size) for file, _, size in found.pop("origin")]
            found |= {"version": 1, "files": {}, "joined": joined}
        for key in {"files", "partners"} & found.keys():
            found[key] = {each: [Source(*f) for f in files] for each, files in found[key].items()}
        found["joined"] = [Source(*file) for file in found["joined"]]
        if (item := TableItem(url, **found)).name != name:
            raise DamagedError
        return item


def cover(items: Iterable[TableItem], wanted: set[str]) -> Iterator[tuple[TableItem, set[str]]]:
    """Few items that have the wanted files, and the files to take from each."""
    left = set(wanted)
    for item in sorted(items, key=lambda each: (-len(wanted & each.tags.keys()), len(each.tags))):
        if taken := left & item.tags.keys():
            left -= taken
            yield item, taken
