"""Whether a watched directory holds the kind of data that gets advice.

It lists and stats a bounded sample, opens no file, and follows no link.
"""

import os
import re
import shutil
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from hadvise.api.operate import Finding
from hadvise.common.units import KIB, MIB, format_size
from hadvise.formats.names import MAX_JOB_DEPTH, Place, Root, classify, enter
from hadvise.kernel.files import open_directory, path_of

# For each directory at the top of a volume or local dir.
MAX_ENTRIES, PATIENCE_S = 2000, 0.25
MAX_TOP_ENTRIES = 64
FILE_OVERHEAD_BYTES = 4 * KIB
# Hadoop's and Spark's own, and left alone on purpose: jars, scripts, state and upgrades.
_KNOWN = re.compile(
    r"filecache|nmPrivate|container_.*|work|spark-.*|.*_DEL_\d+|registeredExecutors.*|nm-aux-services"
    r"|previous(\.tmp)?|trash|lazypersist|lost\+found|hadvise-.*|hsperfdata_.*",
    re.DOTALL,
)


@dataclass
class VolumeSample:
    known_bytes: int = 0
    unknown_bytes: Counter[str] = field(default_factory=Counter)
    """By the name at the top."""
    saw_all_known: bool = True


def _entries(root: Root, path: str) -> Iterator[tuple[str, int | None]]:
    """Each subdirectory with None, and each regular file with its size."""
    with (
        suppress(OSError),
        open_directory(root.path, path) as fd,
        os.scandir(path_of(fd)) as entries,
    ):
        for entry in entries:
            with suppress(FileNotFoundError):
                if entry.is_dir(follow_symlinks=False):
                    yield entry.name, None
                elif entry.is_file(follow_symlinks=False):
                    yield entry.name, entry.stat(follow_symlinks=False).st_size


def _walk(sample: VolumeSample, root: Root, top: str) -> None:
    """A directory without a `Place` is one that the daemon does not enter."""
    waiting = [(f"{root.path}/{top}", first := enter(Place(root), top), 1)]
    ends_at, seen = time.monotonic() + PATIENCE_S, 0
    while waiting:
        path, place, depth = waiting.pop()
        for name, size in _entries(root, path):
            if (seen := seen + 1) > MAX_ENTRIES or time.monotonic() > ends_at:
                sample.saw_all_known &= not first
                return
            if size is None:
                below = place and enter(place, name)
                if depth < MAX_JOB_DEPTH and (below or not (place and _is_known(place, name))):
                    waiting.append((f"{path}/{name}", below, depth + 1))
            elif place and classify(place, name):
                sample.known_bytes += size + FILE_OVERHEAD_BYTES
            elif not place or size >= MIB:  # Hadoop keeps small files of its own among the data.
                sample.unknown_bytes[top] += size + FILE_OVERHEAD_BYTES


def _is_known(place: Place, name: str) -> bool:
    """In a kubelet's directory, all but Spark's volumes belong to other pods."""
    in_pod = not place.root.holds_blocks and re.fullmatch(
        r"[0-9a-f-]{36}", "".join(place.parts[:1])
    )
    return bool(in_pod or _KNOWN.fullmatch(name))


def _sample(root: Root) -> VolumeSample:
    sample, top = VolumeSample(), Place(root)
    entries = sorted(_entries(root, root.path), key=lambda entry: not enter(top, entry[0]))
    for name, size in entries[:MAX_TOP_ENTRIES]:
        if size is None and (enter(top, name) or not _is_known(top, name)):
            _walk(sample, root, name)
        elif size is not None and size >= MIB:
            sample.unknown_bytes[name] += size
    return sample


def judge_contents(root: Root) -> Iterator[Finding]:
    if not root.holds_blocks and os.path.islink(usercache := f"{root.path}/usercache"):
        message = f"{usercache} is a link, which hadvise does not follow. Its jobs get no advice"
        yield Finding("directories", "warning", message, "use a bind mount in place of the link")
    sample = _sample(root)
    unknown_bytes, known_bytes = sum(sample.unknown_bytes.values()), sample.known_bytes
    if not sample.saw_all_known:
        known_bytes = shutil.disk_usage(root.path).used - unknown_bytes
    if unknown_bytes > known_bytes:
        [(largest, _)] = sample.unknown_bytes.most_common(1)
        message = (
            f"{root.path} holds mostly data of a kind that hadvise does not know, and that gets no "
            f"advice: at least {format_size(unknown_bytes)}, most of it in {largest!r}"
        )
        fix = "check that it is the right directory. Ozone's and Celeborn's files are not supported"
        yield Finding("directories", "warning", message, fix)
