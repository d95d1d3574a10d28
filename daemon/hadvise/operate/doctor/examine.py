"""Gathering the facts for each judge."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from hadvise.api.control import NotRunningError, status_of
from hadvise.api.operate import Finding, Level
from hadvise.api.status import Status
from hadvise.common.errors import HadviseError
from hadvise.config.layout import Layout
from hadvise.config.roots import DirectoryProber, Probe
from hadvise.config.settings import Settings, load_settings
from hadvise.formats.names import Root
from hadvise.kernel import abilities
from hadvise.kernel.disks import BlockDevice, find_disk
from hadvise.kernel.memory import WorkerMemory, proactively_reclaimed_bytes
from hadvise.operate.doctor.contents import judge_contents
from hadvise.operate.doctor.hadoop import judge_keys, judge_plugin
from hadvise.operate.doctor.kernel import (
    judge_calls,
    judge_dirty_pages,
    judge_limits,
    judge_memory,
    judge_reclaim,
)
from hadvise.operate.doctor.node import (
    judge_agreement,
    judge_cluster,
    judge_daemon,
    judge_directory,
    judge_disk,
    judge_old_tuning,
    judge_rights,
)
from hadvise.operate.doctor.ssd import judge_ssd, judge_ssd_device
from hadvise.operate.setup.node import Host
from hadvise.operate.setup.old_tuning import removal_steps
from hadvise.operate.setup.ssd import ssd_dirs
from hadvise.operate.setup.topics import TOPICS, layout_of
from hadvise.operate.setup.tuning import cache_keys, plugin_steps


def examine(file: Path | None, flags: Mapping[str, object], state_dir: Path) -> Iterator[Finding]:
    status, refused = None, abilities.refused_calls()
    try:
        status = status_of(state_dir)
        yield from judge_daemon(status, kernel_sees_dirty="cachestat" not in refused)
        yield from judge_ssd(status)
        yield from judge_cluster(status)
    except NotRunningError as error:
        yield Finding("daemon", "note", str(error), "systemctl start hadvise, or hadvise run")
    except HadviseError as error:
        yield Finding("daemon", "warning", str(error), "see journalctl -u hadvise")

    settings, layout = Settings(), Layout()
    try:
        settings = load_settings(file, flags)
        layout = layout_of(settings, status)
        yield from _configuration(layout)
        probes = DirectoryProber().probe([directory.path for directory in layout.watched])
        if status:
            yield from judge_agreement(status, settings, [p.real_path for p in probes.values()])
        yield from _directories(layout, probes, status)
        node = Host(settings, layout, status, state_dir)
        yield from (*judge_plugin(plugin_steps(node)), *_ssd_devices(node), *_setup(node))
    except HadviseError as error:
        yield Finding("config", "failure", str(error), "mend it, and check with hadvise config")

    volumes = sum(directory.holds_blocks for directory in layout.directories)
    yield from judge_old_tuning(removal_steps())
    yield from judge_calls(refused)
    descriptors = abilities.descriptor_limit()
    yield from judge_limits(abilities.sysctl, descriptors, volumes, len(layout.directories))
    yield from judge_dirty_pages(abilities.sysctl, settings.dirty_age_s)
    pids = (service.process.pid for service in layout.services if service.process)
    scope = WorkerMemory(next(pids, None)).scope
    yield from judge_memory(scope, has_psi=abilities.has_pressure_stall_information())
    yield from judge_reclaim(proactively_reclaimed_bytes(), scope)


def _setup(node: Host) -> Iterator[Finding]:
    """The steps of each set-up that has been begun. Missing tuning has findings of its own."""
    fleet = node.status.fleet if node.status else None
    caches = node.settings.coordinator and (not fleet or fleet.caches)
    begun = {"ssd": ssd_dirs(node), "cluster": caches, "tuning": True}
    for topic in filter(begun.get, TOPICS):
        try:
            steps = list(TOPICS[topic](node))
        except HadviseError as error:
            message = f"the steps for the {topic} were not checked: {error}"
            yield Finding("setup", "note", message, f"see `hadvise setup {topic}`")
            continue
        for number, step in enumerate(steps, 1):
            name = f"{topic}, step {number} ({step.title})"
            if step.done:
                yield Finding("setup", "ok", f"{name} is done")
            elif step.done is False and topic != "tuning":
                level: Level = "note" if step.optional else "warning"
                yield Finding("setup", level, f"{name} is not done", f"hadvise setup {topic}")


def _ssd_devices(node: Host) -> Iterator[Finding]:
    for path, probe in DirectoryProber().probe(list(map(str, ssd_dirs(node)))).items():
        if probe.status:
            yield from judge_ssd_device(path, find_disk(probe.status.st_dev, probe.real_path))


def _configuration(layout: Layout) -> Iterator[Finding]:
    for warning in layout.warnings:
        yield Finding("config", "warning", warning, "see hadvise config")
    for service in layout.services:
        name = service.kind.name
        yield Finding("config", "ok", f"the {name}'s configuration is in {service.conf_dir}")
        yield from judge_keys(name, cache_keys(service))
    if not layout.services:
        message = "Hadoop's configuration was not read, so its cache keys were not checked"
        yield Finding("hadoop", "note", message, "give --hadoop-conf")


def _directories(
    layout: Layout, probes: Mapping[str, Probe], status: Status | None
) -> Iterator[Finding]:
    watched = {v.path for v in status.volumes if v.state == "watching"} if status else ()
    on_disk: dict[BlockDevice, list[str]] = {}
    owners = set()
    for path, holds_blocks, source, *_ in layout.watched:
        probe = probes[path]
        # The daemon's rights are the ones that count.
        error = None if probe.real_path in watched else probe.error
        if finding := judge_directory(path, source, error, hung=probe.running):
            yield finding
            continue
        with suppress(OSError):
            found = os.stat(path)
            owners.add(found.st_uid)
            on_disk.setdefault(find_disk(found.st_dev, probe.real_path), []).append(path)
            yield from judge_contents(Root(probe.real_path, holds_blocks))
    if not on_disk and not watched:
        fix = "see hadvise config"
        yield Finding("directories", "failure", "there is no directory to watch", fix)
    data_dirs = {directory.path for directory in layout.watched if directory.holds_blocks}
    for disk, paths in on_disk.items():
        yield judge_disk(disk, paths, holds_blocks=not data_dirs.isdisjoint(paths))
    who, uid, capabilities = "this user", os.geteuid(), abilities.capabilities()
    with suppress(OSError):  # It may be in another PID namespace.
        if status:
            pid = status.pid
            who, uid, capabilities = (
                "the daemon",
                abilities.user_of(pid),
                abilities.capabilities(pid),
            )
    yield from judge_rights(who, capabilities, owns_all=owners == {uid})
