"""Storing what operators have ordered, so that no power cut or new leader loses or revives it."""

from pathlib import Path
from typing import Any, NamedTuple, Protocol

from hadvise.api.cluster import RequestError
from hadvise.common.atomic import make_private_directory, replace_file
from hadvise.common.errors import HadviseError
from hadvise.common.state_files import NewerFormatError, Versioned, parse_state
from hadvise.common.text import shortened
from hadvise.common.units import MIB

MAX_BYTES = 64 * MIB


class Document(NamedTuple):
    name: str
    """Of its file or its znode."""
    contents: str
    """A plural, for messages."""
    kind: type[Versioned]
    version: int


class DocumentStore(Protocol):
    """Of one document. Each method raises HadviseError."""

    document: Document
    name: str

    def read(self) -> bytes | None:
        """None if nothing has been stored yet."""

    def write(self, content: bytes) -> None:
        """All of it or nothing, and it outlasts a power cut once this returns."""


class FileStore:
    def __init__(self, directory: Path, document: Document) -> None:
        self.path, self.document = directory / f"{document.name}.json", document
        self.name = repr(str(self.path))

    def read(self) -> bytes | None:
        try:
            with self.path.open("rb") as file:
                return file.read(MAX_BYTES)
        except FileNotFoundError:
            return None
        except OSError as error:
            what = f"the {self.document.contents} in {self.name}"
            raise HadviseError(f"cannot read {what}: {error.strerror}") from None

    def write(self, content: bytes) -> None:
        try:
            make_private_directory(self.path.parent)
            replace_file(self.path, content.decode(), sync=True)
        except OSError as error:
            raise RequestError(507, f"cannot write {self.name}: {error.strerror}") from None


def read_document(store: DocumentStore) -> Any:
    """None if there is none. One that cannot be read is an error: a change would overwrite it."""
    _, contents, kind, version = store.document
    if (content := store.read()) is None:
        return None
    try:
        return parse_state(content, kind, version)
    except NewerFormatError:
        raise HadviseError(
            f"the {contents} in {store.name} are from a newer hadvise. Upgrade this"
        ) from None
    except ValueError as error:
        raise HadviseError(
            f"the {contents} in {store.name} are damaged: {shortened(str(error.__cause__))}. "
            f"Restore them, or move them away to start without {contents}"
        ) from None
