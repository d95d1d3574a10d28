"""`hadvise reload`."""

import click

from hadvise.api.control import ask_for
from hadvise.api.replies import Reloaded
from hadvise.cli.options import find_state_dir, json_option, print_json, state_dir_option
from hadvise.common.errors import SettingsError

# Longer than the daemon's own, whose message says more.
PATIENCE_S = 65


@click.command()
@state_dir_option
@json_option
def reload(state_dir: str | None, as_json: bool) -> None:
    """Have the daemon read its settings and Hadoop's again.

    It waits for the outcome. If a file is bad, the old settings stay, and it exits 2.
    """
    answer = ask_for(Reloaded, find_state_dir(state_dir), "reload", PATIENCE_S)
    if as_json:
        print_json(answer)
    if error := answer.reload_error:
        raise SettingsError(f"the reload failed, and the old settings stay: {error}")
    if not as_json:
        click.echo("hadvise has reloaded")
