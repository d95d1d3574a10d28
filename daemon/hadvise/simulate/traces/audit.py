"""A trace from audit logs, and from a listing that has the files' sizes."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from heapq import merge
from operator import itemgetter
from statistics import fmean

from hadvise.policy.grouping import table_of
from hadvise.simulate.hardware import MAX_NODES, Hardware
from hadvise.simulate.trace import Event, Sampling, Trace
from hadvise.simulate.traces import audit_notes
from hadvise.simulate.traces.audit_log import AuditLog
from hadvise.simulate.traces.audit_reads import Assumption, AuditedFile, InferredReads, Open
from hadvise.simulate.traces.audit_records import AuditCall
from hadvise.simulate.traces.listing import Listing
from hadvise.simulate.traces.namespace import Namespace
from hadvise.simulate.traces.sampler import Sample


def _directories_above(paths: Iterable[str]) -> set[str]:
    found = {"/"}
    for path in paths:
        while (path := path.rpartition("/")[0]) and path not in found:
            found.add(path)
    return found


class _Replay:
    """A sample's calls in order, with each file followed through renames."""

    def __init__(self, sample: Sample[AuditCall]) -> None:
        self.opens: list[Open] = []
        self.deletes: list[tuple[AuditCall, Event]] = []
        self.opened_as: list[str] = []
        namespace = Namespace()
        keys: dict[str, int] = {}  # Since the last change, to spare most walks of the namespace.
        directories = _directories_above(c.path for c in sample.kept if c.is_check)
        for call in sample.kept:
            if call.is_check and call.path in directories:
                continue
            if call.command == "open":
                if (key := keys.get(call.path)) is None:
                    key = keys[call.path] = namespace.key_of(call.path)
                    self.opened_as[key : key + 1] = [call.path]
                self.opens.append(Open(key, call))
                continue
            keys.clear()
            moved = call.command == "rename"
            gone = (
                namespace.rename(call.path, call.target) if moved else namespace.delete(call.path)
            )
            self.deletes += ((call, Event(call.time_s, key, 0, -1, "delete")) for key in gone)
        now_at = dict(namespace.paths())
        self.paths = [now_at.get(key, path) for key, path in enumerate(self.opened_as)]

    def _of_each(self, by_path: Mapping[str, int]) -> list[int | None]:
        return [
            by_path.get(a, by_path.get(b)) for a, b in zip(self.paths, self.opened_as, strict=True)
        ]

    def files(self, listing: Listing, split_bytes: int | None) -> list[AuditedFile]:
        """A task is taken to read no more of an unlisted file than its table's files hold."""
        listed, block_bytes = self._of_each(listing.file_bytes), split_bytes or Hardware.block_bytes
        blocks = self._of_each({} if split_bytes else listing.block_bytes)
        lacking = {
            path: table_of(path)
            for path, size in zip(self.paths, listed, strict=True)
            if size is None
        }
        by_table = defaultdict(list)
        for path, size in zip(self.paths, listed, strict=True) if lacking else ():
            if size:
                by_table[table_of(path)].append(size)
        usual = {table: min(int(fmean(found)), block_bytes) for table, found in by_table.items()}
        return [
            AuditedFile(path, size, own or usual.get(lacking.get(path, ""), block_bytes))
            for path, size, own in zip(self.paths, listed, blocks, strict=True)
        ]


def _addresses(*samples: InferredReads) -> int:
    """How many hosts ran tasks, or opened files if the log names no tasks."""
    of_tasks = {address for reads in samples for address in reads.task_addresses}
    others = {each.call.address for reads in samples for each in reads.unexplained}
    return min(len(of_tasks or others - {""}), MAX_NODES)


def trace_of(
    log: AuditLog, read_listing: Callable[[Iterable[str]], Listing] | None, split_bytes: int | None
) -> Trace:
    """`split_bytes` is what a task reads, if the user has said so."""
    replay, for_totals = _Replay(log.by_path), _Replay(log.by_read or Sample([], 1))
    listing = read_listing and read_listing({*replay.paths, *replay.opened_as, *for_totals.paths})
    files = replay.files(listing or Listing(), split_bytes)
    reads = InferredReads(replay.opens, files)
    other_reads = InferredReads(
        for_totals.opens, for_totals.files(listing or Listing(), split_bytes)
    )

    traces: list[Trace] = []
    for assumption in Assumption:
        in_order = merge(replay.deletes, reads.events(assumption), key=itemgetter(0))
        events = [event for _, event in in_order]
        if all(events != other.events for other in traces):
            sampling = None
            if log.by_read:
                share, all_reads = log.by_read.share, other_reads.events(assumption)
                sampling = Sampling(
                    log.by_path.share, [(r.time_s, r.size / share) for _, r in all_reads]
                )
            traces.append(Trace("audit", events, paths=replay.paths, sampling=sampling))
    likely, *alternatives = traces
    notes = [
        *audit_notes.on_sizes(likely, files, listing, split_bytes or Hardware.block_bytes),
        *audit_notes.on_tasks(reads.unexplained, len(replay.opens)),
        *audit_notes.on_sample(likely),
        *audit_notes.on_gaps(likely),
    ]
    return replace(
        likely,
        notes=[note.text for note in notes],
        warnings=[note.text for note in notes if note.is_warning],
        alternatives=alternatives,
        directory_bytes=listing.directory_bytes if listing else None,
        addresses=_addresses(reads, other_reads),
    )
