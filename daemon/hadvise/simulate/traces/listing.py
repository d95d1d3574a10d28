"""The sizes of HDFS files, from `hdfs dfs -ls -R`, with or without `-h`, or from `hdfs oiv`."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

from hadvise.policy.grouping import table_of
from hadvise.simulate.trace import MAX_SIZE_BYTES
from hadvise.simulate.traces.lines import (
    MAX_LINE_CHARACTERS,
    Line,
    LineTally,
    TraceError,
    TraceFile,
)

# A deeper file counts towards no directory, which bounds the recursion.
MAX_DEPTH = 100
_PERMISSIONS = r"(?P<type>[-dl]?)[-rwxtT]{9}\+?"
_TIME = r"\d{4}-\d\d-\d\d \d\d:\d\d"
_LS = re.compile(
    # Replication, owner and group are tried first as three words, which is the faster way.
    rf"{_PERMISSIONS}(?:(?: +[^ ]+){{3}} +| .*? )"
    rf"(?P<size>\d{{1,19}}(?:[.,]\d+)?(?: [KMGTPE])?) {_TIME} "
    r"(?:\w+://[^/]*)?(?P<path>/.*)",
    re.ASCII,
)
# Path, replication, two times, block size, blocks, file size, two quotas and permissions. A
# spreadsheet rewrites the times, and may quote each field.
_BEFORE_SIZE = r'"?(?P<path>/.*?)"?(?P<gap>[\t,;|])(?:[^\t,;|]*(?P=gap)){3}'
_BEFORE_SIZE += r'(?:"?(?P<block>\d{1,19})(?:\.0)?"?|[^\t,;|]*)(?P=gap)[^\t,;|]*(?P=gap)'
_AFTER_SIZE = rf'(?P=gap)(?:[^\t,;|]*(?P=gap)){{2}}"?{_PERMISSIONS}'
_OIV = re.compile(rf'{_BEFORE_SIZE}"?(?P<size>\d{{1,19}})(?:\.0)?"?{_AFTER_SIZE}', re.ASCII)
_HEADING = re.compile(r'Found \d+ items|"?Path\W+Replication')
_DAMAGE = {
    re.compile(rf"{_PERMISSIONS} "): "it lacks a size, a time or an absolute path",
    re.compile(rf'"?/.*[\t,;|]"?{_PERMISSIONS}'): "its seventh field is no whole number of bytes",
}


@dataclass
class Listing:
    file_bytes: dict[str, int] = field(default_factory=dict)
    """A directory has 0."""
    block_bytes: dict[str, int] = field(default_factory=dict)
    """Only `hdfs oiv` gives them."""
    directory_bytes: Counter[str] = field(default_factory=Counter)
    """Of the wanted files' directories and tables, with all that is in them."""
    example: str = ""


def _size(text: str) -> int:
    if text.isdigit():
        return min(int(text), MAX_SIZE_BYTES)
    number, _, unit = text.replace(",", ".").partition(" ")
    size = float(number) * 1024 ** ("KMGTPE".index(unit) + 1) if unit else float(number)
    return min(int(size), MAX_SIZE_BYTES)


class _Entry(NamedTuple):
    path: str
    size: int | None
    """None unless it is a file."""
    block_bytes: int


def _entries(source: TraceFile) -> Iterator[_Entry]:
    tally = LineTally(source, "the output of `hdfs dfs -ls -R /` or of `hdfs oiv -p Delimited`")
    for first_number, texts, ended in source.batches():
        for number, text in enumerate(texts, first_number):
            start = text[:MAX_LINE_CHARACTERS].rstrip()
            if match := _LS.match(start) or _OIV.match(start):
                tally.understood += 1
                kind, path, size = match.group("type", "path", "size")
                block = match["block"] if match.re is _OIV else None
                yield _Entry(path, None if kind in ("d", "l") else _size(size), _size(block or "0"))
            elif not _HEADING.match(start):
                damage = next((why for entry, why in _DAMAGE.items() if entry.match(start)), None)
                tally.skip(Line(number, text, ended), damage)
    tally.judge()


def check_listing(source: TraceFile) -> None:
    """By its first entry, so that a wrong file is refused before a long log is read."""
    next(_entries(source), None)


def read_listing(sources: Iterable[TraceFile], wanted: Iterable[str]) -> Listing:
    """Only the wanted paths are kept, so the namespace may be of any size."""
    paths, listing = set(wanted), Listing()
    directories = {*map(table_of, paths), *(path.rpartition("/")[0] for path in paths)}

    @lru_cache(maxsize=65536)
    def wanted_above(directory: str) -> tuple[str, ...]:
        above = wanted_above(directory.rpartition("/")[0]) if "/" in directory else ()
        return (directory, *above) if directory in directories else above

    for source in sources:
        file_bytes, directory_bytes = dict[str, int](), Counter[str]()
        for parent, files in groupby(_entries(source), lambda e: e.path.rpartition("/")[0]):
            total_bytes = 0
            for path, size, block_bytes in files:
                if size is not None:
                    total_bytes, listing.example = total_bytes + size, path
                if path in paths:
                    file_bytes[path], listing.block_bytes[path] = size or 0, block_bytes
            for directory in wanted_above(parent) if parent.count("/") < MAX_DEPTH else ():
                directory_bytes[directory] += total_bytes
        if file_bytes.keys().isdisjoint(listing.file_bytes.keys()):
            listing.directory_bytes.update(directory_bytes)
        else:  # The same namespace, at another time.
            listing.directory_bytes |= directory_bytes
        listing.file_bytes |= file_bytes
    if not listing.example:
        raise TraceError("the listing has no files. Make it with `hdfs dfs -ls -R /`")
    return listing
