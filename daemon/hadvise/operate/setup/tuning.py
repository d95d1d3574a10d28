"""`hadvise setup tuning`: the plug-in, and settings of the kernel and of Hadoop."""

import os
from collections.abc import Callable, Iterator
from typing import NamedTuple

from hadvise.api.operate import SetupChange, SetupStep, WriteChange
from hadvise.config.hadoop_properties import Properties
from hadvise.config.hadoop_services import DATANODE, Service
from hadvise.kernel import abilities
from hadvise.operate.setup.jar import jar_step
from hadvise.operate.setup.node import Host, SiteFile
from hadvise.operate.setup.old_tuning import removal_steps
from hadvise.operate.setup.ssd import datanode_step
from hadvise.operate.setup.steps import WORKERS, restart, run

Sysctl = Callable[[str], int | None]

# One for each of a block pool's 1,064 directories, and a second for reads of its finalized ones.
WATCHES_PER_VOLUME = 1064 + 1057
# One for each map output and reduce file. Without one, every open of that file counts as a read.
FILE_WATCHES = 32768
DEFAULT_QUEUED_EVENTS = 16384

INOTIFY_FILE = "/etc/sysctl.d/90-hadvise.conf"


class ConflictingKey(NamedTuple):
    """A key of Hadoop's that works against us when it is true."""

    key: str
    harm: str
    site_file: str = "hdfs-site.xml"
    on_by_default: bool = False
    aux_service: str = ""
    """Its default counts only if an auxiliary service of the NodeManager has this in its name."""

    def is_on(self, properties: Properties) -> bool:
        aux_services = properties.text("yarn.nodemanager.aux-services").lower()
        default = self.on_by_default and self.aux_service in aux_services
        return properties.is_true(self.key) if self.key in properties else default


_DROPS_READS = "each block is dropped as it is read, so none can be kept for its next reader"
_DROPS_WRITES = "each block is dropped as it is written, so the next job must read it from disk"
_WRITES_OUTPUT = "a served segment may be dropped, which writes map output that could die unwritten"
CONFLICTING_KEYS = {
    "DataNode": (
        ConflictingKey("dfs.datanode.drop.cache.behind.reads", _DROPS_READS),
        ConflictingKey("dfs.datanode.drop.cache.behind.writes", _DROPS_WRITES),
        ConflictingKey("dfs.client.cache.drop.behind.reads", _DROPS_READS),
        ConflictingKey("dfs.client.cache.drop.behind.writes", _DROPS_WRITES),
        ConflictingKey(
            "dfs.datanode.sync.behind.writes", "writes of 8 MiB cut into the readers' batches"
        ),
    ),
    "NodeManager": (
        ConflictingKey(
            "mapreduce.shuffle.manage.os.cache", _WRITES_OUTPUT, "mapred-site.xml", True
        ),
        ConflictingKey("tez.shuffle.manage.os.cache", _WRITES_OUTPUT, "yarn-site.xml", True, "tez"),
    ),
}


def cache_keys(service: Service) -> Properties:
    more_files = ("mapred-site.xml", "tez-site.xml") if service.kind.name == "NodeManager" else ()
    return service.properties(*more_files)


def plugin_steps(node: Host) -> Iterator[SetupStep]:
    if datanode := node.service(DATANODE):
        yield jar_step(node, WORKERS)
        yield datanode_step(node, datanode, "Let hadvise take over the DataNode's read-ahead")


def inotify_step(sysctl: Sysctl, volumes: int) -> SetupStep:
    """No value is ever lowered."""
    least = {
        "fs.inotify.max_user_watches": volumes * WATCHES_PER_VOLUME + FILE_WATCHES,
        "fs.inotify.max_queued_events": DEFAULT_QUEUED_EVENTS,
    }
    now = {name: sysctl(name) or 0 for name in least}
    text = "# hadvise watches each of Hadoop's directories. From `hadvise setup tuning`.\n"
    text += "".join(f"{k} = {max(now[k], 1 << (n - 1).bit_length())}\n" for k, n in least.items())
    changes: list[SetupChange] = [
        WriteChange(INOTIFY_FILE, text),
        run("sysctl", "-p", INOTIFY_FILE),
    ]
    done, note = all(now[name] >= least[name] for name in least), None
    if done and not os.path.exists(INOTIFY_FILE):
        note = "The values are good now. If they were set by hand, a reboot still needs this file."
    return SetupStep("Allow enough inotify watches", WORKERS, changes, done, note)


def _hadoop_step(service: Service) -> SetupStep:
    name, properties = service.kind.name, cache_keys(service)
    changes = [
        change
        for rival in CONFLICTING_KEYS[name]
        if rival.is_on(properties)
        for change in SiteFile(service.file(rival.site_file), properties).changes(
            {rival.key: "false"}
        )
    ]
    title = f"Leave the dropping of the {name}'s cache to hadvise"
    note = "Undo this if you remove hadvise." if changes else None
    return SetupStep(
        title, WORKERS, changes and [*changes, restart(name)], not changes, note, optional=True
    )


def tuning_steps(node: Host) -> Iterator[SetupStep]:
    volumes = sum(directory.holds_blocks for directory in node.layout.watched)
    yield from removal_steps()
    yield inotify_step(abilities.sysctl, volumes)
    yield from plugin_steps(node)
    yield from map(_hadoop_step, node.layout.services)
