"""What fills the cache: tracked files by application, user or directory. Pure.

A block's name says nothing of its user or its HDFS path. The daemon lists the largest, and `top`
asks the NameNode about them.
"""

import heapq
import posixpath
from collections.abc import Iterable, Mapping
from copy import copy

from hadvise.api.replies import CacheUsage, UsageGroup
from hadvise.formats.names import Kind
from hadvise.worker.file import File

GROUPINGS = ("application", "user", "path")
MAX_GROUPS, MAX_LISTED_BLOCKS = 100, 4096
BLOCKS, UNNAMED_BLOCKS, OTHERS = "(HDFS blocks)", "(HDFS blocks, not named)", "(others)"
OUTSIDE_YARN = "(Spark outside YARN)"


class Groups:
    def __init__(self, groups: Iterable[UsageGroup] = ()) -> None:
        self._by_name = {group.name: copy(group) for group in groups}

    def add(self, name: str, files: int, cached_bytes: int, dirty_bytes: int) -> None:
        if not (group := self._by_name.get(name)):
            group = self._by_name[name] = UsageGroup(name)
        group.files += files
        group.cached_bytes += cached_bytes
        group.dirty_bytes += dirty_bytes

    def largest(self) -> list[UsageGroup]:
        """The rest are added up, so that the total stays."""
        kept = (group for group in self._by_name.values() if group.files)
        ordered = sorted(kept, key=lambda g: (g.name == OTHERS, -g.cached_bytes, g.name))
        shown = Groups(ordered[:MAX_GROUPS])
        for group in ordered[MAX_GROUPS:]:
            shown.add(OTHERS, group.files, group.cached_bytes, group.dirty_bytes)
        return list(shown._by_name.values())


def _group_of(file: File, by: str) -> str:
    if file.root.holds_blocks:
        return BLOCKS if by == "application" else UNNAMED_BLOCKS
    user, in_yarn, application = file.role.application.rpartition("/")
    if by == "application":
        return application
    if by == "user":
        return user if in_yarn else OUTSIDE_YARN
    # An application has a directory of the same name in every local dir.
    return f"usercache/{user}/appcache/{application}" if in_yarn else file.role.job


def cache_usage(files: Iterable[File], by: str) -> CacheUsage:
    groups, blocks = Groups(), []
    for file in files:
        if cached_bytes := file.residency.cached:
            groups.add(_group_of(file, by), 1, cached_bytes, file.residency.dirty)
            if by != "application" and file.role.kind is Kind.BLOCK:
                blocks.append((cached_bytes, file.residency.dirty, file.role.key))
    return CacheUsage(
        groups=groups.largest(),
        blocks=heapq.nlargest(MAX_LISTED_BLOCKS, blocks),
    )


def with_named_blocks(usage: CacheUsage, by: str, names: Mapping[str, str]) -> list[UsageGroup]:
    """`names` has the owner or the HDFS path of a block's file, by the block's key."""
    groups = Groups(usage.groups)
    for cached_bytes, dirty_bytes, key in usage.blocks:
        if name := names.get(key):
            name = f"hdfs:{posixpath.dirname(name)}" if by == "path" else name
            groups.add(name, 1, cached_bytes, dirty_bytes)
            groups.add(UNNAMED_BLOCKS, -1, -cached_bytes, -dirty_bytes)
    return groups.largest()
