"""`hadvise setup`. What is to be pasted has lines of its own, neither wrapped nor indented."""

import json
from collections.abc import Iterator, Sequence
from typing import Any
from xml.sax.saxutils import escape

from rich.console import RenderableType

from hadvise.api.operate import (
    CopyChange,
    RestartChange,
    RunChange,
    SetChange,
    SetupChange,
    SetupStep,
    WriteChange,
)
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


def _change(change: SetupChange) -> tuple[str, list[str]]:
    """What to do, and the text to do it with."""
    match change:
        case RunChange(command):
            return "Run as root:", [command]
        case WriteChange(path, content):
            return f"Write {path}:", content.splitlines()
        case SetChange(path, form, properties):
            lines = [line for pair in properties.items() for line in _property_lines(form, *pair)]
            return f"Set in {path}:", lines
        case CopyChange(path, source, mode):
            return f"Copy {path} from {source}, with mode {mode}.", []
        case RestartChange(services):
            return f"Restart the {' and the '.join(services)}.", []


def _step(number: int, step: SetupStep) -> Iterator[RenderableType]:
    state = STATES[step.done] + ("; optional" if step.optional else "")
    yield prose(f"{number}. {step.title} [{state}]", "bold")
    yield prose(f"On {step.on}. {step.note or ''}", indent=3)
    last = None
    for what, lines in map(_change, step.changes):
        if what != last:
            yield from ("", f"-- {what}")
        yield from lines
        last = what
    yield ""


def setup_screen(steps: Sequence[SetupStep]) -> Iterator[RenderableType]:
    for number, step in enumerate(steps, 1):
        yield from _step(number, step)
    yield prose(
        "Nothing was changed. `hadvise doctor` confirms each step. If a cluster manager such as "
        "Ambari writes Hadoop's files, set the properties there, or it will undo them."
    )
