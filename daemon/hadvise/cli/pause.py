"""`hadvise pause` and `hadvise resume`."""

import click

from hadvise.api.control import ask_for
from hadvise.api.replies import Switched
from hadvise.cli.options import find_state_dir, json_option, print_json, state_dir_option


def _switch(command: str, state_dir: str | None, as_json: bool) -> None:
    answer = ask_for(Switched, find_state_dir(state_dir), command)
    state = "paused: it watches, and gives no advice" if answer.paused else "advising"
    if as_json:
        print_json(answer)
    else:
        click.echo(f"hadvise {'is now' if answer.changed else 'was already'} {state}")


@click.command()
@state_dir_option
@json_option
def pause(state_dir: str | None, as_json: bool) -> None:
    """Stop all advice, until resume. A restart or a reboot does not end it.

    The daemon goes on watching, and puts dirty_age back. A pause or a resume ends a trial.
    """
    _switch("pause", state_dir, as_json)


@click.command()
@state_dir_option
@json_option
def resume(state_dir: str | None, as_json: bool) -> None:
    """Advise again after a pause."""
    _switch("resume", state_dir, as_json)
