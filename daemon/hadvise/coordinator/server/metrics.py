"""The coordinator's status as Prometheus metrics. No label holds a path or a job's name."""

from collections.abc import Callable, Iterator, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from hadvise.api.cache import CoordinatorStatus
from hadvise.common.metric_families import Rows, family, single

_SINGLES = (
    ("nodes", "nodes", "Live nodes."),
    ("duplicate_nodes", "duplicate_nodes", "Nodes whose DataNode id another node claims too."),
    ("listing_nodes", "listing_nodes", "Nodes that have yet to list all of their cache."),
    ("by_file", "by_file", "0 while the NameNode does not name blocks' files."),
    ("reports_total", "reports", "Reports from nodes."),
    ("known_files", "known_files", "Files, and blocks that stand alone, in its table."),
    ("known_blocks", "known_blocks", "Their blocks."),
    ("unnamed_blocks", "unnamed_blocks", "Blocks that wait for the NameNode."),
    ("refused_files_total", "refused_files", "Files for which its table had no room."),
    ("reserved_bytes", "reserved_bytes", "Room that is made for coming temporary data."),
    ("pinned_bytes", "pinned_bytes", "The size of the pinned files."),
    ("pinned_cached_bytes", "pinned_cached_bytes", "What is cached of them."),
    ("pin_quota_bytes", "pin_quota_bytes", "The most that pins may take."),
    ("finished_jobs_total", "finished_jobs", "Jobs that have read blocks, and have ended."),
    ("wholly_cached_jobs_total", "wholly_cached_jobs", "Those that read nothing from a disk."),
)


class Metrics(Collector):
    def __init__(
        self, status: Callable[[], tuple[CoordinatorStatus, Mapping[str, int]] | None]
    ) -> None:
        """`status` also counts the workers in each state. It is None while this one stands by."""
        self._status, self._registry = status, CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def page(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        leading = self._status()
        yield single("coordinator_leader", "1 while it leads.", leading is not None)
        if leading is None:
            return
        status, workers = leading
        rows: Rows = (([state], count) for state, count in workers.items())
        yield family("coordinator_workers", "As in `hadvise fleet status`.", ["state"], rows)
        if status.fleet_only:
            return
        if (left_s := status.next_pin_expires_in_s) is not None:
            yield single("coordinator_next_pin_expiry_seconds", "Until the next pin ends.", left_s)
        for name, key, meaning in _SINGLES:
            yield single(f"coordinator_{name}", meaning, getattr(status, key))
        for name, key, meaning in (
            ("offered", "", "Room that the nodes offer."),
            ("used", "_used", "Room in use."),
        ):
            rows = (([tier], getattr(status, f"{tier}{key}_bytes")) for tier in ("ram", "ssd"))
            yield family(f"coordinator_{name}_bytes", meaning, ["tier"], rows)
        for key, label, meaning in (
            ("read_bytes", "source", "Blocks and columns that jobs have read."),
            ("hadoop_calls", "service", "Requests to Hadoop."),
        ):
            rows = (([name], count) for name, count in getattr(status, key).items())
            yield family(f"coordinator_{key}_total", meaning, [label], rows)
