"""A leading coordinator: the core, the threads around it, and the JSON routes."""

import getpass
import logging
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Annotated, Any, TypeVar

import msgspec

from hadvise.api.cache import (
    CacheNodes,
    ChangedPath,
    CoordinatorStatus,
    FileListing,
    GroupListing,
    HadoopHealth,
)
from hadvise.api.cluster import (
    MAX_PIN_S,
    OWN_NODE,
    Caller,
    ProtocolMismatchError,
    RequestError,
    parse_report,
    parse_request,
)
from hadvise.api.failover import UnavailableError
from hadvise.api.fleet import FinishedJobs
from hadvise.common.errors import HadviseError
from hadvise.common.rate_limiter import RateLimiter
from hadvise.common.text import quoted
from hadvise.common.units import format_size
from hadvise.config.coordinator import Options
from hadvise.coordinator import history
from hadvise.coordinator.core import views
from hadvise.coordinator.core.catalog import HdfsFile
from hadvise.coordinator.core.core import Core, DuplicateNodeError
from hadvise.coordinator.core.inventory import Inventory, InventoryQuery
from hadvise.coordinator.core.paths import parse_path
from hadvise.coordinator.hadoop.hdfs import HdfsClient, UnknownPoolError
from hadvise.coordinator.hadoop.service import Credentials, RefusedError, WebService
from hadvise.coordinator.hadoop.yarn import ResourceManager
from hadvise.coordinator.locked_core import PAUSE_S, SLICE_S, LockedCore
from hadvise.coordinator.pinning import Pinning
from hadvise.coordinator.renames import Renames
from hadvise.coordinator.selection import Selection
from hadvise.coordinator.stores import DocumentStore
from hadvise.coordinator.table_sizes import TableSizes

log = logging.getLogger(__name__)

STEP_S, YARN_S, SAVE_S = 1, 1, 10
LOOKUP_S, CATCH_UP_S, RETRY_S = 0.05, 0.1, 4
# A job that reads on every node, or a change of ranking, costs seconds at once. While reports take
# more than this share of the time, they are answered first and applied in slices.
BUSY_SHARE, BURST_S = 0.3, 0.05
BLOCKS_PER_LOOKUP = 32
YARN_CALLS_PER_S = 4
WARN_OF_REFUSAL_S = 60

WithHealth = TypeVar("WithHealth", bound=HadoopHealth)


