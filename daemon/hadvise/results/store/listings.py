"""The JSON of `results ls` and `gc`."""

from typing import TypedDict

from hadvise.results.store.lifetime import StoreSettings


class ItemOrigin(TypedDict):
    file: str
    offset: int
    size: int


class ListedItem(TypedDict):
    name: str
    kind: str
    operations: list[str]
    parts: int
    output: str | None
    size_bytes: int
    work_s: float
    uses: int
    idle_s: int
    origin: list[ItemOrigin]


class StoreFullness(TypedDict):
    size_bytes: int
    settings: StoreSettings


class StoreListing(StoreFullness):
    damaged_items: int
    items: list[ListedItem]


class CollectedGarbage(StoreFullness):
    removed_items: int
    removed_bytes: int
    kept_items: int
