"""What every kind of table in a plan tells of itself."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

from hadvise.results.errors import ResultsError
from hadvise.results.files import url_of
from hadvise.results.sql import jvm, plans
from hadvise.results.sql.eligibility import NotReusableError
from hadvise.results.sql.jvm import Java

MAX_FILES = 200_000
FILE = "hadvise_file"
"""The column with the key of the file that a row is from."""
_SIZE_BITS = 21


class TableFile(NamedTuple):
    url: str
    size: int
    key: int
    """As FILE has it for each row. Grouping by the path would be far slower."""
    variant: str
    """All but its content that decides its rows, such as its partition, or deletes."""
    modified_ms: int | None = None
    """None where a log has listed it, whose times need not be the file system's."""


class Partitions(NamedTuple):
    transform: str
    """What makes a partition of a column's value, in Iceberg's words."""
    values: list[str]
    """Of each listed file. Equal values have the same text in every kind of table."""


class SqlTable(ABC):
    format: str
    options: Mapping[str, str] = MappingProxyType({})
    """With keys in lower case, and without those that say where it is, or as of when."""

    def __init__(self, session: Java, node: Java, conditions: Sequence[Java]) -> None:
        """The conditions are those of the filters directly above it."""
        self._session, self.node = session, node
        self._own_conditions = list(filter(plans.stands_alone, conditions))
        self.file_filters = list(filter(self._chooses_files, self._own_conditions))
        """They stay out of the query's key, so that a window can move."""
        self.row_filters = [each for each in conditions if each not in self.file_filters]

    @cached_property
    def name(self) -> str:
        return plans.table_name(self.node)

    @abstractmethod
    def _chooses_files(self, condition: Java) -> bool: ...

    @property
    @abstractmethod
    def rank(self) -> tuple[int, int]:
        """By size."""

    @property
    @abstractmethod
    def roots(self) -> list[str]: ...

    @abstractmethod
    def describe(self) -> str:
        """How its files are read, but not where they are, so that a copy shares its results."""

    @property
    @abstractmethod
    def files(self) -> list[TableFile]:
        """At least those with a row that passes its conditions."""

    def gone(self, files: Sequence[TableFile]) -> set[TableFile]:
        """Those of them that a scan may no longer have found in the table."""
        return set()

    @abstractmethod
    def partitions(self, column: str) -> Partitions | None:
        """None unless all the listed files are partitioned by it."""

    @abstractmethod
    def scan(self, session: Java, files: Sequence[TableFile], undo: ExitStack) -> Java:
        """A plan of their rows that pass the file filters, with FILE as its last column.

        It may also read other files that have their keys. It can be run until `undo` ends.
        """

    @abstractmethod
    def check_not_encrypted(self, files: Sequence[TableFile]) -> None:
        """The store would hold their values in the clear."""

    def refusal(self, why: str) -> NotReusableError:
        return NotReusableError(f"the table {self.name} {why}")

    def _is_on(self, names: Sequence[str], condition: Java) -> bool:
        """By id, since a query may write a column's name in another case."""
        ids = {number for number, name in plans.columns(self.node).items() if name in names}
        return bool(used := plans.references(condition)) and used <= ids

    def _check_count(self, files: int) -> None:
        if files > MAX_FILES:
            raise self.refusal(f"has over {MAX_FILES:,} files that the query reads")

    def _url(self, path: str) -> str:
        try:
            return url_of(path)
        except ResultsError as error:
            raise self.refusal(f"cannot be checked: {error}") from None


def key_of(size: int, modified_ms: int) -> int:
    """Of a file that Spark's own readers read."""
    return modified_ms << _SIZE_BITS ^ size


def key_sql(node: Java) -> str:
    """`key_of` each row's file."""
    # It is `_metadata`, unless the table has a column of that name.
    file = node.metadataOutput().head().name()
    modified_ms = f"unix_millis({file}.file_modification_time)"
    return f"shiftleft({modified_ms}, {_SIZE_BITS}) ^ {file}.file_size"


def with_keys(rows: Java, key: str) -> Java:
    """From a DataFrame to a plan with FILE."""
    return rows.selectExpr(jvm.seq(("*", f"{key} AS {FILE}"))).queryExecution().analyzed()
