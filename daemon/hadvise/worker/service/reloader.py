"""Reading the configuration again, in a thread of its own: any of its files may be slow to come."""

import logging
import threading
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import NamedTuple

from hadvise.common.errors import HadviseError
from hadvise.config.cluster import ClusterSettings, cluster_settings
from hadvise.config.datanode import datanode_reads
from hadvise.config.hadoop_services import NoHadoopError
from hadvise.config.hadoop_web import HdfsAccess, find_hdfs
from hadvise.config.layout import Layout, find_layout
from hadvise.config.roots import DirectoryProber, find_roots
from hadvise.config.settings import Settings, load_settings
from hadvise.config.ssd import SsdSettings, paths_to_probe, ssd_settings
from hadvise.formats.hdfs import DataNodeReads
from hadvise.formats.names import Root

log = logging.getLogger(__name__)


class Configuration(NamedTuple):
    settings: Settings
    roots: list[Root]
    ssd: SsdSettings
    cluster: ClusterSettings | None
    datanode: DataNodeReads
    hdfs: HdfsAccess | None
    warnings: list[str]
    waiting_for: str | None
    """Why there are no directories yet."""


class Outcome(NamedTuple):
    asked_for: bool
    """By the operator. Otherwise only Hadoop's side was read again, as a matter of routine."""
    result: Configuration | HadviseError


class Reloader:
    def __init__(self, file: Path | None, flags: Mapping[str, object]) -> None:
        self._file, self._flags, self._prober = file, flags, DirectoryProber()
        self._outcomes: SimpleQueue[Outcome] = SimpleQueue()
        self.busy = False

    def first(self, *, wait: bool) -> Configuration:
        return self._complete(load_settings(self._file, self._flags), starting=True, wait=wait)

    def _complete(self, settings: Settings, *, starting: bool, wait: bool) -> Configuration:
        waiting_for = None
        try:
            layout = find_layout(settings)
        except NoHadoopError as error:
            if not wait:
                raise
            layout, waiting_for = Layout(), str(error)
        ssd_dirs = paths_to_probe(settings)
        probes = self._prober.probe([*(directory.path for directory in layout.watched), *ssd_dirs])
        roots = [] if waiting_for else find_roots(layout, probes, starting=starting)
        ssd = ssd_settings(settings, layout, roots, probes, starting=starting)
        cluster, hdfs = cluster_settings(settings, roots), find_hdfs(settings, layout)
        datanode, warnings = datanode_reads(settings, layout), layout.warnings
        return Configuration(settings, roots, ssd, cluster, datanode, hdfs, warnings, waiting_for)

    def begin(self, current: Configuration, *, asked_for: bool) -> None:
        self.busy = True
        arguments = current.settings, asked_for, bool(current.waiting_for)
        threading.Thread(None, self._load, "reload", arguments, daemon=True).start()

    def outcome(self) -> Outcome | None:
        try:
            outcome = self._outcomes.get_nowait()
        except Empty:
            return None
        self.busy = False
        return outcome

    def _load(self, current: Settings, asked_for: bool, wait: bool) -> None:
        result: Configuration | HadviseError
        try:
            settings = load_settings(self._file, self._flags) if asked_for else current
            if settings.state_dir != current.state_dir:
                log.warning("state_dir changes only at a restart")
            settings = replace(settings, state_dir=current.state_dir)
            result = self._complete(settings, starting=False, wait=wait)
        except HadviseError as error:
            result = error
        except OSError as error:  # Such as no descriptor to be had.
            result = HadviseError(str(error))
        self._outcomes.put(Outcome(asked_for, result))
