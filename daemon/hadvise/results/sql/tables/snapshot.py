"""A table whose log lists its files, with the least and greatest value of each column.

So a range of dates or timestamps chooses files even if it is not on a partition column: a file that
lies wholly inside it has the same rows under any such range. The files at its edges do not.
"""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import NamedTuple

from hadvise.results.sql import jvm, plans
from hadvise.results.sql.contents import PlanContents
from hadvise.results.sql.fingerprint import describe_plan
from hadvise.results.sql.jvm import Java
from hadvise.results.sql.tables.table import SqlTable, TableFile

_TIME_TYPES = "date", "timestamp", "timestamp_ntz"
_BOUNDS = "GreaterThan", "GreaterThanOrEqual", "LessThan", "LessThanOrEqual"


class SnapshotFiles(NamedTuple):
    files: list[TableFile]
    entries: Java
    """The format's own record of each."""


def _is_range(term: Java) -> bool:
    kind, operands = jvm.kind_of(term), jvm.kinds(jvm.as_list(term.children()))
    compares = kind in (*_BOUNDS, "EqualTo", "In", "InSet", "IsNotNull")
    return compares and [each for each in operands if each != "Literal"] == ["AttributeReference"]


class SnapshotTable(SqlTable):
    def __init__(self, session: Java, node: Java, conditions: Sequence[Java]) -> None:
        self._terms: dict[Java, list[Java] | None] = {}
        self._ranges: defaultdict[str, list[Java]] = defaultdict(list)
        """The file filters that the rows of some files may fail, by their column's id."""
        super().__init__(session, node, conditions)

    @abstractmethod
    def _list(self, terms: Sequence[Java]) -> SnapshotFiles:
        """Without some of the files in which no row can pass all those optimized conditions."""

    def _is_applied_exactly(self, condition: Java) -> bool:
        """Whether all rows of a file that is listed for it pass it."""
        return False

    def _is_clustered_by(self, column: Java) -> bool:
        return column.dataType().catalogString() in _TIME_TYPES

    def _optimized(self, condition: Java) -> list[Java] | None:
        if condition not in self._terms:
            self._terms[condition] = plans.optimized(self._session, condition, self.node)
        return self._terms[condition]

    def _chooses_files(self, condition: Java) -> bool:
        if (terms := self._optimized(condition)) is None:
            return False
        if self._is_applied_exactly(condition):
            return True
        if len(used := plans.references(condition)) != 1 or not all(map(_is_range, terms)):
            return False
        if is_range := self._is_clustered_by(condition.references().head()):
            self._ranges[used.pop()].append(condition)
        return is_range

    def _edges(self, conditions: Sequence[Java]) -> set[str]:
        """At least the files with a row that fails one of them. They are on one column."""
        fails = [jvm.expression("IsNull")(conditions[0].references().head())]
        terms = (term for each in conditions for term in self._optimized(each) or ())
        fails += map(jvm.expression("Not"), terms)
        outside = self._optimized(reduce(jvm.expression("Or"), fails))
        return {file.url for file in self._list(outside or ()).files}

    @cached_property
    def _listing(self) -> SnapshotFiles:
        terms = [term for each in self._own_conditions for term in self._optimized(each) or ()]
        files, entries = self._list(terms)
        self._check_count(len(files))
        for conditions in self._ranges.values():
            edges, bounds = self._edges(conditions), jvm.filtered(conditions, self.node)
            text = describe_plan(PlanContents([bounds]))
            files = [f._replace(variant=f.variant + text) if f.url in edges else f for f in files]
        return SnapshotFiles(files, entries)

    @property
    def files(self) -> list[TableFile]:
        return self._listing.files

    def _entries_of(self, files: Sequence[TableFile]) -> Java:
        (listed, entries), wanted = self._listing, set(files)
        if len(wanted) == len(listed):
            return entries
        return jvm.java_list(entries.get(n) for n, file in enumerate(listed) if file in wanted)

    def _within_ranges(self, session: Java, leaf: Java) -> Java:
        """A DataFrame."""
        conditions = (each for on_column in self._ranges.values() for each in on_column)
        return jvm.dataset(session, jvm.filtered(conditions, leaf))
