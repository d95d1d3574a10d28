"""The facts of this machine that the steps depend on."""

import os
import re
import socket
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import urlsplit

import psutil

from hadvise.api.operate import SetupChange
from hadvise.api.status import Status
from hadvise.common.errors import SettingsError
from hadvise.config.hadoop_properties import Properties
from hadvise.config.hadoop_services import (
    DATANODE,
    NODEMANAGER,
    Service,
    ServiceFinder,
    ServiceKind,
)
from hadvise.config.layout import Layout
from hadvise.config.settings import DEFAULT_FILE, Settings
from hadvise.operate.setup.steps import set_in

UNIT_DIRS = ("/etc/systemd/system", "/usr/lib/systemd/system", "/lib/systemd/system")


@dataclass(frozen=True)
class Host:
    settings: Settings
    layout: Layout
    status: Status | None
    """The daemon's, if it runs."""
    state_dir: Path
    jar: Path | None = None
    spark_home: Path | None = None
    tez_conf: Path | None = None
    """These three are the operator's. Without them the usual places are tried."""

    @property
    def settings_file(self) -> Path:
        return (self.settings.file or DEFAULT_FILE).absolute()

    @property
    def has_unit(self) -> bool:
        return any(os.path.exists(f"{place}/hadvise.service") for place in UNIT_DIRS)

    def service(self, kind: ServiceKind) -> Service | None:
        """Even where the settings name the directories, and so the daemon does not look."""
        if self.layout.services:
            return self.layout.service(kind)
        return next(iter(ServiceFinder(self.settings).find(kind)), None)

    @property
    def hadoop(self) -> Service:
        if not (service := self.service(DATANODE) or self.service(NODEMANAGER)):
            raise SettingsError("found no Hadoop configuration. Name it with --hadoop-conf")
        return service

    @property
    def yarn(self) -> Service:
        """Whose directory has the files of YARN and its jobs. The DataNode may have another."""
        return self.service(NODEMANAGER) or replace(self.hadoop, kind=NODEMANAGER)


@dataclass(frozen=True)
class SiteFile:
    """One of Hadoop's XML files, with the properties that its readers see."""

    path: Path
    properties: Properties

    def has(self, wanted: Mapping[str, str]) -> bool:
        return all(self.properties.as_written(key) == value for key, value in wanted.items())

    def changes(self, wanted: Mapping[str, str]) -> list[SetupChange]:
        """A key that is set already is changed in its own file, which may be an included one."""
        by_file: dict[Path, dict[str, str]] = {}
        for key, value in wanted.items():
            source = self.properties[key].source if key in self.properties else ""
            file, has_line, _ = source.rpartition(", line ")
            by_file.setdefault(Path(file) if has_line else self.path, {})[key] = value
        return [set_in(path, "xml", values) for path, values in by_file.items()]


def site_file(service: Service, name: str) -> SiteFile:
    more = () if name in ("core-site.xml", service.kind.site_file) else (name,)
    return SiteFile(service.file(name), service.properties(*more))


def with_entry(listed: str, entry: str, separator: str) -> str:
    """A list that is laid out on several lines comes back on one, unless it has the entry."""
    entries = [each.strip() for each in re.split(f"[{separator}\n]", listed)]
    return listed if entry in entries else separator.join(filter(None, (*entries, entry)))


def is_this_machine(urls: Iterable[str]) -> bool:
    ours = {a.address for each in psutil.net_if_addrs().values() for a in each}
    for host in (urlsplit(url).hostname for url in urls):
        try:
            theirs = {str(found[4][0]) for found in socket.getaddrinfo(host, None)}
        except (OSError, UnicodeError):
            continue
        if any(address in ours or address.startswith("127.") for address in theirs):
            return True
    return False
