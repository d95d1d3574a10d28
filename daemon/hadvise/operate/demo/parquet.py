"""Write a Parquet file of random values, with column chunks of given sizes."""

from collections.abc import Sequence
from random import Random
from typing import Any

from thrift.protocol.TCompactProtocol import TCompactProtocol
from thrift.Thrift import TType
from thrift.transport.TTransport import TMemoryBuffer

from hadvise.common.units import Span
from hadvise.formats.parquet import MAGIC

_FIXED_BYTES = 7
_REQUIRED = _DATA_PAGE = _PLAIN = _UNCOMPRESSED = 0
_RLE = 3
_NARROWEST_VALUE_BYTES = 256


class I64(int):
    """A number that Thrift is to write as 64 bits, and not as 32."""


_TYPES = {int: TType.I32, I64: TType.I64, str: TType.STRING, list: TType.LIST, dict: TType.STRUCT}


def parquet_file(
    columns: Sequence[str], chunk_bytes: Sequence[int], groups: int = 1
) -> tuple[bytes, list[list[Span]]]:
    """The file, and each row group's chunks. `chunk_bytes` has each column's size in one group."""
    # All columns have the same number of rows, so it is the width of their values that differs.
    rows = max(1, min(chunk_bytes) // _NARROWEST_VALUE_BYTES)
    widths = [max(1, round(size / rows)) for size in chunk_bytes]
    random, parts, at = Random(0), [MAGIC], len(MAGIC)
    spans: list[list[Span]] = [[] for _ in range(groups)]
    for group in spans:
        for length in (rows * width for width in widths):
            values = {1: rows, 2: _PLAIN, 3: _RLE, 4: _RLE}
            header = encoded({1: _DATA_PAGE, 2: length, 3: length, 5: values})
            parts += header, random.randbytes(length)
            group.append(Span(at, at := at + len(header) + length))
    leaves = [
        {1: _FIXED_BYTES, 2: width, 3: _REQUIRED, 4: name}
        for name, width in zip(columns, widths, strict=True)
    ]
    schema = [{4: "table", 5: len(columns)}, *leaves]
    row_groups = [_row_group(columns, group, rows) for group in spans]
    footer = encoded({1: 1, 2: schema, 3: I64(rows * groups), 4: row_groups, 6: "hadvise"})
    return b"".join([*parts, footer, len(footer).to_bytes(4, "little"), MAGIC]), spans


def _row_group(columns: Sequence[str], spans: list[Span], rows: int) -> dict[int, object]:
    chunks = []
    for name, span in zip(columns, spans, strict=True):
        kind = {1: _FIXED_BYTES, 2: [_PLAIN], 3: [name], 4: _UNCOMPRESSED}
        place = {5: I64(rows), 6: I64(span.length), 7: I64(span.length), 9: I64(span.start)}
        chunks.append({2: I64(span.start), 3: {**kind, **place}})
    return {1: chunks, 2: I64(sum(span.length for span in spans)), 3: I64(rows)}


def encoded(struct: dict[int, object]) -> bytes:
    """A Thrift struct, from its values by their fields' numbers."""
    _write(TCompactProtocol(buffer := TMemoryBuffer()), struct)
    return bytes(buffer.getvalue())


def _write(protocol: Any, value: object) -> None:
    if isinstance(value, dict):
        protocol.writeStructBegin("")
        for number, inner in value.items():
            protocol.writeFieldBegin("", _TYPES[type(inner)], number)
            _write(protocol, inner)
            protocol.writeFieldEnd()
        protocol.writeFieldStop()
        protocol.writeStructEnd()
    elif isinstance(value, list):
        protocol.writeListBegin(_TYPES[type(value[0])] if value else TType.STRUCT, len(value))
        for item in value:
            _write(protocol, item)
        protocol.writeListEnd()
    elif isinstance(value, str):
        protocol.writeString(value)
    else:
        protocol.writeI64(value)  # The compact protocol writes both widths alike.
