"""What a node's side of the cluster is told."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from hadvise.common.errors import SettingsError
from hadvise.config.access import Access
from hadvise.config.coordinator import Options
from hadvise.config.settings import Settings
from hadvise.formats.names import Root


@dataclass(frozen=True)
class ClusterSettings:
    access: Access
    embedded: Options | None
    volumes: Sequence[Root]
    state_dir: Path


def require_extra(what: str, extra: str, *modules: str) -> None:
    if not all(map(find_spec, modules)):
        raise SettingsError(f"{what} takes an extra: pip install 'hadvise[{extra}]'")


def cluster_settings(settings: Settings, roots: Sequence[Root]) -> ClusterSettings | None:
    """None where there are only blocks to go by, and one node: its own policy does just that."""
    if not (settings.coordinator or settings.namenodes):
        if source := settings.sources.get("token_file"):
            raise SettingsError(f"{source} gives a token, but no coordinator. Add --coordinator")
        return None
    embedded = None
    if not settings.coordinator:
        embedded = Options(
            settings.state_dir,
            settings.keeping_policy,
            settings.namenodes,
            settings.resourcemanagers,
            settings.hadoop_user,
            ca_file=settings.ca_file,
        )
    access = Access.load(settings)
    volumes = [root for root in roots if root.holds_blocks]
    return ClusterSettings(access, embedded, volumes, settings.state_dir)
