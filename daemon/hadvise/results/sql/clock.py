"""Spark reads a time without a date, such as '12:00', as a timestamp of today.

Only the data shows whether a query does that. So the computation fails on such a text, and what
is stored holds on any day.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from hadvise.results.sql import jvm, plans
from hadvise.results.sql.contents import LITERAL, NAMED, PlanContents
from hadvise.results.sql.eligibility import NotReusableError
from hadvise.results.sql.jvm import CATALYST, Java
from hadvise.results.sql.tables.files import PlainTable
from hadvise.results.sql.tables.table import SqlTable, TableFile

_NO_DATE = "reads the clock, to make a timestamp of a time without a date"
TIME_WITHOUT_DATE = re.compile(rf"(?:\] |: )(\w+\(\) {_NO_DATE})")
"""Finds the reason in the error of a guarded plan."""
_AT_START = r"^\W*(T\d|\d\d?:)"
# In JSON, XML or a printed array. It leaves out what follows a date, and a zone's offset.
_ANYWHERE = r"(?<![\d:+-]|\dT|[-/.]\d{1,4} )\d\d?:|(?<!\w)T\d"
_TIMESTAMP = re.compile(r"\btimestamp(_ltz)?\b(?!:)")
_TIMESTAMP_IN_JSON = re.compile(r'(?<=[tT]ype":)"timestamp(_ltz[^"]*)?"')
_TEXT = re.compile(r"\b(string|variant|char|varchar)\b")
_PARSERS = "Cast", "ParseToTimestamp", "JsonToStructs", "XmlToStructs", "variant.VariantGet"
_CSV_PARSER = "CsvToStructs"
_SHORT_YEAR = re.compile(r"(?<![A-Za-z])[Md]*yy?[MdHms]*(?![A-Za-z])")


def _has_time(column: str, pattern: str) -> str:
    return f"CAST({column} AS STRING) RLIKE r'{pattern}'"


def _parsers(contents: PlanContents) -> Iterator[tuple[str, Java]]:
    """The expressions that make timestamps of text without being told its format."""
    present = {value.name for value in contents.values}
    for kind in (*_PARSERS, _CSV_PARSER):
        if (name := f"{CATALYST}.expressions.{kind}") not in present:
            continue
        found = contents.instances(name)
        given = jvm.texts(found, "children", "head", "dataType", "catalogString")
        for index, made in enumerate(jvm.texts(found, "dataType", "catalogString")):
            if _TIMESTAMP.search(made) and _TEXT.search(given[index]):
                parser = found.get(index)
                if kind != "ParseToTimestamp" or parser.format().isEmpty():
                    yield kind, parser


class ClockGuard:
    """For one branch."""

    def __init__(self, session: Java, contents: PlanContents, tables: Sequence[SqlTable]) -> None:
        """Raises NotReusableError."""
        self._session, self._parsers = session, list(_parsers(contents))
        self._uses = Counter(value.text for value in contents.values if value.family == NAMED)
        if any(kind == _CSV_PARSER for kind, _ in self._parsers):
            raise NotReusableError("from_csv() reads the clock if a timestamp has no date")
        self._is_legacy = (
            session.conf().get("spark.sql.legacy.timeParserPolicy").upper() == "LEGACY"
        )
        if self._is_legacy:
            texts = [value.text for value in contents.values if value.name == "java.lang.String"]
            texts += jvm.texts(contents.instances(LITERAL), "value")
            texts += (v for table in tables for k, v in table.options.items() if "format" in k)
            if any(_SHORT_YEAR.search(text) and "M" in text for text in texts):
                raise NotReusableError(
                    "under spark.sql.legacy.timeParserPolicy, a two-digit year reads the clock"
                )

    def guarded(self, plan: Java) -> Java:
        """It fails where the plan would read the clock."""
        if not self._parsers:
            return plan
        guards = {parser: self._guard(kind, parser) for kind, parser in self._parsers}
        return plan.transformAllExpressionsWithSubqueries(jvm.partial_function(guards))

    def _guard(self, kind: str, parser: Java) -> Java:
        text = parser.children().head()
        is_whole = kind in _PARSERS[:2] and text.dataType().catalogString() == "string"
        has_time = _has_time("text", _AT_START if is_whole else _ANYWHERE)
        schema = jvm.java_class("org.apache.spark.sql.types.StructType")()
        empty = self._session.createDataFrame(
            jvm.java_list(()), schema.add("text", text.dataType())
        )
        sql = f"IF({has_time}, raise_error('{parser.prettyName()}() {_NO_DATE}'), text)"
        resolved = empty.selectExpr(jvm.seq([sql])).queryExecution().analyzed()
        in_its_place = jvm.partial_function({resolved.child().output().head(): text})
        guard = resolved.projectList().head().child().transformUp(in_its_place)
        return plans.with_child(parser, 0, guard)

    def _parses_any_format(self, table: SqlTable) -> bool:
        fallback = self._session.conf().get(
            f"spark.sql.legacy.{table.format}.enableDateTimeParsingFallback", "false"
        )
        falls_back = table.options.get("enabledatetimeparsingfallback", fallback).lower() == "true"
        return "timestampformat" not in table.options or falls_back or self._is_legacy

    def check_files(self, session: Java, table: SqlTable, files: Sequence[TableFile]) -> None:
        """The readers of CSV and JSON parse timestamps themselves, so those are read as text."""
        if not (files and isinstance(table, PlainTable)) or table.format not in ("csv", "json"):
            return
        conditions, names = [], set(table.data_schema.fieldNames())
        for column in jvm.listed(table.node.output()):
            is_read = column.name() in names and self._uses[str(column.exprId().id())] > 1
            if is_read and _TIMESTAMP.search(kind := column.dataType().catalogString()):
                quoted = f"`{column.name().replace('`', '``')}`"
                conditions.append(_has_time(quoted, _ANYWHERE if "<" in kind else _AT_START))
        if conditions and self._parses_any_format(table):
            as_text = _TIMESTAMP_IN_JSON.sub('"string"', table.data_schema.json())
            schema = jvm.java_class("org.apache.spark.sql.types.DataType").fromJson(as_text)
            reader = session.read().format(table.format).schema(schema)
            rows = reader.options({**table.options, "mode": "PERMISSIVE"}).load(
                jvm.globs(file.url for file in files)
            )
            if rows.where(" OR ".join(conditions)).count():
                raise table.refusal(_NO_DATE)
