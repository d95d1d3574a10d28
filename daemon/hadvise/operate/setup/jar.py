"""Finding the plug-in, and putting it on the classpath of Hadoop's services."""

import filecmp
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import hadvise
from hadvise.api.operate import SetupChange, SetupStep
from hadvise.config.hadoop_services import Service, classpath_of
from hadvise.kernel.processes import readable_path
from hadvise.operate.setup.node import Host
from hadvise.operate.setup.steps import run

NAME = "hadvise-hadoop.jar"
PACKAGED = Path("/usr/share/hadvise", NAME)
PLACES = (
    PACKAGED,
    Path("/usr/local/share/hadvise", NAME),
    Path(hadvise.__file__).parents[2] / "hadoop/target" / NAME,
)
HADOOP_HOMES = ("/usr/lib/hadoop", "/opt/hadoop", "/usr/local/hadoop")
_COMMON_JAR = re.compile(r"hadoop-common-(\d+)\.(\d+)\..*\.jar")


def find_jar(node: Host) -> Path:
    """Where the package would put it, if it is nowhere."""
    return node.jar or next(filter(os.path.exists, PLACES), PACKAGED)


class Common(NamedTuple):
    libraries: Path
    """The directory for the libraries of hadoop-common."""
    as_hadoop_sees: Path
    """Its name in Hadoop's container, if there is one."""
    version: tuple[int, int]


def _jar_dirs(service: Service) -> Iterator[tuple[Path, Path]]:
    """Each by our name for it, and by Hadoop's."""
    if process := service.process:
        wildcards = (entry[:-2] for entry in classpath_of(process) if entry.endswith("/*"))
        for directory in wildcards:
            theirs = os.path.normpath(os.path.join(process.cwd or "/", directory))
            yield Path(readable_path(process, directory)), Path(theirs)
        return
    homes = os.environ.get("HADOOP_HOME"), service.conf_dir.parent.parent, *HADOOP_HOMES
    for home in (Path(str(home)) for home in homes if home):
        for common in (home / "share/hadoop/common", home):
            yield from ((directory, directory) for directory in (common, common / "lib"))


def _common_of(service: Service) -> Common | None:
    directories = {ours: theirs for ours, theirs in _jar_dirs(service) if os.path.isdir(ours)}
    for directory in directories:
        for path in directory.glob("hadoop-common-*.jar"):
            if version := _COMMON_JAR.fullmatch(path.name):
                libraries = directory / "lib" if directory / "lib" in directories else directory
                return Common(libraries, directories[libraries], (int(version[1]), int(version[2])))
    return None


def hadoop_commons(node: Host) -> list[Common]:
    """The NodeManager's first. A running service shows its own, and otherwise it is a guess."""
    services = [each for each in (node.yarn, node.hadoop) if each.process] or [node.hadoop]
    return list(dict.fromkeys(filter(None, map(_common_of, services))))


def classpath_entry(node: Host) -> Path:
    """The plug-in, as tasks find it."""
    commons = hadoop_commons(node)
    return commons[0].as_hadoop_sees / NAME if commons else find_jar(node)


def plugin_copies(node: Host) -> list[Path]:
    """Those that Hadoop has already, and that an upgrade must replace."""
    commons = hadoop_commons(node) if node.layout.services else []
    places = (c.libraries / NAME for c in commons if not c.libraries.is_relative_to("/proc"))
    return list(filter(os.path.exists, places))


def copying(jar: Path, target: Path) -> SetupChange:
    """Not a link, or removing hadvise would leave Hadoop with a class that it cannot load."""
    return run("install", "-m644", jar, target)


def is_copied(jar: Path, target: Path) -> bool:
    try:
        return filecmp.cmp(jar, target, shallow=False)
    except OSError:
        return os.path.exists(target)


def jar_step(node: Host, on: str) -> SetupStep:
    jar, title = find_jar(node), "Put the plug-in on Hadoop's classpath"
    notes = []
    if not os.path.exists(jar):
        notes.append(f"There is no {jar}. Install hadvise's package, or name the jar with --jar.")
    if not (commons := hadoop_commons(node)):
        notes.append(
            "hadoop-common's jar was not found. Set HADOOP_HOME, or run this while Hadoop does. "
            "Do not go on before that: with the properties below and no plug-in, Hadoop fails."
        )
        return SetupStep(title, on, [], None, " ".join(notes))
    changes = []
    for common in commons:
        if common.libraries.is_relative_to("/proc"):
            notes.append(f"Mount {jar} at {common.as_hadoop_sees / NAME} in Hadoop's container.")
        else:
            changes.append(copying(jar, common.libraries / NAME))
    if any(common.libraries != common.as_hadoop_sees for common in commons):
        notes.append(
            f"The container also needs {node.state_dir} and any SSD's directory, mounted under "
            "their own names."
        )
    if changes:
        notes.append("Repeat it after an upgrade of hadvise, and before a new Hadoop first starts.")
    done = all(is_copied(jar, common.libraries / NAME) for common in commons)
    return SetupStep(title, on, changes, done, " ".join(dict.fromkeys(notes)))
