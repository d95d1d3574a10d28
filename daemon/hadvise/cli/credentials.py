"""`hadvise credentials`."""

from pathlib import Path

import click

from hadvise.api.operate import MadeFiles
from hadvise.cli.options import json_option, print_json
from hadvise.common.errors import SettingsError
from hadvise.common.text import printable
from hadvise.config.tokens import FILE_NAMES, SYSTEM_DIR, make_token


@click.command()
@click.argument("hosts", nargs=-1, metavar="[HOST]...")
@click.option(
    "--dir",
    "directory",
    type=click.Path(file_okay=False, path_type=Path),
    default=SYSTEM_DIR,
    metavar="DIR",
    help=f"Where to put them. The default is {SYSTEM_DIR}.",
)
@json_option
def credentials(hosts: tuple[str, ...], directory: Path, as_json: bool) -> None:
    """Make the coordinator's tokens and certificates.

    It makes a token for each role that has none. Given the coordinators' host names, it also makes
    a certificate for them, or renews the one that is there. It never replaces a token.
    """
    from hadvise.operate.setup.certificates import make_certificates

    try:
        directory.mkdir(0o755, parents=True, exist_ok=True)
        # Jobs run as any user, and their token shows no path.
        made = [
            name
            for role, name in FILE_NAMES.items()
            if make_token(directory / name, 0o644 if role == "job" else 0o600)
        ]
        made += make_certificates(directory, hosts) if hosts else ()
    except OSError as error:
        raise SettingsError(f"cannot write in {directory}: {error.strerror}") from None
    if as_json:
        print_json(MadeFiles([str(directory / name) for name in made]))
    else:
        what = f"Made {', '.join(made)}" if made else "Nothing is missing"
        click.echo(printable(f"{what} in {directory}."))
