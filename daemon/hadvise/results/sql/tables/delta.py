"""Delta Lake. Delta itself reads the chosen files, with their deletion vectors and column names."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property

from hadvise.results.compute.identity import digest
from hadvise.results.sql import jvm, plans
from hadvise.results.sql.jvm import Java
from hadvise.results.sql.tables.snapshot import SnapshotFiles, SnapshotTable
from hadvise.results.sql.tables.spark_reader import ReadBySpark
from hadvise.results.sql.tables.table import Partitions, TableFile, key_of, key_sql, with_keys

INDEX = "TahoeLogFileIndex"
_DELTA = "org.apache.spark.sql.delta"


def _with_index(leaf: Java, index: Java) -> Java:
    return jvm.scala_object(f"{_DELTA}.DeltaTableUtils").replaceFileIndex(leaf, index)


def pinned(leaf: Java, snapshots: dict[str, Java]) -> Java:
    """As if it travelled to the present. `snapshots` has those that the query has already met."""
    if (index := leaf.relation().location()).isTimeTravelQuery():
        return leaf
    arguments = jvm.listed(index.productIterator().toList())
    arguments[3] = snapshots.setdefault(index.path().toString(), index.getSnapshot())
    return _with_index(leaf, index.copy(*arguments[:-1], True))


class DeltaTable(ReadBySpark, SnapshotTable):
    format, file_format = "delta", "parquet"

    def _is_applied_exactly(self, condition: Java) -> bool:
        return self._is_on(self._partition_columns, condition)

    @cached_property
    def rank(self) -> tuple[int, int]:
        return self._relation.sizeInBytes(), 0

    def describe(self) -> str:
        """Only Delta's own schema has the columns' names in the files."""
        metadata = self._relation.fileFormat().metadata()
        return digest(
            super().describe(),
            jvm.scala_object("io.delta.package").VERSION(),
            metadata.schemaString(),
            metadata.columnMappingMode().name(),
        )

    def _list(self, terms: Sequence[Java]) -> SnapshotFiles:
        index = self._relation.location()
        entries = jvm.as_list(index.matchingFiles(jvm.seq(()), jvm.seq(terms)))
        absolute = f"{_DELTA}.files.TahoeFileIndex", "absolutePath", index, jvm.EACH
        paths = jvm.texts(jvm.applied(jvm.each(entries, "path"), *absolute))
        sizes, times = (map(int, jvm.texts(entries, call)) for call in ("size", "modificationTime"))
        # The path tells a partition that is null from one that is 'null'.
        rest = (jvm.texts(entries, call) for call in ("path", "partitionValues", "deletionVector"))
        files = [
            TableFile(self._url(path), size, key_of(size, at), digest(*variant))
            for path, size, at, *variant in zip(paths, sizes, times, *rest, strict=True)
        ]
        return SnapshotFiles(files, entries)

    def partitions(self, column: str) -> Partitions | None:
        if column not in self._partition_columns:
            return None
        field = self._relation.fileFormat().metadata().partitionSchema().apply(column)
        name = jvm.scala_object(f"{_DELTA}.DeltaColumnMapping").getPhysicalName(field)
        maps = jvm.each(self._listing.entries, "partitionValues")
        texts = jvm.texts(jvm.applied(maps, "scala.Function1", "apply", jvm.EACH, name))
        values = {text: plans.cast(self._session, text, field.dataType()) for text in set(texts)}
        return Partitions("identity", [values[text] for text in texts])

    def scan(self, session: Java, files: Sequence[TableFile], undo: ExitStack) -> Java:
        index, entries = self._relation.location(), jvm.as_seq(self._entries_of(files))
        chosen = jvm.java_class(f"{_DELTA}.files.TahoeBatchFileIndex")(
            session, "hadvise", entries, index.deltaLog(), index.path(), index.getSnapshot(), False
        )
        leaf = _with_index(self.node, chosen)
        return with_keys(self._within_ranges(session, leaf), key_sql(leaf))
