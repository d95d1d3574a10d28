"""Paths from the top of a plan down to its tables."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hadvise.results.sql import jvm, plans
from hadvise.results.sql.jvm import Java

REARRANGING = "Sort", "Repartition", "RepartitionByExpression", "RebalancePartitions"


class PlanStep(NamedTuple):
    node: Java
    kind: str
    child: int
    """Which of its children leads to the table, or -1 for a subquery."""


Way = tuple[PlanStep, ...]


def place_of(way: Sequence[PlanStep]) -> list[int]:
    return [step.child for step in way]


def filters_at_end(way: Way) -> tuple[Way, list[Java]]:
    """Without the filters at its end, and their conditions."""
    conditions: list[Java] = []
    while way and way[-1].kind == "Filter":
        conditions += plans.conjuncts(way[-1].node.condition())
        way = way[:-1]
    return way, conditions


def leaves(node: Java, above: Way = ()) -> Iterator[tuple[Way, Java]]:
    """Of it and its subqueries."""
    kind, children = jvm.kind_of(node), plans.children(node)
    if not children:
        yield above, node
    for number, child in enumerate(children):
        yield from leaves(child, (*above, PlanStep(node, kind, number)))
    for subquery in jvm.listed(node.subqueries()):
        yield from leaves(subquery, (*above, PlanStep(node, "Subquery", -1)))


def with_node_at(plan: Java, place: Sequence[int], node: Java) -> Java:
    if not place:
        return node
    child = with_node_at(plan.children().apply(place[0]), place[1:], node)
    return plans.with_child(plan, place[0], child)
