"""Joins on both tables' partition columns. There a file meets only one partition of the other."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hadvise.results.sql import jvm, plans
from hadvise.results.sql.jvm import Java
from hadvise.results.sql.tables.table import SqlTable, TableFile
from hadvise.results.sql.ways import REARRANGING, Way, place_of

# The rows that these give for one value of a column come only from rows with that value.
_KEEP_VALUES = (
    *("Project", "Filter", "Generate", "Join", "Aggregate", "ResolvedHint", "SubqueryAlias"),
    *REARRANGING,
)
# Values of these are equal exactly if their texts are.
_EXACT_TYPES = (
    *("tinyint", "smallint", "int", "bigint"),
    *("string", "date", "timestamp", "timestamp_ntz"),
)
_DROP_UNMATCHED = "INNER", "CROSS", "LEFT SEMI"
Values = tuple[str, ...]
"""Of a partition's columns in the join."""


class Equality(NamedTuple):
    """Of a column of the fact table, and one of the output of a join's other side."""

    fact_column: str
    side: list[int]
    """The place of that side in the branch."""
    other_id: str
    drops_unmatched: bool


def _renamed(node: Java, ids: dict[str, str]) -> dict[str, str]:
    """With the ids of the aliases that the operator gives those columns."""
    aliases = jvm.instances(jvm.as_list(node.expressions()), plans.ALIAS)
    plain = (a for a in aliases if jvm.kind_of(a.child()) == "AttributeReference")
    return ids | {plans.id_of(a): ids[old] for a in plain if (old := plans.id_of(a.child())) in ids}


def _equal_columns(join: Java) -> Iterator[list[str]]:
    for term in plans.conjuncts(join.condition().get()) if join.condition().nonEmpty() else ():
        sides = plans.children(term)
        if (
            jvm.kind_of(term) == "EqualTo"
            and all(jvm.kind_of(side) == "AttributeReference" for side in sides)
            and all(side.dataType().catalogString() in _EXACT_TYPES for side in sides)
        ):
            yield list(map(plans.id_of, sides))


def equalities(way: Way, fact: SqlTable) -> Iterator[Equality]:
    """`way` leads to the fact table."""
    # Each of these has the value of a column of the fact table, or is null.
    same = plans.columns(fact.node)
    for depth, (node, kind, child) in reversed(list(enumerate(way))):
        if kind == "Project":
            same = _renamed(node, same)
        elif kind == "Join":
            others = plans.columns(node.children().apply(1 - child))
            side, drops = (
                [*place_of(way[:depth]), 1 - child],
                node.joinType().sql() in _DROP_UNMATCHED,
            )
            for pair in _equal_columns(node):
                for own, other in (pair, pair[::-1]):
                    if own in same and own not in others and other in others:
                        same[other] = same[own]
                        yield Equality(same[own], side, other, drops)


class Alignment(NamedTuple):
    values_of: dict[TableFile, Values]
    """For each file of the fact table."""
    files_with: dict[Values, list[TableFile]]
    """Of the other table."""
    drops_unmatched: bool


def alignment(
    fact: SqlTable, other: SqlTable, above: Way, known: Sequence[Equality]
) -> Alignment | None:
    """`above` leads to the other table."""
    pairs, drops = [], False
    for fact_column, side, other_id, drops_unmatched in known:
        below = above[len(side) :]
        if place_of(above[: len(side)]) != side or any(s.kind not in _KEEP_VALUES for s in below):
            continue
        ids = plans.columns(other.node)
        for step in reversed(below):
            ids = _renamed(step.node, ids)
        theirs = other_id in ids and other.partitions(ids[other_id])
        if theirs and (own := fact.partitions(fact_column)) and own.transform == theirs.transform:
            pairs.append((own.values, theirs.values))
            drops = drops_unmatched
    if not pairs:
        return None
    own_values, their_values = (zip(*each, strict=True) for each in zip(*pairs, strict=True))
    files_with = defaultdict(list)
    for file, values in zip(other.files, their_values, strict=True):
        files_with[values].append(file)
    return Alignment(dict(zip(fact.files, own_values, strict=True)), dict(files_with), drops)
