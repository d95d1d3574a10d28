"""Shuffles, for `status`, `top` and `explain`."""

from collections.abc import Iterator, Sequence

from rich.console import RenderableType

from hadvise.api.status import ShuffleStatus
from hadvise.cli.screens.parts import prose, table
from hadvise.common.units import format_size

SHOWN_SHUFFLES = 5
APPLICATION_COLUMNS = 18


def _application(name: str) -> str:
    """YARN's by its timestamp and number, and a Spark directory's by the start of its UUID."""
    if name.startswith("application_"):
        return name.removeprefix("application_")[-APPLICATION_COLUMNS:]
    return name[:APPLICATION_COLUMNS].rstrip("-")


def _row(shuffle: ShuffleStatus) -> list[str]:
    share = shuffle.memory_share
    return [
        _application(shuffle.application),
        shuffle.name,
        *map(format_size, (shuffle.size_bytes, shuffle.cached_bytes)),
        f"{shuffle.progress:.0%}" if shuffle.fetches else "waiting",
        "-" if share is None else f"{share:.0%}",
    ]


def shuffle_lines(shuffles: Sequence[ShuffleStatus]) -> Iterator[RenderableType]:
    if rows := [_row(shuffle) for shuffle in shuffles[:SHOWN_SHUFFLES]]:
        headings = "Application", "Shuffle", "Size", "Cached", "Progress", "From memory"
        yield from ("", table(headings, rows, left=2))


def window_lines(shuffle: ShuffleStatus, cell_bytes: int) -> Iterator[RenderableType]:
    """They go right under the map of an output's cells."""
    if (window := shuffle.window) and window.start is not None and window.end is not None:
        first, last = window.start // cell_bytes, max(0, window.end - 1) // cell_bytes
        yield f"   {' ' * first}{'^' * max(1, last - first + 1)}"
        places = f"{window.first} to {window.last}"
        if shuffle.order == "size":
            yield f"  ^ spans the window: reducers {places}, counted from the largest"
        else:
            yield f"  ^ is the window: partitions {places}"


def shuffle_sentence(shuffle: ShuffleStatus) -> RenderableType:
    doing = shuffle.state
    if doing == "fetching":
        doing = f"being fetched, {shuffle.progress:.0%} done"
    outputs = f"{shuffle.outputs} output{'s' * (shuffle.outputs != 1)} here"
    return prose(
        f"Shuffle: {shuffle.name} of {shuffle.application}; {outputs}, "
        f"{format_size(shuffle.size_bytes)} in {shuffle.partitions} partitions; {doing}"
    )
