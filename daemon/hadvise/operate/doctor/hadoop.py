"""Hadoop's own cache keys, where they work against ours, and the DataNode's plug-in. Pure."""

from collections.abc import Iterable, Iterator

from hadvise.api.operate import Finding, Level, SetupStep
from hadvise.common.units import KIB
from hadvise.config.hadoop_properties import DEFAULT_SOURCE, Properties
from hadvise.operate.setup.tuning import CONFLICTING_KEYS

# Up to this, a client's read-ahead reaches no further than the kernel's own.
HARMLESS_CLIENT_READAHEAD_BYTES = 128 * KIB
_NO_READAHEAD = "reads are slower than stock whenever hadvise is not reading ahead"


def _whole_number(properties: Properties, key: str) -> int | None:
    try:
        return int(properties.text(key))
    except ValueError:
        return None


def _judge_readahead(properties: Properties) -> Iterator[Finding]:
    def finding(key: str, level: Level, harm: str) -> Finding:
        message = f"{key} is {properties.text(key)} ({properties[key].source}): {harm}"
        return Finding("hadoop", level, message, f"remove {key}")

    if _whole_number(properties, key := "dfs.datanode.readahead.bytes") == 0:
        yield finding(key, "warning", _NO_READAHEAD)
    of_client = _whole_number(properties, key := "dfs.client.cache.readahead")
    if of_client == 0:
        yield finding(key, "note", _NO_READAHEAD)
    elif of_client and of_client > HARMLESS_CLIENT_READAHEAD_BYTES:
        harm = "unless hadvise has taken over, even the shortest request reads that far ahead"
        yield finding(key, "note", harm)


def judge_keys(service: str, properties: Properties) -> Iterator[Finding]:
    for rival in CONFLICTING_KEYS[service]:
        if rival.is_on(properties):
            key = rival.key
            source = properties[key].source if key in properties else DEFAULT_SOURCE
            message, fix = f"{key} is true ({source}): {rival.harm}", f"set {key} to false"
            yield Finding("hadoop", "note" if rival.on_by_default else "warning", message, fix)
    if service != "DataNode":
        return
    yield from _judge_readahead(properties)
    key = "dfs.datanode.max.locked.memory"
    if (value := properties.text(key, "0")) != "0":
        source = properties[key].source
        message = f"{key} is {value} ({source}): what HDFS caches is locked, and cannot be evicted"
        yield Finding("hadoop", "note", message, "remove the cache directives that you can spare")


def judge_plugin(steps: Iterable[SetupStep]) -> Iterator[Finding]:
    if any(step.done is False for step in steps):
        message = (
            "the DataNode's plug-in is missing, out of date or not heard from. hadvise needs it to "
            "take over Hadoop's read-ahead, which reads far beyond the columns that a query wants"
        )
        yield Finding("hadoop", "note", message, "follow `hadvise setup tuning`")
