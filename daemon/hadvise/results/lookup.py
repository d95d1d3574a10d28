"""What the store has for a query on its input as that is now."""

from collections import Counter
from collections.abc import Iterator, Sequence

from hadvise.results.compute.query import Query
from hadvise.results.engine import Engine
from hadvise.results.errors import ChangedError, DamagedError, ResultsError, trying
from hadvise.results.explanation import ExplainedInput, Explanation
from hadvise.results.plan import Plan, best_base, plan
from hadvise.results.report import why_not_stored
from hadvise.results.source.listing import list_input
from hadvise.results.source.scan import InputFile, InputScan
from hadvise.results.source.splits import TAIL, Sizes, Split
from hadvise.results.store import reduce_items
from hadvise.results.store.audience import why_exposed
from hadvise.results.store.layouts import Layouts
from hadvise.results.store.store import MAP, REDUCE, Store


class Lookup:
    def __init__(self, query: Query, store: Store, engine: Engine, sizes: Sizes) -> None:
        self.query, self.store, self.engine, self.sizes = query, store, engine, sizes
        self.layouts = Layouts(store, query.patterns, str(query.source))
        self.known, self.unknown = query.identities()
        self.refusal: str | None = None
        """Why the job must neither use the store nor add to it."""
        self.keeps_state = False
        self.damaged: set[str] = set()
        """Items that have turned out damaged."""
        self.uses_store = True

    @property
    def identities(self) -> list[str]:
        """Of the prefixes of the steps that may be stored."""
        return self.known[:1] if self.refusal else self.known

    @property
    def reduce_identity(self) -> str | None:
        all_known = len(self.identities) > len(self.query.steps)
        return self.identities[-1] if self.query.reducer and all_known else None

    def scan(self, output: str | None = None) -> InputScan:
        query = self.query
        entries = list_input(query.patterns, output)
        self.refusal = self.refusal or self._why_exposed([entry.url for entry in entries])
        with trying("read the store", self.store.given):
            earlier = ((), tuple) if self.refusal else (self.layouts.own(), self.layouts.others)
            return InputScan(entries, query.source, self.engine, self.sizes, earlier)

    def _why_exposed(self, urls: Sequence[str]) -> str | None:
        try:
            why = why_exposed(self.store, urls, self.engine.encryption_zone)
        except OSError as error:
            return why_not_stored(error)
        return why and why_not_stored(why)

    def _names(self, kind: str) -> list[str]:
        names = self.store.names(kind) if self.uses_store and not self.refusal else []
        return [name for name in names if self.store.url(kind, name) not in self.damaged]

    def _reduce_items(self) -> Iterator[reduce_items.ReduceItem]:
        identity = self.reduce_identity
        for name in self._names(REDUCE) if identity else ():
            if name.startswith(f"{identity}-"):
                try:
                    yield reduce_items.load(url := self.store.url(REDUCE, name))
                except DamagedError:
                    self.damaged.add(url)

    def plan(self, splits: Sequence[Split]) -> Plan:
        base = best_base(self._reduce_items(), splits, self.query.parts)
        return self.plan_around(base, splits)

    def plan_around(self, base: reduce_items.ReduceItem | None, splits: Sequence[Split]) -> Plan:
        identities = self.identities[: len(self.query.operations) + 1]
        return plan(splits, base, self._names(MAP), identities, self.sizes)


def _history(file: InputFile) -> str:
    if not file.earlier:
        return "new"
    kept = {split.digest for split in file.splits}
    if not all(split.digest in kept for split in file.earlier.splits if split.kind != TAIL):
        return "changed"
    if file.entry.size > file.earlier.size:
        return "grown"
    if sum(split.size for split in file.splits) < file.entry.size:
        return "changed"
    return "unchanged" if file.earlier.url == file.entry.url else "renamed"


def explain(query: Query, store: Store, engine: Engine, sizes: Sizes) -> Explanation:
    """It reads the input to check it, and no item's records. It writes nothing."""
    lookup = Lookup(query, store, engine, sizes)
    try:
        scan = lookup.scan()
    except ChangedError as error:
        raise ResultsError(f"the input {str(error)!r} has just been removed") from None
    base, pieces = lookup.plan(scan.splits)
    uncovered, mapped = Counter[str](), Counter[str]()
    for piece in pieces:
        for split in piece.splits:
            uncovered[split.url] += split.size
            mapped[split.url] += split.size * bool(piece.item)
    files: list[ExplainedInput] = []
    for file in scan.files:
        url, size = file.entry.url, file.listed_size
        reduced = sum(split.size for split in file.splits) - uncovered[url]
        files.append(
            ExplainedInput(
                file=url,
                state=_history(file),
                size_bytes=size,
                bytes_reduced=reduced,
                bytes_mapped=mapped[url],
                bytes_computed=size - reduced - mapped[url],
            )
        )
    computed = sum(file["bytes_computed"] for file in files)
    return {
        "operations": query.describe(len(query.steps)),
        "bytes_reused": sum(file.listed_size for file in scan.files) - computed,
        "bytes_computed": computed,
        "reduce_item": base.name if base else None,
        "uncached": lookup.refusal or lookup.unknown,
        "files": files,
    }
