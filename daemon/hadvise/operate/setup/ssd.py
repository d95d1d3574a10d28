"""`hadvise setup ssd`."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from hadvise.api.operate import SetupChange, SetupStep, WriteChange
from hadvise.common.errors import SettingsError
from hadvise.config.hadoop_properties import LOCAL_DIRS
from hadvise.config.hadoop_services import DATANODE, NODEMANAGER, Service
from hadvise.config.roots import DirectoryProber
from hadvise.config.settings import SYSTEM_STATE_DIR
from hadvise.config.ssd import DIRECTORY
from hadvise.kernel.disks import find_disk
from hadvise.operate.setup.engines import engine_steps
from hadvise.operate.setup.jar import jar_step
from hadvise.operate.setup.node import Host, site_file, with_entry
from hadvise.operate.setup.steps import EVERY_MACHINE, WORKERS, restart, run, set_in

DROP_IN = "/etc/systemd/system/hadvise.service.d/ssd.conf"
FACTORY_KEY, FACTORY = "dfs.datanode.fsdataset.factory", "hadvise.SsdDatasetFactory"
EXECUTOR_KEY = "yarn.nodemanager.container-executor.class"
# Ours extends the one that it replaces. By that one's simple name.
EXECUTORS = {
    "": "hadvise.SsdContainerExecutor",
    "DefaultContainerExecutor": "hadvise.SsdContainerExecutor",
    "SsdContainerExecutor": "hadvise.SsdContainerExecutor",
    "LinuxContainerExecutor": "hadvise.SsdLinuxContainerExecutor",
    "SsdLinuxContainerExecutor": "hadvise.SsdLinuxContainerExecutor",
}
LOCAL_DIR_NAME = "yarn-local"


def ssd_dirs(node: Host) -> list[Path]:
    drives = node.status.ssd.drives if node.status and node.status.ssd else []
    return [path.absolute() for path in node.settings.ssd_dirs] or [Path(d.path) for d in drives]


def _check(node: Host, directory: Path) -> None:
    if not str(directory).isprintable() or set(str(directory)) & set('"\\%,'):
        raise SettingsError(f"systemd and Hadoop cannot be told of {str(directory)!r}: rename it")
    if not os.path.isdir(directory.parent):
        raise SettingsError(f"{str(directory.parent)!r} does not exist. Is the SSD mounted?")
    if os.path.lexists(directory) and not os.path.isdir(directory):
        raise SettingsError(f"{str(directory)!r} is not a directory")
    real = Path(os.path.realpath(directory))
    probes = DirectoryProber().probe([each.path for each in node.layout.directories])
    for each in node.layout.directories:
        if real.is_relative_to(probes[each.path].real_path):
            raise SettingsError(
                f"{str(directory)!r} lies in Hadoop's {each.path!r}. Use a directory beside it"
            )


def _opening(directory: Path) -> SetupChange:
    """One that exists keeps its owner."""
    if os.path.exists(directory):
        return run("install", "-d", "-m700", "-ohadvise", "-ghadvise", directory / DIRECTORY)
    return run("install", "-d", "-ohadvise", "-ghadvise", directory)


def _uses_short_circuit(node: Host) -> bool:
    datanode = node.service(DATANODE)
    return bool(datanode and datanode.properties().is_true("dfs.client.read.shortcircuit"))


def _short_circuit_steps(node: Host) -> Iterator[SetupStep]:
    """Optional, since the SSD serves all other clients without them."""
    yield replace(jar_step(node, EVERY_MACHINE), title="Give clients the plug-in", optional=True)
    if wanted := connection_keys(node):
        core = site_file(node.yarn, "core-site.xml")
        changes, done = core.changes(wanted), core.has(wanted)
        yield SetupStep(
            "Tell clients where hadvise is", EVERY_MACHINE, changes, done, optional=True
        )
    for step in engine_steps(node, "Serve {}'s short-circuit reads from the SSD", {}):
        yield replace(step, optional=True)


def _spins(directory: Path) -> bool:
    place = os.path.realpath(directory if os.path.exists(directory) else directory.parent)
    return (device := _device(place)) is not None and find_disk(device, place).rotational


def _daemon_step(node: Host, directories: Sequence[Path]) -> SetupStep:
    values: dict[str, object] = {"ssd_dirs": list(map(str, directories))}
    if size_bytes := node.settings.ssd_size_bytes:
        values["ssd_size"] = f"{size_bytes >> 20}MiB"
    if _uses_short_circuit(node):
        values["ssd_short_circuit"] = True
    settings = set_in(node.settings_file, "toml", values)
    if node.has_unit:
        paths = "".join(f'ReadWritePaths="-{directory}"\n' for directory in directories)
        changes = [
            *map(_opening, directories),
            WriteChange(DROP_IN, f"[Service]\n{paths}"),
            settings,
        ]
        changes += [run("systemctl", "daemon-reload"), run("systemctl", "restart", "hadvise")]
    else:
        changes = [run("mkdir", "-p", *directories), settings]
        changes.append(run("hadvise", "reload", "--state-dir", node.state_dir))
    drives = node.status.ssd.drives if node.status and node.status.ssd else []
    working = {drive.path for drive in drives if not drive.error}
    done: bool | None = {os.path.realpath(directory) for directory in directories} <= working
    notes = [
        f"{directory} is on a disk that the kernel says is spinning. Is the SSD mounted?"
        for directory in filter(_spins, directories)
    ]
    if node.status and node.status.dry_run:
        done, notes = None, [*notes, "In a dry run the daemon leaves the SSD alone."]
    return SetupStep("Give hadvise the SSD", WORKERS, changes, done, " ".join(notes) or None)


def connection_keys(node: Host) -> dict[str, str]:
    """For the plug-in to find the daemon."""
    state_dir = node.state_dir.absolute()
    return {} if state_dir == SYSTEM_STATE_DIR else {"hadvise.state.dir": str(state_dir)}


def datanode_step(node: Host, datanode: Service, title: str) -> SetupStep:
    site = site_file(datanode, "hdfs-site.xml")
    if (other := site.properties.text(FACTORY_KEY)) not in ("", FACTORY) and not other.endswith(
        ".FsDatasetFactory"
    ):
        return SetupStep(
            title, WORKERS, [], None, f"Leave this out: {other} cannot be combined with it."
        )
    wanted = {FACTORY_KEY: FACTORY, **connection_keys(node)}
    heard = not node.status or node.status.plugin.connected
    return SetupStep(
        title, WORKERS, [*site.changes(wanted), restart("DataNode")], site.has(wanted) and heard
    )


def _device(path: str | Path) -> int | None:
    with suppress(OSError):
        return os.stat(path).st_dev
    return None


def _nodemanager_step(node: Host, nodemanager: Service, directories: Sequence[Path]) -> SetupStep:
    title, site = (
        "Put containers' temporary data on the SSD",
        site_file(nodemanager, "yarn-site.xml"),
    )
    current = site.properties.text(EXECUTOR_KEY)
    if not (executor := EXECUTORS.get(current.rpartition(".")[2])):
        note = f"Leave this out: hadvise has no class that extends {current}."
        return SetupStep(title, WORKERS, [], None, note, optional=True)
    local_dirs = site.properties.as_written(LOCAL_DIRS)
    changes: list[SetupChange] = []
    in_use = {_device(d.path) for d in node.layout.directories if not d.holds_blocks}
    for directory in directories:
        # Beside ours, unless that is a mount point and so its parent is another disk.
        parent = directory if os.path.ismount(directory) else directory.parent
        if _device(parent) not in in_use:
            changes.append(run("install", "-d", f"-o{nodemanager.user}", parent / LOCAL_DIR_NAME))
            local_dirs = with_entry(local_dirs, str(parent / LOCAL_DIR_NAME), ",")
    wanted = {
        EXECUTOR_KEY: executor,
        **({LOCAL_DIRS: local_dirs} if changes else {}),
        **connection_keys(node),
    }
    changes += [
        *site.changes(wanted),
        restart("NodeManager"),
        run("hadvise", "reload", "--state-dir", node.state_dir),
    ]
    caution = None
    if "Linux" in executor:
        caution = (
            "Unproven: this class has run only against a stand-in for container-executor, so "
            f"try it on one node. If container-executor.cfg has {LOCAL_DIRS}, change that too."
        )
    return SetupStep(title, WORKERS, changes, site.has(wanted), caution, optional=True)


def ssd_steps(node: Host) -> Iterator[SetupStep]:
    if not (directories := ssd_dirs(node)):
        raise SettingsError("name a directory on each SSD, as in --ssd-dir /ssd/hadvise")
    for directory in directories:
        _check(node, directory)
    yield _daemon_step(node, directories)
    yield jar_step(node, WORKERS)
    if datanode := node.service(DATANODE):
        yield datanode_step(node, datanode, "Have the DataNode serve blocks from the SSD")
    if nodemanager := node.service(NODEMANAGER):
        yield _nodemanager_step(node, nodemanager, directories)
    if _uses_short_circuit(node):
        yield from _short_circuit_steps(node)
