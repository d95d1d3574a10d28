"""What the SSD tier and the plug-in's connection are told: the settings, and facts of the node."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath

from hadvise.common.errors import SettingsError
from hadvise.config.layout import Layout
from hadvise.config.roots import Probe, refusal
from hadvise.config.settings import Settings
from hadvise.formats.names import Root

MAX_SSDS = 16
# Ours, in each of `ssd_dirs`. The number is the version of its layout.
DIRECTORY = "hadvise-copies-1"


@dataclass(frozen=True)
class SsdSettings:
    dirs: Sequence[str]
    size_bytes: int | None
    daily_writes_bytes: int | None
    per_container_bytes: int
    short_circuit: bool
    volumes: Sequence[Root]
    fast_volumes: frozenset[str]
    """Those that Hadoop knows to be SSDs themselves."""
    local_dirs: Mapping[str, int]
    """The device that each is on."""
    datanode_uids: frozenset[int]
    nodemanager_uids: frozenset[int]
    dry_run: bool = False
    """Then `dirs` has only those with copies, and all that is done is to remove stale ones."""


def paths_to_probe(settings: Settings) -> list[str]:
    return [str(p) for d in settings.ssd_dirs for p in (d.absolute(), d.absolute() / DIRECTORY)]


def _ssd_dirs(
    settings: Settings, roots: Sequence[Root], probes: Mapping[str, Probe], *, starting: bool
) -> list[str]:
    if len(settings.ssd_dirs) > MAX_SSDS:
        raise SettingsError(f"{len(settings.ssd_dirs)} SSDs are listed. The limit is {MAX_SSDS}")
    if not settings.ssd_dirs and (source := settings.sources.get("ssd_size")):
        raise SettingsError(f"{source} gives an SSD's size, but no SSD. Add --ssd-dir or ssd_dirs")
    dirs: dict[str, None] = {}
    for path in (str(path.absolute()) for path in settings.ssd_dirs):
        probe, source = probes[path], settings.sources["ssd_dirs"]
        if starting and source.startswith("--") and probe.error:
            raise refusal(f"{source} {path!r}", probe.error)
        if not probe.real_path.isprintable():
            raise SettingsError(f"{source}: {path!r} has a character that cannot be printed")
        for root in roots:
            if PurePath(probe.real_path).is_relative_to(root.path):
                raise SettingsError(
                    f"{source}: {path!r} lies in Hadoop's {root.path!r}, where hadvise writes "
                    "nothing. Use a directory beside it"
                )
        dirs[probe.real_path] = None
    return list(dirs)


def ssd_settings(
    settings: Settings,
    layout: Layout,
    roots: Sequence[Root],
    probes: Mapping[str, Probe],
    *,
    starting: bool,
) -> SsdSettings:
    found = [(d, probes[d.path]) for d in layout.watched if not d.of_spark]
    seen = [(d, probe.real_path, probe.status) for d, probe in found if probe.status]
    dirs = _ssd_dirs(settings, roots, probes, starting=starting)
    paths = (str(path.absolute()) for path in settings.ssd_dirs)
    with_copies = {probes[p].real_path for p in paths if probes[f"{p}/{DIRECTORY}"].status}
    return SsdSettings(
        [path for path in dirs if not settings.dry_run or path in with_copies],
        settings.ssd_size_bytes,
        settings.ssd_daily_writes_bytes,
        settings.ssd_per_container_bytes,
        settings.ssd_short_circuit and bool(dirs) and not settings.dry_run,
        [root for root in roots if root.holds_blocks],
        frozenset(p.real_path for d, p in found if d.storage_type in ("SSD", "NVDIMM")),
        {path: status.st_dev for d, path, status in seen if not d.holds_blocks},
        frozenset(status.st_uid for d, _, status in seen if d.holds_blocks),
        frozenset(status.st_uid for d, _, status in seen if not d.holds_blocks),
        settings.dry_run,
    )
