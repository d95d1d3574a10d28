"""A trace's jobs, from their submission through their maps and reducers to the figures."""

from collections import defaultdict, deque
from collections.abc import Callable
from functools import partial
from math import ceil

from hadvise.common.errors import SettingsError
from hadvise.policy.admission import AdmissionFilter
from hadvise.policy.affinity import Affinities
from hadvise.policy.base import MakePolicy
from hadvise.policy.cluster_cache import ClusterCache
from hadvise.policy.pre_replacement import PreReplacement
from hadvise.simulate.hardware import MAX_NODES
from hadvise.simulate.outcome import TimedResult
from hadvise.simulate.timed.machines import Machines
from hadvise.simulate.timed.maps import Held, Maps
from hadvise.simulate.timed.offers import Offers
from hadvise.simulate.timed.placement import ReplicaPlacement
from hadvise.simulate.timed.prefetch import PrefetchingMaps, fetch_back
from hadvise.simulate.timed.reducers import Reducers
from hadvise.simulate.timed.tally import Account, figures
from hadvise.simulate.timed.tasks import Tasks
from hadvise.simulate.trace import REMEMBERED, Event, Trace

MAX_TASKS, MAX_TASKS_OF_A_READ = 200_000_000, 5_000_000
# A cluster is sized for its peaks.
USUAL_DISK_LOAD = 0.25
MIN_SPAN_S = 600


def nodes_for(trace: Trace) -> int:
    hardware, events = trace.hardware, trace.events
    if hardware.nodes:
        return hardware.nodes
    moved = sum(e.size + 2 * e.shuffle_bytes + hardware.replicas * e.output_bytes for e in events)
    bytes_per_s = moved / max(events[-1].time_s - events[0].time_s, MIN_SPAN_S)
    needed = bytes_per_s / (hardware.disks * hardware.disk_bytes_per_s * USUAL_DISK_LOAD)
    return min(ceil(needed), MAX_NODES)


