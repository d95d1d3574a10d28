"""Paths in HDFS. Those of a nameservice other than the default begin with `hdfs://NAME`."""

import posixpath
import re
import zlib
from collections.abc import Iterator

from hadvise.api.cluster import RequestError

MAX_PATH_CHARACTERS = 8000
_PATH = re.compile(r"(hdfs://[^/]*)?(/[^\ud800-\udfff]*)?", re.DOTALL)


def parse_path(value: object) -> str:
    found = _PATH.fullmatch(value) if isinstance(value, str) and value else None
    if not found or len(found[0]) > MAX_PATH_CHARACTERS:
        raise RequestError(400, "the path must be one in HDFS, from its root, such as /data/sales")
    path = posixpath.normpath("/" + (found[2] or "").lstrip("/"))
    return (found[1] + path).rstrip("/") if found[1] and found[1] != "hdfs://" else path


def is_within(path: str, top: str) -> bool:
    return path == top or path.startswith(top.rstrip("/") + "/")


def ancestors(path: str) -> Iterator[str]:
    while path := path.rpartition("/")[0]:
        yield path
    yield "/"


def is_hidden_name(name: str, *, of_directory: bool) -> bool:
    """Jobs skip these. But Spark reads the partitions of a column such as `_day`."""
    return name.startswith((".", "_")) and not (of_directory and name[0] == "_" and "=" in name)


def is_hidden(path: str, top: str) -> bool:
    """Whether a job that reads `top` skips this file in it."""
    *directories, name = path.removeprefix(top).split("/")
    in_hidden = any(is_hidden_name(each, of_directory=True) for each in directories)
    return in_hidden or is_hidden_name(name, of_directory=False)


def pin_id(directory: str) -> int:
    """Never 0. From this a new leader can tell which directory a node's block was pinned with."""
    return 1 + zlib.crc32(directory.encode(errors="surrogatepass"))
