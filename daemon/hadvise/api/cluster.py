"""A node's report and the coordinator's reply, as in docs/api.md. Each side validates all.

A newer release may add keys and columns with defaults, and an older one ignores them. Any other
change takes a new PROTOCOL.
"""

import re
from http import HTTPStatus
from typing import Annotated, Any, Literal, NamedTuple, Protocol, TypeVar, get_args

import msgspec
from msgspec import Meta, Struct, field

from hadvise.common.errors import HadviseError
from hadvise.common.text import shortened
from hadvise.common.units import GIB
from hadvise.formats.hdfs import POOL

T = TypeVar("T")

PROTOCOL = 1
MAX_BODY_BYTES = 1 << 20
# Of the names of columns in one message.
MAX_NAMES_BYTES = MAX_BODY_BYTES // 8
MAX_CHANGES = MAX_ORDERS = 1024
MAX_SUMMARY_BLOCKS = 32_768
MAX_APPLICATIONS = MAX_POOLS = 64
MAX_COLUMNS, MAX_COLUMN_CHARACTERS = 256, 128
MAX_BLOCK_BYTES, MAX_NODE_BYTES = 64 * GIB, 1 << 50
MAX_PIN_S, MAX_INTERVAL_S = 30 * 86400, 60

BLOCK = re.compile(rf"({POOL.pattern}):blk_(0|-?[1-9]\d{{0,18}})", re.ASCII)
APPLICATION = re.compile(r"application_\d{1,20}_\d{1,10}", re.ASCII)
NAME = re.compile(r"[\w.:-]{1,253}", re.ASCII)


def _matching(pattern: str) -> Meta:
    return Meta(pattern=rf"(?a)\A(?:{pattern})\Z")


Tier = Literal["ram", "ssd"]
OrderVerb = Literal["keep", "fetch", "prefetch", "drop", "measure"]
Name = Annotated[str, _matching(NAME.pattern)]
PoolName = Annotated[str, _matching(POOL.pattern)]
BlockId = Annotated[int, Meta(ge=-(1 << 63), le=(1 << 63) - 1)]
BlockName = Annotated[str, _matching(BLOCK.pattern)]
_Count = Annotated[int, Meta(ge=0, le=(1 << 63) - 1)]
_NodeBytes = Annotated[int, Meta(ge=0, le=MAX_NODE_BYTES)]
_PinSeconds = Annotated[int, Meta(ge=0, le=MAX_PIN_S)]
_BlockBytes = Annotated[int, Meta(ge=0, le=MAX_BLOCK_BYTES)]
_Column = Annotated[str, Meta(max_length=MAX_COLUMN_CHARACTERS)]
ColumnNames = Annotated[
    tuple[Annotated[_Column, Meta(min_length=1)], ...], Meta(max_length=MAX_COLUMNS)
]
ColumnSizes = Annotated[tuple[tuple[_Column, _BlockBytes], ...], Meta(max_length=MAX_COLUMNS + 1)]


class RequestError(HadviseError):
    """The coordinator refuses a request. `status` is HTTP's."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class ProtocolMismatchError(RequestError):
    def __init__(self, name: str, of_node: int, of_coordinator: int) -> None:
        older = "node" if of_node < of_coordinator else "coordinator"
        super().__init__(
            HTTPStatus.UPGRADE_REQUIRED,
            f"{name} speaks protocol {of_node}, and the coordinator protocol {of_coordinator}. "
            f"Upgrade hadvise on the {older}",
        )
        self.name, self.of_node = name, of_node


class _Versioned(Struct, frozen=True, kw_only=True):
    """What every release must be able to read of any other's message."""

    protocol: _Count = 1
    """Release 0.2.0 does not send it."""


class _Sender(_Versioned, frozen=True):
    name: Name


class Call(Protocol):
    """Asks the coordinator, and gives its answer as that type."""

    def __call__(self, kind: type[T], route: str, /, **arguments: object) -> T: ...


class Caller(NamedTuple):
    name: str
    """For the coordinator's log."""
    is_operator: bool = True


OWN_NODE = Caller("this node")


class Change(Struct, array_like=True, frozen=True, gc=False):
    verb: Literal["read", "has", "lost", "measured"]
    tier: Literal["ram", "ssd", "disk"]
    """Only a read can be from `disk`."""
    block: BlockName
    size: _BlockBytes = 0
    """Of the whole block."""
    application: Annotated[str, _matching(f"|{APPLICATION.pattern}")] = ""
    pinned_s: _PinSeconds = 0
    pin_id: _Count = 0
    part_bytes: _BlockBytes = 0
    """If only some extents of the block are hot, or kept: how large they are."""
    read_bytes: _BlockBytes = 0
    """Of a read of such extents."""
    columns: ColumnSizes = ()

    @property
    def is_of_part(self) -> bool:
        return bool(self.part_bytes) or self.verb == "measured"

    def __post_init__(self) -> None:
        if self.tier == "disk" and self.verb != "read":
            raise ValueError("only a read can be from disk")


