"""`hadvise setup`."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from hadvise.api.control import status_of
from hadvise.api.operate import SetupPlan
from hadvise.cli.options import (
    DIRECTORY,
    all_of,
    find_state_dir,
    given,
    json_option,
    layout_options,
    print_json,
    state_dir_option,
)
from hadvise.common.errors import HadviseError
from hadvise.config.settings import load_settings

_common: Callable[[Any], Any] = all_of(layout_options, state_dir_option, json_option)
_jar_option = click.option(
    "--jar",
    type=click.Path(exists=True, dir_okay=False, resolve_path=True, path_type=Path),
    metavar="FILE",
    help="The Hadoop plug-in. The default is the installed one.",
)
_plugin_options: Callable[[Any], Any] = all_of(
    click.option(
        "--spark-home", type=click.Path(path_type=Path), metavar="DIR", help="If it is not found."
    ),
    click.option(
        "--tez-conf",
        type=click.Path(path_type=Path),
        metavar="DIR",
        help="Where tez-site.xml is, if it is not found.",
    ),
    _jar_option,
)


@click.group()
def setup() -> None:
    """Print the exact changes that this node needs.

    It changes nothing itself. `hadvise doctor` confirms each step.
    """


def _print_steps(topic: str, file: Path | None, as_json: bool, **flags: Any) -> None:
    from hadvise.operate.setup.jar import plugin_copies
    from hadvise.operate.setup.node import Host
    from hadvise.operate.setup.topics import TOPICS, layout_of

    places = {key: flags.pop(key, None) for key in ("jar", "spark_home", "tez_conf")}
    settings, status = load_settings(file, given(flags)), None
    state_dir = find_state_dir(flags["state_dir"], file)
    with suppress(HadviseError):
        status = status_of(state_dir)
    node = Host(settings, layout_of(settings, status), status, state_dir, **places)
    steps = list(TOPICS[topic](node))
    if as_json:
        print_json(SetupPlan(steps, list(map(str, plugin_copies(node)))))
    else:
        from hadvise.cli.screens.parts import show
        from hadvise.cli.screens.setup import setup_screen

        show(setup_screen(steps))


@setup.command()
@click.option(
    "--ssd-dir",
    "ssd_dirs",
    multiple=True,
    type=DIRECTORY,
    metavar="DIR",
    help="A directory for copies, such as /ssd/hadvise. Repeat it for each SSD.",
)
@click.option("--ssd-size", metavar="SIZE", help="How much of each to use. The default is 3/4.")
@_plugin_options
@_common
def ssd(**flags: Any) -> None:
    """An SSD for hot blocks and temporary data."""
    _print_steps("ssd", **flags)


@setup.command()
@click.option(
    "--coordinator",
    multiple=True,
    metavar="URL",
    help="The machine that is to run the coordinator. Repeat it for a standby.",
)
@_plugin_options
@_common
def cluster(**flags: Any) -> None:
    """A coordinator, and tasks that run where their input is cached."""
    _print_steps("cluster", **flags)


@setup.command()
@_jar_option
@_common
def tuning(**flags: Any) -> None:
    """The DataNode's plug-in, kernel limits and Hadoop's cache keys."""
    _print_steps("tuning", **flags)
