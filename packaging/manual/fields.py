"""The fields of a Struct, a dataclass or a TypedDict, with the docstrings beneath them."""

import ast
import dataclasses
import inspect
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple, get_args, get_type_hints, is_typeddict

import msgspec

_COUNTS = {"two": 2, "three": 3}


class Field(NamedTuple):
    name: str
    """As in JSON."""
    kind: Any
    meaning: str


def is_record(kind: Any) -> bool:
    return isinstance(kind, type) and (
        issubclass(kind, msgspec.Struct) or dataclasses.is_dataclass(kind) or is_typeddict(kind)
    )


def records_in(kind: Any) -> list[type]:
    """Through lists, dictionaries and unions."""
    return [kind] if is_record(kind) else [r for inner in get_args(kind) for r in records_in(inner)]


def _docstrings(record: type) -> Iterator[tuple[str, str]]:
    for base in reversed(record.__mro__):
        if base.__module__.startswith("hadvise"):
            [definition] = ast.parse(inspect.getsource(base)).body
            for one, after in pairwise(ast.iter_child_nodes(definition)):
                if isinstance(one, ast.AnnAssign) and isinstance(after, ast.Expr):
                    text = " ".join(ast.literal_eval(after.value).split())
                    yield ast.unparse(one.target), text.removesuffix(".")


def fields_of(record: type) -> list[Field]:
    meanings, kinds = dict(_docstrings(record)), get_type_hints(record)
    is_struct = issubclass(record, msgspec.Struct)
    renamed = {f.name: f.encode_name for f in msgspec.structs.fields(record)} if is_struct else {}
    return [
        Field(renamed.get(name, name), kind, meanings.get(name, "")) for name, kind in kinds.items()
    ]


def grouped(fields: list[Field]) -> list[list[Field]]:
    """A docstring that begins "These two" or "These three" is of the fields before it too."""
    groups: list[list[Field]] = []
    for field in fields:
        first, second, *_ = *field.meaning.split(), "", ""
        before = _COUNTS.get(second, 1) - 1 if first == "These" else 0
        groups[len(groups) - before :] = [[*(g[0] for g in groups[len(groups) - before :]), field]]
    return groups
