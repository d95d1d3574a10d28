"""The changes that a set-up's steps consist of."""

import shlex
from collections.abc import Mapping
from pathlib import Path

from hadvise.api.operate import ConfigFormat, RestartChange, RunChange, SetChange

WORKERS, EVERY_MACHINE = "each worker", "each machine that runs or submits jobs"


def set_in(path: str | Path, form: ConfigFormat, properties: Mapping[str, object]) -> SetChange:
    return SetChange(str(path), form, dict(properties))


def run(*words: str | Path) -> RunChange:
    return RunChange(shlex.join(map(str, words)))


def restart(*services: str) -> RestartChange:
    return RestartChange(list(services))
