"""Keeping a core's merged rows where no executor's loss, and no item's removal, can reach them."""

import atexit
from contextlib import ExitStack

from py4j.protocol import Py4JError
from pyspark import SparkFiles

from hadvise.common.units import MIB
from hadvise.results.drafts import draft_directory
from hadvise.results.sql import jvm
from hadvise.results.sql.jvm import Java
from hadvise.results.store.store import DRAFTS, PRIVATE, Store

MAX_DRIVER_BYTES, ROW_BYTES = 16 * MIB, 64
_files: dict[str, tuple[Java, ExitStack]] = {}
"""For each directory with an answer: a weak reference to the RDD that reads it, and its removal."""


def _is_in_use(reference: Java) -> bool:
    try:
        return reference.get() is not None
    except (Py4JError, ConnectionError):
        return False


@atexit.register
def _remove_files(*, only_unused: bool = False) -> None:
    for url, (reference, undo) in list(_files.items()):
        if not (only_unused and _is_in_use(reference)):
            _files.pop(url, None)
            undo.close()


def _in_driver(session: Java, rdd: Java, schema: Java) -> Java:
    empty = session.createDataFrame(jvm.java_list(()), schema).queryExecution().analyzed()
    rows = jvm.scala_object("scala.Predef").genericWrapArray(rdd.collect()).toIndexedSeq()
    return jvm.copied(empty, {1: rows})


def _in_files(session: Java, frame: Java, schema: Java, store: Store) -> Java:
    is_local = session.sparkContext().master().startswith("local")
    parent = SparkFiles.getRootDirectory() if is_local else store.url(DRAFTS)
    with ExitStack() as undo:
        url = undo.enter_context(draft_directory(parent, PRIVATE))
        frame.write().mode("append").parquet(jvm.spark_path(url))
        rdd = session.read().schema(schema).parquet(jvm.globs([url])).queryExecution().toRdd()
        _files[url] = jvm.java_class("java.lang.ref.WeakReference")(rdd), undo.pop_all()
    return session.internalCreateDataFrame(rdd, schema, False).queryExecution().analyzed()


def hold(session: Java, merged: Java, schema: Java, store: Store) -> Java:
    """Computes the DataFrame, and returns a leaf of a plan with its rows and that schema."""
    _remove_files(only_unused=True)
    # Text is about as long as the values are, and each row and field has its overhead.
    text = f"CAST(struct({', '.join(schema.fieldNames())}) AS STRING)"
    size = f"sum({ROW_BYTES + 8 * schema.size()}L + octet_length({text}))"
    expression = jvm.java_class("org.apache.spark.sql.functions").expr(f"coalesce({size}, 0L)")
    measured = merged.observe("size", expression, jvm.seq(()))
    frame = measured.localCheckpoint()
    metrics = measured.queryExecution().observedMetrics()
    if metrics.contains("size") and metrics.apply("size").getLong(0) <= MAX_DRIVER_BYTES:
        return _in_driver(session, frame.queryExecution().analyzed().rdd(), schema)
    return _in_files(session, frame, schema, store)
