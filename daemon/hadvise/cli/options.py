"""Options that several commands take."""

import json
import math
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial, reduce
from pathlib import Path
from typing import Any, TypeVar

import click
import msgspec

from hadvise.api.control import SOCKET_NAME
from hadvise.common.errors import HadviseError, SettingsError
from hadvise.config.settings import (
    DEFAULT_FILE,
    SYSTEM_STATE_DIR,
    default_state_dir,
    load_settings,
)
from hadvise.config.values import parse_between

Command = TypeVar("Command", bound=Callable[..., Any])


class UntouchedPath(click.Path):
    """A shell completes it, but it is not looked up here: its disk may hang."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value


class Quantity(click.ParamType):  # type: ignore[type-arg]  # Not generic in click 8.1.
    """A size or a time with its unit, within bounds that are written the same way."""

    def __init__(self, name: str, parse: Callable[[str], int], least: str, most: str) -> None:
        self.name, self._parse = name, partial(parse_between, parse, least, most)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        try:
            return self._parse(value)
        except ValueError as error:
            self.fail(f"it {error}, not {value!r}", param, ctx)


DIRECTORY, FILE = UntouchedPath(file_okay=False), UntouchedPath(dir_okay=False)
_STATE_DIR_HELP = f"Where the control socket is. For root the default is {SYSTEM_STATE_DIR}."

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
state_dir_option = click.option("--state-dir", type=DIRECTORY, metavar="DIR", help=_STATE_DIR_HELP)


def all_of(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: reduce(lambda so_far, option: option(so_far), reversed(options), command)


# Each parameter but `file` is named for its key in the settings.
layout_options = all_of(
    click.option(
        "--config",
        "file",
        type=click.Path(readable=False, path_type=Path),
        metavar="FILE",
        help=f"The settings file. The default is {DEFAULT_FILE}, if it exists.",
    ),
    click.option(
        "--hadoop-conf",
        type=DIRECTORY,
        metavar="DIR",
        help="Hadoop's configuration. Found by itself, unless directories are named.",
    ),
    click.option(
        "--data-dir",
        "data_dirs",
        multiple=True,
        type=DIRECTORY,
        metavar="DIR",
        help="An entry of dfs.datanode.data.dir. Repeat it for each.",
    ),
    click.option(
        "--local-dir",
        "local_dirs",
        multiple=True,
        type=DIRECTORY,
        metavar="DIR",
        help="An entry of yarn.nodemanager.local-dirs. Repeat it for each.",
    ),
)
ca_file_option = click.option(
    "--ca-file", type=FILE, metavar="FILE", help="Certificates to trust, in place of the system's."
)
coordinator_options = all_of(
    click.option(
        "--coordinator",
        multiple=True,
        metavar="URL",
        help="The cluster's coordinator. Name each of several; the one that leads is found.",
    ),
    click.option("--token-file", type=FILE, metavar="FILE", help="Holds the coordinator's token."),
    ca_file_option,
)
hadoop_web_options = all_of(
    click.option(
        "--namenode",
        "namenodes",
        multiple=True,
        metavar="URL",
        help="The NameNode's web address, to cache by file and not by block. Name each HA peer.",
    ),
    click.option(
        "--resourcemanager",
        "resourcemanagers",
        multiple=True,
        metavar="URL",
        help="The ResourceManager's web address, to learn from jobs. Name each HA peer.",
    ),
)


def given(flags: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in flags.items() if value not in (None, (), False)}


def find_state_dir(named: object, file: Path | None = None) -> Path:
    """Where to ask. A user with no daemon of their own means the service."""
    if named:
        return Path(str(named))
    state_dir = default_state_dir()
    with suppress(SettingsError):  # A broken file must not cut us off from the running daemon.
        state_dir = load_settings(file, {}).state_dir
    unused = not os.path.exists(state_dir / SOCKET_NAME)
    return SYSTEM_STATE_DIR if unused and os.path.exists(SYSTEM_STATE_DIR) else state_dir


def print_json(value: object) -> None:
    click.echo(json.dumps(msgspec.to_builtins(value), indent=2))


def check_writable(path: Path) -> None:
    """For a file that is written only after hours of work."""
    existed = os.path.lexists(path)
    try:
        path.open("a").close()
    except OSError as error:
        raise SettingsError(f"cannot write {path}: {error.strerror}") from None
    if not existed:
        path.unlink()


def write_output(path: Path, text: str) -> None:
    try:
        path.write_text(text, "utf-8")
    except OSError as error:
        raise HadviseError(f"cannot write {path}: {error.strerror}") from None


def _parse_affinities(
    _: click.Context, __: click.Parameter, pairs: tuple[str, ...]
) -> dict[str, float]:
    affinities = {}
    for pair in pairs:
        name, _equals, number = pair.rpartition("=")
        try:
            affinities[name] = float(number)
        except ValueError:
            affinities[name] = math.nan
        if not (name and 0 <= affinities[name] <= 1):
            raise click.BadParameter(f"it must be a name, = and a number from 0 to 1, not {pair!r}")
    return affinities


affinity_option = click.option(
    "--affinity",
    "affinities",
    multiple=True,
    metavar="JOB=SHARE",
    callback=_parse_affinities,
    help="The share of a job's time that a cache saves. Otherwise it is learned from jobs' times.",
)
