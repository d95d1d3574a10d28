"""The tables of metrics, from what the collectors yield for a status that has every part."""

from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin, get_type_hints

from prometheus_client.registry import Collector

from hadvise.api.cache import CoordinatorStatus
from hadvise.api.replies import Activity
from hadvise.api.status import Status
from hadvise.coordinator.server.metrics import Metrics
from hadvise.worker.report.metrics import StatusCollector

from .fields import is_record
from .keys import table


def _filled(kind: Any) -> Any:
    origin, inner = get_origin(kind), get_args(kind)
    if is_record(kind):
        return kind(**{name: _filled(each) for name, each in get_type_hints(kind).items()})
    if origin is list:
        return [_filled(inner[0])]
    if origin is dict:
        return {"": _filled(inner[1])}
    if origin is Literal:
        return inner[0]
    return _filled(inner[0]) if inner else kind()


def _rows(collector: Collector) -> Iterator[tuple[str, str, str]]:
    for family in collector.collect():
        sample = family.samples[0]
        labels = ", ".join(f"`{label}`" for label in sample.labels)
        yield f"`{sample.name}`", labels, family.documentation.removesuffix(".")


def worker_metrics() -> str:
    collector = StatusCollector(lambda: (_filled(Status), _filled(Activity)))
    return table(("Metric", "Labels", "Meaning"), _rows(collector))


def coordinator_metrics() -> str:
    collector = Metrics(lambda: (_filled(CoordinatorStatus), {"": 0}))
    return table(("Metric", "Labels", "Meaning"), _rows(collector))
