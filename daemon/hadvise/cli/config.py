"""`hadvise config`."""

from pathlib import Path

import click

from hadvise.cli.options import given, json_option, layout_options, print_json
from hadvise.config.settings import load_settings


@click.command()
@layout_options
@json_option
def config(file: Path | None, as_json: bool, **flags: object) -> None:
    """Show settings and directories, and the source of each.

    This is what `run` would use now. It does not ask the daemon.
    """
    from hadvise.config.layout import find_layout
    from hadvise.worker.report.config import describe_config

    settings = load_settings(file, given(flags))
    described = describe_config(settings, find_layout(settings))
    if as_json:
        print_json(described)
    else:
        from hadvise.cli.screens.config import config_screen
        from hadvise.cli.screens.parts import show

        show(config_screen(described))