class Coordinator:
    def __init__(self, options: Options, store: DocumentStore) -> None:
        """Raises HadviseError if the stored pins cannot be read."""
        self.options, core = options, Core(options)
        self.core, self._stopped = LockedCore(core), threading.Event()
        self._history, self._saved_runs = history.HistoryFile(options.state_dir), 0
        self._history.load(core.jobs)
        user = options.hadoop_user or getpass.getuser()
        who = Credentials(user, options.kerberos, options.ca_file)
        self._hdfs = HdfsClient(options.namenodes, options.nameservices, who, options.namenode_rate)
        self._yarn = ResourceManager(WebService(options.resourcemanagers, who, YARN_CALLS_PER_S))
        self._pinning = Pinning(self.core, self._hdfs, store)
        self._table_sizes, self._has_namenode = TableSizes(self._hdfs), bool(options.namenodes)
        self._problems: dict[tuple[str, str], str] = {}
        """By service, and by the block pool or the task that has met it."""
        self._pools: set[str] = set()
        """Those that have a thread to name their blocks."""
        self._busy_until = 0.0
        self._duplicate_warnings = RateLimiter(1, 1 / WARN_OF_REFUSAL_S)
        self._mismatch_warnings = RateLimiter(1, 1 / WARN_OF_REFUSAL_S)
        for work in (self._step, self._catch_up, self._save, self._pinning.tidy):
            self.repeat(work.__name__, work)
        if options.namenodes:
            self.repeat("follow directories", self._pinning.follow_directories)
            self.repeat("follow files", self._pinning.follow_files)
            self.repeat("size tables", self._table_sizes.list_next)
            self.repeat("check paths", Renames(self.core, self._hdfs).check_some)
        else:
            self._problems["namenode", ""] = "no NameNode was named"
        if not options.resourcemanagers:
            self._problems["resourcemanager", ""] = "no ResourceManager was named"
        elif not options.fleet_only:
            self.repeat("list jobs", self._list_jobs)

    def close(self) -> None:
        self._stopped.set()
        self._pinning.close()
        self._save()

    def repeat(self, name: str, work: Callable[[], float]) -> None:
        """`work` returns how long to wait."""

        def loop() -> None:
            while not self._stopped.is_set():
                self._stopped.wait(work())

        threading.Thread(None, loop, name.lstrip("_"), daemon=True).start()

    def _step(self) -> float:
        self.core.in_slices(Core.stepping)
        return STEP_S

    def _catch_up(self) -> float:
        with self.core() as (core, now):
            while core.backlog and time.monotonic() < now + SLICE_S:
                core.catch_up(now)
            # A thread for each pool, so that a nameservice that is slow holds up no other.
            for pool in core.changes.lookups.keys() - self._pools if self._has_namenode else ():
                self._pools.add(pool)
                self.repeat("name blocks", partial(self._name_blocks, pool))
            return PAUSE_S if core.backlog else CATCH_UP_S

    def _save(self) -> float:
        with self.core() as (core, _):
            text = core.jobs.learned_runs != self._saved_runs and history.dumps(core.jobs)
            self._saved_runs = core.jobs.learned_runs
        if text:
            self._history.save(text)
        return SAVE_S

    def _note(self, service: str, source: str, problem: HadviseError | None, effect: str) -> None:
        before = self._problems.get((service, source))
        if problem:
            self._problems[service, source] = str(problem)
            if before != str(problem):
                log.warning("%s: %s. %s", service, problem, effect)
        elif before:
            del self._problems[service, source]
            log.info("the %s answers again", service)

    def _list_jobs(self) -> float:
        problem, was_hiding = None, self._yarn.acl_problem
        try:
            applications = self._yarn.applications()
            if self._yarn.acl_problem and not was_hiding:
                log.warning("%s", self._yarn.acl_problem)
            with self.core() as (core, now):
                core.jobs.listed(applications, now)
        except (UnavailableError, RefusedError) as error:
            problem = error
        self._note("resourcemanager", "", problem, "Nothing is learned of jobs")
        return RETRY_S if problem else YARN_S

    def _name_blocks(self, pool: str) -> float:
        with self.core() as (core, _):
            blocks = core.changes.to_ask(pool, BLOCKS_PER_LOOKUP)
            ids = [core.catalog.parts(block)[1] for block in blocks]
        if not blocks:
            return LOOKUP_S
        problem = None
        try:
            for located in self._hdfs.files_of(pool, ids):
                with self.core() as (core, now), suppress(RequestError):
                    core.changes.learn(located, now)
        except (UnavailableError, RefusedError) as error:
            problem = error
        # An operator may have left a nameservice out on purpose, so that is no fault to alert on.
        service = "nameservices" if isinstance(problem, UnknownPoolError) else "namenode"
        for each in ("nameservices", "namenode"):
            met = problem if each == service else None
            self._note(each, pool, met, "Caching goes by block, and not by file")
        with self.core() as (core, now):
            core.changes.lookups[pool].available = not problem
            core.changes.give_up(blocks, now, retry=bool(problem))
        return RETRY_S if problem else 0

    def call(self, route: str, arguments: Mapping[str, Any], caller: Caller = OWN_NODE) -> object:
        """A JSON route of docs/api.md. `warm` and `pin` wait for the NameNode."""
        if self.options.fleet_only and route != "status":
            raise RequestError(501, "this coordinator caches nothing: it runs with --fleet-only")
        if route == "report":
            return self._report(arguments, caller)
        if route in ("warm", "pin", "unpin"):
            return self._logged_change(route, arguments, caller)
        if route in ("files", "totals"):
            inventory, query = self.inventory(), self.parse_query(arguments)
            listing = self.files if route == "files" else self.totals
            return listing(inventory, query)
        if route in ("nodes", "status"):
            return self.nodes() if route == "nodes" else self.status()
        raise RequestError(404, "there is no such route")

    def nodes(self) -> CacheNodes:
        with self.core() as (core, now):
            return views.nodes_view(core, now)

    def status(self) -> CoordinatorStatus:
        with self.core() as (core, now):
            status = self._with_health(views.status_view(core, now))
        status.hadoop_calls = {
            "namenode": self._hdfs.calls,
            "resourcemanager": self._yarn.service.calls,
        }
        return status

    def finished_jobs(self, within_s: float) -> FinishedJobs:
        if not self.options.resourcemanagers:
            return FinishedJobs([], "the coordinator was given no --resourcemanager")
        try:
            return self._yarn.finished(within_s)
        except (UnavailableError, RefusedError) as error:
            raise RequestError(502, f"the ResourceManager: {error}") from None

    def parse_query(self, arguments: Mapping[str, Any]) -> InventoryQuery:
        given = dict(arguments)
        if "path" in given:
            given["path"] = self._hdfs.canonical(parse_path(given["path"]))
        return parse_request(given, InventoryQuery, "query", strict=False)

    def inventory(self) -> Inventory:
        with self.core() as (core, now):
            return Inventory(core, now)

    def files(self, inventory: Inventory, query: InventoryQuery) -> FileListing:
        def describe(files: list[HdfsFile]) -> list[tuple[str, int]]:
            details = []
            for file in files:  # The largest files take milliseconds each.
                with self.core() as (core, _):
                    details.append(views.file_details(core, file))
            return details

        return self._with_health(inventory.files(query, describe))

    def totals(self, inventory: Inventory, query: InventoryQuery) -> GroupListing:
        view = inventory.totals(query, self._table_sizes.of if self._has_namenode else lambda _: {})
        for group in view.groups if query.by == "table" else ():
            with self.core() as (core, _):
                group.hot_columns = core.columns.hottest(group.name)
        return self._with_health(view)

    def _report(self, arguments: Mapping[str, Any], caller: Caller) -> object:
        try:
            report = parse_report(arguments)
        except ProtocolMismatchError as error:
            with self.core() as (core, now):
                core.nodes.note_mismatch(error.name, error.of_node, now)
                if self._mismatch_warnings.take(now) is not None:
                    log.warning("%s. Until then that node works alone", error)
            raise
        with self.core() as (core, now):
            try:
                busy = self._busy_until > now + BURST_S
                reply = core.report(report, now, busy=busy, may_pin=caller.is_operator)
            except DuplicateNodeError as error:
                if self._duplicate_warnings.take(now) is not None:
                    log.warning("%s The second is refused", error)
                raise
            self._busy_until = max(self._busy_until, now) + (time.monotonic() - now) / BUSY_SHARE
        return msgspec.to_builtins(reply)

    def _with_health(self, answer: WithHealth) -> WithHealth:
        problems = list(self._problems.items())
        found = {service: message for (service, _), message in problems}
        answer.by_file, answer.acl_problem = "namenode" not in found, self._yarn.acl_problem
        answer.problems = {name: found.get(name) for name in ("namenode", "resourcemanager")}
        answer.unknown_pools = sorted(p for (name, p), _ in problems if name == "nameservices")
        return answer

    def _logged_change(
        self, route: str, arguments: Mapping[str, Any], caller: Caller
    ) -> ChangedPath:
        path, ttl_s = arguments.get("path"), arguments.get("ttl_s")
        try:
            selection = parse_request(dict(arguments), Selection, "request")
            done = self._change(route, parse_path(path), ttl_s, selection)
        except RequestError as error:
            log.info("%s failed to %s %s: %s", caller.name, route, quoted(path), error)
            raise
        verb = {"warm": "warmed", "pin": "pinned", "unpin": "unpinned"}[route]
        what = f"{done.path!r}" + f" for {ttl_s} s" * (route == "pin")
        what += f", its last {selection.last} partitions" * bool(selection.last)
        what += f", {len(selection.columns)} columns" * bool(selection.columns)
        size = format_size(done.size_bytes)
        log.info("%s %s %s (files: %d, %s)", caller.name, verb, what, done.count, size)
        return done

    def _change(self, route: str, path: str, ttl_s: object, selection: Selection) -> ChangedPath:
        if route == "pin":
            try:
                ttl = msgspec.convert(ttl_s, Annotated[int, msgspec.Meta(ge=1, le=MAX_PIN_S)])
            except (msgspec.ValidationError, UnicodeError):
                raise RequestError(
                    400, f"ttl_s must be a whole number from 1 to {MAX_PIN_S}"
                ) from None
        if route != "unpin" and not self._has_namenode:
            raise RequestError(409, "paths take a NameNode. Start the coordinator with --namenode")
        if route == "pin":
            path, files = self._pinning.pin(path, ttl, selection)
        elif route == "warm":
            path, files = self._pinning.warm(path, selection)
        else:
            path, files = self._pinning.unpin(path)
        return ChangedPath(**msgspec.structs.asdict(self.inventory().total(files)), path=path)
