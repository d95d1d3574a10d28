"""A table that is a directory of files, a catalog's partitions, or a stream's output."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import NamedTuple

from hadvise.results.sql import jvm, plans
from hadvise.results.sql.jvm import CATALYST, Java
from hadvise.results.sql.tables.spark_reader import ReadBySpark
from hadvise.results.sql.tables.table import Partitions, TableFile, key_of, key_sql, with_keys

_FORMATS = {f"{name}FileFormat" for name in ("Parquet", "Orc", "CSV", "Json", "Text")}
_CATALOG_INDEX, _STREAM_INDEX = "CatalogFileIndex", "MetadataLogFileIndex"
INDEXES = "InMemoryFileIndex", _CATALOG_INDEX, _STREAM_INDEX


class _Listing(NamedTuple):
    files: list[TableFile]
    rows: Java
    """The values of each partition."""
    places: list[int]
    """Of each file's partition among them."""


class PlainTable(ReadBySpark):
    def __init__(self, session: Java, node: Java, conditions: Sequence[Java]) -> None:
        super().__init__(session, node, conditions)
        if (kind := jvm.kind_of(self._relation.fileFormat())) not in _FORMATS:
            raise self.refusal(f"has a format that is not known: {kind}")
        self.format = self.file_format = kind.removesuffix("FileFormat").lower()
        self._index = jvm.kind_of(self._relation.location())
        self._lists_again = self._index == _CATALOG_INDEX
        """Whether a scan may find other files than we did."""

    def _chooses_files(self, condition: Java) -> bool:
        return self._is_on(self._partition_columns, condition)

    @cached_property
    def rank(self) -> tuple[int, int]:
        """A catalog may not know a partitioned table's size, and then gives a huge one."""
        listed = sum(file.size for file in self.files) if self._lists_again else 0
        return self._relation.sizeInBytes(), listed

    @property
    def data_schema(self) -> Java:
        return self._relation.dataSchema()

    @property
    def tells_malformed_records(self) -> bool:
        """By dropping them, or by a column that holds them."""
        if self.format not in ("csv", "json"):
            return False
        options = self.options
        usual = self._session.sessionState().conf().columnNameOfCorruptRecord()
        has_column = options.get("columnnameofcorruptrecord", usual) in list(
            self.data_schema.fieldNames()
        )
        return has_column or options.get("mode", "").lower() == "dropmalformed"

    def _partition_filters(self) -> Java:
        """As the scan will have them."""
        if not self.file_filters:
            return jvm.seq(())
        table = jvm.dataset(self._session, jvm.filtered(self.file_filters, self.node))
        plan = table.queryExecution().sparkPlan()
        if jvm.kind_of(scan := plan.collectLeaves().head()) != "FileSourceScanExec":
            raise self.refusal("has a filter that no row can pass")
        # A file that is listed and then filtered out would be stored as having no rows.
        if "FilterExec" in plans.kinds_in(plan):
            raise self.refusal("has a filter on partitions by which Spark does not choose files")
        return scan.partitionFilters()

    def _list(self) -> _Listing:
        found = self._relation.location().listFiles(self._partition_filters(), jvm.seq(()))
        directories = jvm.as_list(found)
        counts = list(map(int, jvm.texts(directories, "files", "size")))
        self._check_count(sum(counts))
        rows = jvm.each(directories, "values")
        values = jvm.exact_rows(self._relation.partitionSchema(), jvm.as_seq(rows))
        statuses = jvm.flattened(jvm.each(directories, "files"))
        sizes, times = (map(int, jvm.texts(statuses, c)) for c in ("getLen", "getModificationTime"))
        places = (place for place, n in enumerate(counts) for _ in range(n))
        listing = _Listing([], rows, [])
        columns = zip(jvm.texts(statuses, "getPath"), sizes, times, places, strict=True)
        for path, size, at, place in (row for row in columns if row[1]):
            listed_at = None if self._index == _STREAM_INDEX else at
            file = TableFile(self._url(path), size, key_of(size, at), values[place], listed_at)
            listing.files.append(file)
            listing.places.append(place)
        return listing

    @cached_property
    def _listing(self) -> _Listing:
        return self._list()

    @property
    def files(self) -> list[TableFile]:
        return self._listing.files

    def gone(self, files: Sequence[TableFile]) -> set[TableFile]:
        """A partition may be dropped from the catalog, and its files be left."""
        return set(files) - set(self._list().files) if self._lists_again else set()

    def partitions(self, column: str) -> Partitions | None:
        if column not in self._partition_columns:
            return None
        number = self._partition_columns.index(column)
        kind = self._relation.partitionSchema().apply(number).dataType()
        get = f"{CATALYST}.expressions.SpecializedGetters", "get"
        values = jvm.texts(jvm.applied(self._listing.rows, *get, jvm.EACH, number, kind))
        return Partitions("identity", [values[place] for place in self._listing.places])

    def scan(self, session: Java, files: Sequence[TableFile], undo: ExitStack) -> Java:
        rows = jvm.dataset(session, jvm.filtered(self.file_filters, self.node))
        key = key_sql(self.node)
        if self._lists_again or len(files) < len(self.files):
            # Spark applies this to its list of files, and opens no others.
            rows = rows.where(f"{key} IN ({','.join(f'{file.key}L' for file in files) or 'NULL'})")
        return with_keys(rows, key)
