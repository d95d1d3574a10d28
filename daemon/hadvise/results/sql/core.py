"""The core of a query: the part whose result can be computed file by file, and then merged.

It is an aggregate, or a whole query without one.
"""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property
from itertools import islice

from hadvise.results.compute.identity import digest
from hadvise.results.sql import floats, jvm
from hadvise.results.sql.aggregates import TwoSteps, in_place_of
from hadvise.results.sql.branch import Branch, branches_of
from hadvise.results.sql.clock import ClockGuard
from hadvise.results.sql.contents import PlanContents
from hadvise.results.sql.eligibility import NotReusableError
from hadvise.results.sql.fingerprint import describe_plan
from hadvise.results.sql.jvm import Java
from hadvise.results.sql.present import Present
from hadvise.results.sql.tables.table import FILE, SqlTable, TableFile

TAG = "hadvise_tag"
"""The column of a partial result that names its file, also among other items' rows."""
MAX_BRANCHES = 16


def _by_name(frame: Java) -> tuple[Java, dict[str, Java]]:
    plan = frame.queryExecution().analyzed()
    columns = jvm.listed(plan.output())
    return plan, dict(zip(jvm.texts(jvm.as_list(plan.output()), "name"), columns, strict=True))


class QueryCore:
    def __init__(self, session: Java, node: Java, present: Present, *, aggregates: bool) -> None:
        """Raises NotReusableError."""
        self.node = node
        self._steps = steps = TwoSteps(session, node) if aggregates else None
        columns = jvm.listed(node.output())
        inputs = steps.inputs if steps else {f"in{n}": c for n, c in enumerate(columns)}
        self._inputs = list(inputs)
        rows = jvm.operator("Project")(
            jvm.seq(jvm.alias(value, name) for name, value in inputs.items()),
            node.child() if steps else node,
        )
        found = branches_of(session, rows, any_order=aggregates)
        if len(branches := list(islice(found, MAX_BRANCHES + 1))) > MAX_BRANCHES:
            raise NotReusableError(f"the query has a union of over {MAX_BRANCHES} inputs")
        if not steps and all(branch.only_reads for branch in branches):
            raise branches[0].fact.refusal("is only read, so there is no work to save")
        contents = {branch: PlanContents([branch.plan]) for branch in branches}
        for each in contents.values():
            present.check_lasts(each)
        self.branches = {branch: self._describe(branch, contents[branch]) for branch in branches}
        """With all that decides the partial results of each, but for the files and the session."""
        self.clock_guards = {
            branch: ClockGuard(session, contents[branch], branch.tables) for branch in branches
        }

    @cached_property
    def identity(self) -> str:
        """Two cores of one query that have the same one have the same merged rows."""
        tables = (table for branch in self.branches for table in branch.tables)
        merged = self._steps.merged.values() if self._steps else ()
        described = (digest(*texts) for texts in self.branches.values())
        return digest(
            *described, *merged, *(repr(sorted(f[:4] for f in table.files)) for table in tables)
        )

    @property
    def order_of_floats(self) -> str:
        """In which it adds them up. With distinct values no other core is sure to have it."""
        return self.identity if self._steps and self._steps.distinct else floats.BY_FILE

    def _describe(self, branch: Branch, contents: PlanContents) -> list[str]:
        steps = self._steps
        sql = [*steps.groups, "|", *steps.distinct, "|", *steps.partials.values()] if steps else []
        return [describe_plan(contents), *sql, *branch.describe_tables()]

    def operations(self, branch: Branch) -> list[str]:
        return [*branch.operations, "aggregate" if self._steps else "project"]

    def partial(
        self,
        session: Java,
        branch: Branch,
        files: Mapping[SqlTable, Sequence[TableFile]],
        tag_prefix: str,
        undo: ExitStack,
    ) -> Java:
        """A DataFrame of partial results for those files. It can be run until `undo` ends."""
        plan, *scans = (
            table.scan(session, files.get(table, ()), undo)
            for table in (branch.fact, *branch.aligned)
        )
        aligned = {
            table: jvm.operator("Project")(table.node.output(), scan)
            for table, scan in zip(branch.aligned, scans, strict=True)
        }
        rows = self.clock_guards[branch].guarded(branch.rows(plan, [plan.output().last()], aligned))
        jvm.dataset(session, rows).createOrReplaceTempView("hadvise_rows")
        tag = f"concat('{tag_prefix}', CAST({FILE} AS STRING)) AS {TAG}"
        if not (steps := self._steps):
            return session.sql(f"SELECT {', '.join((*self._inputs, tag))} FROM hadvise_rows")
        keys = *steps.groups, *steps.distinct
        partials = (f"{sql} AS {name}" for name, sql in steps.partials.items())
        return session.sql(
            f"SELECT {', '.join((*keys, *partials, tag))} FROM hadvise_rows "
            f"GROUP BY {', '.join((*keys, FILE))}"
        )

    def merge(self, session: Java, partials: Java) -> Java:
        if not (steps := self._steps):
            return partials.selectExpr(jvm.seq(self._inputs))
        partials.createOrReplaceTempView("hadvise_partials")
        merged = [f"{sql} AS {name}" for name, sql in steps.merged.items()] or ["count(1) AS rows"]
        grouped = f"GROUP BY {', '.join(steps.groups)}" * bool(steps.groups)
        return session.sql(
            f"SELECT {', '.join((*steps.groups, *merged))} FROM hadvise_partials {grouped}"
        )

    def in_order(self, merged: Java) -> Java:
        """The DataFrame in one partition, sorted by its groups."""
        is_orderable = jvm.scala_object(f"{jvm.CATALYST}.expressions.RowOrdering").isOrderable
        names = self._steps.groups if self._steps else []
        if not (keys := [n for n in names if is_orderable(merged.schema().apply(n).dataType())]):
            return merged
        return merged.coalesce(1).sortWithinPartitions(keys[0], jvm.seq(keys[1:]))

    def stand_in(self, merged: Java) -> Java:
        """A plan that can take the core's place in the query."""
        plan, columns = _by_name(merged)
        if self._steps:
            results = self._steps.results(columns)
        else:
            results = list(map(in_place_of, jvm.listed(self.node.output()), columns.values()))
        return jvm.operator("Project")(jvm.seq(results), plan)
