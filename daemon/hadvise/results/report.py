"""What a job tells its user."""

from operator import add
from typing import NamedTuple


class JobFigures(NamedTuple):
    bytes_reused: int
    bytes_computed: int
    """These two are of the input as it is stored, and add up to its size. A query counts each
    table once for each use, and none if it runs as plain Spark."""
    time_saved_s: float
    """An estimate: what the reused items took to compute, over the cores, less the checks."""
    elapsed_s: float
    """Without Spark's start."""


class Report(JobFigures):
    """It unpacks as its four figures."""

    uncached: str | None = None
    """Why nothing, or not all that was unchanged, was reused."""

    def because(self, reason: str | None) -> "Report":
        self.uncached = reason
        return self

    def plus(self, other: "Report") -> "Report":
        return Report(*map(add, self, other)).because(self.uncached or other.uncached)

    def __repr__(self) -> str:
        figures = super().__repr__()
        return f"{figures[:-1]}, uncached={self.uncached!r})" if self.uncached else figures


def why_not_stored(error: Exception | str) -> str:
    cause = error.strerror if isinstance(error, OSError) and error.strerror else error
    return f"results are not stored: {cause}"
