"""Records that can be stored: those that can be read back without running anybody's code."""

import io
import pickle
import zlib
from collections import Counter, OrderedDict
from dataclasses import fields, is_dataclass
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from enum import Enum
from numbers import Number
from typing import Any
from uuid import UUID

from hadvise.results.compute import record_types
from hadvise.results.errors import DamagedError

# Beside None, bool, int, float, str, bytes, tuple, list, dict, set and frozenset.
_TYPES = complex, date, datetime, time, timedelta, timezone, Decimal, Counter, OrderedDict
_PROTOCOL = 5


def _row(fields: list[str], values: tuple[object, ...]) -> object:
    from pyspark.sql import Row

    return Row(*fields)(*values)


_BY_NAME = {(each.__module__, each.__name__): each for each in (*_TYPES, record_types.named, _row)}


class NotPlainError(Exception):
    pass


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) in _TYPES or any(value is kind for kind in _BY_NAME.values()):
            return NotImplemented
        if isinstance(value, type) and (name := record_types.name_of(value)):
            return record_types.named, (name,)
        if record_types.name_of(type(value)):
            if isinstance(value, Enum):  # Early releases of Python 3.11 would go through `getattr`.
                return type(value), (value.value,)
            return value.__reduce_ex__(_PROTOCOL)
        if type(value).__module__ == "pyspark.sql.types" and hasattr(value, "__fields__"):
            return _row, (value.__fields__, tuple(value))
        raise NotPlainError(f"records of type {type(value).__qualname__} cannot be stored")


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return _BY_NAME[module, name]


def dump(value: object) -> bytes:
    _Pickler(stream := io.BytesIO(), _PROTOCOL).dump(value)
    return stream.getvalue()


def load(content: bytes) -> Any:
    try:
        return _Unpickler(io.BytesIO(content)).load()
    except Exception as error:  # Bad input can raise nearly any.
        raise DamagedError from error


def stable_hash(key: object) -> int:
    """Equal for equal keys, in every process. Part of the store's format."""
    if isinstance(key, str):
        return zlib.crc32(key.encode("utf-8", "surrogatepass"))
    if isinstance(key, bytes):
        return zlib.crc32(key)
    if isinstance(key, tuple):
        return zlib.crc32(b",".join([b"%d" % stable_hash(part) for part in key]))
    if isinstance(key, frozenset):
        return sum(map(stable_hash, key))
    if isinstance(key, Number):
        return hash(key) if key == key else 0  # Python defines it, for all but NaN.
    if isinstance(key, datetime):
        return stable_hash(key - datetime(2000, 1, 1, tzinfo=key.tzinfo and timezone.utc))
    if isinstance(key, timedelta):
        return stable_hash((key.days, key.seconds, key.microseconds))
    if isinstance(key, date):
        return key.toordinal()
    return 0 if key is None else stable_hash(_stand_in(key))


def _stand_in(key: Any) -> object:
    """A plainer key. None, which sends all such keys to one reducer, if equality is the user's."""
    kind = type(key)
    if isinstance(key, Enum):
        return key.name
    if isinstance(key, UUID):
        return key.int
    if kind.__module__ == "numpy" and kind.__name__.startswith("bool"):
        return bool(key)
    # A dataclass's methods are compiled from text, unless the user has written them.
    if is_dataclass(key) and getattr(
        getattr(kind.__eq__, "__code__", None), "co_filename", ""
    ).startswith("<string>"):
        return tuple(getattr(key, field.name) for field in fields(key) if field.compare)
    return None
