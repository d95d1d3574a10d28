"""`hadvise demo`."""

from pathlib import Path

import click

from hadvise.cli.options import json_option, print_json


@click.command()
@click.option(
    "--dir",
    "parent",
    type=click.Path(exists=True, file_okay=False, writable=True, path_type=Path),
    help="Where to make the job's files. It must be on a disk, and have 300 MiB free.",
)
@click.option(
    "--policy",
    type=click.Choice(["adaptive", "mru"]),
    default="adaptive",
    show_default=True,
    help="mru evicts even while memory is plentiful, so the demo then shows that too.",
)
@json_option
def demo(parent: Path | None, policy: str, as_json: bool) -> None:
    """Play two small jobs and a query under the daemon, and show the page cache.

    Needs neither root nor Hadoop, and leaves nothing behind.
    """
    from hadvise.operate.demo.play import play
    from hadvise.operate.demo.screen import Screen

    if as_json:
        print_json(play(parent, policy, lambda _: None))
    else:
        screen = Screen(policy)
        screen.finish(play(parent, policy, screen.show))
