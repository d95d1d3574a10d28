"""`hadvise config`."""

from collections.abc import Iterator
from itertools import groupby

from rich.console import RenderableType

from hadvise.api.operate import DescribedConfig, ServiceConfig
from hadvise.cli.screens.parts import prose, table


def _directories(config: DescribedConfig, role: str, title: str) -> Iterator[RenderableType]:
    listed = [directory for directory in config.directories if directory.role == role]
    if not listed:
        yield from ("", f"{title}: none")
    for source, directories in groupby(listed, lambda directory: directory.source):
        yield from ("", f"{title}, from {source}")
        for directory in directories:
            storage_type = directory.storage_type
            remarks = [storage_type if storage_type != "DISK" else "", directory.problem]
            said = "; ".join(filter(None, remarks))
            yield f"  {directory.path}" + (f"  ({said})" if said else "")


def _service(name: str, service: ServiceConfig) -> Iterator[RenderableType]:
    yield from ("", f"{name}")
    yield f"  configuration: {service.conf_dir} (from {service.conf_source})"
    yield f"  user: {service.user} (from {service.user_source})"
    for variable in service.variables:
        if (variable.name, variable.value) != ("user.name", service.user):
            yield f"  ${{{variable.name}}} = {variable.value} (from {variable.source})"


def _written(value: object) -> str:
    return "-" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def config_screen(config: DescribedConfig) -> Iterator[RenderableType]:
    yield f"Settings file: {config.file or 'none'}"
    rows = [
        [
            key,
            _written(entry.value),
            "the file" if entry.source == config.file else entry.source,
        ]
        for key, entry in config.settings.items()
        if key not in ("data_dirs", "local_dirs")
    ]
    yield from ("", table(("Setting", "Value", "From"), rows, left=3))
    yield from _directories(config, "data_dir", "DataNode volumes")
    yield from _directories(config, "local_dir", "Local dirs")
    for name, service in config.services.items():
        yield from _service(name, service)
    for warning in config.warnings:
        yield from ("", prose(f"Warning: {warning}", "yellow"))
