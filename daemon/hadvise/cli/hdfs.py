"""Asking the NameNode about blocks and paths, for `top` and `explain`."""

import time
from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hadvise.api.control import ask_for
from hadvise.api.replies import KnownHdfs
from hadvise.common.errors import HadviseError
from hadvise.config.cluster import require_extra
from hadvise.config.hadoop_web import HdfsAccess
from hadvise.config.values import parse_urls

if TYPE_CHECKING:
    from hadvise.coordinator.hadoop.hdfs import HdfsClient

CALLS_PER_S, BLOCKS_PER_CALL = 100, 32
MAX_REMEMBERED = 65_536


def _urls(_: click.Context, __: click.Parameter, value: tuple[str, ...]) -> tuple[str, ...]:
    try:
        return parse_urls(value)
    except ValueError as error:
        raise click.BadParameter(f"it {error}") from None


namenode_option: Callable[[Any], Any] = click.option(
    "--namenode",
    "namenodes",
    multiple=True,
    metavar="URL",
    callback=_urls,
    help="The NameNode's web address, if neither the settings nor Hadoop's files give it.",
)


def connect(state_dir: Path, urls: Sequence[str]) -> "HdfsClient | None":
    """None if no NameNode is known."""
    known = ask_for(KnownHdfs, state_dir, "hdfs").hdfs or HdfsAccess((), "hdfs", False, None, {})
    if not (urls := urls or known.urls):
        return None
    if kerberos := known.kerberos:
        require_extra("asking a NameNode that uses Kerberos", "kerberos", "gssapi")
    from hadvise.coordinator.hadoop.hdfs import HdfsClient
    from hadvise.coordinator.hadoop.service import Credentials

    ca_file = Path(known.ca_file) if known.ca_file else None
    credentials = Credentials(known.user, kerberos, ca_file)
    return HdfsClient(urls, known.nameservices, credentials, CALLS_PER_S)


class BlockNames:
    """The HDFS path or the owner of each block's file, looked up a few at a time."""

    def __init__(self, state_dir: Path, urls: Sequence[str], by: str) -> None:
        self._by, self._namenode = by, None
        self._owners: dict[str, str] = {}
        self.names: dict[str, str] = {}
        """By the block's key. Empty for one that the NameNode does not know."""
        self.problem: str | None = None
        try:
            self._namenode = connect(state_dir, urls)
        except HadviseError as error:
            self.problem = str(error)
        if not (self._namenode or self.problem):
            self.problem = "no NameNode is known. Name one with --namenode"

    def look_up(self, keys: Sequence[str], patience_s: float) -> None:
        """After a failure it asks no more, so that a live view does not stall again."""
        if len(self.names) > MAX_REMEMBERED:
            self.names, self._owners = {}, {}
        waiting = iter([key for key in keys if key not in self.names])
        ends_at = time.monotonic() + patience_s
        try:
            while self._namenode and time.monotonic() < ends_at:
                if not (batch := list(islice(waiting, BLOCKS_PER_CALL))):
                    break
                self._name(self._namenode, batch)
        except HadviseError as error:
            self._namenode, self.problem = None, f"the NameNode: {error}"

    def _name(self, hdfs: "HdfsClient", keys: Sequence[str]) -> None:
        from hadvise.coordinator.hadoop.hdfs import UnknownPoolError

        by_pool: dict[str, dict[int, str]] = {}
        for key in keys:
            pool, _, digits = key.rpartition("/blk_")
            by_pool.setdefault(pool, {})[int(digits)] = key
        for pool, blocks in by_pool.items():
            try:
                paths = hdfs.paths_of(pool, list(blocks))
            except UnknownPoolError:
                paths = {}
            for number, key in blocks.items():
                path = paths.get(number, "")
                self.names[key] = self._owner(hdfs, path) if path and self._by == "user" else path

    def _owner(self, hdfs: "HdfsClient", path: str) -> str:
        from hadvise.coordinator.hadoop.service import MissingError

        if path not in self._owners:
            try:
                self._owners[path] = hdfs.owner_of(path)
            except MissingError:
                self._owners[path] = ""
        return self._owners[path]
