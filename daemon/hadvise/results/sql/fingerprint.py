"""What decides a plan's answer, apart from its files."""

import re
from collections.abc import Iterator

from hadvise.results.compute.identity import digest
from hadvise.results.sql import jvm, plans
from hadvise.results.sql.contents import (
    COLLECTION,
    DATA_TYPE,
    EXPRESSION,
    LITERAL,
    NAMED,
    PlanContents,
    PlanValue,
)
from hadvise.results.sql.eligibility import NotReusableError, check_no_files_are_skipped
from hadvise.results.sql.jvm import CATALYST, Java

_BUILT_IN = f"{CATALYST}.expressions."
# Built in and called deterministic, but they run the user's code or read the session's state.
_OPAQUE = re.compile(
    r"objects\.(?!AssertNotNull)"
    r"|.*(UDF|UDAF|UDTF|Reflect|ApplyFunction|V2Aggregator|Protobuf|VariableReference"
    r"|Current(?!Row))"
)
_STATIC_CALL, _OF_SPARK = f"{_BUILT_IN}objects.StaticInvoke", "class org.apache.spark."
# A JVM numbers these as it goes: columns and aggregates, and shared subexpressions.
_COLUMN_ID, _SHARED_ID = f"{_BUILT_IN}ExprId", f"{_BUILT_IN}CommonExpressionId"
# All of Spark SQL's but those that only tune. A script's own `SET day=...` is none of them.
_SPARK_SETTINGS = (
    r"spark\.sql\.(?!adaptive\.|artifact\.|autoBroadcast|broadcast|shuffle\.|ui\."
    r"|execution\.(arrow|pyspark|python)|files\.(max|min)Partition|files\.openCost|pyspark\."
    r"|repl\.|warehouse\.)"
)
# The provider of keys decides whether ORC gives an encrypted column's values or their masks.
_HADOOP_SETTINGS = (
    r"^(parquet|orc|textinputformat|io\.compression|mapreduce\.input\.line\w+"
    r"|hadoop\.security\.key\.provider)\."
)
# The tables are resolved by now, and nothing that is only for writers can change what they hold.
_FOR_WRITES = re.compile(
    r"spark\.sql\.(catalog\.|defaultCatalog|streaming\.|storeAssignmentPolicy|maxConcurrentOutput"
    r"|files\.maxRecordsPerFile|sources\.(default|partitionOverwriteMode|\w*[cC]ommit)"
    r"|(parquet|orc|avro)\.(compression|output|deflate|xz|zstandard)"
    r"|hive\.convert(Inserting|MetastoreCtas|MetastoreInsert)|.*(InWrite|Write\.|\.write)"
    r"|iceberg\.(compression|distribution-mode|advisory-partition-size|check-|merge-schema))"
    r"|parquet\.(compression|block\.size|page\.(size|row|write)|dictionary\.page|enable\.(dict|summ)"
    r"|writer\.|summary\.|bloom\.filter\.(enabled|expected|fpp|max))"
    r"|orc\.(compress|stripe\.|block\.|row\.index|bloom\.filter\.(columns|fpp)|dictionary\.)"
)
_CHANGES_ANSWERS = re.compile(f"{_SPARK_SETTINGS}|{_HADOOP_SETTINGS}")


def _unidentified(name: str) -> NotReusableError:
    return NotReusableError(f"what the function {name} does cannot be told from the plan")


def check_identifiable(contents: PlanContents) -> None:
    expressions = contents.instances(EXPRESSION)
    for number, name in enumerate(jvm.texts(expressions, "getClass", "getName")):
        short = name.removeprefix(_BUILT_IN)
        if name != _STATIC_CALL and (short == name or _OPAQUE.match(short)):
            raise _unidentified(plans.function_name(expressions.get(number)))
    for value in contents.values:
        is_called = (value.parent, value.name) == (_STATIC_CALL, "java.lang.Class")
        # Null, and a Scala object, are known by their names.
        is_known = value.family or value.name == "null" or value.name.endswith("$")
        if not is_known or (is_called and not value.text.startswith(_OF_SPARK)):
            raise _unidentified(
                (value.text if is_called else value.parent).rpartition(".")[2].rstrip("$")
            )


def _described(values: list[PlanValue]) -> Iterator[str]:
    """With ids numbered in the order in which they are met."""
    numbers: dict[tuple[str, str], int] = {}
    for name, family, text, size, parent in values:
        series = _COLUMN_ID if family == NAMED else parent
        if series in (_COLUMN_ID, _SHARED_ID):
            text = str(numbers.setdefault((series, text), len(numbers)))
        yield from (family if family == COLLECTION else name, text, str(size))


def describe_plan(contents: PlanContents) -> str:
    """Its tables are described apart. Raises NotReusableError for a function that is not known."""
    check_identifiable(contents)
    literals = contents.instances(LITERAL)
    to_bytes = jvm.scala_object(f"{_BUILT_IN}InterpretedUnsafeProjection").createProjection(
        jvm.as_seq(literals)
    )
    types = contents.instances(DATA_TYPE)
    types.addAll(jvm.each(literals, "dataType"))
    return digest(
        *_described(contents.values),
        to_bytes.apply(jvm.java_class(f"{CATALYST}.InternalRow").empty()).toString(),
        *jvm.texts(types, "json"),
        *jvm.texts(types, "sql"),  # Not every Spark has a string's collation in its JSON.
    )


def describe_session(session: Java) -> dict[str, str]:
    """A digest of each thing that can change an answer, by its name in a message."""
    conf = session.sessionState().conf()
    settings = jvm.mapping(conf.getAllConfs())
    check_no_files_are_skipped(settings)
    settings |= dict(session.sparkContext().hadoopConfiguration().getValByRegex(_HADOOP_SETTINGS))
    settings["spark.sql.session.timeZone"] = conf.sessionLocalTimeZone()
    settings["spark.sql.ansi.enabled"] = str(conf.ansiEnabled())
    zone_rules = jvm.java_class("java.time.zone.ZoneRulesProvider").getVersions("UTC")
    values = {
        f"the setting {key!r}": value
        for key, value in settings.items()
        if _CHANGES_ANSWERS.match(key) and not _FOR_WRITES.match(key)
    } | {
        "Spark's version": session.version(),
        # Old files' dates are rebased in the JVM's zone, and case mapping follows its locale.
        "the JVM's time zone": jvm.java_class("java.util.TimeZone").getDefault().getID(),
        "the JVM's locale": jvm.java_class("java.util.Locale").getDefault().toString(),
        "the JVM's time zone database": " ".join(zone_rules),
        "Java's version": jvm.java_class("java.lang.System").getProperty(
            "java.specification.version"
        ),
    }
    return {name: digest(value) for name, value in values.items()}
