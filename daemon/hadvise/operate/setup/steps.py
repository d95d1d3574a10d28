"""What a set-up consists of. Each change is a dictionary, as in the JSON of `hadvise setup`."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

Change = dict[str, Any]
Format = Literal["xml", "toml", "spark", "env"]

WORKERS, EVERY_MACHINE = "each worker", "each machine that runs or submits jobs"


class SetupStep(NamedTuple):
    title: str
    on: str
    """The machines that it is for."""
    changes: list[Change]
    done: bool | None
    """None if this machine cannot tell."""
    note: str | None = None
    optional: bool = False


def write(path: str, content: str) -> Change:
    return {"action": "write", "path": path, "content": content}


def set_in(path: str | Path, form: Format, properties: Mapping[str, object]) -> Change:
    """Each property replaces one of the same name, and the rest of the file stays."""
    return {"action": "set", "path": str(path), "format": form, "properties": dict(properties)}


def run(*words: str | Path) -> Change:
    return shell(shlex.join(map(str, words)))


def shell(command: str) -> Change:
    return {"action": "run", "command": command}


def copy(path: str, source: str, mode: str) -> Change:
    return {"action": "copy", "path": path, "from": source, "mode": mode}


def restart(*services: str) -> Change:
    return {"action": "restart", "services": list(services)}
