"""An aggregate in two steps: a partial result for each file, and a merge of partial results."""

import re
from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

from hadvise.results.sql import floats, jvm, plans
from hadvise.results.sql.eligibility import NotReusableError
from hadvise.results.sql.jvm import CATALYST, Java

_REWRITTEN = "CountIf", "BoolAnd", "BoolOr"
# These give the same answer however often a value occurs, so only its presence is stored.
_OF_SETS = "CollectSet", "HyperLogLogPlusPlus"
_MERGEABLE = "Count", "Sum", "Min", "Max", "Average", "MinBy", "MaxBy", *_OF_SETS
_INEXACT = re.compile(r"\b(FLOAT|DOUBLE|COLLATE)\b")
Columns = dict[str, Java]


def _replaced(tree: Java, replacement: Callable[[Java], Java]) -> Java:
    """From the top down. `replacement` returns None for a node that stays."""
    if (new := replacement(tree)) is not None:
        return new
    children = [_replaced(child, replacement) for child in jvm.listed(tree.children())]
    return tree.withNewChildren(jvm.seq(children)) if children else tree


def in_place_of(column: Java, value: Java) -> Java:
    """Parquet makes every column nullable, and the answer must have the query's own schema."""
    if value.nullable() and not column.nullable():
        value = jvm.expression("KnownNotNull")(value)
    return jvm.alias(value, column.name(), column)


class _Call(NamedTuple):
    original: Java
    value: Callable[[Columns], Java]


