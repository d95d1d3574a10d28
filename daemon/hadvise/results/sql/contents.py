"""Every value in a plan, down to its strings and numbers, each with its class.

Spark's own texts will not do for a key. They print NULL like 'null' and ['a,b'] like ['a', 'b'],
and leave out such things as ANSI mode. Its canonical form makes (a + b) + c and a + (b + c) the
same, and for floats they are not.
"""

from collections.abc import Iterable
from typing import NamedTuple

from hadvise.results.sql import jvm
from hadvise.results.sql.jvm import CATALYST, Java

LITERAL, NAMED = f"{CATALYST}.expressions.Literal", f"{CATALYST}.expressions.NamedExpression"
DATA_TYPE, COLLECTION = "org.apache.spark.sql.types.DataType", "scala.collection.Iterable"
EXPRESSION = f"{CATALYST}.expressions.Expression"
_LOGICAL = f"{CATALYST}.plans.logical"
# For the first of these that a value belongs to, the calls that give the values inside it.
# A name, or where a table is, decides no row.
_INSIDE = (
    (LITERAL, ()),
    (DATA_TYPE, ()),
    (NAMED, ("children",)),
    # Only its child is computed. No rule changes its other arguments, which are for display.
    (f"{CATALYST}.expressions.InheritAnalysisRules", ("children",)),
    (f"{_LOGICAL}.LeafNode", ("output",)),
    (f"{_LOGICAL}.SubqueryAlias", ("children",)),
    (f"{_LOGICAL}.View", ("children",)),
    (COLLECTION, ("toList",)),
    ("scala.Product", ("productIterator", "toList")),
)
# Two values of one of these classes never have the same text.
_SIMPLE = (
    *(
        f"java.lang.{name}"
        for name in ("String", "Number", "Boolean", "Character", "Class", "Enum")
    ),
    *("java.util.UUID", "scala.Enumeration$Value", "org.apache.spark.sql.types.Metadata"),
)
_TEXTS = ((NAMED, ("exprId", "id")), (DATA_TYPE, ("json",)), *((n, ("toString",)) for n in _SIMPLE))
_FAMILIES = tuple((name, name) for name in (*(name for name, _ in _INSIDE), *_SIMPLE))


class PlanValue(NamedTuple):
    name: str
    """Of its class, or `null`."""
    family: str
    """The known class that it belongs to, if any."""
    text: str
    """Of a simple value or a type, and the id of a column. A literal has none."""
    size: int
    """How many values are directly inside it."""
    parent: str
    """The name of the class of the value that it is in."""


class PlanContents:
    def __init__(self, roots: Iterable[Java]) -> None:
        """Breadth first, so that each call into the JVM takes a whole level."""
        self._all, insides = jvm.java_list(()), jvm.java_list(())
        level = jvm.as_list(jvm.seq(roots))
        parents = [""] * level.size()
        while self._all.addAll(level):
            insides.addAll(inside := jvm.by_class(level, _INSIDE, ()))
            level = jvm.flattened(inside)
        names = jvm.texts(self._all, "getClass", "getName")
        families = jvm.texts(jvm.by_class(self._all, _FAMILIES, ""))
        texts = jvm.texts(jvm.by_class(self._all, _TEXTS, ""))
        sizes = list(map(int, jvm.texts(insides, "size")))
        parents += [name for name, size in zip(names, sizes, strict=True) for _ in range(size)]
        self.values = list(map(PlanValue, names, families, texts, sizes, parents))

    def instances(self, name: str) -> Java:
        """A Java list of the values of that class."""
        return jvm.instances(self._all, name)
