"""Between the paths that users see and those of each nameservice. Pure."""

from collections.abc import Iterable
from typing import NamedTuple

from hadvise.coordinator.core.paths import is_within


class RouterMount(NamedTuple):
    source: str
    """As users see it: `/data`, or `hdfs://NAMESERVICE` for the whole of a nameservice."""
    nameservice: str
    target: str


def _rebased(path: str, old: str, new: str) -> str:
    return (new.rstrip("/") + path.removeprefix(old.rstrip("/"))).rstrip("/") or "/"


class MountTable:
    def __init__(self, mounts: Iterable[RouterMount], nameservices: Iterable[str]) -> None:
        self._mounts = list(mounts)
        self._named = [RouterMount(f"hdfs://{name}", name, "/") for name in nameservices if name]

    def visible_path(self, nameservice: str, path: str) -> str:
        mounts = [m for m in self._mounts if m.nameservice == nameservice]
        if holding := [mount for mount in mounts if is_within(path, mount.target)]:
            mount = max(holding, key=lambda mount: len(mount.target))
            return _rebased(path, mount.target, mount.source)
        return _rebased(path, "/", f"hdfs://{nameservice}")

    def canonical(self, path: str) -> str:
        """The one name of a path that may begin with `hdfs://` and any host or nameservice."""
        for mount in self._named:
            if is_within(path, mount.source):
                return self.visible_path(mount.nameservice, _rebased(path, mount.source, "/"))
        if path.startswith("hdfs://"):
            return "/" + path.removeprefix("hdfs://").partition("/")[2]
        return path

    def resolve(self, path: str) -> list[tuple[str, str]]:
        """Each nameservice and path that holds a part of a canonical path's tree."""
        mounts = [*self._mounts, *self._named]
        above = [mount for mount in mounts if is_within(path, mount.source)]
        longest = max((len(mount.source) for mount in above), default=0)
        beneath = [m for m in mounts if m.source != path and is_within(m.source, path)]
        return [
            (mount.nameservice, _rebased(path, mount.source, mount.target))
            for mount in above
            if len(mount.source) == longest
        ] + [(mount.nameservice, mount.target) for mount in beneath]
