"""A stored document in ZooKeeper, where each of several coordinators finds it when it leads.

A znode holds at most 1 MiB. So the document is written as new children of its znode, whose own
content is then switched to name them. That one write is conditional on the znode's version, so a
deposed leader cannot undo its successor's changes.
"""

import hmac
import secrets
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from kazoo.client import KazooClient
from kazoo.exceptions import KazooException, NoAuthError, NodeExistsError
from kazoo.handlers.threading import KazooTimeoutError
from kazoo.security import make_digest_acl

from hadvise.api.cluster import RequestError
from hadvise.common.atomic import replace_file
from hadvise.common.errors import HadviseError
from hadvise.coordinator.stores import MAX_BYTES, FileStore, read_document

USER, PASSWORDS_FILE, MAX_PASSWORDS = "hadvise", "zookeeper-passwords-1", 8
PART_BYTES, TIMEOUT_S = 512 << 10, 5


def passwords_for(operator_token: str, state_dir: Path) -> list[str]:
    """The present one first. Earlier ones are kept, so that a new token still opens the pins."""
    present = hmac.new(operator_token.encode(), b"zookeeper", "sha256").hexdigest()
    file = state_dir / PASSWORDS_FILE
    try:
        earlier = file.read_text("ascii", "ignore").split() if file.exists() else []
        passwords = list(dict.fromkeys((present, *earlier)))[:MAX_PASSWORDS]
        if passwords != earlier:
            replace_file(file, "\n".join(passwords), sync=True)
    except OSError as error:
        raise HadviseError(f"cannot use {str(file)!r}: {error.strerror}") from None
    return passwords


class ZooKeeperStore:
    """For one term as the leader."""

    def __init__(
        self,
        client: KazooClient,
        parent: str,
        passwords: Sequence[str],
        own_file: FileStore,
        step_down: Callable[[], None],
    ) -> None:
        """`own_file` has what was stored before this coordinator was given a ZooKeeper."""
        self._client, self._own_file, self.document = client, own_file, own_file.document
        self._path = f"{parent}/{self.document.name}"
        self._acl = [make_digest_acl(USER, passwords[0], all=True)]
        self._step_down, self._version = step_down, 0
        self.name = f"ZooKeeper's {self._path}"

    @contextmanager
    def _asking(self) -> Iterator[None]:
        try:
            yield
        except NoAuthError:
            self._step_down()
            cause = "it is closed to this coordinator. Give all of them the same --token-file"
            raise RequestError(503, f"cannot use {self.name}: {cause}") from None
        except (KazooException, KazooTimeoutError) as error:
            self._step_down()  # A write may have arrived all the same, so it is read anew.
            raise RequestError(503, f"cannot use {self.name} ({type(error).__name__})") from None

    def _call(self, method: str, *arguments: object) -> Any:
        return getattr(self._client, f"{method}_async")(*arguments).get(timeout=TIMEOUT_S)

    def read(self) -> bytes | None:
        with self._asking():
            with suppress(NodeExistsError):
                self._call("create", self._path, b"", self._acl)
            names, status = self._call("get", self._path)
            self._version = self._call("set", self._path, names, status.version).version
            paths = [f"{self._path}/{name}" for name in names.decode("ascii", "replace").split()]
            packed = b"".join(self._call("get", path)[0] for path in paths)
            for path in (*paths, self._path):  # The token may have been replaced.
                self._call("set_acls", path, self._acl)
        if not paths:
            return self._take_over_file()
        try:
            return zlib.decompressobj().decompress(packed, MAX_BYTES)
        except zlib.error:
            raise HadviseError(f"the {self.document.contents} in {self.name} are damaged") from None

    def _take_over_file(self) -> bytes | None:
        if (content := self._own_file.read()) is not None:
            read_document(self._own_file)  # A damaged file stays where it can be mended.
            self.write(content)
            with suppress(OSError):  # Left there, it might one day bring back old orders.
                self._own_file.path.unlink()
        return content

    def write(self, content: bytes) -> None:
        packed, prefix = zlib.compress(content, 1), secrets.token_hex(8)
        parts = {
            f"{prefix}-{at}": packed[at : at + PART_BYTES]
            for at in range(0, len(packed), PART_BYTES)
        }
        with self._asking():
            # Before the switch, so that a successor's parts can never be among them.
            outdated = self._call("get_children", self._path)
            for name, part in parts.items():
                self._call("create", f"{self._path}/{name}", part, self._acl)
            names = " ".join(parts).encode()
            self._version = self._call("set", self._path, names, self._version).version
        for name in outdated:
            self._client.delete_async(f"{self._path}/{name}")
