"""A branch of a core: operators that treat each row of one table, the fact table, by itself.

Other tables may be joined to it, or be read by its subqueries. A UNION ALL has a branch for each
of its inputs.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType

from hadvise.results.sql import jvm, plans
from hadvise.results.sql.alignment import Alignment, alignment, equalities
from hadvise.results.sql.contents import PlanContents
from hadvise.results.sql.eligibility import NotReusableError
from hadvise.results.sql.fingerprint import check_identifiable
from hadvise.results.sql.jvm import Java
from hadvise.results.sql.tables.kinds import CONSTANT_TABLES, describe_constant, table_of, unknown
from hadvise.results.sql.tables.table import SqlTable, TableFile
from hadvise.results.sql.ways import (
    REARRANGING,
    PlanStep,
    Way,
    filters_at_end,
    leaves,
    place_of,
    with_node_at,
)

_ROW_BY_ROW = "Project", "Filter", "Generate", "Expand", "ResolvedHint"
# For each type of join, the sides whose rows give their output whatever the side's other rows are.
_FACT_SIDES = {
    "INNER": (0, 1),
    "CROSS": (0, 1),
    "LEFT OUTER": (0,),
    "LEFT SEMI": (0,),
    "LEFT ANTI": (0,),
    "RIGHT OUTER": (1,),
}
_IN_OTHER_TABLES = (
    *(*_ROW_BY_ROW, *REARRANGING, "Join", "Union", "Except", "Intersect"),
    *("Aggregate", "Distinct", "Window", "SubqueryAlias", "View", "Subquery"),
)


def _ways_down(node: Java, passable: Sequence[str], above: Way = ()) -> Iterator[tuple[Way, Java]]:
    """To each table that could be the fact table."""
    kind, children = jvm.kind_of(node), plans.children(node)
    if not children and kind not in CONSTANT_TABLES:
        yield above, node
    sides = _FACT_SIDES.get(node.joinType().sql(), ()) if kind == "Join" else ()
    for side in range(len(children)) if kind in (*passable, "Union") else sides:
        yield from _ways_down(children[side], passable, (*above, PlanStep(node, kind, side)))


def _refusal(node: Java, passable: Sequence[str] = ()) -> NotReusableError:
    while (kind := jvm.kind_of(node)) in (*passable, "Union") or (
        kind == "Join" and node.joinType().sql() in _FACT_SIDES
    ):
        node = node.children().head()
    if kind in CONSTANT_TABLES:
        return unknown(node)
    what = f"{node.joinType().sql()} join" if kind == "Join" else f"{kind} operator"
    name = plans.table_name(node.collectLeaves().head())
    return NotReusableError(f"the {what} on the table {name} cannot be computed file by file")


def _inputs_of_union(above: Way, union: Java) -> Iterator[Java]:
    """For each of its inputs, the whole plan with that input in its place."""
    for number, plan in enumerate(plans.children(union)):
        if number:  # The union has the first one's columns.
            pairs = zip(jvm.listed(plan.output()), jvm.listed(union.output()), strict=True)
            columns = (jvm.alias(own, column.name(), column) for own, column in pairs)
            plan = jvm.operator("Project")(jvm.seq(columns), plan)
        for step in reversed(above):
            plan = plans.with_child(step.node, step.child, plan)
        yield plan


def branches_of(session: Java, rows: Java, *, any_order: bool) -> Iterator["Branch"]:
    """`rows` is a projection."""
    rows, passable = plans.pushed_down(rows), (*_ROW_BY_ROW, *REARRANGING * any_order)
    ways = [
        (way, table_of(session, leaf, filters_at_end(way)[1]))
        for way, leaf in _ways_down(rows, passable)
    ]
    if not ways:
        raise _refusal(rows, passable)
    way, fact = max(ways, key=lambda each: each[1].rank) if ways[1:] else ways[0]
    for depth, step in enumerate(way):
        if step.kind == "Union":
            for plan in _inputs_of_union(way[:depth], step.node):
                yield from branches_of(session, plan, any_order=any_order)
            return
    yield Branch(session, way, fact)


class Branch:
    def __init__(self, session: Java, way: Way, fact: SqlTable) -> None:
        self.fact = fact
        self._way = tuple(step for step in filters_at_end(way)[0] if step.kind not in REARRANGING)
        self.others: dict[SqlTable, Way] = {}
        self.constants: list[str] = []
        for above, leaf in leaves(self.rows(fact.node)):
            if barred := next((s for s in above if s.kind not in _IN_OTHER_TABLES), None):
                raise _refusal(barred.node)
            if jvm.kind_of(leaf) in CONSTANT_TABLES:
                self.constants.append(describe_constant(leaf))
            elif place_of(above) != self._fact_place:
                self.others[table_of(session, leaf, filters_at_end(above)[1])] = above
        if filters := [each for table in self.tables for each in table.file_filters]:
            check_identifiable(PlanContents(filters))
        known = list(equalities(self._way, fact)) if self.others else []
        found = {
            other: alignment(fact, other, above, known) for other, above in self.others.items()
        }
        self.aligned: dict[SqlTable, Alignment] = {
            table: how for table, how in found.items() if how
        }
        """The others that are joined partition by partition."""
        self.whole = [table for table in self.others if table not in self.aligned]
        """The others on all of whose files any row may depend."""

    @property
    def tables(self) -> list[SqlTable]:
        return [self.fact, *self.others]

    @cached_property
    def files(self) -> list[TableFile]:
        """Those of the fact table that can give a row."""
        needed = [how for how in self.aligned.values() if how.drops_unmatched]
        return [f for f in self.fact.files if all(h.values_of[f] in h.files_with for h in needed)]

    @property
    def _fact_place(self) -> list[int]:
        return place_of(self._way) + [0] * len(self.fact.row_filters)

    @property
    def is_incremental(self) -> bool:
        """Otherwise the table that is likely to grow is one whose change spoils all."""
        return not any(o.roots == self.fact.roots or o.rank > self.fact.rank for o in self.whole)

    @property
    def only_reads(self) -> bool:
        projections = (s.node.projectList() for s in self._way if s.kind == "Project")
        values = (jvm.without_alias(value) for each in projections for value in jvm.listed(each))
        return (
            not self.fact.row_filters
            and all(step.kind == "Project" for step in self._way)
            and all(jvm.kind_of(value) == "AttributeReference" for value in values)
        )

    @property
    def operations(self) -> list[str]:
        """For people."""
        kinds = ["Filter"] * bool(self.fact.row_filters) + [s.kind for s in self._way[::-1]]
        steps = [kind.lower() for kind in kinds if kind not in ("Project", "ResolvedHint")]
        return [self.fact.format, *steps]

    @property
    def plan(self) -> Java:
        """Without the filters that only choose files, so that a window can move."""
        return self.rows(self.fact.node, aligned={table: table.node for table in self.aligned})

    def rows(
        self,
        table: Java,
        carried: Sequence[Java] = (),
        aligned: Mapping[SqlTable, Java] = MappingProxyType({}),
    ) -> Java:
        """Its plan on other forms of its tables. Columns of the fact table go to the top."""
        plan = jvm.filtered(self.fact.row_filters, table)
        for node, kind, child in reversed(self._way):
            if kind == "Project":
                plan = jvm.operator(kind)(_extended(node.projectList(), carried), plan)
            elif kind == "Expand":
                lists = jvm.seq(_extended(each, carried) for each in jvm.listed(node.projections()))
                plan = jvm.operator(kind)(lists, _extended(node.output(), carried), plan)
            else:
                plan = plans.with_child(node, child, plan)
        for other, form in aligned.items():
            place = place_of(filters_at_end(self.others[other])[0])
            plan = with_node_at(plan, place, jvm.filtered(other.row_filters, form))
        return plan

    def describe_tables(self) -> list[str]:
        tables = (f"{table.describe()} {table in self.aligned}" for table in self.tables)
        return [str(self._fact_place), *tables, *self.constants]


def _extended(columns: Java, more: Sequence[Java]) -> Java:
    return jvm.seq([*jvm.listed(columns), *more]) if more else columns
