"""`hadvise top`."""

import os
import select
import sys
import termios
import time
import tty
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import click

from hadvise.api.control import ask_for, status_of
from hadvise.api.replies import TopFrame, TopSample
from hadvise.api.status import Status
from hadvise.cli.hdfs import BlockNames, namenode_option
from hadvise.cli.options import find_state_dir, json_option, print_json, state_dir_option
from hadvise.common.units import format_age

FIRST_FRAME_S = 0.3
PIPED_HEIGHT = 40
# For asking the NameNode: before a frame of the live view, and before the only one.
NAMING_S, PATIENT_NAMING_S = 0.3, 30


@click.command()
@state_dir_option
@click.option(
    "--interval",
    "interval_s",
    type=click.FloatRange(0.2, 3600),
    default=1.0,
    show_default=True,
    metavar="SECONDS",
    help="The time that rates are taken over.",
)
@click.option("--once", is_flag=True, help="Print one frame, as when the output is no terminal.")
@click.option(
    "--by",
    type=click.Choice(("application", "user", "path", "column")),
    help="Add up the cache by this, in place of listing files. For the user and the path of "
    "blocks it asks the NameNode. Columns are listed by how much has been read of them.",
)
@namenode_option
@json_option
def top(
    state_dir: str | None,
    interval_s: float,
    once: bool,
    by: str | None,
    namenodes: tuple[str, ...],
    as_json: bool,
) -> None:
    """Watch the disks, and what fills the cache.

    q quits. To name blocks, --by asks the NameNode as the DataNode's user, or with your Kerberos
    ticket, and needs the rights of HDFS's superuser. Blocks belong to no application. Names in
    parentheses are placeholders.
    """
    from hadvise.cli.screens.parts import new_console, show
    from hadvise.cli.screens.top import top_screen

    where = find_state_dir(state_dir)
    sampler, first = _Sampler(where, by, namenodes), status_of(where)
    if sys.stdout.isatty() and not (once or as_json):
        with suppress(KeyboardInterrupt):
            _live(sampler, first, interval_s)
        return
    time.sleep(interval_s)
    view = sampler.take(first, PATIENT_NAMING_S)
    if as_json:
        print_json(view)
    else:
        show(top_screen(view, new_console().width, PIPED_HEIGHT))


class _Sampler:
    def __init__(self, state_dir: Path, by: str | None, namenodes: tuple[str, ...]) -> None:
        self._state_dir, self._by = state_dir, by
        self._names = BlockNames(state_dir, namenodes, by) if by in ("user", "path") else None

    def take(self, before: Status, naming_s: float) -> TopFrame:
        from hadvise.cli.screens.top import frame
        from hadvise.worker.report.usage import with_named_blocks

        sample = ask_for(TopSample, self._state_dir, "top", by=self._by)
        view, usage = frame(before, sample), sample.usage
        if not self._by:
            return view
        view.by, view.groups, view.note = self._by, usage.groups, None
        if (names := self._names) and usage.blocks:
            names.look_up([key for *_, key in usage.blocks], naming_s)
            view.groups = with_named_blocks(usage, self._by, names.names)
            view.note = names.problem and f"blocks are not named: {names.problem}"
        if not view.groups:
            view.note = (
                "no tracked file is cached. hadvise tracks a block only from its first use, and "
                f"started {format_age(view.uptime_s)} ago"
            )
        return view


@contextmanager
def _keyboard() -> Iterator[Callable[[float], bool]]:
    """Yields a wait that says whether q was pressed."""
    if not sys.stdin.isatty():
        yield lambda wait_s: bool(select.select([], [], [], wait_s)[0])
        return

    def quits(wait_s: float) -> bool:
        pressed = select.select([sys.stdin], [], [], wait_s)[0]
        return bool(pressed) and b"q" in (os.read(sys.stdin.fileno(), 64) or b"q").lower()

    before = termios.tcgetattr(sys.stdin)
    tty.setcbreak(sys.stdin)
    try:
        yield quits
    finally:
        termios.tcsetattr(sys.stdin, termios.TCSAFLUSH, before)


def _live(sampler: _Sampler, last: Status, interval_s: float) -> None:
    from rich.console import Group
    from rich.live import Live

    from hadvise.cli.screens.parts import new_console
    from hadvise.cli.screens.top import top_screen

    console, wait_s = new_console(), FIRST_FRAME_S
    with _keyboard() as quits, Live(console=console, screen=True, auto_refresh=False) as live:
        while not quits(wait_s):
            view = last = sampler.take(last, NAMING_S)
            wait_s = interval_s
            live.update(Group(*top_screen(view, *console.size)), refresh=True)
