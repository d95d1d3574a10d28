"""Apache Iceberg. It reads the chosen files itself, with their deletes, as for a compaction."""

import uuid
import zlib
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from functools import cached_property, reduce

from hadvise.common.units import MIB
from hadvise.results.compute.identity import digest
from hadvise.results.errors import ResultsError
from hadvise.results.spark import spark_errors
from hadvise.results.sql import jvm, plans
from hadvise.results.sql.jvm import Java
from hadvise.results.sql.tables.snapshot import SnapshotFiles, SnapshotTable
from hadvise.results.sql.tables.table import Partitions, TableFile, with_keys

TABLE = "org.apache.iceberg.spark.source.SparkTable"
_TABLE_AT, _IDENTIFIER_AT, _OPTIONS_AT = 0, 3, 4
"""Among the arguments of Spark's DataSourceV2Relation."""
# The catalog has turned these into the table and its snapshot.
_RESOLVED_OPTIONS = "path", "versionasof", "timestampasof", "snapshot-id"
_AUDITED_BRANCH = "spark.wap.branch"
_EXACT_TYPES = "tinyint", "smallint", "int", "bigint", "string"
MIN_SPLIT_BYTES, MAX_SPLIT_BYTES = 16 * MIB, 128 * MIB


def _class(name: str) -> Java:
    return jvm.java_class(f"org.apache.iceberg.{name}")


def _is_versioned(spark_table: Java) -> bool:
    """From Spark 4.1 on it stays at one snapshot, and Spark puts a newer one in its place."""
    return "copyWithSnapshotId" not in dir(spark_table)


def _frozen(table: Java) -> Java:
    still = _class("StaticTableOperations")(table.operations().current(), table.io())
    return _class("BaseTable")(still, table.name())


def pinned(leaf: Java, tables: dict[str, Java]) -> Java:
    """It no longer follows commits. `tables` has those that the query has already met."""
    spark_table = leaf.table()
    if jvm.kind_of(table := spark_table.table()) != "BaseTable":
        return leaf
    if not _is_versioned(spark_table) and spark_table.snapshotId() is None:
        spark_table.newScanBuilder(leaf.options())  # It refreshes a table that is not cached.
        table, branch = tables.setdefault(table.name(), _frozen(table)), spark_table.branch()
        spark_table = jvm.java_class(TABLE)(table, *filter(None, [branch]), False)
    return jvm.copied(leaf, {_TABLE_AT: spark_table, _IDENTIFIER_AT: jvm.none()})


