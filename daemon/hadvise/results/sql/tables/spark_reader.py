"""Tables whose files Spark's own readers read: a `HadoopFsRelation`."""

from collections.abc import Sequence
from contextlib import closing
from itertools import chain

from hadvise.results.compute.identity import digest
from hadvise.results.sql import jvm
from hadvise.results.sql.eligibility import check_no_files_are_skipped
from hadvise.results.sql.jvm import Java
from hadvise.results.sql.tables.table import SqlTable, TableFile

_WHERE_AND_WHEN = "path", "paths", "basepath", "versionasof", "timestampasof"
# Without one of these Spark can decrypt nothing, so no footer need be read.
_KEY_SETTINGS = {
    "parquet": ("parquet.crypto.factory.class",),
    "orc": ("hadoop.security.key.provider.path", "orc.key.provider"),
}


def _is_encrypted(file_format: str, path: Java, settings: Java) -> bool:
    if file_format == "orc":
        orc = jvm.java_class("org.apache.orc.OrcFile")
        with closing(orc.createReader(path, orc.readerOptions(settings))) as reader:
            return len(reader.getColumnEncryptionKeys()) > 0
    footer = jvm.java_class("org.apache.parquet.hadoop.ParquetFileReader").readFooter(
        settings, path
    )
    return str(footer.getFileMetaData().getEncryptionType()) != "UNENCRYPTED"


class ReadBySpark(SqlTable):
    file_format: str

    def __init__(self, session: Java, node: Java, conditions: Sequence[Java]) -> None:
        self._relation = node.relation()
        options = {k.lower(): v for k, v in jvm.mapping(self._relation.options()).items()}
        self.options = {key: value for key, value in options.items() if key not in _WHERE_AND_WHEN}
        self._partition_columns: list[str] = list(self._relation.partitionSchema().fieldNames())
        super().__init__(session, node, conditions)

    @property
    def roots(self) -> list[str]:
        return jvm.texts(jvm.as_list(self._relation.location().rootPaths()))

    def describe(self) -> str:
        check_no_files_are_skipped(self.options)
        if self.node.output().size() != self._relation.schema().size():
            raise self.refusal("is read with its column _metadata")
        return digest(
            self._relation.fileFormat().getClass().getName(),
            self._relation.dataSchema().json(),
            self._relation.partitionSchema().json(),
            *chain(*sorted(self.options.items())),
        )

    def check_not_encrypted(self, files: Sequence[TableFile]) -> None:
        if not files or self.file_format not in _KEY_SETTINGS:
            return
        settings = self._session.sessionState().newHadoopConfWithOptions(self._relation.options())
        if any(map(settings.get, _KEY_SETTINGS[self.file_format])):
            for file in files:
                path = jvm.java_class("org.apache.hadoop.fs.Path")(jvm.spark_path(file.url))
                if _is_encrypted(self.file_format, path, settings):
                    raise self.refusal(f"is encrypted in {file.url!r}, and the store is not")
