"""`hadvise results ls`, `explain` and `gc`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from rich.console import RenderableType

from hadvise.cli.screens.parts import table
from hadvise.common.units import format_age
from hadvise.common.units import format_decimal_size as size
from hadvise.results.explanation import ExplainedInput, Explanation
from hadvise.results.store.listings import CollectedGarbage, ListedItem, StoreFullness, StoreListing

MAX_ROWS = 20


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _fullness(answer: StoreFullness) -> str:
    settings = answer["settings"]
    used, quota = size(answer["size_bytes"]), size(settings.quota_bytes)
    return f"{used} of {quota}, by {settings.lifetime}"


def _row(items: Sequence[ListedItem]) -> tuple[str, ...]:
    origins = [origin for item in items for origin in item["origin"]]
    files = sorted({origin["file"] for origin in origins})
    return (
        "promoted" if items[0]["output"] else items[0]["kind"],
        files[0].rpartition("/")[2] if len(files) == 1 else _counted(len(files), "file"),
        str(len(items)),
        size(sum(origin["size"] for origin in origins)),
        size(sum(item["size_bytes"] for item in items)),
        str(max(item["uses"] for item in items)),
        format_age(min(item["idle_s"] for item in items)),
    )


def contents_screen(answer: StoreListing) -> Iterator[RenderableType]:
    """Map items, or table items, of the same operations are one row."""
    groups = defaultdict(list)
    for item in answer["items"]:
        operations = item["operations"][: -1 if item["kind"] == "reduce" else None]
        groups[" > ".join(operations)].append(item)
    for title, items in groups.items():
        mapped = [item for item in items if item["kind"] != "reduce"]
        rows = [[item] for item in items if item["kind"] == "reduce"][:MAX_ROWS]
        rows += [mapped] if mapped else []
        yield title
        yield table(
            ("Kind", "From", "Items", "Input", "Size", "Uses", "Idle"), map(_row, rows), left=2
        )
        yield ""
    yield f"The store holds {_counted(len(answer['items']), 'item')}: {_fullness(answer)}."
    if answer["damaged_items"]:
        yield f"Damaged, and for gc to remove: {_counted(answer['damaged_items'], 'item')}."


def _file_row(file: ExplainedInput) -> tuple[str, ...]:
    sizes = file["bytes_reduced"], file["bytes_mapped"], file["bytes_computed"]
    return file["file"], file["state"], *map(size, sizes)


def explain_screen(answers: Mapping[str, Explanation]) -> Iterator[RenderableType]:
    for number, (job, answer) in enumerate(answers.items()):
        yield from [""] * bool(number)
        if answer["uncached"] and not answer["files"]:
            yield f"{job} would run as plain Spark: {answer['uncached']}."
            continue
        reused, computed = size(answer["bytes_reused"]), size(answer["bytes_computed"])
        yield f"{job} would compute {computed} of input and reuse {reused}."
        files = sorted(answer["files"], key=lambda file: -file["bytes_computed"])
        rows = list(map(_file_row, files[:MAX_ROWS]))
        if rows:
            yield table(("File", "State", "Reduced", "Mapped", "To compute"), rows, left=2)
        if files[MAX_ROWS:]:
            yield f"And {_counted(len(files) - MAX_ROWS, 'more file')}; --json has all."


def collected_line(answer: CollectedGarbage) -> str:
    removed = f"{_counted(answer['removed_items'], 'item')} ({size(answer['removed_bytes'])})"
    left = _counted(answer["kept_items"], "item")
    return f"Removed {removed}. The store holds {left}: {_fullness(answer)}."
