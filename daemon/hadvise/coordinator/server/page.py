"""The read-only page. It has no script, loads nothing, and escapes every value."""

import base64
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple, get_args
from urllib.parse import urlencode

from msgspec.structs import replace

from hadvise.common.column_text import hot_columns, selection
from hadvise.common.text import printable
from hadvise.common.units import format_age, format_size
from hadvise.coordinator.coordinator import Coordinator
from hadvise.coordinator.core.inventory import By, InventoryQuery
from hadvise.coordinator.fleet import text as fleet_text
from hadvise.coordinator.fleet.fleet import Fleet

MAX_ROWS, MAX_FILES = 200, 50
_STYLE = """
:root { color-scheme: light dark; font: 15px/1.45 system-ui, sans-serif }
body { max-width: 68rem; margin: 0 auto; padding: 1rem 1.5rem 3rem }
h1 { font-size: 1.5rem; margin-bottom: .2rem }
h2 { font-size: 1.1rem; margin: 2rem 0 .4rem }
table { border-collapse: collapse; width: 100% }
th, td { padding: .3rem .6rem; border-bottom: 1px solid #8884; text-align: right }
td { white-space: nowrap; font-variant-numeric: tabular-nums }
th:first-child, td:first-child { text-align: left; white-space: normal; overflow-wrap: anywhere }
#workers + table td:first-child { white-space: nowrap }
#workers + table td:last-child { white-space: normal }
#workers + table :is(th, td) { text-align: left }
#hot-columns + table :is(th, td) { text-align: left; white-space: normal }
progress { width: 6rem; margin-left: .5rem; accent-color: #2b7a4b }
.problem { border-left: 4px solid #c77700; padding: .3rem .8rem; background: #c7770018 }
.faint { opacity: .7 }
form { margin: 2rem 0 0 }
input, select, button { font: inherit; padding: .2rem .4rem }
th { white-space: nowrap }
th a, nav a { color: inherit }
nav a { margin-right: 1rem }
"""
_STYLE_HASH = base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()
SECURITY_POLICY = f"default-src 'none'; style-src 'sha256-{_STYLE_HASH}'; frame-ancestors 'none'"
SECURITY_POLICY += "; form-action 'self'"

_NOTES = {
    "Workers": "The least healthy come first. Disk reads saved are each worker's estimate since "
    "its start, and leave out seeks.",
    "Jobs": "Located is what a job asked the locations of, which for Spark may be a whole table. "
    "Short-circuit reads of a few columns are not seen.",
    "Hot columns": "With each column's share of the bytes read of its table, lately.",
}

View = Mapping[str, Any]
Cell = str | float
"""A share is drawn as a bar."""


def _text(value: str) -> str:
    return escape(printable(value))


def _cell(cell: Cell) -> str:
    if isinstance(cell, str):
        return f"<td>{_text(cell)}</td>"
    shown = min(cell, 0.99) if cell < 1 else cell  # Only a whole input shows as 100%.
    return f'<td>{shown:.0%}<progress max="1" value="{cell:.3f}"></progress></td>'


class _Sortable(NamedTuple):
    heading: str
    sort: str


Section = tuple[str, Sequence[str | _Sortable], Sequence[Sequence[Cell]], int]


def _heading(heading: str | _Sortable, query: InventoryQuery) -> str:
    if isinstance(heading, str):
        return f"<th>{heading}</th>"
    given = {"by": query.by, "sort": heading.sort, "filter": query.filter, "path": query.path}
    target = escape(urlencode({key: value for key, value in given.items() if value}))
    mark = " ▾" * (query.sort == heading.sort)
    return f'<th><a href="?{target}">{heading.heading}</a>{mark}</th>'


def _anchor(title: str) -> str:
    return title.lower().replace(" ", "-")


