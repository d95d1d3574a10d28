"""Finding the cores of a query, and putting other plans in their place."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from hadvise.results.sql import floats, jvm, plans
from hadvise.results.sql.core import QueryCore
from hadvise.results.sql.eligibility import (
    NotReusableError,
    check_not_cached,
    check_repeatable,
    check_same_columns_are_read,
)
from hadvise.results.sql.jvm import Java
from hadvise.results.sql.present import Present
from hadvise.results.sql.tables.files import PlainTable
from hadvise.results.sql.tables.kinds import CONSTANT_TABLES, table_of, with_pinned_snapshots
from hadvise.results.sql.tables.table import TableFile
from hadvise.results.sql.ways import REARRANGING, Way, filters_at_end, leaves

_AFTER_ROWS = *REARRANGING, "GlobalLimit", "LocalLimit", "Offset", "Project"
_OUTER = "expressions.SubExprUtils"


def _as_aggregate(node: Java) -> Java:
    kind = jvm.kind_of(node)
    if kind == "Distinct" or (kind == "Deduplicate" and node.keys().size() == node.output().size()):
        return plans.rule(f"optimizer.Replace{kind}WithAggregate").apply(node)
    return node if kind == "Aggregate" else None


class OutsideScan(NamedTuple):
    """Of a table outside all cores, which Spark reads in full each time."""

    above: Way
    name: str
    files: list[TableFile]


def _sums_floats(way: Way) -> bool:
    return any(floats.sums_floats(step.node) for step in way if step.child >= 0)


class SqlQuery:
    def __init__(self, frame: Java) -> None:
        """Raises NotReusableError unless it has a core."""
        self._session, self._analyzed = frame.sparkSession(), frame.queryExecution().analyzed()
        check_repeatable(frame)
        check_not_cached(self._session, self._analyzed)
        self._present = Present(with_pinned_snapshots(self._session, self._analyzed))
        plan = plans.without_views(plans.without_ctes(self._present.plan))
        # A filter above an aggregate, as on a view of daily totals, may spare most of the table.
        self._plan = plans.pushed_down(plan)
        self._refusals: list[NotReusableError] = []
        self._found = self._aggregates(self._plan)
        """Each core, after the node whose place it has."""
        if not self._found:
            if self._refusals:
                raise self._refusals[0]
            node = self._beneath_last_sort()
            self._found = [(node, self._core(node, aggregates=False))]
        nothing = jvm.operator("OneRowRelation")()
        outside = list(leaves(plans.replaced(self._plan, {n: nothing for n, _ in self._found})))
        self.scans = [
            OutsideScan(above, plans.table_name(leaf), self._files_of(leaf, above))
            for above, leaf in outside
            if jvm.kind_of(leaf) not in CONSTANT_TABLES
        ]
        self.sums_cores_floats = len(self._found) > 1 and any(_sums_floats(w) for w, _ in outside)
        """Whether the order of the cores' rows decides how sums above them are rounded."""
        if any(floats.sums_floats(core.node) for core in self.cores):
            floats.check_one_order(self._sums_of_floats())

    def _files_of(self, leaf: Java, above: Way) -> list[TableFile]:
        """A table that cannot be listed counts as one file, of the size that Spark expects."""
        try:
            return table_of(self._session, leaf, filters_at_end(above)[1]).files
        except NotReusableError:
            planned = jvm.dataset(self._session, leaf).queryExecution().optimizedPlan()
            size = int(str(planned.stats().sizeInBytes()))
            is_known = size < self._session.sessionState().conf().defaultSizeInBytes()
            return [TableFile(plans.table_name(leaf), size * is_known, 0, "")]

    def _sums_of_floats(self) -> Iterator[tuple[str, str, list[TableFile]]]:
        scans = list(self.scans)
        for core in self.cores:
            for branch in core.branches:
                scans += (OutsideScan(above, t.name, t.files) for t, above in branch.others.items())
                if floats.sums_floats(core.node):
                    yield core.order_of_floats, branch.fact.name, branch.fact.files
        yield from ((floats.BY_SPARK, s.name, s.files) for s in scans if _sums_floats(s.above))

    @property
    def cores(self) -> list[QueryCore]:
        return [core for _, core in self._found]

    @property
    def distinct_cores(self) -> list[QueryCore]:
        """An aggregate that is used twice, as a CTE's may be, is computed once."""
        cores = self.cores
        return list({core.identity: core for core in cores}.values()) if cores[1:] else cores

    def _core(self, node: Java, *, aggregates: bool) -> QueryCore:
        core = QueryCore(
            self._session, plans.without_views(node), self._present, aggregates=aggregates
        )
        for table in (table for branch in core.branches for table in branch.tables):
            if isinstance(table, PlainTable) and table.tells_malformed_records:
                check_same_columns_are_read(self._session, node, self._plan, table.name)
        return core

    def _aggregates(self, node: Java) -> list[tuple[Java, QueryCore]]:
        """The highest that are incremental, or failing those the highest that can be stored."""
        own = []
        if (aggregate := _as_aggregate(node)) is not None:
            try:
                own = [(node, self._core(aggregate, aggregates=True))]
            except NotReusableError as error:
                self._refusals.append(error)
        subqueries = jvm.listed(node.subqueries())
        beside = [plan for plan in subqueries if not plans.rule(_OUTER).hasOuterReferences(plan)]
        if own and all(branch.is_incremental for branch in own[0][1].branches):
            return own + self._beneath(beside)
        return self._beneath([*plans.children(node), *beside]) or own

    def _beneath(self, nodes: list[Java]) -> list[tuple[Java, QueryCore]]:
        return [found for node in nodes for found in self._aggregates(node)]

    def _beneath_last_sort(self) -> Java:
        """A limit without a sort need not read the whole table, so it stays in and is refused."""
        found = node = self._plan
        while (kind := jvm.kind_of(node)) in _AFTER_ROWS:
            node = node.child()
            found = node if kind in REARRANGING else found
        return found

    def rewritten(self, stand_in: Callable[[QueryCore], Java]) -> Java:
        plan = plans.replaced(self._plan, {node: stand_in(core) for node, core in self._found})
        # The columns keep their qualifiers, as in `sales.price`.
        plan = jvm.operator("Project")(self._analyzed.output(), plan)
        check_not_cached(self._session, plan)
        return plan
