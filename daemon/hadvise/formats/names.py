"""The allow-list: which directories are watched, and what a file in them is for."""

import re
import sys
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

# A reducer's on-disk merge repeats its whole absolute path under the application's directory.
MAX_JOB_DEPTH = 24


class Kind(Enum):
    BLOCK = "block"
    META = "meta"
    MAP_OUTPUT = "map_output"
    INDEX = "index"
    REDUCE_INPUT = "reduce_input"
    SPILL = "spill"
    RDD_BLOCK = "rdd_block"


TEMPORARY = (Kind.MAP_OUTPUT, Kind.REDUCE_INPUT, Kind.SPILL, Kind.RDD_BLOCK)


class Role(NamedTuple):
    kind: Kind
    key: str = ""
    """Shared by a block and its meta file, and by a map output and its index."""
    shuffle: str = ""
    """The stage or vertex that wrote a map output. It is unique within the application."""
    finished: bool = True
    """False under a name that a file has only while it is being written."""
    job: str = ""
    """Whose limits it counts against. Empty for a block."""
    application: str = ""
    """The job, except under a standalone Spark worker, whose directory holds many."""


class Root(NamedTuple):
    path: str
    holds_blocks: bool
    """A DataNode volume. Otherwise a local dir of YARN or Spark, whose files are users' own."""


class Place(NamedTuple):
    """A watched directory."""

    root: Root
    parts: tuple[str, ...] = ()
    job: str = ""
    """Under YARN the user and the application. Otherwise the topmost directory of Spark's."""

    @property
    def path(self) -> str:
        return "/".join((self.root.path, *self.parts))

    @property
    def holds_finalized_blocks(self) -> bool:
        return self.root.holds_blocks and self.parts[3:4] == ("finalized",)


_VOLUME_DIRECTORY = re.compile(
    r"current(/BP-[^/]+(/tmp|/current(/rbw|/finalized(/subdir\d+){0,2})?)?)?", re.ASCII
)
_APPLICATION_DIRECTORY = re.compile(
    r"usercache(/[^/]+(/appcache(/application_\d+_\d+)?)?)?", re.ASCII
)
_NOT_JOB_DATA = re.compile(r"container_.*|filecache|work|spark-.*|.*_DEL_\d+", re.DOTALL)
_APPLICATION_DEPTH = 4

_UUID = r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"
_EXECUTOR_DATA = (
    rf"(blockmgr-{_UUID}(/[0-9a-f]{{2}})?|gluten-{_UUID}(/shuffle-write(/[0-9a-f]{{2}})?)?)"
)
_EXECUTOR = rf"executor-{_UUID}(/{_EXECUTOR_DATA})?"
# Outside YARN: local mode, a standalone worker, and the emptyDir volumes in a kubelet's `pods`.
_SPARK_DIRECTORY = re.compile(
    rf"(spark-{_UUID}/)?({_EXECUTOR_DATA}|{_EXECUTOR})|spark-{_UUID}"
    rf"|{_UUID}(/volumes(/kubernetes\.io~empty-dir(/spark-local-dir-[^/]+(/{_EXECUTOR_DATA})?)?)?)?",
    re.ASCII,
)


def enter(place: Place, name: str) -> Place | None:
    """The subdirectory `name`, if files of ours can turn up in it or beneath it."""
    parts, job = (*place.parts, name), place.job
    if place.root.holds_blocks:
        wanted = bool(_VOLUME_DIRECTORY.fullmatch("/".join(parts)))
    elif parts[0] != "usercache":
        wanted, job = bool(_SPARK_DIRECTORY.fullmatch("/".join(parts))), parts[0]
    elif len(parts) <= _APPLICATION_DEPTH:
        wanted = bool(_APPLICATION_DIRECTORY.fullmatch("/".join(parts)))
        job = f"{parts[1]}/{name}" if len(parts) == _APPLICATION_DEPTH else ""
    else:
        wanted = len(parts) <= MAX_JOB_DEPTH and not _NOT_JOB_DATA.fullmatch(name)
    return Place(place.root, parts, job) if wanted else None


# Erasure-coded blocks have negative ids.
_BLOCK = re.compile(r"(blk_-?\d+)(_\d+\.meta)?", re.ASCII)


def _classify_in_volume(parts: tuple[str, ...], name: str) -> Role | None:
    match = _BLOCK.fullmatch(name)
    finalized = parts[3:4] == ("finalized",)
    if not match or not (finalized or parts[-1:] in (("rbw",), ("tmp",))):
        return None
    return Role(Kind.META if match[2] else Kind.BLOCK, f"{parts[1]}/{match[1]}", "", finalized)


MAPREDUCE_SHUFFLE = "maps"
PUSHED_SHUFFLE = "shuffleMerged_"

