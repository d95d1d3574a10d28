"""What rules out reuse for a whole query."""

from collections.abc import Mapping

from hadvise.results.sql import jvm, plans
from hadvise.results.sql.contents import EXPRESSION, PlanContents
from hadvise.results.sql.jvm import Java

_SKIPS_FILES = "ignorecorruptfiles", "ignoremissingfiles"


class NotReusableError(Exception):
    """The query runs as plain Spark. The text says why, to follow "nothing is reused: "."""


def check_repeatable(frame: Java) -> None:
    execution = frame.queryExecution()
    if (plan := execution.analyzed()).isStreaming():
        raise NotReusableError("the query is a stream")
    # A new DataFrame with the plan of an INSERT would insert again.
    if "CommandResult" in plans.kinds_in(execution.commandExecuted()):
        raise NotReusableError("it is a statement that Spark has already carried out, not a query")
    if "Sample" in plans.kinds_in(plan):
        raise NotReusableError("TABLESAMPLE and sample() depend on the order of rows")
    for each in plans.with_subqueries(plan):
        # Only this rule shows what some functions do, such as that uniform() calls rand().
        if not (each := plans.rule("optimizer.ReplaceExpressions").apply(each)).deterministic():
            expressions = PlanContents([each]).instances(EXPRESSION)
            deepest = (
                len(flags := jvm.texts(expressions, "deterministic"))
                - 1
                - flags[::-1].index("false")
            )
            name = plans.function_name(expressions.get(deepest))
            raise NotReusableError(f"the function {name} is not deterministic")


def check_not_cached(session: Java, plan: Java) -> None:
    """Spark's cache may be older than the files."""
    if not session.sharedState().cacheManager().isEmpty():
        cached = jvm.dataset(session, plan).queryExecution().withCachedData()
        for leaf in plans.all_leaves(cached):
            if jvm.kind_of(leaf) == "InMemoryRelation":
                raise NotReusableError(f"Spark has cached the table {plans.table_name(leaf)}")


def check_no_files_are_skipped(settings: Mapping[str, str]) -> None:
    """What was skipped once, perhaps for a passing fault, would stay skipped."""
    for key, value in settings.items():
        if key.lower().endswith(_SKIPS_FILES) and value.strip().lower() == "true":
            raise NotReusableError(f"{key} is set")


def _columns_read(session: Java, plan: Java) -> set[str]:
    leaves = jvm.listed(jvm.dataset(session, plan).queryExecution().sparkPlan().collectLeaves())
    scans = (leaf for leaf in leaves if jvm.kind_of(leaf) == "FileSourceScanExec")
    return {scan.output().toString() for scan in scans}


def check_same_columns_are_read(session: Java, part: Java, whole: Java, name: str) -> None:
    """Whether Spark takes a record of CSV or JSON for malformed depends on the columns it reads."""
    if not _columns_read(session, part) <= _columns_read(session, whole):
        raise NotReusableError(
            f"the query computes columns of the table {name} that it does not use, and that "
            "changes which records are malformed"
        )
