"""`hadvise setup`. What is to be pasted has lines of its own, neither wrapped nor indented."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from xml.sax.saxutils import escape

from rich.console import RenderableType

from hadvise.cli.screens.parts import prose

STATES = {True: "done", False: "to do", None: "cannot tell from here"}


def _xml_text(text: str) -> str:
    """A line break or a tab would otherwise be shown as an escape, and pasted as one."""
    return "".join(c if c.isprintable() else f"&#{ord(c)};" for c in escape(text))


def _property_lines(form: str, name: str, value: Any) -> list[str]:
    if form == "xml":
        inner = f"  <name>{_xml_text(name)}</name>", f"  <value>{_xml_text(value)}</value>"
        return ["<property>", *inner, "</property>"]
    if form == "toml":
        return [f"{name} = {json.dumps(value, ensure_ascii=False)}"]
    return [f"{name}={value}" if form == "env" else f"{name} {value}"]


def _change(change: Mapping[str, Any]) -> tuple[str, list[str]]:
    """What to do, and the text to do it with."""
    match change["action"]:
        case "run":
            return "Run as root:", [change["command"]]
        case "write":
            return f"Write {change['path']}:", change["content"].splitlines()
        case "set":
            pairs = change["properties"].items()
            lines = [line for pair in pairs for line in _property_lines(change["format"], *pair)]
            return f"Set in {change['path']}:", lines
        case "copy":
            return f"Copy {change['path']} from {change['from']}, with mode {change['mode']}.", []
    return f"Restart the {' and the '.join(change['services'])}.", []


def _step(number: int, step: Mapping[str, Any]) -> Iterator[RenderableType]:
    state = STATES[step["done"]] + ("; optional" if step["optional"] else "")
    yield prose(f"{number}. {step['title']} [{state}]", "bold")
    yield prose(f"On {step['on']}. {step['note'] or ''}", indent=3)
    last = None
    for what, lines in map(_change, step["changes"]):
        if what != last:
            yield from ("", f"-- {what}")
        yield from lines
        last = what
    yield ""


def setup_screen(steps: Sequence[Mapping[str, Any]]) -> Iterator[RenderableType]:
    for number, step in enumerate(steps, 1):
        yield from _step(number, step)
    yield prose(
        "Nothing was changed. `hadvise doctor` confirms each step. If a cluster manager such as "
        "Ambari writes Hadoop's files, set the properties there, or it will undo them."
    )
