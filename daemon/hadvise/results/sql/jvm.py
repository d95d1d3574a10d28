"""Calls into Spark's JVM that work on 3.5 and 4 alike. A call costs 0.1 ms, so lists go in bulk."""

import re
from collections.abc import Iterable
from functools import cache
from typing import Any

from py4j.java_gateway import JavaClass
from pyspark import SparkContext

Java = Any
CATALYST = "org.apache.spark.sql.catalyst"
_COLLECTIONS, _INVOKE = "org.apache.commons.collections4", "java.lang.invoke"
EACH = object()


Cases = tuple[tuple[str, tuple[str, ...] | str], ...]
"""For each class, a chain of methods to call or a constant text. No methods give an empty Seq."""


def context() -> Any:
    return SparkContext._active_spark_context


def _gateway() -> Any:
    return SparkContext._gateway


@cache
def _class(name: str, client: object) -> Java:
    return JavaClass(name, client)


def java_class(name: str) -> Java:
    return _class(name, _gateway()._gateway_client)


def scala_object(name: str) -> Java:
    return getattr(java_class(f"{name}$"), "MODULE$")


def expression(name: str) -> Java:
    return java_class(f"{CATALYST}.expressions.{name}")


def operator(name: str) -> Java:
    return java_class(f"{CATALYST}.plans.logical.{name}")


def kind_of(value: Java) -> str:
    return str(value.getClass().getSimpleName())


def seq(values: Iterable[object]) -> Java:
    return as_seq(list(values))


def as_seq(values: Java) -> Java:
    """From a Java list to a Scala sequence."""
    return java_class("org.apache.spark.api.python.PythonUtils").toSeq(values)


def listed(values: Java) -> list[Java]:
    """Of a short Scala sequence."""
    return [values.apply(index) for index in range(values.size())]


def as_list(values: Java) -> Java:
    """From a Scala sequence to a Java list."""
    return java_class("scala.collection.JavaConverters").seqAsJavaList(values)


def java_list(values: Iterable[object]) -> Java:
    return java_class("java.util.ArrayList")(list(values))


def collected(values: Java) -> Java:
    """From any Java iterable to a list."""
    return java_class(f"{_COLLECTIONS}.IterableUtils").toList(values)


def none() -> Java:
    return java_class("scala.Option").empty()


def copied(node: Java, changes: dict[int, Java]) -> Java:
    """A node of a plan with some other arguments. Their number differs between Sparks."""
    arguments = collected(as_list(node.productIterator().toList()))
    for position, value in changes.items():
        arguments.set(position, value)
    return node.makeCopy(arguments.toArray())


def _is_instance(name: str) -> Java:
    kind = java_class(name)._java_lang_class
    return java_class(f"{_COLLECTIONS}.PredicateUtils").instanceofPredicate(kind)


def is_a(value: Java, name: str) -> bool:
    return bool(java_class(name)._java_lang_class.isInstance(value))


def instances(values: Java, name: str) -> Java:
    """The values of a Java list that are of that class."""
    return java_class(f"{_COLLECTIONS}.ListUtils").select(values, _is_instance(name))


@cache
def _switch(cases: Cases, otherwise: tuple[str, ...] | str, client: object) -> Java:
    tools = java_class(f"{_COLLECTIONS}.TransformerUtils")

    def action(what: tuple[str, ...] | str) -> Java:
        if isinstance(what, str) or not what:
            return tools.constantTransformer(seq(()) if what == () else what)
        return tools.chainedTransformer(java_list(map(tools.invokerTransformer, what)))

    switch = action(otherwise)
    for name, what in reversed(cases):
        switch = tools.ifTransformer(_is_instance(name), action(what), switch)
    return switch


def by_class(values: Java, cases: Cases, otherwise: tuple[str, ...] | str) -> Java:
    """For each value of a Java list, what the first case that fits it says."""
    switch = _switch(cases, otherwise, _gateway()._gateway_client)
    return java_class(f"{_COLLECTIONS}.CollectionUtils").collect(values, switch)


def each(values: Java, *methods: str) -> Java:
    """Call a chain of methods on each value of a Java list. A null stays null."""
    for method in methods:
        call = java_class(f"{_COLLECTIONS}.TransformerUtils").invokerTransformer(method)
        values = java_class(f"{_COLLECTIONS}.CollectionUtils").collect(values, call)
    return values


