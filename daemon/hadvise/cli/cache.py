"""`hadvise cache`."""

import time
from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from hadvise.api.cache import (
    MAX_LAST_PARTITIONS,
    CacheNodes,
    ChangedPath,
    FileListing,
    GroupListing,
)
from hadvise.api.cluster import Call
from hadvise.cli.asking import asking
from hadvise.cli.options import Quantity, print_json
from hadvise.common.errors import HadviseError
from hadvise.common.text import printable
from hadvise.common.units import format_age, format_size
from hadvise.config.values import parse_seconds

POLL_S, STALLED_S = 0.3, 150
SCREEN_ROWS = 40


def _selecting(command: Callable[..., None]) -> Callable[..., None]:
    @click.option(
        "--columns",
        metavar="NAME,...",
        help="Only these columns of Parquet or ORC files. A struct stands for all of its fields.",
    )
    @click.option(
        "--last",
        type=click.IntRange(1, MAX_LAST_PARTITIONS),
        metavar="N",
        help="Only the last N partitions, by their names.",
    )
    @wraps(command)
    def selected(columns: str | None, last: int | None, **flags: Any) -> None:
        names = [name.strip() for name in columns.split(",")] if columns is not None else []
        if not all(names):
            raise click.BadParameter("a name is empty", param_hint="--columns")
        command(selection={"columns": names, "last": last or 0}, **flags)

    return selected


def _files(answer: ChangedPath) -> str:
    count = "1 file" if answer.count == 1 else f"{answer.count:,} files"
    size, wanted = format_size(answer.size_bytes), answer.wanted_bytes
    size = size if wanted == answer.size_bytes else f"{format_size(wanted)} of {size}"
    return f"{printable(answer.path)} ({count}, {size})"


@click.group()
def cache() -> None:
    """See and steer what the cluster caches."""


@cache.command()
@asking
def nodes(call: Call, as_json: bool) -> None:
    """List the live nodes."""
    from hadvise.cli.screens.cache import nodes_screen
    from hadvise.cli.screens.parts import show

    answer = call(CacheNodes, "nodes")
    print_json(answer) if as_json else show(nodes_screen(answer))


@cache.command()
@click.argument("path", required=False)
@click.option(
    "--by",
    type=click.Choice(["table", "user", "queue"]),
    help="Show totals. The user and the queue are those of the last job that read a file.",
)
@click.option("--filter", metavar="TEXT", help="Only files whose path, user or queue has this.")
@click.option(
    "--sort",
    type=click.Choice(["size", "cached", "share", "name"]),
    help="By default pinned and large files come first, and totals go by cached bytes.",
)
@click.option(
    "--limit",
    type=click.IntRange(0, 1000),
    metavar="N",
    help=f"The most rows, up to 1000. The default is {SCREEN_ROWS}, and with --json 1000.",
)
@asking
def ls(call: Call, as_json: bool, **query: str | int | None) -> None:
    """List the cached and pinned files, or those beneath PATH."""
    from hadvise.cli.screens.cache import files_screen, totals_screen
    from hadvise.cli.screens.parts import show

    if query["limit"] is None and not as_json:
        query["limit"] = SCREEN_ROWS
    given = {key: value for key, value in query.items() if value is not None}
    if query["by"]:
        totals = call(GroupListing, "totals", **given)
        print_json(totals) if as_json else show(totals_screen(totals))
    else:
        files = call(FileListing, "files", **given)
        print_json(files) if as_json else show(files_screen(files))


@cache.command()
@click.argument("path")
@_selecting
@asking
def warm(call: Call, path: str, selection: dict[str, Any], as_json: bool) -> None:
    """Bring a file or a directory of HDFS into memory, and wait for it.

    It stays for as long as the policy likes. Ctrl-C ends only the waiting. It exits 1 unless all is
    cached.
    """
    from hadvise.cli.screens.progress import progress_bar

    answer, moved_at = call(ChangedPath, "warm", path=path, **selection), time.monotonic()
    size = answer.wanted_bytes
    with progress_bar("Warming") as report:
        while answer.fetching_bytes and time.monotonic() - moved_at < STALLED_S:
            time.sleep(POLL_S)
            total = call(FileListing, "files", path=path, limit=0).total
            cached_bytes = min(total.cached_bytes, size)
            if cached_bytes != answer.cached_bytes:
                moved_at = time.monotonic()
            answer.cached_bytes, answer.fetching_bytes = cached_bytes, total.fetching_bytes
            report(cached_bytes / size)
    if as_json:
        print_json(answer)
    if answer.cached_bytes < size:
        raise HadviseError(
            f"only {format_size(answer.cached_bytes)} of {_files(answer)} is cached. The nodes "
            "that have the rest are away, paused or short of memory: see hadvise cache nodes"
        )
    if not as_json:
        click.echo(f"Cached {_files(answer)}.")


@cache.command()
@click.argument("path")
@click.option(
    "--ttl",
    required=True,
    type=Quantity("TIME", parse_seconds, "1s", "30d"),
    help="How long, such as 90m or 7d. At most 30d.",
)
@_selecting
@asking
def pin(call: Call, path: str, ttl: int, selection: dict[str, Any], as_json: bool) -> None:
    """Keep a file or a directory in memory, for a time.

    Files that arrive in the directory later are pinned too, and with --last the pin moves on to
    new partitions. It does not wait for the files to be cached: `warm` does, and `ls` shows how far
    they are.
    """
    answer = call(ChangedPath, "pin", path=path, ttl_s=ttl, **selection)
    print_json(answer) if as_json else click.echo(f"Pinned {_files(answer)} for {format_age(ttl)}.")


@cache.command()
@click.argument("path")
@asking
def unpin(call: Call, path: str, as_json: bool) -> None:
    """End the pins at PATH and beneath it."""
    answer = call(ChangedPath, "unpin", path=path)
    print_json(answer) if as_json else click.echo(f"Unpinned {_files(answer)}.")
