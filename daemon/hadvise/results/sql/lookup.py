"""What the store has for a branch of a query's core, on its files as they are now."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import chain, islice
from typing import NamedTuple

from hadvise.results.compute.identity import digest
from hadvise.results.errors import DamagedError
from hadvise.results.explanation import ExplainedInput
from hadvise.results.spark import encryption_zone
from hadvise.results.sql import jvm
from hadvise.results.sql.alignment import Values
from hadvise.results.sql.branch import Branch
from hadvise.results.sql.core import QueryCore
from hadvise.results.sql.eligibility import NotReusableError
from hadvise.results.sql.fingerprint import describe_session
from hadvise.results.sql.jvm import Java
from hadvise.results.sql.parts import is_whole
from hadvise.results.sql.tables.table import MAX_FILES, SqlTable, TableFile
from hadvise.results.sql.versions import Version, versions_of
from hadvise.results.store import table_items
from hadvise.results.store.audience import why_exposed
from hadvise.results.store.checksummed import expecting_damage, read_checksummed
from hadvise.results.store.sources import Source
from hadvise.results.store.store import INPUTS, TABLE, Store
from hadvise.results.store.table_items import TableItem, with_partners

MAX_ITEMS_CONSULTED = 256


class Partition(NamedTuple):
    """Of a table that is joined partition by partition."""

    table: SqlTable
    files: Sequence[TableFile]
    is_final: bool


class Unit(NamedTuple):
    """The files whose rows have one key. That is one file, unless two have a size and a time."""

    key: int
    files: Sequence[TableFile]
    identity: str | None
    """None unless each is final, and is as Spark has listed it."""
    partners: dict[str, Partition]
    """Those that its rows can meet, by their identities."""


class TableLookup:
    def __init__(self, session: Java, core: QueryCore, branch: Branch, store: Store) -> None:
        self._store, self.branch = store, branch
        self.settings = describe_session(session)
        self._core = digest(str(table_items.VERSION), *core.branches[branch])
        self._query = f"{self._core}-{digest(*chain(*sorted(self.settings.items())))}"
        self.whole_files = [file for table in branch.whole for file in table.files]
        self._met = {
            (table, values): how.files_with.get(values, [])
            for table, how in branch.aligned.items()
            for values in map(how.values_of.__getitem__, branch.files)
        }
        self._files = {branch.fact: branch.files} | {table: table.files for table in branch.whole}
        for (table, _), files in self._met.items():
            self._files.setdefault(table, []).extend(files)
        if why := why_exposed(store, self._urls, partial(encryption_zone, jvm.context())):
            raise NotReusableError(why)
        roots = (root for table in branch.tables for root in table.roots)
        self._versions_url = store.url(INPUTS, f"{TABLE}-{digest(*roots)}")
        self._earlier = self._read_versions()
        self._versions = versions_of(self._urls, self._earlier)
        self.units = list(self._units())
        self.identity = f"{self._query}-{digest(*map(self._whole_identity, branch.whole))}"
        self._names = [name for name in store.names(TABLE) if name.startswith(self._core)]
        self.damaged: list[str] = []
        self.found = self._find()
        """Each item that is used, and the identities of the files to take from it."""
        self.why_nothing_is_found = None if self.found else self._why_nothing_is_found()
        covered = set[str]().union(*(taken for _, taken in self.found))
        self.missing = [unit for unit in self.units if unit.identity not in covered]
        for table, files in self.to_read.items():
            table.check_not_encrypted(files)

    @cached_property
    def to_read(self) -> dict[SqlTable, list[TableFile]]:
        """The files that Spark must read."""
        if not self.missing:
            return {}
        files = {self.branch.fact: [file for unit in self.missing for file in unit.files]}
        partners = {name: each for unit in self.missing for name, each in unit.partners.items()}
        for partner in partners.values():
            files.setdefault(partner.table, []).extend(partner.files)
        return files | {table: table.files for table in self.branch.whole}

    @property
    def bytes_computed(self) -> int:
        return sum(file.size for file in chain(*self.to_read.values()))

    @property
    def bytes_reused(self) -> int:
        total = sum(file.size for file in chain(*self._files.values()))
        return total - self.bytes_computed if self.found else 0

    def sources(self, files: Sequence[TableFile] | None = None) -> list[Source]:
        """Of those files, or else of all."""
        urls = self._urls if files is None else (file.url for file in files)
        return [Source(u, v.size, v.digest, v.stamp) for u in urls if (v := self._versions.get(u))]

    def _why_nothing_is_found(self) -> str:
        if self.units and not any(unit.identity for unit in self.units):
            why = "is being written, or has changed since Spark listed it"
            return str(self.branch.fact.refusal(why))
        if not any(name.startswith(self.identity) for name in self._names):
            alike = [name for name in self._names if name.startswith(self._query)] or self._names
            with suppress(DamagedError):
                if newest := max(alike, key=lambda name: name.rpartition("-")[2], default=None):
                    return self._change_since(table_items.load(self._store.url(TABLE, newest)))
        name = self.branch.fact.name
        return f"nothing is stored yet for this query on these files of the table {name}"

    def _change_since(self, item: TableItem) -> str:
        if changed := sorted(self.settings.items() ^ item.settings.items()):
            return f"{changed[0][0]} has changed"
        before = {source.digest for source in item.joined}
        grown = (
            table
            for table in self.branch.whole
            if any(source.digest not in before for source in self.sources(table.files))
        )
        names = " or ".join(table.name for table in list(grown)[:1] or self.branch.whole)
        return f"the table {names}, which the query joins or reads in a subquery, has changed"

    @property
    def _urls(self) -> list[str]:
        return [file.url for file in chain(*self._files.values())]

    def _read_versions(self) -> dict[str, Version]:
        with suppress(DamagedError), expecting_damage():
            return {url: Version(*row) for url, row in read_checksummed(self._versions_url).items()}
        return {}

    def save_versions(self) -> None:
        """Raises OSError. Files that this query did not read are kept, for other windows."""
        if any(self._earlier.get(url) != version for url, version in self._versions.items()):
            newest_first = (self._versions | self._earlier | self._versions).items()
            self._store.write(self._versions_url, dict(islice(newest_first, MAX_FILES)))

    def _identity(self, file: TableFile) -> str | None:
        version = self._versions.get(file.url)
        if not version or version.size != file.size:
            return None
        # Some JVMs list a local file's time in whole seconds.
        if file.modified_ms is not None and file.modified_ms // 1000 != version.modified_ms // 1000:
            return None
        codec = os.path.splitext(file.url)[1]
        return digest(version.digest, file.variant, codec)

    def _whole_identity(self, table: SqlTable) -> str:
        if file := next((file for file in table.files if not self._identity(file)), None):
            raise table.refusal(f"has {file.url!r}, which is being written or cannot be read")
        return digest(*sorted(filter(None, map(self._identity, table.files))))

    def _partner(self, table: SqlTable, values: Values) -> tuple[str, Partition]:
        files, number = self._met[table, values], self.branch.tables.index(table)
        identities = sorted(filter(None, map(self._identity, files)))
        name = digest(str(number), *values, *identities)
        return name, Partition(table, files, len(identities) == len(files))

    def _units(self) -> Iterator[Unit]:
        by_key, copies = defaultdict(list), Counter[str]()
        for file in self.branch.files:
            by_key[file.key].append(file)
        met, aligned = {key: self._partner(*key) for key in self._met}, self.branch.aligned.items()
        for key, files in by_key.items():
            identities = list(filter(None, map(self._identity, files)))
            content = digest(*sorted(identities))
            copies[content] += 1
            partners = dict(met[table, how.values_of[f]] for table, how in aligned for f in files)
            final = len(identities) == len(files) and all(p.is_final for p in partners.values())
            identity = with_partners(f"{content}-{copies[content]}", partners)
            yield Unit(key, files, identity if final else None, partners)

    def _items(self) -> Iterator[TableItem]:
        names = [name for name in self._names if name.startswith(f"{self.identity}-")]
        for url in (self._store.url(TABLE, name) for name in names[-MAX_ITEMS_CONSULTED:]):
            try:
                yield table_items.load(url)
            except DamagedError:
                self.damaged.append(url)

    def _find(self) -> list[tuple[TableItem, set[str]]]:
        items, whole = list(self._items()), dict[str, bool]()
        wanted = {unit.identity for unit in self.units if unit.identity}
        while True:
            found = list(table_items.cover((i for i in items if whole.get(i.url, True)), wanted))
            whole |= {item.url: is_whole(item) for item, _ in found if item.url not in whole}
            if all(whole[item.url] for item, _ in found):
                self.damaged += [url for url in whole if not whole[url]]
                return found

    def changed_file(self) -> str | None:
        """One of those that have just been computed on, if it is no longer as it was before."""
        read = {t: [f for f in files if self._identity(f)] for t, files in self.to_read.items()}
        urls = [file.url for file in chain(*read.values())]
        now = versions_of(urls, self._versions)
        # The time counts too, since a row's key has it.
        changed = [u for u in urls if u not in now or now[u][:3] != self._versions[u][:3]]
        changed += sorted(file.url for table, files in read.items() for file in table.gone(files))
        if not (url := next(iter(changed), None)):
            self._versions |= now
        return url

    def explain(self) -> list[ExplainedInput]:
        to_read = {table: set(files) for table, files in self.to_read.items()}
        digests = {version.digest for version in self._earlier.values()}

        def state(url: str) -> str:
            now, before = self._versions.get(url), self._earlier.get(url)
            if before:
                return "unchanged" if now and now.digest == before.digest else "changed"
            return "renamed" if now and now.digest in digests else "new"

        return [
            explained(file, state(file.url), reused=file not in to_read.get(table, ()))
            for table, files in (self._files.items() if self.units else ())
            for file in files
        ]


def explained(file: TableFile, state: str, *, reused: bool) -> ExplainedInput:
    return ExplainedInput(
        file=file.url,
        state=state,
        size_bytes=file.size,
        bytes_reduced=0,
        bytes_mapped=file.size * reused,
        bytes_computed=file.size * (not reused),
    )
