"""A sample of a log of any length, in bounded memory."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Generic, TypeVar
from zlib import crc32

from hadvise.simulate.trace import MAX_EVENTS
from hadvise.simulate.traces.lines import TraceError

T = TypeVar("T")

# A log with up to this many records is simulated whole. Of a longer one, SAMPLED_RECORDS are.
MAX_EXACT_RECORDS = 500_000
SAMPLED_RECORDS = 350_000
HASHES = 1 << 32


@lru_cache(maxsize=4096)
def text_hash(text: str) -> int:
    """The same in every run. CRC alone is linear, so similar names would be sampled together."""
    mixed = crc32(text.encode("utf-8", "surrogatepass")) * 0x9E3779B1 % HASHES
    return (mixed ^ mixed >> 15) * 0x85EBCA6B % HASHES


@dataclass
class Sample(Generic[T]):
    kept: list[T]
    share: float


class Sampler(Generic[T]):
    """Keeps the records whose hash is under a threshold, and lowers that as the log goes on."""

    def __init__(self, share: float | None) -> None:
        self._fixed = share is not None
        self._most = MAX_EVENTS if self._fixed else MAX_EXACT_RECORDS
        self.threshold = HASHES if share is None else int(HASHES * share)
        self._kept: list[tuple[int, T]] = []

    def add(self, hashed: int, record: T) -> None:
        if hashed < self.threshold:
            self._kept.append((hashed, record))
            if len(self._kept) > self._most:
                self._shrink()

    def _shrink(self) -> None:
        if self._fixed:
            raise TraceError(f"the sample has over {MAX_EVENTS:,} records. Give a smaller --sample")
        self.threshold = sorted(hashed for hashed, _ in self._kept)[SAMPLED_RECORDS]
        self._kept = [each for each in self._kept if each[0] < self.threshold]

    def finish(self) -> Sample[T]:
        if not self._fixed and self.threshold < HASHES and len(self._kept) > SAMPLED_RECORDS:
            self._shrink()
        return Sample([record for _, record in self._kept], self.threshold / HASHES)
