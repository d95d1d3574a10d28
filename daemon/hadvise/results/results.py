"""Where the Python interface begins."""
# ruff: noqa: N802, N803

from typing import TYPE_CHECKING

from hadvise.results.compute.forms import Fixed, Lines
from hadvise.results.dataset import Context, Dataset, Path, check_count
from hadvise.results.explanation import Explanation
from hadvise.results.files import url_of
from hadvise.results.report import Report
from hadvise.results.store.store import Store

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

MAX_RECORD_BYTES = 1 << 24


class Results:
    """A Spark session and a store. The settings that are given are kept in the store."""

    def __init__(
        self,
        spark: "SparkSession",
        store: Path,
        *,
        quota_bytes: int | None = None,
        lifetime: str | None = None,
        storage_price: float | None = None,
        compute_price: float | None = None,
        trial_s: int | None = None,
        max_age_s: int | None = None,
        shared: bool = False,
    ) -> None:
        from hadvise.results.spark import Spark

        prices = {"storage_price": storage_price, "compute_price": compute_price}
        settings = {"quota_bytes": quota_bytes, "lifetime": lifetime, **prices}
        settings |= {"trial_s": trial_s, "max_age_s": max_age_s}
        changes = {key: value for key, value in settings.items() if value is not None}
        self._context = Context(
            Store(url_of(store), changes, shared=shared), Spark(lambda: spark, None)
        )

    @property
    def report(self) -> Report | None:
        """Of the last action."""
        return self._context.report

    def reuse(self, frame: "DataFrame") -> "DataFrame":
        """The same schema and rows. It computes now, and only from files that it has not seen.

        A query that cannot be reused comes back as it is, and `report.uncached` says why.
        """
        from hadvise.results.sql.reuse import reuse

        answer, self._context.report = reuse(frame, self._context.store)
        return answer

    def explain(self, frame: "DataFrame") -> Explanation:
        """What `reuse` would now reuse and compute, file by file."""
        from hadvise.results.sql.reuse import explain

        return explain(frame, self._context.store)

    def textFile(self, path: Path) -> "Dataset[str]":
        """The lines of a file, a directory or a glob, or of several between commas."""
        return self._context.read(path, Lines())

    def binaryRecords(self, path: Path, recordLength: int) -> "Dataset[bytes]":
        check_count("recordLength", recordLength, MAX_RECORD_BYTES)
        return self._context.read(path, Fixed(recordLength))
