"""The list of pins, as it is stored."""

import time

import msgspec

from hadvise.api.cluster import MAX_PIN_S, RequestError
from hadvise.common.state_files import Versioned
from hadvise.common.units import format_size
from hadvise.coordinator.core.pin_list import PinList
from hadvise.coordinator.stores import MAX_BYTES, Document, DocumentStore, read_document


class _Stored(Versioned):
    pins: PinList
    """Its times are seconds since 1970. In memory they are on the monotonic clock."""


PINS = Document("pins", "pins", _Stored, version=1)


def load(store: DocumentStore) -> PinList:
    stored: _Stored | None = read_document(store)
    now = time.monotonic()
    if not stored:
        return PinList(adopt_until=now + MAX_PIN_S)
    return stored.pins.shifted(now - time.time()).unexpired(now)


def save(store: DocumentStore, pins: PinList) -> None:
    stored = _Stored(PINS.version, pins.shifted(time.time() - time.monotonic()))
    if len(content := msgspec.json.encode(stored)) > MAX_BYTES:
        raise RequestError(409, f"the list of pins may take {format_size(MAX_BYTES)}. Unpin some")
    store.write(content)
