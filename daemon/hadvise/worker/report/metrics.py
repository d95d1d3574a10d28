"""The status as Prometheus metrics, and the endpoint that serves them. No label holds a path."""

import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from http import HTTPStatus
from importlib.metadata import version
from typing import get_args

from msgspec.structs import asdict
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from hadvise.api.replies import Activity
from hadvise.api.server import Server, listen_on
from hadvise.api.status import Status, VolumeState
from hadvise.common.errors import HadviseError
from hadvise.common.metric_families import CONTENT_TYPE, Rows, family, single
from hadvise.common.rate_limiter import RateLimiter
from hadvise.common.units import NEVER
from hadvise.config.values import Address

# Any local user can scrape. Beyond this share of a core they get the last page again.
CPU_SHARE, CPU_BURST_S = 0.01, 0.05
REQUESTS_BURST, REQUESTS_PER_S = 32, 20


def _daemon(status: Status) -> Iterator[Metric]:
    for name, meaning, value in (
        ("watching", "1 once the directories have been listed.", status.watching),
        ("paused", "1 while paused, by an operator or a trial.", status.paused),
        ("in_trial", "1 while a trial turns advice on and off.", status.trial),
        ("dry_run", "1 if advice is planned and not given.", status.dry_run),
        ("sees_dirty", "0 if dirty bytes are estimates.", status.sees_dirty),
        ("last_reload_successful", "0 if the last reload failed.", not status.reload_error),
        ("log_lines_dropped_total", "Log lines left out.", status.dropped_log_lines),
    ):
        yield single(name, meaning, value)


def _coverage(status: Status) -> Iterator[Metric]:
    states = Counter(volume.state for volume in status.volumes)
    rows = (([state], states[state]) for state in get_args(VolumeState))
    yield family("volumes", "DataNode volumes and local dirs.", ["state"], rows)
    rows = (([limit], count) for limit, count in status.limits_met.items())
    yield family("limits_met_total", "Times that a limit left something out.", ["limit"], rows)
    for name, meaning, value in (
        ("watched_directories", "Directories with an inotify watch.", status.watched_directories),
        (
            "unwatched_directories",
            "Directories without a watch.",
            status.unwatched_directories,
        ),
        ("events_total", "Events read from inotify.", status.events),
        ("event_overflows_total", "Times that inotify lost events.", status.event_overflows),
        ("read_events_total", "Events that showed a read of a block.", status.read_events),
        (
            "read_event_losses_total",
            "Times that events of reads were dropped.",
            status.read_event_losses,
        ),
        (
            "shed_directories",
            "Directories whose read events are being shed.",
            status.shed_directories,
        ),
        ("lag_seconds", "For how long probes have been overdue.", status.lag_s),
        ("keeping_up", "0 while it lags, or has lost events in the last 30 s.", status.keeping_up),
    ):
        yield single(name, meaning, value)


def _memory(status: Status) -> Iterator[Metric]:
    memory = status.memory
    yield single("memory_limit_bytes", "The worker's memory.", memory.limit_bytes)
    yield single("memory_free_bytes", "What can be taken without reclaim.", memory.free_bytes)
    yield single("memory_short", "1 while memory is short.", memory.short)
    for key, meaning in (
        ("files", "Tracked files."),
        ("unknown_files", "Tracked files whose residency is not known."),
        ("cached_bytes", "Page cache held by tracked files, as last seen."),
        ("dirty_bytes", "Their dirty bytes."),
    ):
        rows = (([name], getattr(entry, key)) for name, entry in status.classes.items())
        yield family(key, meaning, ["class"], rows)


def _advice(status: Status) -> Iterator[Metric]:
    disks, gain = status.disks, status.estimated_gain
    rows: Rows = (([name], disk.hung) for name, disk in disks.items())
    yield family("disk_hung", "1 while the disk does not answer.", ["disk"], rows)
    rows = (
        ([n, action], size) for n, d in disks.items() for action, size in d.advised_bytes.items()
    )
    meaning = "Bytes read ahead, flushed, evicted or copied."
    yield family("disk_advised_bytes_total", meaning, ["disk", "action"], rows)
    # Without the disk, or a node of twelve would have some hundreds of series.
    labels = ("class", "action", "reason")
    for name, entries, meaning in (
        ("advised_bytes_total", status.advice, "Advised bytes, by their reason."),
        ("planned_bytes_total", status.planned_advice, "What dry runs would have advised."),
    ):
        by_reason: Counter[tuple[str, ...]] = Counter()
        for entry in entries:
            by_reason[entry.kind, entry.action, entry.reason] += entry.bytes
        yield family(name, meaning, labels, by_reason.items())
    for key, meaning in (
        ("read_bytes", "Reads of blocks whose range is known."),
        ("hit_bytes", "Estimate: what was cached of them when their reader came."),
        ("lru_hit_bytes", "Estimate: what stock LRU would have had cached."),
        ("ssd_hit_bytes", "The part of the hits that the SSD served."),
        ("unknown_bytes", "Reads of blocks whose range is not known."),
        ("partial_bytes", "Reads of a part of a block, of known range or not."),
        ("wasted_bytes", "Prefetched in vain, beyond what Hadoop's read-ahead would waste."),
    ):
        yield single(f"block_{key}_total", meaning, getattr(gain, key))


