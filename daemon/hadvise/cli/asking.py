"""Finding and calling the coordinator, for `cache` and `fleet`."""

import os
import pwd
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar

import click
import msgspec

from hadvise.api.cluster import Call, Caller
from hadvise.api.control import ask_for, status_of
from hadvise.cli.options import (
    coordinator_options,
    find_state_dir,
    given,
    json_option,
    state_dir_option,
)
from hadvise.common.errors import HadviseError
from hadvise.config.access import Access, stays_on_this_machine
from hadvise.config.local_coordinator import (
    local_coordinators,
    token_file_for,
    token_file_in,
    url_in,
)
from hadvise.config.settings import Settings, load_settings
from hadvise.config.tokens import AUTHORITY, FILE_NAMES, SYSTEM_DIR

# A large directory is listed at the NameNode's limited rate.
LISTING_PATIENCE_S, PATIENCE_S = 300, 10

T = TypeVar("T")


def _embeds_coordinator(state_dir: Path) -> bool:
    with suppress(HadviseError):
        cluster = status_of(state_dir).cluster
        return cluster is not None and not cluster.coordinator
    return False


def _token_file(settings: Settings) -> Path | None:
    """The settings name the daemon's token. If that is a node's, it opens none of our routes."""
    file, source = settings.token_file, settings.sources.get("token_file")
    if file and file.name == FILE_NAMES["node"] and source != "--token-file":
        return token_file_in(file.parent)
    # The service's token goes only to where its own settings or its own authority vouch for.
    is_ours = settings.coordinator_ca_file or settings.sources["coordinator"] != "--coordinator"
    if not file and is_ours and not all(map(stays_on_this_machine, settings.coordinator)):
        return token_file_in(SYSTEM_DIR)
    return file


def _access(state_dir: str | None, flags: Mapping[str, object]) -> Access | None:
    """The coordinator of the flags, of the settings, or on this machine. None if it is embedded."""
    settings = load_settings(None, given(flags))
    if state_dir and (url := url_in(Path(state_dir))):
        local: tuple[str, Path] | None = url, Path(state_dir)
    elif flags["coordinator"] or (settings.coordinator and not state_dir):
        return Access.load(replace(settings, token_file=_token_file(settings)))
    else:
        local = None if state_dir else next(local_coordinators(), None)
    if not local or (not state_dir and _embeds_coordinator(find_state_dir(None))):
        return None
    own_ca = next(filter(os.path.exists, (local[1] / AUTHORITY, SYSTEM_DIR / AUTHORITY)), None)
    return Access.load(
        Settings(
            coordinator=settings.coordinator if flags["coordinator"] else local[:1],
            token_file=settings.token_file if flags["token_file"] else token_file_for(*local),
            ca_file=settings.ca_file if flags["ca_file"] else own_ca,
        )
    )


def _user() -> str:
    with suppress(KeyError):
        return os.environ.get("SUDO_USER") or pwd.getpwuid(os.getuid()).pw_name
    return str(os.getuid())


def _connect(state_dir: str | None, flags: Mapping[str, object]) -> Call:
    from hadvise.api.client import Client

    access = _access(state_dir, flags)
    # One for the whole command, so that it remembers which coordinator leads.
    client = access and click.get_current_context().with_resource(
        closing(Client(access, PATIENCE_S))
    )

    def call(kind: type[T], route: str, /, **arguments: object) -> T:
        patience_s = LISTING_PATIENCE_S if route in ("warm", "pin") else PATIENCE_S
        if client:
            client.timeout_s = patience_s
            try:
                return msgspec.convert(client.call(route, arguments, Caller(_user())), kind)
            except msgspec.ValidationError as error:
                raise HadviseError(f"the coordinator is of another version: {error}") from None
        if route.startswith("fleet/"):
            raise HadviseError("no coordinator is known. Name it with --coordinator")
        daemon = find_state_dir(state_dir)
        return ask_for(kind, daemon, "cache", patience_s, route=route, arguments=arguments)

    return call


def asking(command: Callable[..., None]) -> Callable[..., None]:
    @coordinator_options
    @state_dir_option
    @json_option
    @wraps(command)
    def connected(state_dir: str | None, **flags: Any) -> None:
        where = {key: flags.pop(key) for key in ("coordinator", "token_file", "ca_file")}
        command(_connect(state_dir, where), **flags)

    return connected