def run_cluster(
    trace: Trace, make_policy: MakePolicy, cache_bytes: int, report: Callable[[float], None]
) -> TimedResult:
    tasks = [event.size // trace.hardware.block_bytes for event in trace.events]
    if sum(tasks) > MAX_TASKS or max(tasks) > MAX_TASKS_OF_A_READ:
        raise SettingsError(
            f"the cluster model plays at most {MAX_TASKS:,} tasks, and {MAX_TASKS_OF_A_READ:,} "
            "for one read. Raise --block-size, or use --model instant"
        )
    return _Cluster(trace, make_policy, cache_bytes, report).run()


class _Cluster:
    def __init__(
        self,
        trace: Trace,
        make_policy: MakePolicy,
        cache_bytes: int,
        report: Callable[[float], None],
    ) -> None:
        hardware, nodes = trace.hardware, nodes_for(trace)
        self._machines = Machines(hardware, nodes)
        self._offers, self._affinities = Offers(self._machines), Affinities(trace.affinities)

        def cache_of(size: int, policy: MakePolicy) -> ClusterCache | None:
            capacities = dict.fromkeys(range(nodes), size // nodes)
            return ClusterCache(policy, capacities, REMEMBERED) if size else None

        self._ram = cache_of(cache_bytes, make_policy)
        self._ssd = cache_of(hardware.ssd_bytes, partial(AdmissionFilter, make_policy=make_policy))
        self._caches = [cache for cache in (self._ram, self._ssd) if cache]
        self._pre_replacement = (
            PreReplacement(self._ram) if self._ram and hardware.prefetch else None
        )
        self._ssd_shuffle_bytes = 0
        self._readers: defaultdict[int, list[Maps]] = defaultdict(list)
        self._jobs: dict[int, Account] = {}
        self._report, self._bytes_done = report, 0
        self._all_bytes = sum(read.size for read in trace.reads)
        self._zero_s = trace.events[0].time_s
        self._timed = deque(event for event in trace.events if event.stream is None)
        self._streams: defaultdict[int, deque[Event]] = defaultdict(deque)
        for event in trace.events:
            if event.stream is not None:
                self._streams[event.stream].append(event)

    def run(self) -> TimedResult:
        for stream in self._streams.values():
            self._machines.at(0, self._submit, stream.popleft())
        self._await_next()
        self._machines.run()
        return figures(list(self._jobs.values()), self._machines.ssd_written_bytes)

    def _await_next(self) -> None:
        if self._timed:
            self._machines.at(self._timed[0].time_s - self._zero_s, self._take_next)

    def _take_next(self) -> None:
        event = self._timed.popleft()
        if event.verb == "read":
            self._submit(event)
        elif event.verb == "write":
            self._write(event)
        else:
            for cache in self._caches:
                cache.delete(event.key)
        self._await_next()

    def _open(self, event: Event) -> list[Held]:
        now, affinity = self._machines.now, self._affinities.of(event.job_name)
        return [
            (cache, cache.open(event.key, event.size, now, affinity), cache is self._ssd)
            for cache in self._caches
        ]

    def _write(self, event: Event) -> None:
        """It passes through the caches, and keeps the disks busy."""
        machines = self._machines
        placement = ReplicaPlacement(event.key, event.size, machines.hardware, machines.nodes)
        held = self._open(event)
        for block in range(placement.blocks):
            node, size = placement.replicas_of(block)[0], placement.size_of(block)
            machines.use_all_disks(node, size, machines.now)
            for cache, item, on_ssd in held:
                machines.ssd_written_bytes += size * (cache.admit(item, block, size, node) & on_ssd)
        for cache, item, _ in held:
            cache.close(item)

    def _submit(self, event: Event) -> None:
        on_ssd = self._reserve_ssd(event.shuffle_bytes)
        kind = PrefetchingMaps if self._pre_replacement else Maps
        ended = partial(self._task_ended, on_ssd)
        peers = self._readers[event.key]
        self._offers.submit(kind(self._machines, event, self._open(event), peers, ended))

    def _reserve_ssd(self, wanted_bytes: int) -> int:
        """Temporary data has first call on the SSD, as in mpCache. Negative gives it back."""
        if not self._ssd:
            return 0
        granted = min(wanted_bytes, self._ssd.state.capacity_bytes - self._ssd_shuffle_bytes)
        self._ssd_shuffle_bytes += granted
        self._ssd.reserved_bytes = self._ssd_shuffle_bytes // self._machines.nodes
        return granted

    def _task_ended(self, on_ssd: int, tasks: Tasks, node: int) -> None:
        if not (tasks.running or tasks.unlaunched):
            event = tasks.event
            if isinstance(tasks, Maps):
                self._close(tasks)
            if isinstance(tasks, Maps) and (event.shuffle_bytes or event.output_bytes):
                self._offers.submit(Reducers(tasks, on_ssd, partial(self._task_ended, on_ssd)))
            else:
                self._reserve_ssd(-on_ssd)
                self._finish(event, tasks.account)
        self._offers.slot_freed(node)

    def _close(self, maps: Maps) -> None:
        event, account, machines = maps.event, maps.account, self._machines
        self._readers[event.key].remove(maps)
        if not self._readers[event.key]:
            del self._readers[event.key]
        elapsed_s = machines.now - account.began_s
        mean_running = account.slot_s / elapsed_s if elapsed_s else account.tasks
        for cache, item, _ in maps.held:
            cache.close(item, event.size * min(mean_running / account.tasks, 1))
        if self._pre_replacement and isinstance(maps, PrefetchingMaps) and maps.had_later_waves:
            ram, item, _ = maps.held[0]
            for recalled in self._pre_replacement.replace(item):
                fetch_back(machines, ram, recalled)

    def _finish(self, event: Event, account: Account) -> None:
        account.ended_s = self._machines.now
        if event.job_name:
            cached_share = account.hit_bytes / event.size
            self._affinities.record(event.job_name, cached_share, account.slot_s / event.size)
        if (job := self._jobs.setdefault(event.job, account)) is not account:
            job.add(account)
        self._bytes_done += event.size
        self._report(self._bytes_done / self._all_bytes)
        if event.stream is not None and (stream := self._streams[event.stream]):
            self._submit(stream.popleft())
