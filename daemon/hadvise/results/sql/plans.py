"""Walking Spark's logical plans, and bringing them into a form in which a core can be found."""

from collections.abc import Iterator

from hadvise.results.sql import jvm
from hadvise.results.sql.jvm import CATALYST, Java

MAX_PUSH_DOWNS = 20
ALIAS = f"{CATALYST}.expressions.Alias"
SUBQUERIES = "ScalarSubquery", "ListQuery", "Exists", "LateralSubquery"


def children(node: Java) -> list[Java]:
    return jvm.listed(node.children())


def with_child(node: Java, number: int, child: Java) -> Java:
    new = children(node)
    new[number] = child
    return node.withNewChildren(jvm.seq(new))


def levels(roots: Java) -> Iterator[Java]:
    """From a Java list of trees, a Java list of their nodes at each depth."""
    while roots.size():
        yield roots
        roots = jvm.flattened(jvm.each(roots, "children"))


def with_subqueries(plan: Java) -> list[Java]:
    return [plan, *jvm.listed(plan.subqueriesAll())]


def all_leaves(plan: Java) -> list[Java]:
    return [leaf for each in with_subqueries(plan) for leaf in jvm.listed(each.collectLeaves())]


def replaced(plan: Java, replacements: dict[Java, Java]) -> Java:
    return plan.transformDownWithSubqueries(jvm.partial_function(replacements))


def id_of(column: Java) -> str:
    return str(column.exprId().id())


def columns(node: Java) -> dict[str, str]:
    """The names of its output, by id."""
    output = jvm.as_list(node.output())
    return dict(zip(jvm.texts(output, "exprId", "id"), jvm.texts(output, "name"), strict=True))


def references(expression: Java) -> set[str]:
    """The ids of the columns that it reads."""
    return set(jvm.texts(jvm.as_list(expression.references().toSeq()), "exprId", "id"))


def stands_alone(condition: Java) -> bool:
    """It needs nothing but its own table's row."""
    has_subquery = rule("expressions.SubqueryExpression").hasSubquery(condition)
    return not (has_subquery or rule("expressions.SubExprUtils").containsOuter(condition))


def optimized(session: Java, condition: Java, leaf: Java) -> list[Java] | None:
    """Its terms, as Spark would offer them to the table. None if it would offer none of it."""
    no_rows = session.internalCreateDataFrame(
        jvm.context()._jsc.emptyRDD().rdd(), leaf.schema(), False
    )
    # The table itself would have its files listed.
    stand_in = jvm.copied(no_rows.queryExecution().analyzed(), {0: leaf.output()})
    plan = session.sessionState().optimizer().execute(jvm.filtered([condition], stand_in))
    is_filter = jvm.kind_of(plan) == "Filter" and not plan.child().children().nonEmpty()
    return conjuncts(plan.condition()) if is_filter else None


def cast(session: Java, text: str, data_type: Java) -> str:
    """The text of the value that Spark holds for it, such as the days of a date."""
    zone = jvm.java_class("scala.Option").apply(
        session.sessionState().conf().sessionLocalTimeZone()
    )
    value = rule("expressions.Cast").apply(
        rule("expressions.Literal").apply(text), data_type, zone, False
    )
    return jvm.texts(jvm.java_list([value.eval(None)]))[0]


def is_of_files(leaf: Java) -> bool:
    files = "org.apache.spark.sql.execution.datasources.HadoopFsRelation"
    return jvm.kind_of(leaf) == "LogicalRelation" and jvm.is_a(leaf.relation(), files)


def table_name(leaf: Java) -> str:
    """For a message, to follow "the table"."""
    kind, name = jvm.kind_of(leaf), None
    if kind == "DataSourceV2Relation":
        name = leaf.table().name()
    elif kind == "HiveTableRelation":
        name = leaf.tableMeta().identifier().unquotedString()
    elif kind == "InMemoryRelation":
        name = leaf.cacheBuilder().tableName().toList().mkString()
    elif kind == "LogicalRelation" and leaf.catalogTable().nonEmpty():
        name = leaf.catalogTable().get().identifier().unquotedString()
    elif is_of_files(leaf):
        name = leaf.relation().location().rootPaths().take(1).mkString()
    return repr(name) if name else f"with the columns {list(columns(leaf).values())[:3]}"


def function_name(expression: Java) -> str:
    """For a message, as the query calls it."""
    is_user_s = jvm.is_a(expression, f"{CATALYST}.expressions.UserDefinedExpression")
    return f"{expression.name() if is_user_s else expression.prettyName()!r}"[1:-1] + "()"


def _node_levels(plan: Java) -> Iterator[Java]:
    return levels(jvm.as_list(jvm.seq(with_subqueries(plan))))


def kinds_in(plan: Java) -> set[str]:
    """Of its operators, and those of its subqueries."""
    return {kind for nodes in _node_levels(plan) for kind in jvm.kinds(nodes)}


def conjuncts(condition: Java) -> list[Java]:
    if jvm.kind_of(condition) != "And":
        return [condition]
    return [*conjuncts(condition.left()), *conjuncts(condition.right())]


def rule(name: str) -> Java:
    return jvm.scala_object(f"{CATALYST}.{name}")


def without_ctes(plan: Java) -> Java:
    inline = jvm.java_class(f"{CATALYST}.optimizer.InlineCTE")
    flags = inline._java_lang_class.getConstructors()[0].getParameterCount()
    return inline(*[False] * flags).apply(plan)


def without_views(plan: Java) -> Java:
    for name in ("EliminateSubqueryAliases", "EliminateView"):
        plan = rule(f"analysis.{name}").apply(plan)
    return plan


def _subquery_texts(plan: Java) -> set[str]:
    """Each names the outer columns that the subquery reads."""
    if plan.subqueriesAll().isEmpty():
        return set()
    return {
        level.get(index).toString()
        for nodes in _node_levels(plan)
        for level in levels(jvm.flattened(jvm.each(nodes, "expressions")))
        for index, kind in enumerate(jvm.kinds(level))
        if kind in SUBQUERIES
    }


def pushed_down(plan: Java) -> Java:
    """Each filter as near its table as it can go."""
    pushed, push = plan, rule("optimizer.PushDownPredicates")
    for _ in range(MAX_PUSH_DOWNS):
        if (before := pushed).fastEquals(pushed := push.apply(before)):
            break
    # The rule renames a correlated subquery's outer columns, but not its references to them.
    return pushed if _subquery_texts(pushed) <= _subquery_texts(plan) else plan
