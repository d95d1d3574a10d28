"""What `explain` gives. It is a plain dictionary in the Python API too."""

from typing import TypedDict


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