class TwoSteps:
    """Each of `inputs`, `partials` and `merged` is by the name of its column."""

    def __init__(self, session: Java, aggregate: Java) -> None:
        self._ansi = session.sessionState().conf().ansiEnabled()
        # Spark sums and averages short decimals as longs, and that decides how an average rounds.
        aggregate = jvm.scala_object(f"{CATALYST}.optimizer.DecimalAggregates").apply(aggregate)
        self._results = jvm.listed(aggregate.aggregateExpressions())
        self.inputs: Columns = {}
        """Expressions over the aggregate's child."""
        self.partials: dict[str, str] = {}
        """SQL over the inputs."""
        self.merged: dict[str, str] = {}
        """SQL over the partials."""
        groups = map(jvm.without_alias, jvm.listed(aggregate.groupingExpressions()))
        # A constant, such as the date of the run, divides nothing and stays out of the identity.
        self.groups = [self._input(_zero() if g.foldable() else g) for g in groups]
        self.distinct: list[str] = []
        """Inputs that a partial result is also grouped by, since their values must be kept."""
        self._calls: list[_Call] = []
        self._float_partials: list[str] = []
        for result in self._results:
            _replaced(result, self._add_call)
        # With distinct values a group has too many partial results to sort them in memory.
        for name in () if self.distinct else self._float_partials:
            unordered, ordered = f"sum({name})", floats.ordered_sum(name)
            self.merged = {k: ordered if v == unordered else v for k, v in self.merged.items()}

    def _input(self, value: Java) -> str:
        self.inputs[name := f"in{len(self.inputs)}"] = value
        return name

    def _partial(self, sql: str) -> str:
        self.partials[name := f"part{len(self.partials)}"] = sql
        return name

    def _merge(self, sql: str) -> str:
        self.merged[name := f"all{len(self.merged)}"] = sql
        return name

    def _add_call(self, node: Java) -> Java:
        if (kind := jvm.kind_of(node)) != "AggregateExpression":
            if kind.startswith("Python") and "UDAF" in kind:
                raise NotReusableError(
                    f"the aggregate {plans.function_name(node)} cannot be merged"
                )
            return None
        function = node.aggregateFunction()
        if jvm.kind_of(function) in _REWRITTEN:
            function = function.replacement()
        self._check_mergeable(function, kind := jvm.kind_of(function))
        arguments = [self._input(_filtered(a, node)) for a in jvm.listed(function.children())]
        if kind in ("MinBy", "MaxBy"):
            call, order = f"{kind[:3]}_by", self._partial(f"{kind[:3]}({arguments[1]})")
            sql = f"{call}({self._partial(f'{call}({arguments[0]}, {arguments[1]})')}, {order})"
        elif kind in _OF_SETS:
            self.distinct += arguments
            error = "" if kind == "CollectSet" else f", {function.relativeSD()!r}D"
            sql = f"{'approx_count_distinct' if error else 'collect_set'}({arguments[0]}{error})"
        elif node.isDistinct() and kind not in ("Min", "Max"):
            self.distinct += arguments
            sql = f"{'avg' if kind == 'Average' else kind}(DISTINCT {', '.join(arguments)})"
        elif kind == "Average":
            self._calls.append(_Call(node, self._average(function, arguments[0])))
            return node
        elif kind == "Count":
            sql = self._count(", ".join(arguments))
        elif kind == "Sum":
            sql = self._sum(function, arguments[0], function.dataType())
        else:
            sql = f"{kind}({self._partial(f'{kind}({arguments[0]})')})"
        self._calls.append(_Call(node, itemgetter(self._merge(sql))))
        return node

    def _check_mergeable(self, function: Java, kind: str) -> None:
        name, settings = function.prettyName(), function.productIterator().drop(1).mkString(" ")
        if kind not in _MERGEABLE or name.startswith("try_"):
            raise NotReusableError(
                f"the aggregate {plans.function_name(function)} cannot be merged"
            )
        # A view keeps the mode in which it was made, and the two steps are in the session's.
        if kind in ("Sum", "Average") and ("ANSI" in settings) != self._ansi:
            raise NotReusableError(f"{name}() was written under another spark.sql.ansi.enabled")
        if kind == "CollectSet" and "false" in settings:
            raise NotReusableError("collect_set() with RESPECT NULLS cannot be merged")
        # Grouping makes one value of 0.0 and -0.0, and of strings that a collation calls equal.
        if kind in _OF_SETS and _INEXACT.search(function.child().dataType().sql()):
            raise NotReusableError(f"{name}() of floats or collated strings cannot be merged")

    def _count(self, arguments: str) -> str:
        return f"coalesce(sum({self._partial(f'count({arguments})')}), 0L)"

    def _sum(self, function: Java, argument: str, data_type: Java) -> str:
        if jvm.kind_of(data_type) != "DecimalType":
            total = self._partial(f"sum(CAST({argument} AS {data_type.sql()}))")
            self._float_partials += [total] * floats.is_inexact(function)
            return f"sum({total})"
        # Without ANSI mode an overflow is null, which sum() would take for no rows.
        total, count = self._partial(f"sum({argument})"), self._partial(f"count({argument})")
        overflowed = f"max({total} IS NULL AND {count} > 0)"
        return f"IF({overflowed}, NULL, CAST(sum({total}) AS {data_type.sql()}))"

    def _average(self, function: Java, argument: str) -> Callable[[Columns], Java]:
        """Spark's own last step divides, so the type and the rounding are its own."""
        total = self._sum(function, argument, function.sumDataType())
        names = {
            function.sum().exprId().id(): self._merge(total),
            function.count().exprId().id(): self._merge(self._count(argument)),
        }

        def value(merged: Columns) -> Java:
            def buffer_of(node: Java) -> Java:
                is_column = jvm.kind_of(node) == "AttributeReference"
                return merged[names[node.exprId().id()]] if is_column else None

            return _replaced(function.evaluateExpression(), buffer_of)

        return value

    def results(self, merged: Columns) -> list[Java]:
        """The aggregate's own columns, from those of the merge."""
        known = [(call.original, call.value(merged)) for call in self._calls]
        known += [(self.inputs[g], merged[g]) for g in self.groups if not self.inputs[g].foldable()]

        def value_of(node: Java) -> Java:
            return next((value for original, value in known if original.semanticEquals(node)), None)

        return [in_place_of(r, _replaced(jvm.without_alias(r), value_of)) for r in self._results]


def _zero() -> Java:
    return jvm.expression("Literal")(0, jvm.scala_object("org.apache.spark.sql.types.IntegerType"))


def _filtered(argument: Java, call: Java) -> Java:
    """`FILTER (WHERE ...)` makes the other rows' arguments null, which aggregates skip."""
    if call.filter().isEmpty():
        return argument
    null = jvm.expression("Literal")(None, argument.dataType())
    return jvm.expression("If")(call.filter().get(), argument, null)