class IcebergTable(SnapshotTable):
    format = "iceberg"

    def __init__(self, session: Java, node: Java, conditions: Sequence[Java]) -> None:
        self.node, spark_table = node, node.table()
        if (kind := jvm.kind_of(spark_table.table())) != "BaseTable":
            raise self.refusal(f"is a kind of Iceberg table that is not known: {kind}")
        for option in node.options().keySet():
            if option not in _RESOLVED_OPTIONS:
                raise self.refusal(f"is read with the option {option!r}")
        if session.conf().get(_AUDITED_BRANCH, None):
            raise self.refusal(f"is read with the setting {_AUDITED_BRANCH}")
        self._table = table = _frozen(spark_table.table())
        number = spark_table.snapshotId()
        self._snapshot = table.snapshot(
            spark_table.branch() or "main" if number is None else number
        )
        """None if it is empty."""
        self._is_past = self._snapshot != table.currentSnapshot()
        # The chosen files can be read only with the present schema. Its ids alone may differ.
        if _class("spark.SparkSchemaUtil").convert(table.schema()) != spark_table.schema() or (
            self._is_past
            and self._snapshot
            and self._snapshot.schemaId() != table.schema().schemaId()
        ):
            raise self.refusal("is read as of a snapshot with an older schema")
        super().__init__(session, node, conditions)

    def _source_id(self, column: str) -> int | None:
        field = self._table.schema().findField(column)
        return int(field.fieldId()) if field else None

    def _is_clustered_by(self, column: Java) -> bool:
        source_id = self._source_id(plans.columns(self.node)[plans.id_of(column)])
        is_source = any(field.sourceId() == source_id for field in self._table.spec().fields())
        is_exact = column.dataType().catalogString() in _EXACT_TYPES
        return super()._is_clustered_by(column) or (is_source and is_exact)

    @cached_property
    def rank(self) -> tuple[int, int]:
        size = self._snapshot and self._snapshot.summary().get("total-files-size")
        return int(size or 0), 0

    @property
    def roots(self) -> list[str]:
        return [self._table.location()]

    def describe(self) -> str:
        table = self._table
        if self.node.output().size() != self.node.table().schema().size():
            raise self.refusal("is read with a metadata column, such as _file")
        return digest(
            _class("IcebergBuild").fullVersion(),
            _class("SchemaParser").toJson(table.schema()),
            table.properties().get("schema.name-mapping.default") or "",
        )

    def check_not_encrypted(self, files: Sequence[TableFile]) -> None:
        if self._table.properties().containsKey("encryption.key-id"):
            raise self.refusal("is encrypted, and the store is not")

    def _filtered(self, scan: Java, term: Java) -> Java:
        """If Iceberg would take that filter from Spark."""
        spark = jvm.scala_object(
            "org.apache.spark.sql.execution.datasources.v2.DataSourceV2Strategy"
        )
        with suppress(ResultsError), spark_errors():
            predicate = spark.translateFilterV2(term)
            if predicate.nonEmpty() and (
                own := _class("spark.SparkV2Filters").convert(predicate.get())
            ):
                schema = self._table.schema().asStruct()
                _class("expressions.Binder").bind(schema, own, scan.isCaseSensitive())
                return scan.filter(own)
        return scan

    def _tasks(self, terms: Sequence[Java]) -> Java:
        if not self._snapshot:
            return jvm.java_list(())
        is_case_sensitive = self._session.sessionState().conf().caseSensitiveAnalysis()
        scan = self._table.newScan().caseSensitive(is_case_sensitive)
        scan = scan.useSnapshot(self._snapshot.snapshotId()) if self._is_past else scan
        with closing(reduce(self._filtered, terms, scan).planFiles()) as planned:
            return jvm.collected(planned)

    def _list(self, terms: Sequence[Java]) -> SnapshotFiles:
        tasks = self._tasks(terms)
        location = "org.apache.iceberg.ContentFile", "location", jvm.EACH
        paths = jvm.texts(jvm.applied(jvm.each(tasks, "file"), *location))
        sizes = map(int, jvm.texts(tasks, "length"))
        rest = (jvm.texts(tasks, call) for call in ("partition", "deletes"))
        files = [
            TableFile(self._url(path), size, zlib.crc32(path.encode()), digest(path, *variant))
            for path, size, *variant in zip(paths, sizes, *rest, strict=True)
        ]
        return SnapshotFiles(files, tasks)

    def partitions(self, column: str) -> Partitions | None:
        """The listed files may be of several specs, as long as those agree on the column."""
        tasks, places = self._listing.entries, set()
        for number in set(jvm.texts(tasks, "spec", "specId")) or [self._table.spec().specId()]:
            fields = enumerate(self._table.specs().get(int(number)).fields())
            own = (
                (place, field.transform().toString())
                for place, field in fields
                if field.sourceId() == self._source_id(column)
            )
            places.add(next(own, None))
        if len(places) != 1 or None in places:
            return None
        [(place, transform)] = filter(None, places)
        anything = jvm.java_class("java.lang.Object")._java_lang_class
        get = "org.apache.iceberg.StructLike", "get", jvm.EACH, place, anything
        return Partitions(transform, jvm.texts(jvm.applied(jvm.each(tasks, "partition"), *get)))

    def scan(self, session: Java, files: Sequence[TableFile], undo: ExitStack) -> Java:
        if not files:  # Iceberg stages no empty list.
            return with_keys(jvm.dataset(session, self.node).where("false"), "0L")
        staged, group = _class("spark.ScanTaskSetManager").get(), uuid.uuid4().hex
        staged.stageTasks(self._table, group, self._entries_of(files))
        undo.callback(staged.removeTasks, self._table, group)
        spark_table = self.node.table()
        if _is_versioned(spark_table):
            spark_table = _class("spark.source.SparkRewriteTable")(self._table, group)
        # Iceberg would give a day's files to one task.
        each_bytes = sum(file.size for file in files) // session.sparkContext().defaultParallelism()
        split_bytes = min(max(each_bytes + 1, MIN_SPLIT_BYTES), MAX_SPLIT_BYTES)
        options = jvm.java_class("org.apache.spark.sql.util.CaseInsensitiveStringMap")(
            {"scan-task-set-id": group, "split-size": str(split_bytes)}
        )
        leaf = jvm.copied(self.node, {_TABLE_AT: spark_table, _OPTIONS_AT: options})
        return with_keys(self._within_ranges(session, leaf), "crc32(_file)")