def _section(
    title: str,
    headings: Sequence[str | _Sortable],
    rows: Sequence[Sequence[Cell]],
    count: int,
    query: InventoryQuery,
) -> str:
    top = f'<h2 id="{_anchor(title)}">{title}</h2>'
    if not count:
        return f'{top}<p class="faint">None.</p>'
    head = "".join(_heading(heading, query) for heading in headings)
    body = "".join(f"<tr>{''.join(map(_cell, row))}</tr>" for row in rows)
    more = f'<p class="faint">And {count - len(rows):,} more.</p>' * (count > len(rows))
    more += f'<p class="faint">{_NOTES[title]}</p>' if title in _NOTES else ""
    return f"{top}<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{more}"


def _form(query: InventoryQuery) -> str:
    options = "".join(
        f"<option{' selected' * (by == query.by)}>{by}</option>" for by in get_args(By)
    )
    kept = "".join(
        f'<input type="hidden" name="{name}" value="{escape(value)}">'
        for name, value in (("sort", query.sort), ("path", query.path))
        if value
    )
    return (
        f'<form><label>Totals by <select name="by">{options}</select></label> {kept}'
        '<label>Filter <input name="filter" placeholder="path, user or queue" '
        f'value="{escape(query.filter)}"></label> <button>Show</button></form>'
    )


def _node(node: View) -> Sequence[Cell]:
    return (
        node["name"]
        + " (offers far more than the others)" * node["doubted"]
        + f" (its id is also {node['duplicate']}'s)" * bool(node["duplicate"]),
        format_size(node["ram_bytes"]),
        node["ram_used_bytes"] / max(node["ram_bytes"], 1),
        format_size(node["pinned_bytes"]),
        f"{format_size(node['ssd_used_bytes'])} of {format_size(node['ssd_bytes'])}",
        f"{format_age(node['heard_s_ago'])} ago",
    )


def _file(file: View) -> Sequence[Cell]:
    pinned = "" if file["pinned_for_s"] is None else format_age(file["pinned_for_s"])
    size, share = format_size(file["size_bytes"]), float(file["cached_share"])
    return file["path"] or file["block"], size, share, str(file["nodes"]), pinned


def _group(group: View) -> Sequence[Cell]:
    size, cached, pinned = (format_size(group[f"{k}_bytes"]) for k in ("size", "cached", "pinned"))
    if group["size_known"]:
        count, share = f"{group['count']:,}", group["cached_share"]
    else:
        count, size, share = "unknown", f"at least {size}", "unknown"
    return group["name"], count, size, cached, share, pinned


def _directory(directory: View) -> Sequence[Cell]:
    problem = f" (it cannot be listed: {directory['problem']})" * bool(directory["problem"])
    counts = (f"{directory[key]:,}" for key in ("left_out", "unpinned_paths"))
    return (
        directory["path"] + problem + selection(directory),
        format_age(directory["pinned_for_s"]),
        *counts,
    )


def _job(job: View) -> Sequence[Cell]:
    who = f"{job['id']} {job['name'] or ''}", job["user"] or "", job["queue"] or "", job["state"]
    located = format_size(job["input_bytes"]) if job["input_bytes"] else "unknown"
    if not job["read_bytes"]:
        return *who, located, "unknown", "unknown", "unknown"
    read, share = format_size(job["read_bytes"]), job["hit_bytes"] / job["read_bytes"]
    if job["reads_seen"]:
        return *who, located, read, share, "yes" if job["wholly_cached"] else "no"
    return *who, located, f"at least {read}", share, "no" if share < 1 else "unknown"


def _matches(job: View, query: InventoryQuery) -> bool:
    texts = (job[key] or "" for key in ("id", "name", "user", "queue"))
    return any(query.filter.casefold() in text.casefold() for text in texts)


