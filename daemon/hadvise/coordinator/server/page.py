"""The coordinator's read-only page."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, get_args
from urllib.parse import urlencode

from msgspec.structs import replace

from hadvise.api.cache import (
    By,
    CacheNode,
    CoordinatorStatus,
    FileGroup,
    FileRow,
    ListedJob,
    ListedPin,
)
from hadvise.api.column_text import hot_columns, percent_cached, selection
from hadvise.common import html
from hadvise.common.html import Html, html_table, joined, tag
from hadvise.common.units import format_age, format_size
from hadvise.coordinator.coordinator import Coordinator
from hadvise.coordinator.core.inventory import InventoryQuery
from hadvise.coordinator.fleet import text as fleet_text
from hadvise.coordinator.fleet.fleet import Fleet

MAX_ROWS, MAX_FILES = 200, 50
SECURITY_POLICY = f"{html.SECURITY_POLICY}; frame-ancestors 'none'"
_OF_WORKERS = (
    "The least healthy come first. Disk reads saved are each worker's estimate since its start, "
    "and leave out seeks."
)
_OF_JOBS = (
    "Located is what a job asked the locations of, which for Spark may be a whole table. "
    "Short-circuit reads of a few columns are not seen."
)
_OF_COLUMNS = "With each column's share of the bytes read of its table, lately."
_JOB_HEADINGS = "Job", "User", "Queue", "State", "Located", "Read", "From a cache", "Wholly cached"
_NODE_HEADINGS = "Name", "Memory", "In use", "Pinned", "SSD", "Heard"


class _Section(NamedTuple):
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    total: int
    """With the rows that are not shown."""
    note: str = ""
    style: str = ""

    @property
    def anchor(self) -> str:
        return self.title.lower().replace(" ", "-")


def _bar(share: float) -> Html:
    return joined(percent_cached(share), tag("progress", max=1, value=f"{share:.3f}"))


def _sortable(heading: str, sort: str, query: InventoryQuery) -> Html:
    given = {"by": query.by, "sort": sort, "filter": query.filter, "path": query.path}
    target = urlencode({key: value for key, value in given.items() if value})
    return joined(tag("a", heading, href=f"?{target}"), " ▾" * (query.sort == sort))


def _drawn(section: _Section) -> Html:
    more = section.total - len(section.rows)
    notes = [f"And {more:,} more." * bool(more), section.note] if section.total else ["None."]
    return tag(
        "section",
        tag("h2", section.title, id=section.anchor),
        html_table(section.headings, section.rows) if section.total else "",
        *(tag("p", note, class_="faint") for note in notes if note),
        class_=section.style,
    )


def _form(query: InventoryQuery) -> Html:
    options = (
        tag("option", by, selected="") if by == query.by else tag("option", by)
        for by in get_args(By)
    )
    kept = {"sort": query.sort, "path": query.path}
    text = tag("input", name="filter", placeholder="path, user or queue", value=query.filter)
    return tag(
        "form",
        tag("label", "Totals by ", tag("select", *options, name="by")),
        *(tag("input", type="hidden", name=k, value=value) for k, value in kept.items() if value),
        tag("label", " Filter ", text, " "),
        tag("button", "Show"),
    )


def _node(node: CacheNode) -> Sequence[str]:
    return (
        node.name
        + " (offers far more than the others)" * node.doubted
        + f" (its id is also {node.duplicate}'s)" * bool(node.duplicate),
        format_size(node.ram_bytes),
        _bar(node.ram_used_bytes / max(node.ram_bytes, 1)),
        format_size(node.pinned_bytes),
        f"{format_size(node.ssd_used_bytes)} of {format_size(node.ssd_bytes)}",
        f"{format_age(node.heard_s_ago)} ago",
    )


def _file(file: FileRow) -> Sequence[str]:
    pinned = "" if file.pinned_for_s is None else format_age(file.pinned_for_s)
    size, share = format_size(file.size_bytes), _bar(file.cached_share)
    return file.path or file.block, size, share, str(file.nodes), pinned


def _group(group: FileGroup) -> Sequence[str]:
    size, cached, pinned = map(
        format_size, (group.size_bytes, group.cached_bytes, group.pinned_bytes)
    )
    if group.size_known and group.cached_share is not None:
        count, share = f"{group.count:,}", _bar(group.cached_share)
    else:
        count, size, share = "unknown", f"at least {size}", joined("unknown")
    return group.name, count, size, cached, share, pinned


def _directory(directory: ListedPin) -> Sequence[str]:
    problem = f" (it cannot be listed: {directory.problem})" * bool(directory.problem)
    counts = f"{directory.left_out:,}", f"{directory.unpinned_paths:,}"
    return (
        directory.path + problem + selection(directory),
        format_age(directory.pinned_for_s),
        *counts,
    )


def _job(job: ListedJob) -> Sequence[str]:
    who = f"{job.id} {job.name or ''}", job.user or "", job.queue or "", job.state
    located = format_size(job.input_bytes) if job.input_bytes else "unknown"
    if not job.read_bytes:
        return *who, located, "unknown", "unknown", "unknown"
    read, share = format_size(job.read_bytes), job.hit_bytes / job.read_bytes
    if job.reads_seen:
        return *who, located, read, _bar(share), "yes" if job.wholly_cached else "no"
    return *who, located, f"at least {read}", _bar(share), "no" if share < 1 else "unknown"


def _matches(job: ListedJob, query: InventoryQuery) -> bool:
    texts = job.id, job.name or "", job.user or "", job.queue or ""
    return any(query.filter.casefold() in text.casefold() for text in texts)


def _summary(status: CoordinatorStatus, of_nodes: str | None) -> Iterator[Html]:
    read = status.read_bytes
    jobs = (
        f"{status.wholly_cached_jobs:,} of the {status.finished_jobs:,} finished jobs whose "
        "reads were seen were wholly cached."
    )
    yield tag(
        "p",
        f"Policy {status.policy}. {format_size(status.ram_used_bytes)} of "
        f"{format_size(status.ram_bytes)} of memory is in use. "
        f"{(read['ram'] + read['ssd']) / max(sum(read.values()), 1):.0%} of "
        f"{format_size(sum(read.values()))} read came from a cache. "
        f"{jobs if status.finished_jobs else ''}",
    )
    costs = {"namenode": "Caching goes by block", "resourcemanager": "Nothing is learned of jobs"}
    problems = [f"{costs[service]}: {why}." for service, why in status.problems.items() if why]
    problems += (f"No NameNode is known for the pool {pool}." for pool in status.unknown_pools)
    problems += (f"{problem}." for problem in (status.acl_problem, of_nodes) if problem)
    if listing := status.listing_nodes:
        problems.append(f"{listing:,} nodes are still listing what they cache.")
    yield from (tag("p", problem, class_="problem") for problem in problems)


def _of_inventory(coordinator: Coordinator, query: InventoryQuery) -> tuple[_Section, ...]:
    inventory = coordinator.inventory()
    totals = coordinator.totals(inventory, replace(query, limit=MAX_ROWS))
    files = coordinator.files(inventory, replace(query, limit=MAX_FILES))
    pinned = totals.pinned_directories
    hot = [(group.name, columns) for group in totals.groups if (columns := hot_columns(group))]
    size, cached, share = (_sortable(h, h.lower(), query) for h in ("Size", "Cached", "Share"))
    return (
        _Section(
            f"By {query.by}",
            (_sortable(query.by.title(), "name", query), "Files", size, cached, share, "Pinned"),
            list(map(_group, totals.groups)),
            totals.total.groups,
        ),
        _Section("Hot columns", ("Table", "Columns"), hot, len(hot), _OF_COLUMNS, "words"),
        _Section(
            "Pinned directories",
            ("Path", "Pinned for", "Files over the quota", "Unpinned paths"),
            list(map(_directory, pinned[:MAX_ROWS])),
            len(pinned),
        ),
        _Section(
            "Files",
            (_sortable("Path", "name", query), size, share, "Nodes", "Pinned for"),
            list(map(_file, files.files)),
            files.total.count,
        ),
    )


def _of_cache(coordinator: Coordinator, query: InventoryQuery, workers: _Section) -> list[Html]:
    status, of_nodes = coordinator.status(), coordinator.nodes()
    # Those with a problem come first, since the list is cut.
    nodes = sorted(of_nodes.nodes, key=lambda node: not (node.duplicate or node.doubted))
    jobs = [_job(job) for job in status.jobs + status.unseen_jobs if _matches(job, query)]
    *tables, files = _of_inventory(coordinator, query)
    sections = (
        *tables,
        _Section("Jobs", _JOB_HEADINGS, jobs, len(jobs), _OF_JOBS),
        _Section("Nodes", _NODE_HEADINGS, list(map(_node, nodes[:MAX_ROWS])), len(nodes)),
        files,
    )
    links = (tag("a", each.title, href=f"#{each.anchor}") for each in (workers, *sections))
    top = *_summary(status, of_nodes.problem), tag("nav", *links), _drawn(workers), _form(query)
    return [*top, *map(_drawn, sections)]


def render(coordinator: Coordinator, fleet: Fleet, arguments: Mapping[str, str]) -> str:
    query, status = coordinator.parse_query(arguments), fleet.status()
    rows = [fleet_text.row(worker) for worker in status.workers[:MAX_ROWS]]
    workers = _Section(
        "Workers", fleet_text.HEADINGS, rows, len(status.workers), _OF_WORKERS, "words"
    )
    is_caching = not coordinator.options.fleet_only
    parts = _of_cache(coordinator, query, workers) if is_caching else [_drawn(workers)]
    return html.page("hadvise coordinator", " ".join(fleet_text.summary(status)), parts)
