"""`hadvise explain`."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from hadvise.api.control import ask_for
from hadvise.api.replies import ExplainedFile, ExplainedPath, FoundPaths, KnownHdfs
from hadvise.cli.hdfs import connect, namenode_option
from hadvise.cli.options import find_state_dir, json_option, print_json, state_dir_option
from hadvise.common.errors import HadviseError

if TYPE_CHECKING:
    from hadvise.coordinator.core.catalog import LocatedFile
    from hadvise.coordinator.hadoop.hdfs import HdfsClient

MAX_PATH_CHARACTERS = 4096
MAX_HDFS_BLOCKS = MAX_HDFS_FILES = 1000
FIND_PATIENCE_S = 60
_HDFS_PATH = re.compile(r"hdfs:(?:(//[^/]+/.*)|(?://)?(/.*))", re.DOTALL)


@click.command()
@click.argument("path", type=click.Path(readable=False))
@namenode_option
@state_dir_option
@json_option
def explain(path: str, namenodes: tuple[str, ...], state_dir: str | None, as_json: bool) -> None:
    """Show one file's class, cache and last decisions.

    PATH is a local file, a name as `top` prints it, or a file or directory in HDFS, such as
    hdfs:/data/part-0. Exits 1 if there is no such file, and nothing is remembered of it. A
    directory may have 1,000 files.
    """
    if not 0 < len(path) <= MAX_PATH_CHARACTERS:
        fault = f"it is longer than {MAX_PATH_CHARACTERS}" if path else "it is empty"
        raise click.BadParameter(fault, param_hint="PATH")
    where = find_state_dir(state_dir)
    answer: ExplainedFile | ExplainedPath
    if in_hdfs := _HDFS_PATH.fullmatch(path):
        answer = _hdfs_file(where, in_hdfs[2] or path, namenodes)
    else:
        answer = _local_file(where, path) or _elsewhere(where, path, namenodes)
    if as_json:
        print_json(answer)
    else:
        from hadvise.cli.screens.explain import explain_screen, hdfs_screen
        from hadvise.cli.screens.parts import show

        show(hdfs_screen(answer) if isinstance(answer, ExplainedPath) else explain_screen(answer))


def _local_file(state_dir: Path, path: str) -> ExplainedFile | None:
    # The daemon knows its directories by their real paths. The file itself may not be a link.
    directory, name = os.path.split(path.rstrip("/") or "/")
    real_path = os.path.normpath(os.path.join(os.path.realpath(directory), name))
    answer = ask_for(ExplainedFile, state_dir, "explain", path=real_path)
    try:
        os.lstat(real_path)
    except (FileNotFoundError, NotADirectoryError):
        if not answer.decisions and not answer.residency:
            return None
    except OSError:  # The daemon may see what we may not.
        pass
    return answer


def _elsewhere(
    state_dir: Path, path: str, namenodes: tuple[str, ...]
) -> ExplainedFile | ExplainedPath:
    if path.startswith("/"):
        if not (namenodes or ask_for(KnownHdfs, state_dir, "hdfs").hdfs):
            raise HadviseError(f"{path!r} does not exist")
        try:
            return _hdfs_file(state_dir, path, namenodes)
        except HadviseError as error:
            raise HadviseError(
                f"{path!r} does not exist on this node. As for HDFS: {error}"
            ) from None
    match ask_for(FoundPaths, state_dir, "find", FIND_PATIENCE_S, name=path).paths:
        case []:
            raise HadviseError(f"{path!r} does not exist, and no file on this node has that name")
        case [found]:
            return ask_for(ExplainedFile, state_dir, "explain", path=found)
        case several:
            raise HadviseError(f"several files have that name: {', '.join(map(repr, several))}")


def _located(hdfs: "HdfsClient", path: str) -> tuple[str, list["LocatedFile"]]:
    """The path as HDFS resolves it, and the file there or the files beneath it."""
    try:
        if hdfs.is_file(path):
            return (file.path, [file]) if (file := hdfs.locate(path)) else (path, [])
        if len(listed := hdfs.walk(path)) <= MAX_HDFS_FILES:
            return hdfs.canonical(path), list(hdfs.locate_all(listed))
    except HadviseError as error:
        raise HadviseError(f"the NameNode, asked for the file {path!r}: {error}") from None
    raise HadviseError(
        f"{path!r} is a directory of over {MAX_HDFS_FILES:,} files. Name a part of it, or see "
        "`hadvise top --by path`"
    )


def _replicas(state_dir: Path, pool: str, numbers: list[int]) -> Iterator[ExplainedFile]:
    for at in range(0, len(numbers), MAX_HDFS_BLOCKS):
        blocks = numbers[at : at + MAX_HDFS_BLOCKS]
        paths = ask_for(
            FoundPaths, state_dir, "find", FIND_PATIENCE_S, pool=pool, blocks=blocks
        ).paths
        yield from (
            ask_for(ExplainedFile, state_dir, "explain", path=found) for found in paths if found
        )


def _hdfs_file(state_dir: Path, path: str, namenodes: tuple[str, ...]) -> ExplainedPath:
    if not (hdfs := connect(state_dir, namenodes)):
        raise HadviseError("no NameNode is known. Name one with --namenode")
    resolved, files = _located(hdfs, path)
    if not files:
        raise HadviseError(f"{path!r} has no complete block")
    by_pool: dict[str, list[int]] = {}
    for file in files:
        by_pool.setdefault(file.pool, []).extend(block.id for block in file.blocks)
    replicas = [each for pool, ids in by_pool.items() for each in _replicas(state_dir, pool, ids)]
    return ExplainedPath(
        hdfs_path=resolved,
        files=len(files),
        size_bytes=sum(block.size for file in files for block in file.blocks),
        blocks=sum(map(len, by_pool.values())),
        cached_bytes=sum(each.residency.cached_bytes for each in replicas if each.residency),
        replicas=replicas,
    )
