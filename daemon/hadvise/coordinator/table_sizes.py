"""How large each table is. Nodes report only the files that are read, so the NameNode is asked.

A table is listed only when somebody asks for totals, by one thread, at the NameNode's rate.
"""

import threading
import time
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hadvise.api.failover import UnavailableError
from hadvise.coordinator.core.catalog import HdfsFile
from hadvise.coordinator.core.inventory import MAX_ROWS, Scope, TableSize
from hadvise.coordinator.core.paths import is_hidden
from hadvise.coordinator.hadoop.hdfs import HdfsClient
from hadvise.coordinator.hadoop.service import MissingError, RefusedError
from hadvise.policy.grouping import table_of

# Requests wait for a table until this long after the first of them. Its listing goes on.
WAIT_S = 3
# A listing is repeated once it is this many times as old as it took, and is used until the other.
FRESH_FOR_TIMES, USABLE_S = 10, 3600
MAX_REMEMBERED = 4 * MAX_ROWS
IDLE_S = 1


class _Listing(NamedTuple):
    size: TableSize | None
    """None if it failed."""
    ended_at: float
    fresh_until: float


class _Wanted(NamedTuple):
    known: Sequence[HdfsFile]
    since: float


class TableSizes:
    def __init__(self, hdfs: HdfsClient) -> None:
        self._hdfs, self._changed = hdfs, threading.Condition()
        self._wanted: dict[Scope, _Wanted] = {}
        self._listings: OrderedDict[Scope, _Listing] = OrderedDict()

    def of(self, tables: Mapping[Scope, Sequence[HdfsFile]]) -> dict[Scope, TableSize]:
        """`tables` has each one's known files, the most wanted first. Some may be left out."""
        with self._changed:
            now = time.monotonic()
            for scope, files in tables.items():
                listing = self._listings.get(scope)
                if not (listing and now < listing.fresh_until) and len(self._wanted) < MAX_ROWS:
                    self._wanted.setdefault(scope, _Wanted(files, now))
            self._changed.notify_all()
            wanted = filter(None, map(self._wanted.get, tables))
            wait_s = max((each.since + WAIT_S - now for each in wanted), default=0)
            self._changed.wait_for(lambda: self._wanted.keys().isdisjoint(tables), wait_s)
            listings = ((scope, self._listings.get(scope)) for scope in tables)
            return {
                scope: listing.size
                for scope, listing in listings
                if listing and listing.size and now - listing.ended_at < USABLE_S
            }

    def list_next(self) -> float:
        with self._changed:
            if not self._changed.wait_for(lambda: self._wanted, IDLE_S):
                return 0
            # Those of which nothing is known come first, or frequent requests would starve them.
            scope = min(self._wanted, key=self._listings.__contains__)
            files = self._wanted[scope].known
        began_at, size = time.monotonic(), self._list(scope, files)
        now = time.monotonic()
        with self._changed:
            del self._wanted[scope]
            self._listings[scope] = _Listing(size, now, now + (now - began_at) * FRESH_FOR_TIMES)
            self._listings.move_to_end(scope)
            if len(self._listings) > MAX_REMEMBERED:
                self._listings.popitem(last=False)
            self._changed.notify_all()
        return 0

    def _list(self, scope: Scope, known: Sequence[HdfsFile]) -> TableSize | None:
        try:
            listed = self._hdfs.walk(scope.top, lambda at: table_of(f"{at}/") == scope.table)
        except MissingError:
            listed = []
        except (UnavailableError, RefusedError):
            return None
        paths = {file.path for file in known}
        sizes = {
            each.path: each.file.size
            for each in listed
            if table_of(each.path) == scope.table
            and (each.path in paths or scope.text in each.path.casefold())
        }
        sizes |= {f.path: f.size for f in known if f.path and is_hidden(f.path, scope.top)}
        gone = frozenset(file for file in known if file.path not in sizes)
        return TableSize(len(sizes), sum(sizes.values()), gone)
