"""Which kind of table a leaf of a plan is."""

from collections.abc import Sequence

from hadvise.results.compute.identity import digest
from hadvise.results.sql import jvm, plans
from hadvise.results.sql.eligibility import NotReusableError
from hadvise.results.sql.jvm import Java
from hadvise.results.sql.tables import delta, files, iceberg
from hadvise.results.sql.tables.table import SqlTable

CONSTANT_TABLES = "LocalRelation", "OneRowRelation", "Range"
MAX_CONSTANT_ROWS = 1000


def _source(leaf: Java) -> str:
    """The class that tells where its rows come from."""
    if (kind := jvm.kind_of(leaf)) == "DataSourceV2Relation":
        return str(leaf.table().getClass().getName())
    if plans.is_of_files(leaf):
        return jvm.kind_of(leaf.relation().location())
    return jvm.kind_of(leaf.relation()) if kind == "LogicalRelation" else kind


def unknown(leaf: Java) -> NotReusableError:
    name, kind = plans.table_name(leaf), _source(leaf).rpartition(".")[2]
    return NotReusableError(f"the table {name} is of a kind that has no known files: {kind}")


def table_of(session: Java, leaf: Java, conditions: Sequence[Java]) -> SqlTable:
    if (source := _source(leaf)) in files.INDEXES:
        return files.PlainTable(session, leaf, conditions)
    if source == delta.INDEX:
        return delta.DeltaTable(session, leaf, conditions)
    if source == iceberg.TABLE:
        return iceberg.IcebergTable(session, leaf, conditions)
    raise unknown(leaf)


def with_pinned_snapshots(session: Java, plan: Java) -> Java:
    """Its parts are run one after another, and each must see a table as the others do."""
    if iceberg.TABLE in map(_source, plans.all_leaves(plan)):
        # On the way there, Spark 4.1 brings the tables of a DataFrame up to date.
        plan = jvm.dataset(session, plan).queryExecution().withCachedData()
    replacements, met = {}, dict[str, Java]()
    for leaf in plans.all_leaves(plan):
        if (source := _source(leaf)) == delta.INDEX:
            replacements[leaf] = delta.pinned(leaf, met)
        elif source == iceberg.TABLE:
            replacements[leaf] = iceberg.pinned(leaf, met)
    return plans.replaced(plan, replacements) if replacements else plan


def describe_constant(node: Java) -> str:
    """A table that is in the plan itself, such as VALUES."""
    if jvm.kind_of(node) != "LocalRelation":
        bounds = (node.start(), node.end(), node.step()) if node.output().nonEmpty() else ()
        return str(bounds)
    if node.data().size() > MAX_CONSTANT_ROWS:
        name = plans.table_name(node)
        raise NotReusableError(f"the table {name} has over {MAX_CONSTANT_ROWS:,} literal rows")
    return digest(node.schema().json(), *jvm.exact_rows(node.schema(), node.data()))