_ATTEMPT = r"attempt_[\dmr_]+"
# Hive LLAP names a DAG's directory by its number. Run by YARN, it repeats YARN's tree in its own.
_DAG = r"(dag_\d+/|(usercache/[^/]+/appcache/application_\d+_\d+/)?\d+/)?"
_TEZ_ATTEMPT = r"attempt_\d+_(?P<tez>\d+_\d+_\d+)_[\d_]+"
_OUTPUT = rf"{_DAG}output/(?P<task>{_TEZ_ATTEMPT}|{_ATTEMPT})"
_SPARK = r"blockmgr-[^/]+/[0-9a-f]{2}"
_SPARK_MAP = rf"{_SPARK}/(?P<task>(?P<stage>shuffle_\d+)_\d+_\d+)"
_PUSHED = (
    rf"merge_manager(_\d+)?/[0-9a-f]{{2}}/"
    rf"(?P<task>{PUSHED_SHUFFLE}application_\d+_\d+_(?P<pushed>\d+)_\d+_\d+)"
)
_JOB_FILES = [
    (re.compile(pattern, re.ASCII), kind)
    for pattern, kind in (
        # Spark. Comet's draft ends in .tmp. Its .index.tmp is no draft: it has a format of its own,
        # and is deleted once Spark has written the real index.
        (rf"{_SPARK_MAP}\.data(?P<draft>\.({_UUID}|tmp))?", Kind.MAP_OUTPUT),
        (rf"{_SPARK_MAP}\.index", Kind.INDEX),
        (rf"{_SPARK}/temp_(shuffle|local)_{_UUID}", Kind.SPILL),
        (rf"(gluten-[^/]+/)?shuffle-write/[0-9a-f]{{2}}/temp-shuffle-{_UUID}", Kind.SPILL),
        (rf"{_SPARK}/rdd_\d+_\d+", Kind.RDD_BLOCK),
        (rf"{_PUSHED}\.data", Kind.MAP_OUTPUT),
        (rf"{_PUSHED}\.index", Kind.INDEX),
        # MapReduce and Tez. Tez's spills are named file.out too, and may be served as they are.
        (rf"{_OUTPUT}/file\.out", Kind.MAP_OUTPUT),
        (rf"{_OUTPUT}/file\.out\.index", Kind.INDEX),
        (rf"{_ATTEMPT}_spill_\d+\.out", Kind.SPILL),
        (r"output/spill\d+\.out", Kind.SPILL),
        (rf"{_DAG}{_ATTEMPT}/intermediate\.\d+", Kind.SPILL),
        (rf"(.+/)?output/{_ATTEMPT}/map_\d+\.out((?P<draft>\d+)|(\.merged)*)", Kind.REDUCE_INPUT),
        (
            rf"(.+/)?{_ATTEMPT}_src_\d+_spill_-?\d+(\.out(?P<draft>\d+)|(\.out|\.merged\d*)+)",
            Kind.REDUCE_INPUT,
        ),
    )
]


def _shuffle_name(found: dict[str, str | None]) -> str:
    if tez := found.get("tez"):  # As Tez names a vertex, less the cluster's timestamp.
        return f"vertex_{tez}"
    if pushed := found.get("pushed"):
        return f"{PUSHED_SHUFFLE}{pushed}"
    return found.get("stage") or MAPREDUCE_SHUFFLE


def _classify_in_job(place: Place, name: str) -> Role | None:
    if not (job := place.job):
        return None
    if place.parts[0] == "usercache":
        application, inside = job, place.parts[_APPLICATION_DEPTH:]
    else:
        executor = (part for part in place.parts[:2] if part.startswith("executor-"))
        application, inside = next(executor, job), place.parts[-2:]
    relative = "/".join((*inside, name))
    for pattern, kind in _JOB_FILES:
        if match := pattern.fullmatch(relative):
            found = match.groupdict()
            key = f"{application}/{found['task']}" if "task" in found else ""
            shuffle = sys.intern(_shuffle_name(found)) if key else ""
            return Role(kind, key, shuffle, not found.get("draft"), job, application)
    return None


@lru_cache(maxsize=2048)  # A file's events come close together.
def classify(place: Place, name: str) -> Role | None:
    """None for any file that is to be left alone."""
    if place.root.holds_blocks:
        return _classify_in_volume(place.parts, name)
    return _classify_in_job(place, name)


def classify_path(root: Root, path: str) -> Role | None:
    """The same for a whole path beneath `root`, walking down to it as a crawler would."""
    *directories, name = path.removeprefix(f"{root.path}/").split("/")
    place: Place | None = Place(root)
    for directory in directories:
        place = place and enter(place, directory)
    return classify(place, name) if place else None
