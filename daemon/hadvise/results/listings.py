"""What `explain`, `ls` and `gc` give. They are plain dictionaries in the Python API too."""

from typing import TypedDict

from hadvise.results.store.lifetime import StoreSettings


class ExplainedInput(TypedDict):
    file: str
    size_bytes: int
    bytes_reduced: int
    bytes_mapped: int
    bytes_computed: int
    state: str
    """`new`, `unchanged`, `grown`, `renamed`, `changed`, or `scanned` for a table that a query
    reads in full each time"""


class Explanation(TypedDict):
    operations: list[str]
    bytes_reused: int
    bytes_computed: int
    reduce_item: str | None
    uncached: str | None
    """The reason"""
    files: list[ExplainedInput]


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
