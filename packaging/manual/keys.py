"""Tables of the keys of JSON."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, get_args, get_origin

from .fields import Field, fields_of, grouped, records_in


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    escaped = (" | ".join(cell.replace("|", "\\|") for cell in line) for line in lines)
    return "\n".join(f"| {line} |" for line in escaped)


def _meaning(group: Sequence[Field]) -> str:
    last = group[-1]
    values = get_args(last.kind) if get_origin(last.kind) is Literal else ()
    text = re.sub(r"^These (two|three) (are )?", "", last.meaning)
    return ". ".join(filter(None, (", ".join(f"`{value}`" for value in values), text)))


def _names(group: Iterable[Field], prefix: str = "") -> str:
    return ", ".join(f"`{prefix}{field.name}`" for field in group)


class KeyTables:
    """Each type is spelt out once on a page, and referred to after that."""

    def __init__(self) -> None:
        self._described: dict[type, str] = {}
        self._title = ""

    def table_of(self, record: type, title: str) -> str:
        self._title, bases = title, [base for base in record.__mro__ if base in self._described]
        inherited = {field.name for field in fields_of(bases[0])} if bases else set()
        fields = [field for field in fields_of(record) if field.name not in inherited]
        self._described.setdefault(record, title)
        groups = grouped(fields)
        plain = [g[0] for g in groups if not _meaning(g) and not records_in(g[0].kind)]
        rows = [row for g in groups if g[0] not in plain for row in self._rows(g, "")]
        start = f"The JSON has the keys of {self._described[bases[0]]}" if bases else "The JSON has"
        parts = [_names(plain)] * bool(plain) + ["these:"] * bool(rows)
        lead = f"{start}{',' * bool(bases and parts)} {'and ' * bool(bases and len(parts) == 1)}"
        lead = (lead + ", and ".join(parts)).rstrip() + "." * (not rows)
        return f"{lead}\n\n{table(('Key', 'Meaning'), rows)}" if rows else lead

    def _rows(self, group: Sequence[Field], prefix: str) -> Iterator[tuple[str, str]]:
        path, meaning = prefix + group[-1].name, _meaning(group)
        sentences, inner = [meaning[:1].upper() + meaning[1:]], []
        for record in records_in(group[-1].kind):
            if known := self._described.get(record):
                sentences.append(f"As {known}".removesuffix(f" of {self._title}"))
                continue
            self._described[record] = f"`{path}` of {self._title}"
            groups = grouped(fields_of(record))
            inner += [each for each in groups if records_in(each[0].kind)]
            keys = (
                _names(each) + (f" ({text[0].lower()}{text[1:]})" if text else "")
                for each in groups
                if each not in inner
                for text in [_meaning(each)]
            )
            config = getattr(record, "__struct_config__", None)
            tag = f"Where `{config.tag_field}` is `{config.tag}`: " if config and config.tag else ""
            sentences.append(tag + ", ".join(keys))
        yield _names(group, prefix), ". ".join(filter(None, sentences))
        for each in inner:
            yield from self._rows(each, f"{path}.")
