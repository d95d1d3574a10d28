"""One nameservice: which file a block belongs to, and where a file's blocks are."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Annotated, NamedTuple, TypeVar
from urllib.parse import quote

from msgspec import Meta, Struct, field

from hadvise.api.cluster import MAX_BLOCK_BYTES, BlockId, Name, PoolName
from hadvise.api.failover import UnavailableError
from hadvise.coordinator.core.catalog import LocatedBlock, LocatedFile
from hadvise.coordinator.core.paths import is_hidden_name
from hadvise.coordinator.hadoop.service import MissingError, RefusedError, WebService
from hadvise.formats import fsck

T = TypeVar("T")

MAX_FILES = 100_000
# A DataNode that is reinstalled keeps its address, and gets a new id.
REMEMBER_DATANODES_S = 86400
# One fsck of a directory costs less than this many of single files.
FILES_FOR_DIRECTORY_FSCK = 3


class _Status(Struct, rename="camel"):
    type: str
    length: int
    path_suffix: str = ""
    owner: str = ""
    file_id: int = 0
    modification_time: int = 0
    block_size: int = 0


class _FileStatus(Struct):
    status: _Status = field(name="FileStatus")


class _Statuses(Struct):
    entries: list[_Status] = field(name="FileStatus")


class _Listing(Struct):
    statuses: _Statuses = field(name="FileStatuses")


class _Block(Struct, rename="camel"):
    block_pool_id: PoolName
    block_id: BlockId
    num_bytes: Annotated[int, Meta(ge=0, le=MAX_BLOCK_BYTES * 16)]


class _DataNode(Struct, rename="camel"):
    uuid: Name = field(name="storageID")
    host_name: Name
    ip_addr: str
    xfer_port: int


class _Located(Struct):
    block: _Block
    locations: list[_DataNode] | None


class _LocatedBlocks(Struct, rename="camel"):
    located_blocks: list[_Located]


class _Locations(Struct):
    found: _LocatedBlocks = field(name="LocatedBlocks")


class ListedFile(NamedTuple):
    path: str
    size: int
    version: tuple[int, ...]
    """It changes when the file is replaced or written to."""
    in_plain_directory: bool
    """One fsck of its directory is bounded, and safe to parse."""
    block_bytes: int = 0


class NameNode:
    def __init__(self, service: WebService, pool: str | None = None) -> None:
        self.service, self.pool, self._pool_asked = service, pool, bool(pool)
        self._datanodes: dict[str, tuple[str, str]] = {}
        """The id and host name of the DataNode at each address."""
        self._forget_datanodes_at = time.monotonic() + REMEMBER_DATANODES_S

    def may_have(self, pool: str) -> bool:
        if not self._pool_asked:
            with suppress(RefusedError):  # Then the first file that it locates tells us.
                found = self.service.jmx("service=NameNode,name=NameNodeInfo", "BlockPoolId")
                self.pool = self.pool or found
            self._pool_asked = True
        return self.pool in (None, pool)

    def paths_of(self, block_ids: Sequence[int]) -> dict[int, str]:
        """Takes the superuser's rights. Each path is a file's, but a name with a line break can
        forge an entry, so only the file's own list of blocks proves that it has the block."""
        query = {"blockId": " ".join(f"blk_{number}" for number in block_ids), "path": "/"}
        for _ in range(2):
            text, peer = self._fsck(query), self.service.url
            # A standby answers too, from stale state. This call fails over if the peer is one.
            self._ask("/", "GETFILESTATUS", _FileStatus)
            if self.service.url == peer:
                paths, may_be_forged = fsck.parse_owners(text, len(block_ids))
                return {n: p for n, p in paths.items() if not may_be_forged or self.is_file(p)}
        raise UnavailableError("the NameNodes keep failing over")

    def owner_of(self, path: str) -> str:
        return self._ask(path, "GETFILESTATUS", _FileStatus).status.owner

    def walk(self, path: str, enters: Callable[[str], bool]) -> Iterator[ListedFile]:
        """The files that a job would read there: not those whose names begin with _ or a dot.

        `enters` says by a subdirectory's path whether it is listed too.
        """
        waiting, seen = [path], 0
        while waiting:
            directory = waiting.pop()
            try:
                entries = self._ask(
                    directory, "LISTSTATUS", _Listing, patient=True
                ).statuses.entries
            except MissingError:
                if directory == path:
                    raise
                continue
            if (seen := seen + len(entries)) > MAX_FILES:
                raise RefusedError(f"it has over {MAX_FILES:,} entries. Name a part of it")
            plain = all(e.type == "FILE" and fsck.can_check(e.path_suffix) for e in entries)
            for entry in entries:
                name = entry.path_suffix
                child = f"{directory.rstrip('/')}/{name}" if name else directory
                if is_hidden_name(name, of_directory=entry.type == "DIRECTORY"):
                    continue
                if entry.type == "DIRECTORY" and enters(child):
                    waiting.append(child)
                elif entry.type == "FILE" and entry.length:
                    version = entry.file_id, entry.length, entry.modification_time
                    yield ListedFile(
                        child, entry.length, version, plain and bool(name), entry.block_size
                    )

    def locate_all(self, files: Sequence[ListedFile]) -> Iterator[LocatedFile]:
        """Leaves out those that have gone since they were listed."""
        by_directory: dict[str, list[ListedFile]] = {}
        for file in files:
            by_directory.setdefault(file.path.rpartition("/")[0] or "/", []).append(file)
        for directory, inside in by_directory.items():
            paths = [file.path for file in inside]
            together = inside[0].in_plain_directory and fsck.can_check(directory)
            for path in (
                [directory] if together and len(paths) >= FILES_FOR_DIRECTORY_FSCK else paths
            ):
                with suppress(MissingError):
                    wanted = set(paths) if path == directory else {path}
                    yield from self._locate(path, wanted, patient=True)

    def locate(self, path: str, *, patient: bool = False) -> LocatedFile | None:
        """None if it has no complete block. It must be a file: fsck would walk a whole tree."""
        return next(self._locate(path, {path}, patient=patient), None)

    def is_file(self, path: str, *, patient: bool = False) -> bool:
        with suppress(MissingError):
            status = self._ask(path, "GETFILESTATUS", _FileStatus, patient=patient).status
            return status.type == "FILE"
        return False

    def _locate(self, path: str, wanted: set[str], *, patient: bool) -> Iterator[LocatedFile]:
        if not fsck.can_check(path):
            yield from filter(None, [self._open(path, patient=patient)])
            return
        if (now := time.monotonic()) > self._forget_datanodes_at:
            self._datanodes, self._forget_datanodes_at = {}, now + REMEMBER_DATANODES_S
        flags = dict.fromkeys(("files", "blocks", "locations", "openforwrite"), "1")
        text = self._fsck({"path": path, **flags}, patient=patient)
        if text.rstrip().endswith("does not exist"):
            raise MissingError("there is no such file")
        for file in (file for file in fsck.parse_files(text) if file.path in wanted):
            # fsck names a DataNode by its address alone.
            if any(at not in self._datanodes for block in file.blocks for at in block.addresses):
                with suppress(MissingError):
                    self._open(file.path, patient=patient)
            known = self._datanodes
            blocks = [
                LocatedBlock(id_, size, [known[address] for address in at if address in known])
                for id_, size, at in file.blocks
            ]
            yield self._checked(LocatedFile(file.path, file.pool, blocks))

    def _open(self, path: str, *, patient: bool) -> LocatedFile | None:
        """As a client does, which sets the access time. It leaves out erasure-coded blocks."""
        answer = self._ask(path, "GET_BLOCK_LOCATIONS", _Locations, patient=patient)
        blocks, pool = [], ""
        for located in answer.found.located_blocks:
            block, nodes = located.block, located.locations or ()
            replicas = {f"{n.ip_addr}:{n.xfer_port}": (n.uuid, n.host_name) for n in nodes}
            self._datanodes.update(replicas)
            if block.num_bytes and block.block_id > 0:
                pool = block.block_pool_id
                blocks.append(LocatedBlock(block.block_id, block.num_bytes, [*replicas.values()]))
        return self._checked(LocatedFile(path, pool, blocks)) if blocks else None

    def _checked(self, file: LocatedFile) -> LocatedFile:
        if len({block.id for block in file.blocks}) < len(file.blocks):
            raise RefusedError("it lists one block twice")
        self.pool = file.pool
        return file

    def _fsck(self, query: dict[str, str], *, patient: bool = False) -> str:
        # No other parameter may ever be sent: the mere presence of `move` or `delete` acts.
        if not self.service.credentials.kerberos:
            query = query | {"ugi": self.service.credentials.user}
        text = self.service.get("/fsck", query, patient=patient).decode(errors="replace")
        if text.startswith("FSCK started") and not text.rstrip().endswith("' FAILED"):
            return text
        if "DFSRouter" in text[:100]:
            raise RefusedError("it is a Router that does not show us its mount table in /jmx")
        if "privilege" in text or ("denied" in text and "blockId" in query):
            raise RefusedError("it names a block's file only to its superuser")
        if "denied" in text:
            raise RefusedError("it refuses (AccessControlException)")
        raise UnavailableError("its fsck fails")

    def _ask(self, path: str, operation: str, kind: type[T], *, patient: bool = False) -> T:
        route = f"/webhdfs/v1{quote(path)}"
        return self.service.get_json(route, {"op": operation}, kind, patient=patient)
