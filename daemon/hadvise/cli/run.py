"""`hadvise run`."""

from pathlib import Path

import click

from hadvise.cli.options import (
    DIRECTORY,
    coordinator_options,
    given,
    hadoop_web_options,
    layout_options,
    state_dir_option,
)
from hadvise.common.mechanisms import MECHANISMS
from hadvise.config.settings import DEFAULT_METRICS
from hadvise.policy.catalog import POLICIES


def _with_unit(_: click.Context, __: click.Parameter, value: str | None) -> str | None:
    return f"{value}s" if value and value.isdigit() else value


@click.command()
@layout_options
@state_dir_option
@click.option(
    "--metrics",
    metavar="HOST:PORT",
    help=f"Where Prometheus can scrape, or off. The default is {DEFAULT_METRICS}.",
)
@click.option(
    "--policy",
    type=click.Choice(list(POLICIES)),
    metavar="NAME",
    help="adaptive, the default, evicts only when memory is short, and keeps what will be read "
    "again. mru evicts data as soon as it has been read or flushed. The others act as adaptive "
    f"does, with their own order of blocks. One of: {', '.join(POLICIES)}.",
)
@click.option(
    "--disable",
    multiple=True,
    type=click.Choice(MECHANISMS),
    metavar="NAME",
    help=f"Leave this to the kernel: {', '.join(MECHANISMS)}. Repeat it for each.",
)
@click.option(
    "--dirty-age",
    metavar="TIME",
    callback=_with_unit,
    help="While running, let dirty pages stay unwritten for this long (300, or 5m), so that more "
    "temporary data is deleted first. A power cut can then lose twice as long of any program's "
    "unsynced data. It takes root.",
)
@click.option(
    "--ssd-dir",
    "ssd_dirs",
    multiple=True,
    type=DIRECTORY,
    metavar="DIR",
    help="A directory on an SSD, for copies of blocks. Repeat it for each SSD. Serving them takes "
    "the Hadoop plug-in.",
)
@click.option(
    "--ssd-size",
    metavar="SIZE",
    help="How much of each SSD to use, such as 400GB. The default is three quarters.",
)
@coordinator_options
@hadoop_web_options
@click.option("--dry-run", is_flag=True, help="Log what would be done, and do none of it.")
@click.option("--wait", is_flag=True, help="If no Hadoop or Spark is found, wait for one.")
@click.option("--verbose", is_flag=True, help="Log every action, with its reason.")
def run(file: Path | None, wait: bool, **flags: object) -> None:
    """Advise a DataNode and a NodeManager, until stopped.

    Flags override the settings file. SIGHUP or `hadvise reload` reads it, and Hadoop's
    configuration, again. It logs to standard error. Where it finds no Hadoop or Spark it exits 2,
    unless told to wait.
    """
    from hadvise.worker.service import supervisor

    supervisor.run(file, given(flags), wait=wait)
