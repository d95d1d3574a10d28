"""Two samples of a log's opens, taken in one pass and in bounded memory."""

import re
from functools import lru_cache

from hadvise.simulate.traces.audit_records import AuditCall
from hadvise.simulate.traces.sampler import HASHES, Sampler, text_hash

_DIGITS = re.compile(r"\d+", re.ASCII)
_NUMBERED = re.compile(r"\D*(\d{1,18})", re.ASCII).match
# The fractions of the golden ratio and of the root of 2, whose multiples never bunch.
_FILE_STEP, _PARTITION_STEP = 0x9E3779B9, 0x6A09E667


@lru_cache(maxsize=4096)
def _directory_hash(directory: str) -> int:
    above, _, name = directory.rpartition("/")
    ordinal = int("".join(_DIGITS.findall(name))[-18:] or 0)
    return text_hash(f"{above}/{_DIGITS.sub('', name)}") + ordinal * _PARTITION_STEP


def path_hash(path: str) -> int:
    """Spreads a table's numbered files and partitions evenly, as in systematic sampling.

    Jobs read those together, so a sample then has nearly its exact share of each job's input.
    """
    directory, _, name = path.rpartition("/")
    if numbered := _NUMBERED(name):
        start, end = numbered.span(1)
        own = text_hash(name[:start] + name[end:]) + int(numbered[1]) * _FILE_STEP
    else:
        own = text_hash(name)
    return (_directory_hash(directory) + own) % HASHES


class Samplers:
    """One takes all opens of some files. The other takes other files in each period."""

    def __init__(self, share: float | None) -> None:
        """`share` is of the paths. Without it, as many are taken as can be simulated in minutes."""
        self.by_path, self.by_read = (
            Sampler[AuditCall](share),
            Sampler[AuditCall](0 if share == 1 else None),
        )
        # Thresholds only fall, so an old answer lets too much through, and never too little.
        self.wants = lru_cache(maxsize=4096)(self._wants)
        self._path_hash = lru_cache(maxsize=4096)(path_hash)

    def _wants(self, path: str, period: str) -> bool:
        hashed = self._path_hash(path)
        return (
            hashed < self.by_path.threshold
            or (hashed + text_hash(period)) % HASHES < self.by_read.threshold
        )

    def add(self, call: AuditCall, period: str) -> None:
        self.by_path.add(hashed := self._path_hash(call.path), call)
        self.by_read.add((hashed + text_hash(period)) % HASHES, call)