class Summary(Struct, array_like=True, frozen=True):
    """The bare ids of a node's cached blocks, which a new leader can use at once."""

    pool: PoolName
    blocks: list[BlockId]


class NodeReport(_Versioned, frozen=True):
    node: Name
    name: Name
    session: Name
    number: _Count
    """From 1 in each session. A report is sent unchanged until it has been answered."""
    ram_bytes: _NodeBytes
    ssd_bytes: _NodeBytes
    changes: Annotated[list[Change], Meta(max_length=MAX_CHANGES)]
    part_changes: Annotated[list[Change], Meta(max_length=MAX_CHANGES)] = field(
        default_factory=list
    )
    """Those of parts of blocks. Among the others, an older coordinator would misread them."""
    temporary: Annotated[
        dict[Annotated[str, _matching(APPLICATION.pattern)], Annotated[int, Meta(ge=0)]],
        Meta(max_length=MAX_APPLICATIONS),
    ] = field(default_factory=dict)
    """Any size is taken, since a job's sparse files can have any."""
    unlisted: _Count = 0
    """How many of its cached blocks the node has yet to list in this session."""
    unlisted_pins: _Count = 0
    """How many of those are pinned. It lists them first."""
    instance: Name = "-"
    """Tells apart two daemons that claim one DataNode id. It outlasts a daemon's restart."""
    summary: Annotated[list[Summary], Meta(max_length=MAX_POOLS)] = field(default_factory=list)
    """Only in a session's first report."""

    def __post_init__(self) -> None:
        if sum(len(part.blocks) for part in self.summary) > MAX_SUMMARY_BLOCKS:
            raise ValueError(f"the summary has over {MAX_SUMMARY_BLOCKS} blocks")


class CacheOrder(Struct, array_like=True, frozen=True, gc=False):
    verb: OrderVerb
    """`keep` what is there; `fetch` it; `prefetch` it while its disk is idle; `drop` it; or
    `measure` its columns."""
    tier: Tier
    block: BlockName
    pinned_s: _PinSeconds = 0
    input_bytes: _Count = 0
    """The size of the block's input. A node that is short of memory gives up the largest first."""
    pin_id: _Count = 0
    """Stands for the pinned directory. The node only hands it back to a new leader."""
    part_bytes: _BlockBytes = 0
    """If it is only for the extents that jobs read, or for `columns`: about how large they are."""
    columns: ColumnNames = ()


class ReportReply(_Versioned, frozen=True):
    orders: Annotated[list[CacheOrder], Meta(max_length=MAX_ORDERS)]
    interval_s: Annotated[float, Meta(ge=0, le=MAX_INTERVAL_S)]
    inventory: Annotated[int, Meta(ge=0, le=MAX_CHANGES)]
    """How many blocks the node may list in its next report, which it then sends at once."""
    as_operator: bool = False
    """The report came with the operator's token, which a node should not have."""


def parse_request(arguments: object, kind: type[T], what: str, *, strict: bool = True) -> T:
    try:
        return msgspec.convert(arguments, kind, strict=strict)
    except msgspec.ValidationError as error:
        raise RequestError(400, f"bad {what}: {shortened(str(error))}") from None
    except UnicodeError:  # JSON can spell half of a surrogate pair.
        raise RequestError(400, f"bad {what}: it has text that is not valid Unicode") from None


def parse_report(body: object) -> NodeReport:
    if (sender := parse_request(body, _Sender, "report")).protocol != PROTOCOL:
        raise ProtocolMismatchError(sender.name, sender.protocol, PROTOCOL)
    return parse_request(body, NodeReport, "report")


def _is_of_newer_kind(order: Any) -> bool:
    match order:
        case [str(verb), str(tier), *_]:
            return verb not in get_args(OrderVerb) or tier not in get_args(Tier)
    return False


def parse_reply(body: object) -> ReportReply:
    """Orders of an unknown kind are left out. Raises ValueError or ProtocolMismatchError."""
    if isinstance(body, dict) and isinstance(orders := body.get("orders"), list):
        body = body | {"orders": [order for order in orders if not _is_of_newer_kind(order)]}
    try:
        if (protocol := msgspec.convert(body, _Versioned).protocol) != PROTOCOL:
            raise ProtocolMismatchError("this node", PROTOCOL, protocol)
        return msgspec.convert(body, ReportReply)
    except msgspec.ValidationError as error:
        raise ValueError(shortened(str(error))) from None
