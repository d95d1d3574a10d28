"""One core of a query: compute what is missing, merge it with what is stored, and keep it."""

import re
import time
import uuid
from collections.abc import Sequence
from contextlib import ExitStack
from functools import reduce

from hadvise.results.sql.core import QueryCore
from hadvise.results.sql.eligibility import NotReusableError, check_not_cached
from hadvise.results.sql.holding import hold
from hadvise.results.sql.jvm import Java
from hadvise.results.sql.lookup import TableLookup
from hadvise.results.sql.parts import ItemDraft, own_session, read_parts, read_rows
from hadvise.results.store.store import TABLE, Store, WriteAccess
from hadvise.results.store.table_items import TableItem

# A daily query adds an item each day. When it would read more than this many, they become one.
MAX_ITEMS_READ = 16


def run_core(
    session: Java,
    core: QueryCore,
    lookups: Sequence[TableLookup],
    store: Store,
    access: WriteAccess,
) -> tuple[Java, list["TableJob"]]:
    """Returns a plan with the merged rows. It reads no item, so items may then go."""
    own = own_session(session)
    jobs = [TableJob(own, core, lookup, store, access) for lookup in lookups]
    computed, stored = zip(*(job.run() for job in jobs), strict=True)
    schema = (merged := core.merge(own, _union(stored))).schema()
    if re.search("(array|map|struct)<", schema.catalogString()):
        # Parquet has made their elements nullable, and no cast undoes that.
        schema = core.merge(own, _union(computed)).schema()
    return hold(own, merged, schema, store), jobs


class TableJob:
    """For one branch."""

    def __init__(
        self, session: Java, core: QueryCore, lookup: TableLookup, store: Store, access: WriteAccess
    ) -> None:
        self._session, self._core, self._store = session, core, store
        self.lookup, self._branch = lookup, lookup.branch
        self._draft, self._tag_prefix = ItemDraft(store, access), f"{uuid.uuid4().hex[:12]}:"
        self._absorbed = self.lookup.found if len(self.lookup.found) > MAX_ITEMS_READ else []
        self._work_s = 0.0

    @property
    def saved_s(self) -> dict[str, float]:
        """The work that each item spares, in seconds of one core."""
        return {i.url: i.work_s * len(taken) / len(i.tags) for i, taken in self.lookup.found}

    def run(self) -> tuple[Java, Java]:
        """Returns the DataFrame that computes partial results, and one that reads them all."""
        with ExitStack() as undo:
            scanned = self._session, self._branch, self.lookup.to_read
            return self._run(self._core.partial(*scanned, self._tag_prefix, undo))

    def _run(self, computed: Java) -> tuple[Java, Java]:
        lookup, session = self.lookup, self._session
        check_not_cached(session, computed.queryExecution().analyzed())
        schema = computed.schema()
        stored = self._read_items(schema)
        if lookup.missing or self._absorbed:
            started_at = time.monotonic()
            for table, files in lookup.to_read.items():
                self._core.clock_guards[self._branch].check_files(session, table, files)
            parts = [computed] * bool(lookup.missing) + (stored if self._absorbed else [])
            self._draft.write(_union(parts))
            cores = session.sparkContext().defaultParallelism()
            self._work_s = (time.monotonic() - started_at) * cores
            new = read_parts(session, schema, self._draft.part_urls)
            stored = [new, *([] if self._absorbed else stored)]
            if changed := lookup.changed_file():
                raise NotReusableError(f"{changed!r} changed while it was read")
        return computed, _union(stored or [read_parts(session, schema, [])])

    def _read_items(self, schema: Java) -> list[Java]:
        frames, whole = [], []
        for item, taken in self.lookup.found:
            if item.all_final and len(taken) == len(item.tags):
                whole += item.part_urls
            else:
                frames.append(read_rows(self._session, schema, item, taken))
        return [*frames, read_parts(self._session, schema, whole)] if whole else frames

    def keep(self) -> str | None:
        """After it has run. Returns the item that it has made, if any. Raises OSError."""
        lookup, store = self.lookup, self._store
        lookup.save_versions()
        for url in lookup.damaged:
            store.remove(url)
        tags = {u.identity: f"{self._tag_prefix}{u.key}" for u in lookup.missing if u.identity}
        tags |= {each: item.tags[each] for item, taken in self._absorbed for each in taken}
        if not tags:
            return None
        units = [unit for unit in lookup.units if unit.identity in tags]
        partners = {name: files for unit in units for name, files in unit.partners.items()}
        item = TableItem(
            store.url(TABLE, lookup.identity),
            self._core.operations(self._branch),
            {unit.identity: lookup.sources(unit.files) for unit in units if unit.identity},
            lookup.sources(lookup.whole_files),
            tags,
            all(unit.identity for unit in lookup.missing),
            {},
            self._work_s + sum(self.saved_s.values()) * bool(self._absorbed),
            partners={name: lookup.sources(each.files) for name, each in partners.items()},
            settings=lookup.settings,
        )
        if made := self._draft.publish(item):
            for old, taken in self._absorbed:
                if len(taken) == len(old.tags):
                    store.remove(old.url)
        return made


def _union(frames: Sequence[Java]) -> Java:
    return reduce(lambda so_far, frame: so_far.union(frame), frames)
