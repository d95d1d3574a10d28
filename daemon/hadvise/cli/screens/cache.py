"""`hadvise cache nodes` and `ls`."""

from collections.abc import Iterator

from rich.console import RenderableType

from hadvise.api.cache import (
    CacheListing,
    CacheNodes,
    FileGroup,
    FileListing,
    GroupListing,
    ListedPin,
)
from hadvise.api.column_text import hot_columns, percent_cached, selection
from hadvise.cli.screens.parts import prose, table
from hadvise.common.units import format_age, format_size

MAX_DIRECTORIES = 20


def _used(used: int, offered: int) -> str:
    return f"{format_size(used)} of {format_size(offered)}" if offered else "-"


def nodes_screen(answer: CacheNodes) -> Iterator[RenderableType]:
    if problem := answer.problem:
        yield prose(f"Warning: {problem}", "yellow")
    if not (nodes := answer.nodes):
        yield "No node has joined. Start one with hadvise run --coordinator URL"
        return
    rows = [
        (
            node.name,
            _used(node.ram_used_bytes, node.ram_bytes),
            format_size(node.pinned_bytes),
            _used(node.ssd_used_bytes, node.ssd_bytes),
            str(node.fetching_blocks),
            f"{format_age(node.heard_s_ago)} ago",
        )
        for node in nodes
    ]
    yield table(("Node", "Memory", "Pinned", "SSD", "Fetching", "Heard"), rows)
    for node in nodes:
        if node.doubted:
            yield prose(f"Warning: {node.name} offers far more than the others", "yellow")
    for node in nodes:
        if other := node.duplicate:
            yield prose(f"Warning: {other} has the same DataNode id as {node.name}", "yellow")


def files_screen(answer: FileListing) -> Iterator[RenderableType]:
    rows = [
        (
            file.path or file.block,
            format_size(file.size_bytes),
            percent_cached(file.cached_share),
            str(file.nodes),
            "-" if file.pinned_for_s is None else format_age(file.pinned_for_s),
        )
        for file in answer.files
    ]
    headings = "File", "Size", "Cached", "Nodes", "Pinned for"
    yield table(headings, rows) if rows else "Nothing is cached or pinned there."
    if more := answer.total.count - len(rows):
        yield prose(f"And {more:,} more. See --by table, --filter, --sort and --limit.")
    yield from _footer(answer)


def _group(group: FileGroup) -> tuple[str, ...]:
    count, size = f"{group.count:,}", format_size(group.size_bytes)
    if group.size_known and group.cached_share is not None:
        share = percent_cached(group.cached_share)
    else:
        count, size, share = f">={count}", f">={size}", "unknown"
    pinned = format_size(group.pinned_bytes) if group.pinned_bytes else "-"
    return group.name, count, size, format_size(group.cached_bytes), share, pinned


def totals_screen(answer: GroupListing) -> Iterator[RenderableType]:
    rows = list(map(_group, answer.groups))
    headings = answer.by.capitalize(), "Files", "Size", "Cached", "Share", "Pinned"
    yield table(headings, rows) if rows else "Nothing is cached or pinned there."
    if more := answer.total.groups - len(rows):
        yield prose(f"And {more:,} more. See --filter, --sort and --limit.")
    for group in answer.groups:
        if columns := hot_columns(group):
            yield prose(f"Hot columns of {group.name}: {columns}")
    if not all(group.size_known for group in answer.groups):
        yield prose("A share is unknown until the NameNode has listed that table. Ask again soon.")
    yield from _footer(answer)


def _directory(directory: ListedPin) -> RenderableType:
    line = f"{directory.path} is pinned for {format_age(directory.pinned_for_s)}."
    line += selection(directory)
    if unpinned := directory.unpinned_paths:
        line += f" Paths in it that have been unpinned: {unpinned:,}."
    if left_out := directory.left_out:
        line += f" The pin quota has no room for {left_out:,} of its files."
    if problem := directory.problem:
        line += f" New files are not pinned, since it cannot be listed: {problem}."
    return prose(line, "yellow" if left_out or problem else "")


def _footer(answer: CacheListing) -> Iterator[RenderableType]:
    directories = answer.pinned_directories
    yield from map(_directory, directories[:MAX_DIRECTORIES])
    if len(directories) > MAX_DIRECTORIES:
        yield prose("More directories are pinned. Give a path, or --json.")
    if unlocated := answer.unlocated_pins:
        yield prose(f"Pinned files that the NameNode has yet to locate: {unlocated:,}.", "yellow")
    if problem := answer.problems["namenode"]:
        yield prose(f"Caching goes by block, and not by file: {problem}.", "yellow")
    if problem := answer.acl_problem:
        yield prose(f"{problem}.", "yellow")
    for pool in answer.unknown_pools:
        yield prose(f"No NameNode is known for the pool {pool}. See --nameservice.", "yellow")
