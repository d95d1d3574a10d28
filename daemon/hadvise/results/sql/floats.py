"""Sums of floats depend on their order, and a query may compare one with another of the same rows.

Plain Spark adds up both in the same order, so they are equal. They must be so here too.
"""

from collections.abc import Iterable, Sequence

from hadvise.results.sql import jvm, plans
from hadvise.results.sql.eligibility import NotReusableError
from hadvise.results.sql.jvm import Java
from hadvise.results.sql.tables.table import TableFile

BY_SPARK, BY_FILE = "as Spark does", "file by file, and then in ascending order"


def is_inexact(function: Java) -> bool:
    return jvm.kind_of(function) in ("Sum", "Average") and (
        jvm.kind_of(function.child().dataType()) in ("DoubleType$", "FloatType$")
    )


def sums_floats(node: Java) -> bool:
    """Of an operator."""
    return jvm.kind_of(node) in ("Aggregate", "Window") and any(
        is_inexact(level.get(index))
        for level in plans.levels(jvm.as_list(node.expressions()))
        for index, kind in enumerate(jvm.kinds(level))
        if kind in ("Sum", "Average")
    )


def ordered_sum(column: str) -> str:
    """SQL whose value does not depend on the order of rows, and so on which items were used."""
    total = f"aggregate(sort_array(collect_list({column})), 0D, (total, next) -> total + next)"
    return f"IF(count({column}) = 0, NULL, {total})"


def check_one_order(sums: Iterable[tuple[str, str, Sequence[TableFile]]]) -> None:
    """Takes the order of each sum of floats in a query, and the table and files that it reads."""
    orders: dict[str, str] = {}
    for order, name, files in sums:
        if any(orders.setdefault(file.url, order) != order for file in files):
            raise NotReusableError(
                f"the query sums floats of the table {name} twice, and reuse would round the two "
                "differently"
            )
