"""The web addresses of the NameNodes and ResourceManagers, from Hadoop's configuration."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import urlsplit

from hadvise.common.errors import SettingsError
from hadvise.config.hadoop_properties import Properties
from hadvise.config.hadoop_services import DATANODE
from hadvise.config.layout import Layout
from hadvise.config.settings import Settings
from hadvise.config.values import parse_urls

NAMENODE_PORTS = {"http": 9870, "https": 9871}
RESOURCEMANAGER_PORTS = {"http": 8088, "https": 8090}


@dataclass(frozen=True)
class HdfsAccess:
    """How `top` and `explain` can reach a NameNode."""

    urls: tuple[str, ...]
    user: str
    kerberos: bool
    ca_file: str | None
    nameservices: dict[str, tuple[str, ...]]


def _host_and_port(address: str) -> tuple[str | None, int | None]:
    with suppress(ValueError):
        parts = urlsplit(address if "://" in address else f"//{address}")
        return None if parts.hostname == "0.0.0.0" else parts.hostname, parts.port
    return None, None


def _urls(scheme: str, default_port: int, servers: Iterable[tuple[str, str]]) -> tuple[str, ...]:
    """Each server is its web address, and another of its addresses in case that names no host."""
    urls: list[str] = []
    for web, other in servers:
        host, port = _host_and_port(web)
        if host := host or _host_and_port(other)[0]:
            with suppress(ValueError):
                host = f"[{host}]" if ":" in host else host
                urls += parse_urls(f"{scheme}://{host}:{port or default_port}")
    return tuple(dict.fromkeys(urls))


def _scheme(properties: Properties, key: str) -> str:
    return "https" if properties.text(key).upper() == "HTTPS_ONLY" else "http"


def _default_nameservice(properties: Properties) -> str | None:
    services, default = properties.entries("dfs.nameservices"), properties.text("fs.defaultFS")
    named = (service for service in services if f"hdfs://{service}" == default.rstrip("/"))
    return next(named, services[0]) if services else None


def namenode_urls(properties: Properties, service: str | None = None) -> tuple[str, ...]:
    """Of that nameservice, or else of the default one, or else of the first."""
    scheme, default = _scheme(properties, "dfs.http.policy"), properties.text("fs.defaultFS")
    suffixes, fallback = [""], default if default.startswith("hdfs://") else ""
    if service := service or _default_nameservice(properties):
        peers = properties.entries(f"dfs.ha.namenodes.{service}")
        suffixes, fallback = [f".{service}.{peer}" for peer in peers] or [f".{service}"], ""
    servers = (
        (
            properties.text(f"dfs.namenode.{scheme}-address{suffix}"),
            properties.text(f"dfs.namenode.rpc-address{suffix}") or fallback,
        )
        for suffix in suffixes
    )
    return _urls(scheme, NAMENODE_PORTS[scheme], servers)


def other_nameservices(properties: Properties) -> dict[str, tuple[str, ...]]:
    """Those that this cluster's DataNodes serve, but for the default one."""
    own = properties.entries("dfs.internal.nameservices") or properties.entries("dfs.nameservices")
    others = (service for service in own if service != _default_nameservice(properties))
    return {name: urls for name in others if (urls := namenode_urls(properties, name))}


def resourcemanager_urls(properties: Properties) -> tuple[str, ...]:
    scheme, key = _scheme(properties, "yarn.http.policy"), "yarn.resourcemanager"
    web = f"{key}.webapp.https.address" if scheme == "https" else f"{key}.webapp.address"
    suffixes = [f".{peer}" for peer in properties.entries(f"{key}.ha.rm-ids")]
    servers = (
        (
            properties.text(f"{web}{suffix}"),
            properties.text(f"{key}.hostname{suffix}") or properties.text(f"{key}.address{suffix}"),
        )
        for suffix in (suffixes if properties.is_true(f"{key}.ha.enabled") else [""])
    )
    return _urls(scheme, RESOURCEMANAGER_PORTS[scheme], servers)


def uses_kerberos(properties: Properties) -> bool:
    return properties.text("hadoop.security.authentication").lower() == "kerberos"


def find_hdfs(settings: Settings, layout: Layout) -> HdfsAccess | None:
    urls, user, kerberos = settings.namenodes, settings.hadoop_user, False
    others = {}
    with suppress(SettingsError):  # A fault in a key that the daemon does not need.
        if datanode := layout.service(DATANODE):
            properties = datanode.properties()
            urls, kerberos = urls or namenode_urls(properties), uses_kerberos(properties)
            user, others = user or datanode.user, other_nameservices(properties)
    ca_file = str(settings.ca_file.absolute()) if settings.ca_file else None
    return (
        HdfsAccess(urls, user or DATANODE.usual_user, kerberos, ca_file, others) if urls else None
    )
