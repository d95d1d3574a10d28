"""The settings and the directories, each with where it came from, as the JSON of `config`."""

from pathlib import Path

from hadvise.api.operate import (
    DescribedConfig,
    DirectoryConfig,
    ServiceConfig,
    SettingValue,
    VariableConfig,
)
from hadvise.common.units import MIB
from hadvise.config.hadoop_services import DATANODE, NODEMANAGER
from hadvise.config.layout import HadoopDir, Layout
from hadvise.config.roots import DirectoryProber, Probe
from hadvise.config.settings import KEYS, Settings
from hadvise.config.values import Address


def _plain(value: object) -> object:
    if isinstance(value, Path | Address):
        return str(value)
    return [str(item) for item in value] if isinstance(value, tuple) else value


def _setting(settings: Settings, key: str) -> object:
    """As it could be written in the file."""
    attribute = KEYS[key].attribute
    value = getattr(settings, attribute)
    if value is None:
        return "off" if key == "metrics" else None
    if attribute.endswith("_bytes"):
        return f"{value}B" if value % MIB else f"{value // MIB}MiB"
    return f"{value}s" if attribute.endswith("_s") else _plain(value)


def _problem(directory: HadoopDir, probe: Probe) -> str | None:
    if not directory.has_page_cache:
        return "not watched: it is on no local disk"
    if probe.running:
        return "its disk does not answer"
    return probe.error.strerror if probe.error else None


def describe_config(settings: Settings, layout: Layout) -> DescribedConfig:
    probes = DirectoryProber().probe([directory.path for directory in layout.directories])
    return DescribedConfig(
        data_dirs=[d.path for d in layout.directories if d.holds_blocks],
        local_dirs=[d.path for d in layout.directories if not d.holds_blocks],
        file=str(settings.file) if settings.file else None,
        settings={
            key: SettingValue(
                value=_setting(settings, key), source=settings.sources.get(key, "default")
            )
            for key in KEYS
        },
        directories=[
            DirectoryConfig(
                path=directory.path,
                role="data_dir" if directory.holds_blocks else "local_dir",
                storage_type=directory.storage_type,
                source=directory.source,
                problem=_problem(directory, probes[directory.path]),
            )
            for directory in layout.directories
        ],
        services={
            service.kind.name: ServiceConfig(
                conf_dir=str(service.conf_dir),
                conf_source=service.conf_source,
                user=service.user,
                user_source=service.user_source,
                pid=service.process.pid if service.process else None,
                variables=[VariableConfig(*v) for v in layout.variables[service.kind.name]],
            )
            for service in filter(None, map(layout.service, (DATANODE, NODEMANAGER)))
        },
        warnings=layout.warnings,
    )