def _summary(status: View, of_nodes: str | None) -> Iterable[str]:
    read = status["read_bytes"]
    jobs = (
        f"{status['wholly_cached_jobs']:,} of the {status['finished_jobs']:,} finished jobs whose "
        "reads were seen were wholly cached."
    )
    yield (
        f"<p>Policy {status['policy']}. {format_size(status['ram_used_bytes'])} of "
        f"{format_size(status['ram_bytes'])} of memory is in use. "
        f"{(read['ram'] + read['ssd']) / max(sum(read.values()), 1):.0%} of "
        f"{format_size(sum(read.values()))} read came from a cache. "
        f"{jobs if status['finished_jobs'] else ''}</p>"
    )
    costs = {"namenode": "Caching goes by block", "resourcemanager": "Nothing is learned of jobs"}
    problems = [f"{costs[service]}: {why}." for service, why in status["problems"].items() if why]
    problems += (f"No NameNode is known for the pool {pool}." for pool in status["unknown_pools"])
    problems += (f"{problem}." for problem in (status["acl_problem"], of_nodes) if problem)
    if listing := status["listing_nodes"]:
        problems.append(f"{listing:,} nodes are still listing what they cache.")
    yield from (f'<p class="problem">{_text(problem)}</p>' for problem in problems)


def render(coordinator: Coordinator, fleet: Fleet, arguments: Mapping[str, str]) -> str:
    query, workers = coordinator.parse_query(arguments), fleet.status()
    rows = [fleet_text.row(worker) for worker in workers.workers[:MAX_ROWS]]
    of_workers: Section = "Workers", fleet_text.HEADINGS, rows, len(workers.workers)
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>hadvise coordinator</title><style>{_STYLE}</style>",
        "<h1>hadvise coordinator</h1>",
        f"<p>{_text(' '.join(fleet_text.summary(workers)))}</p>",
    ]
    if coordinator.options.fleet_only:
        return "".join((*parts, _section(*of_workers, query)))
    summary, sections = _of_cache(coordinator, query)
    links = (f'<a href="#{_anchor(title)}">{title}</a> ' for title, *_ in (of_workers, *sections))
    parts += *summary, f"<nav>{''.join(links)}</nav>", _section(*of_workers, query), _form(query)
    return "".join((*parts, *(_section(*section, query) for section in sections)))


def _of_cache(
    coordinator: Coordinator, query: InventoryQuery
) -> tuple[Iterable[str], list[Section]]:
    inventory = coordinator.inventory()
    status, of_nodes = coordinator.call("status", {}), coordinator.call("nodes", {})
    nodes = of_nodes["nodes"]
    nodes.sort(key=lambda node: not (node["duplicate"] or node["doubted"]))  # The list is cut.
    totals = coordinator.totals(inventory, replace(query, limit=MAX_ROWS))
    files = coordinator.files(inventory, replace(query, limit=MAX_FILES))
    jobs = [job for job in status["jobs"] + status["unseen_jobs"] if _matches(job, query)]
    pinned = totals["pinned_directories"]
    hot: list[Sequence[Cell]] = [
        (group["name"], columns) for group in totals["groups"] if (columns := hot_columns(group))
    ]
    size, share = _Sortable("Size", "size"), _Sortable("Share", "share")
    name, cached = _Sortable(query.by.capitalize(), "name"), _Sortable("Cached", "cached")
    sections: list[Section] = [
        (
            f"By {query.by}",
            (name, "Files", size, cached, share, "Pinned"),
            list(map(_group, totals["groups"])),
            totals["total"]["groups"],
        ),
        ("Hot columns", ("Table", "Columns"), hot, len(hot)),
        (
            "Pinned directories",
            ("Path", "Pinned for", "Files over the quota", "Unpinned paths"),
            list(map(_directory, pinned[:MAX_ROWS])),
            len(pinned),
        ),
        (
            "Jobs",
            ("Job", "User", "Queue", "State", "Located", "Read", "From a cache", "Wholly cached"),
            list(map(_job, jobs)),
            len(jobs),
        ),
        (
            "Nodes",
            ("Name", "Memory", "In use", "Pinned", "SSD", "Heard"),
            list(map(_node, nodes[:MAX_ROWS])),
            len(nodes),
        ),
        (
            "Files",
            (_Sortable("Path", "name"), size, share, "Nodes", "Pinned for"),
            list(map(_file, files["files"])),
            files["total"]["count"],
        ),
    ]
    return _summary(status, of_nodes["problem"]), sections
