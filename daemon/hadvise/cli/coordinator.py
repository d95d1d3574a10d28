"""`hadvise coordinator`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from hadvise.api.cluster import NAME
from hadvise.cli.options import (
    DIRECTORY,
    FILE,
    Quantity,
    affinity_option,
    ca_file_option,
    hadoop_web_options,
)
from hadvise.common.errors import SettingsError
from hadvise.config.coordinator import (
    DEFAULT_MAX_BLOCKS,
    DEFAULT_NAMENODE_RATE,
    DEFAULT_PORT,
    Options,
)
from hadvise.config.tokens import FILE_NAMES, Role
from hadvise.config.values import parse_address, parse_size, parse_urls
from hadvise.policy.catalog import POLICIES


def _token_option(flag: str, role: Role, meaning: str) -> Callable[[Any], Any]:
    return click.option(flag, role, multiple=True, type=FILE, metavar="FILE", help=meaning)


def _urls(flag: str, values: tuple[str, ...]) -> tuple[str, ...]:
    try:
        return parse_urls(values)
    except ValueError as error:
        raise SettingsError(f"{flag} {error}") from None


def _nameservices(values: tuple[str, ...], *, has_default: bool) -> dict[str, tuple[str, ...]]:
    found = {}
    for name, equals, urls in (value.partition("=") for value in values):
        if not (equals and NAME.fullmatch(name)) or name in found:
            raise SettingsError("--nameservice must be NAME=URL,URL, and each NAME given once")
        found[name] = _urls(f"--nameservice {name}", (urls,))
    if found and not has_default:
        raise SettingsError("--nameservice takes --namenode, for the default nameservice")
    return found


def _path(value: str | None) -> Path | None:
    return Path(value) if value else None


@click.command()
@click.option(
    "--listen",
    metavar="HOST:PORT",
    default=f"127.0.0.1:{DEFAULT_PORT}",
    show_default=True,
    help="For any address but loopback, give --tls-cert.",
)
@_token_option("--token-file", "operator", "An operator's token, which opens everything.")
@_token_option("--viewer-token-file", "viewer", "For the page, the metrics and the lists.")
@_token_option("--node-token-file", "node", "For the workers' reports.")
@_token_option("--job-token-file", "job", "For jobs, to ask which nodes cache a given block.")
@click.option("--tls-cert", type=FILE, metavar="FILE", help="Serve HTTPS with this PEM chain.")
@click.option("--tls-key", type=FILE, metavar="FILE", help="Its key, if that is a file of its own.")
@click.option(
    "--zookeeper",
    metavar="HOSTS[/PATH]",
    help="Lead only when elected there, and store pins and pauses there. The default path is "
    "/hadvise.",
)
@click.option(
    "--fleet-only",
    is_flag=True,
    help="Cache nothing, and serve only `hadvise fleet`. It then needs no right in HDFS.",
)
@hadoop_web_options
@click.option(
    "--nameservice",
    "nameservices",
    multiple=True,
    metavar="NAME=URLS",
    help="A further nameservice and its NameNodes. Repeatable. A Router needs only --namenode.",
)
@click.option("--hadoop-user", metavar="NAME", help="Who we are to Hadoop, without Kerberos.")
@click.option("--kerberos", is_flag=True, help="Use SPNEGO, by a ticket or KRB5_CLIENT_KTNAME.")
@ca_file_option
@click.option(
    "--namenode-rate",
    type=click.IntRange(1, 100_000),
    default=DEFAULT_NAMENODE_RATE,
    metavar="N",
    help=f"The most calls to one NameNode in a second. The default is {DEFAULT_NAMENODE_RATE}.",
)
@click.option(
    "--policy",
    type=click.Choice(list(POLICIES)),
    default="adaptive",
    metavar="NAME",
    help=f"One of: {', '.join(POLICIES)}. The first is the default.",
)
@affinity_option
@click.option("--prefetch", is_flag=True, help="Fetch a job's later waves, and drop them after it.")
@click.option(
    "--pin-quota",
    "pin_quota_bytes",
    type=Quantity("SIZE", parse_size, "0", "1PiB"),
    help="The most that pins may take. The default is a quarter of the memory that nodes offer.",
)
@click.option(
    "--max-blocks",
    type=click.IntRange(100, 1_000_000_000),
    default=DEFAULT_MAX_BLOCKS,
    metavar="N",
    help=f"The most blocks in its table, with a twelfth as many files. "
    f"The default is {DEFAULT_MAX_BLOCKS:,}.",
)
@click.option(
    "--state-dir",
    type=DIRECTORY,
    metavar="DIR",
    help="For pins, pauses, history and tokens: hadvise-coordinator in /var/lib or ~/.local/state.",
)
def coordinator(
    listen: str,
    tls_cert: str | None,
    tls_key: str | None,
    zookeeper: str | None,
    **flags: Any,
) -> None:
    """Coordinate a cluster's workers and their caches, until stopped.

    Nodes join with `hadvise run --coordinator URL`. Every request needs a token. Each token's flag
    can be repeated, and a role that is given none gets one in the state directory. It reads no
    settings file.
    """
    from hadvise.config.access import trusting
    from hadvise.config.cluster import require_extra
    from hadvise.config.local_coordinator import default_state_dir

    require_extra("the coordinator", "cluster", "aiohttp", "kazoo")
    if flags["kerberos"]:
        require_extra("--kerberos", "kerberos", "gssapi")
    from hadvise.coordinator.service import Serving, run

    try:
        address = parse_address(listen)
    except ValueError:
        address = None
    if not address:
        raise SettingsError(f"--listen must be HOST:PORT, such as 0.0.0.0:9796, not {listen!r}")
    tokens = {role: list(map(Path, flags.pop(role))) for role in FILE_NAMES}
    if ca_file := _path(flags["ca_file"]):
        trusting(ca_file)
    if flags["fleet_only"] and (flags["namenodes"] or flags["prefetch"]):
        raise SettingsError("--fleet-only caches nothing, so it takes no --namenode or --prefetch")
    if tls_key and not tls_cert:
        raise SettingsError("--tls-key takes --tls-cert")
    flags |= {
        "namenodes": _urls("--namenode", flags["namenodes"]),
        "nameservices": _nameservices(flags["nameservices"], has_default=bool(flags["namenodes"])),
        "resourcemanagers": _urls("--resourcemanager", flags["resourcemanagers"]),
        "ca_file": ca_file,
        "state_dir": _path(flags["state_dir"]) or default_state_dir(),
    }
    run(Options(**flags), Serving(address, tokens, _path(tls_cert), _path(tls_key), zookeeper))