def _activity(activity: Activity) -> Iterator[Metric]:
    for name, key, meaning in (
        ("delivered_bytes", "delivered_bytes", "Read by other processes since the first scrape."),
        ("busy_seconds", "busy_s", "Of the watched disks. Sampled, so take long rates."),
        ("requests", "requests", "Reads and writes that they have finished."),
        ("disk_bytes", "disk_bytes", "Bytes that they have read and written."),
        ("io_stall_seconds", "stall_s", "Time for which some task has waited for I/O."),
    ):
        yield single(f"node_{name}_total", meaning, getattr(activity, key))


def _mechanisms(status: Status) -> Iterator[Metric]:
    entries = status.mechanisms.items()
    rows: Rows = (([name], entry.state == "backed_off") for name, entry in entries)
    yield family("mechanism_backed_off", "1 while its advice is suspended.", ["mechanism"], rows)
    for key, meaning in (
        ("advised_bytes", "Bytes that it read ahead, flushed or evicted."),
        ("wasted_bytes", "The part of those that proved of no use."),
        ("backoffs", "Times that it was suspended for its waste."),
    ):
        rows = (([name], getattr(entry, key)) for name, entry in entries)
        yield family(f"mechanism_{key}_total", meaning, ["mechanism"], rows)


def _shuffles(status: Status) -> Iterator[Metric]:
    totals = status.shuffle_totals
    for name, key, meaning in (
        ("shuffles", "shuffles", "Shuffles that have map outputs here."),
        ("shuffle_bytes", "size_bytes", "The size of those outputs."),
        ("shuffle_cached_bytes", "cached_bytes", "What is cached of them, as last seen."),
    ):
        rows = (([state], getattr(entry, key)) for state, entry in totals.states.items())
        yield family(name, meaning, ["state"], rows)
    for key, meaning in (
        ("fetches", "Fetches of map output."),
        ("memory_fetches", "Estimate: those that found their range cached or being prefetched."),
    ):
        yield single(f"shuffle_{key}_total", meaning, getattr(totals, key))


def _plugin(status: Status) -> Iterator[Metric]:
    plugin = status.plugin
    yield single("plugin_connected", "1 while the plug-in is heard from.", plugin.connected)
    yield single("plugin_reads_ahead", "1 while hadvise reads ahead for it.", plugin.reads_ahead)
    yield single("plugin_lost_reports_total", "Reports that it dropped.", plugin.lost_reports)


def _ssd(status: Status) -> Iterator[Metric]:
    if not (ssd := status.ssd):
        return
    sources = {"ssd": "hits", "disk": "misses", "direct": "direct_reads"}
    rows: Rows = (([source], getattr(ssd, key)) for source, key in sources.items())
    yield family("ssd_reads_total", "Clients' reads, by what served them.", ["source"], rows)
    rows = (
        ([source], getattr(ssd, f"copied_from_{source}_bytes")) for source in ("memory", "disk")
    )
    yield family("ssd_copied_bytes_total", "Copies that were published.", ["source"], rows)
    for key, meaning in (
        ("served_bytes", "Bytes sent from copies."),
        ("evicted_bytes", "Copies that were evicted."),
        ("bad_copies", "Reads that found a copy bad, and went on in the original."),
        ("unfit_originals", "Blocks that were not copied, for bad or missing checksums."),
    ):
        yield single(f"ssd_{key}_total", meaning, getattr(ssd, key))
    # By their place in the settings, since no label holds a path.
    drives = [(str(number), drive) for number, drive in enumerate(ssd.drives)]
    rows = (([number], drive.state == "ready") for number, drive in drives)
    yield family("ssd_up", "1 while the SSD is in use.", ["ssd"], rows)
    for name, key, meaning in (
        ("copies", "copies", "Published copies."),
        ("copies_bytes", "copied_bytes", "The room that copies take."),
        ("temporary_bytes", "temporary_bytes", "What jobs have in its local dirs."),
        ("written_bytes_total", "written_bytes", "Wear from writing copies."),
        ("written_last_day_bytes", "written_last_day_bytes", "That wear in the last 24 hours."),
        ("daily_budget_bytes", "daily_budget_bytes", "The most that copies may write in a day."),
    ):
        yield family(f"ssd_{name}", meaning, ["ssd"], (([n], getattr(d, key)) for n, d in drives))
    rows = (
        ([number, key.removesuffix("_bytes")], size)
        for number, drive in drives
        for key, size in asdict(drive.regions).items()
    )
    yield family(
        "ssd_region_bytes",
        "For copies (input), temporary data (localized) or either (dynamic, with its lent part).",
        ["ssd", "region"],
        rows,
    )


