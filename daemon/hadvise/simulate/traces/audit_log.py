"""The part of an audit log that is simulated: a sample of its opens, and what befell their files.

A log of any length is read once, in bounded memory and in any order.
"""

import marshal
import struct
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import islice
from typing import NamedTuple

from hadvise.policy.grouping import is_staging
from hadvise.simulate.trace import MAX_EVENTS
from hadvise.simulate.traces.audit_lines import read_calls
from hadvise.simulate.traces.audit_records import AuditCall
from hadvise.simulate.traces.audit_sample import Samplers
from hadvise.simulate.traces.lines import TraceError, TraceFile
from hadvise.simulate.traces.sampler import Sample

CHANGES_IN_MEMORY_BYTES = 64 << 20
_LENGTH = struct.Struct("I")


class _Changes:
    """Creates, deletes and renames, compressed: which of them matter is known only at the end."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(CHANGES_IN_MEMORY_BYTES)  # noqa: SIM115

    def close(self) -> None:
        self._file.close()

    def add(self, calls: list[AuditCall]) -> None:
        packed = zlib.compress(marshal.dumps([call[:5] for call in calls]), 1)
        try:
            self._file.write(_LENGTH.pack(len(packed)) + packed)
        except OSError as error:
            raise TraceError(f"cannot write in {tempfile.gettempdir()}: {error.strerror}") from None

    def _all(self) -> Iterator[tuple[float, int, str, str, str]]:
        self._file.seek(0)
        while length := self._file.read(_LENGTH.size):
            yield from marshal.loads(zlib.decompress(self._file.read(*_LENGTH.unpack(length))))

    def affecting(self, paths: Iterable[str]) -> list[AuditCall]:
        """Those of the paths, of their directories, and of where any of these is moved to."""
        known: set[str] = set()

        def learn(path: str) -> None:
            while path and path not in known:
                known.add(path)
                path = path.rpartition("/")[0]

        for path in paths:
            learn(path)
        renames = (change for change in self._all() if change[2] == "rename" and change[3] in known)
        for *_, target in islice(renames, MAX_EVENTS):
            learn(target)
        found = (AuditCall(*each) for each in self._all() if each[3] in known or each[4] in known)
        if len(changes := list(islice(found, MAX_EVENTS + 1))) > MAX_EVENTS:
            raise TraceError(
                f"the sampled files are created, renamed or deleted over {MAX_EVENTS:,} times. "
                "Give a smaller --sample"
            )
        return changes


class AuditLog(NamedTuple):
    """The calls of each sample are in order of time."""

    by_path: Sample[AuditCall]
    """All opens of some files, and the changes to them."""
    by_read: Sample[AuditCall] | None
    """Some reads of all files, unless `by_path` is the whole log. A few popular files decide how
    much is read in all, and `by_path` has too many or too few of them."""


def read_audit_log(sources: Iterable[TraceFile], share: float | None) -> AuditLog:
    samplers = Samplers(share)
    with closing(_Changes()) as changes:
        for calls in read_calls(sources, samplers.wants):
            changes.add([call for call, _ in calls if call.command != "open"])
            for call, period in calls:
                if call.command == "open" and not is_staging(call.path):
                    samplers.add(call, period)
        paths, reads = samplers.by_path.finish(), samplers.by_read.finish()
        if reads.kept and not paths.kept:
            raise TraceError(
                f"none of the log's files is in a sample of {100 * paths.share:.2g}% of the paths. "
                "Give a larger --sample, or 100%"
            )
        paths.kept.extend(changes.affecting(call.path for call in paths.kept))
    paths.kept.sort()
    return AuditLog(paths, Sample(sorted(reads.kept), reads.share) if paths.share < 1 else None)
