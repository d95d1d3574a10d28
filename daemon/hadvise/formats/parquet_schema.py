"""The fields that we need of a Parquet footer, and their decoding by Thrift's compact protocol."""

import struct
from collections.abc import Callable
from functools import partial
from io import BytesIO
from typing import Any

from thrift.protocol.TCompactProtocol import TCompactProtocol, fromZigZag, readVarint
from thrift.Thrift import TException, TType

from hadvise.formats.columnar import FormatError
from hadvise.formats.tail import limit

MAX_VALUES = 450_000
"""This bounds the time. A column chunk has about 60, as `_STRUCT_COST` counts them."""
MAX_DEPTH = 16
"""Of Thrift's structs and lists, of which Parquet nests 8. A table's own nesting is flattened."""
_STRUCT_COST = 3

Struct = dict[str, Any]
Fields = dict[int, tuple[str, int, "Fields"]]
"""By number: our name for the field, its type, and for a struct or a list of them their fields."""

_PAGES: Fields = {
    7: ("length", TType.I64, {}),
    9: ("data", TType.I64, {}),
    11: ("dictionary", TType.I64, {}),
    14: ("bloom", TType.I64, {}),
    15: ("bloom_length", TType.I32, {}),
}
_CHUNK: Fields = {
    1: ("other_file", TType.STRING, {}),
    3: ("pages", TType.STRUCT, _PAGES),
    4: ("offset_index", TType.I64, {}),
    5: ("offset_index_length", TType.I32, {}),
    6: ("column_index", TType.I64, {}),
    7: ("column_index_length", TType.I32, {}),
}
_FILE: Fields = {
    2: ("schema", TType.LIST, {4: ("name", TType.STRING, {}), 5: ("children", TType.I32, {})}),
    4: ("groups", TType.LIST, {1: ("chunks", TType.LIST, _CHUNK)}),
}


class _Transport(BytesIO):
    # Thrift's own is a loop in Python. A short read fails here too, at the next field's header.
    readAll = BytesIO.read  # noqa: N815


class _Decoder:
    """Walks the structs itself: Thrift's walk has no budget, and skips binary values as UTF-8."""

    def __init__(self, data: bytes) -> None:
        # Not the accelerated protocol, which is C++.
        self._protocol = protocol = TCompactProtocol(transport := _Transport(data))
        self._values = 0
        self._scalars: dict[int, Callable[[], object]] = {
            TType.BOOL: protocol.readBool,
            TType.BYTE: protocol.readByte,
            # Most values are integers that we skip, and `readI64` is four calls deeper.
            **dict.fromkeys((TType.I16, TType.I32, TType.I64), partial(readVarint, transport)),
            TType.DOUBLE: protocol.readDouble,
            TType.STRING: protocol.readBinary,
        }

    def struct(self, fields: Fields, depth: int) -> Struct:
        protocol, scalars = self._protocol, self._scalars
        found: Struct = {}
        self._values += _STRUCT_COST
        protocol.readStructBegin()
        while self._values <= MAX_VALUES:
            _, kind, number = protocol.readFieldBegin()
            if kind == TType.STOP:
                protocol.readStructEnd()
                return found
            self._values += 1
            if number in fields:
                name, expected, inner = fields[number]
                if kind != expected:
                    raise FormatError("a field of the Parquet footer has the wrong type")
                value = scalars[kind]() if kind in scalars else self._nested(kind, inner, depth + 1)
                found[name] = fromZigZag(value) if isinstance(value, int) else value
            elif kind in scalars:
                scalars[kind]()
            else:
                self._nested(kind, {}, depth + 1)
            protocol.readFieldEnd()
        raise FormatError(f"the footer has more than {MAX_VALUES} values")

    def _nested(self, kind: int, fields: Fields, depth: int) -> object:
        limit(depth, MAX_DEPTH, "levels")
        if kind == TType.STRUCT:
            return self.struct(fields, depth)
        if kind != TType.LIST:
            raise FormatError("the Parquet footer has a type that Parquet does not use")
        kind, count = self._protocol.readListBegin()
        self._values += count + _STRUCT_COST
        limit(self._values, MAX_VALUES, "values")
        if fields and count and kind != TType.STRUCT:
            raise FormatError("a list of the Parquet footer has the wrong type")
        if scalar := self._scalars.get(kind):
            items = [scalar() for _ in range(count)]
        else:
            items = [self._nested(kind, fields, depth + 1) for _ in range(count)]
        self._protocol.readListEnd()
        return items


def decode(data: bytes) -> Struct:
    try:
        return _Decoder(data).struct(_FILE, 0)
    except (TException, struct.error, TypeError, KeyError, OverflowError, AssertionError):
        # The library's message may quote the file.
        raise FormatError("the Parquet footer is not valid Thrift") from None