def _cluster(status: Status) -> Iterator[Metric]:
    if link := status.cluster or status.fleet:
        yield single("cluster_connected", "1 while a coordinator answers.", link.connected)
    if not (cluster := status.cluster):
        return
    yield single(
        "cluster_refused_orders_total", "Orders beyond this node's limits.", cluster.refused_orders
    )
    tiers = {"ram": cluster.ram, "ssd": cluster.ssd}
    for key, meaning in (
        ("offered", "Room that the coordinator may fill."),
        ("kept", "Kept by its order."),
    ):
        rows: Rows = (([tier], getattr(of, f"{key}_bytes")) for tier, of in tiers.items())
        yield family(f"cluster_{key}_bytes", meaning, ["tier"], rows)


class StatusCollector(Collector):
    def __init__(self, status: Callable[[], tuple[Status, Activity]]) -> None:
        self._status, self._version = status, version("hadvise")

    def collect(self) -> Iterator[Metric]:
        status, activity = self._status()
        row = [self._version, status.policy], 1
        yield family("info", "The version and the policy.", ["version", "policy"], [row])
        core = _daemon, _coverage, _memory, _advice, _mechanisms, _shuffles
        for part in (*core, _plugin, _ssd, _cluster):
            yield from part(status)
        yield from _activity(activity)


class MetricsEndpoint:
    """prometheus_client's own server starts a thread for every client, and times none out."""

    def __init__(self, status: Callable[[], tuple[Status, Activity]]) -> None:
        self._registry = CollectorRegistry()
        self._registry.register(StatusCollector(status))
        ProcessCollector(registry=self._registry)
        self._server: Server | None = None
        self._page, self._spent_until, self._rendering = b"", NEVER, threading.Lock()

    def listen(self, address: Address | None) -> Address | None:
        """Move to `address`, and return it with its port. On an error the old one stays."""
        listener = listen_on(address, "--metrics") if address else None
        self.close()
        if not (listener and address):
            return None
        self._server = Server(
            listener, b"\r\n\r\n", self._answer, RateLimiter(REQUESTS_BURST, REQUESTS_PER_S)
        )
        return address._replace(port=listener.getsockname()[1])

    def close(self) -> None:
        if self._server:
            self._server.close()
        self._server = None

    def _current_page(self) -> bytes:
        with self._rendering:
            if (now := time.monotonic()) > self._spent_until - CPU_BURST_S / CPU_SHARE:
                started_s = time.thread_time()
                self._page = generate_latest(self._registry)
                cost_s = time.thread_time() - started_s
                self._spent_until = max(self._spent_until, now) + cost_s / CPU_SHARE
            return self._page

    def _answer(self, request: bytes, _: socket.socket) -> bytes:
        method, _space, rest = request.partition(b" ")
        status, body = HTTPStatus.OK, b""
        if method not in (b"GET", b"HEAD"):
            status = HTTPStatus.METHOD_NOT_ALLOWED
        elif rest.partition(b" ")[0].partition(b"?")[0] not in (b"/metrics", b"/"):
            status, body = HTTPStatus.NOT_FOUND, b"The metrics are at /metrics\n"
        else:
            try:
                body = self._current_page()
            except HadviseError as error:
                status, body = HTTPStatus.SERVICE_UNAVAILABLE, f"{error}\n".encode()
        head = (
            f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Type: {CONTENT_TYPE}\r\n"
            f"Content-Length: {len(body)}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n"
        )
        return head.encode() + (b"" if method == b"HEAD" else body)
