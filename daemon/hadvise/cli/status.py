"""`hadvise status`."""

import click

from hadvise.api.control import status_of
from hadvise.cli.options import find_state_dir, json_option, print_json, state_dir_option
from hadvise.common.errors import HadviseError


@click.command()
@state_dir_option
@json_option
def status(state_dir: str | None, as_json: bool) -> None:
    """Show what the daemon sees and has done.

    Exits 0 only once the daemon is watching, so a script can wait on it.
    """
    answer = status_of(find_state_dir(state_dir))
    if as_json:
        print_json(answer)
    else:
        from hadvise.cli.screens.parts import show
        from hadvise.cli.screens.status import status_screen

        show(status_screen(answer))
    if not answer.watching:
        raise HadviseError("the daemon is still listing its directories")