@cache
def _method(owner: str, name: str, parameters: int, client: object) -> Java:
    methods = java_class(owner)._java_lang_class.getMethods()
    found = next(m for m in methods if (m.getName(), m.getParameterCount()) == (name, parameters))
    return java_class(f"{_INVOKE}.MethodHandles").publicLookup().unreflect(found)


def applied(values: Java, owner: str, method: str, *arguments: object) -> Java:
    """Call a method for each value of a Java list, which takes the place of EACH.

    The first argument is the receiver. Unlike with `each`, its own class need not be public.
    """
    handle = _method(owner, method, len(arguments) - 1, _gateway()._gateway_client)
    at = next(n for n, argument in enumerate(arguments) if argument is EACH)
    for position, bound in ((0, arguments[:at]), (1, arguments[at + 1 :])):
        array = java_list(bound).toArray()
        handle = java_class(f"{_INVOKE}.MethodHandles").insertArguments(handle, position, array)
    transformer = java_class(f"{_COLLECTIONS}.Transformer")._java_lang_class
    call = java_class(f"{_INVOKE}.MethodHandleProxies").asInterfaceInstance(transformer, handle)
    return java_class(f"{_COLLECTIONS}.CollectionUtils").collect(values, call)


def texts(values: Java, *methods: str) -> list[str]:
    """As `each`, with the results as text."""
    to_text = java_class(f"{_COLLECTIONS}.TransformerUtils").stringValueTransformer()
    found = java_class(f"{_COLLECTIONS}.CollectionUtils").collect(each(values, *methods), to_text)
    count = values.size()
    for separator in ("\0", "\0\1\2\0"):
        joined = java_class("java.lang.String").join(separator, found).split(separator)
        if len(joined) == count:
            return list(joined)
    return list(map(str, found))


def kinds(values: Java) -> list[str]:
    """`kind_of` each value of a Java list."""
    return texts(values, "getClass", "getSimpleName")


def flattened(sequences: Java) -> Java:
    """From a Java list of Scala sequences to one Java list."""
    scala = java_class("scala.collection.JavaConverters").asScalaBuffer(sequences)
    return as_list(scala.flatten(getattr(scala_object("scala.Predef"), "$conforms")()))


def mapping(values: Java) -> dict[str, str]:
    """Of a Scala map."""
    pairs = as_list(values.toSeq())
    return dict(zip(texts(pairs, "_1"), texts(pairs, "_2"), strict=True))


def exact_rows(schema: Java, rows: Java) -> list[str]:
    """For a Scala sequence of Spark's rows, their bytes in hex. No other text is exact."""
    to_bytes = expression("UnsafeProjection").create(schema)
    return str(rows.iterator().map(to_bytes).mkString(" ")).split()


def spark_path(url: str) -> str:
    return url if url.startswith("hdfs://") else f"file:{url}"


def globs(urls: Iterable[str]) -> Java:
    """For Spark's readers, which take no plain names."""
    return seq(re.sub(r"[][{}*?\\]", r"\\\g<0>", spark_path(url)) for url in urls)


def partial_function(values: dict[Java, Java]) -> Java:
    """Spark's rewriting methods take one, and a Scala map is one."""
    return java_class("org.apache.spark.api.python.PythonUtils").toScalaMap(values)


def dataset(session: Java, plan: Java) -> Java:
    package = "sql.classic" if ".classic." in session.getClass().getName() else "sql"
    return java_class(f"org.apache.spark.{package}.Dataset").ofRows(session, plan)


def filtered(conditions: Iterable[Java], plan: Java) -> Java:
    for condition in conditions:
        plan = operator("Filter")(condition, plan)
    return plan


def without_alias(value: Java) -> Java:
    return value.child() if kind_of(value) == "Alias" else value


def alias(child: Java, name: str, like: Java = None) -> Java:
    """With `like`, it takes that column's place in the plan above."""
    nothing = seq(())
    if like is None:
        new_id = scala_object(f"{CATALYST}.expressions.NamedExpression").newExprId()
        return expression("Alias")(child, name, new_id, nothing, none(), nothing)
    metadata = java_class("scala.Option").apply(like.metadata())
    return expression("Alias")(child, name, like.exprId(), like.qualifier(), metadata, nothing)
