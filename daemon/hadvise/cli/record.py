"""`hadvise record`."""

import math
import signal
import time
from pathlib import Path

import click

from hadvise.cli.options import Quantity, find_state_dir, json_option, print_json, state_dir_option
from hadvise.common.text import printable
from hadvise.config.values import parse_seconds, parse_size


@click.command()
@click.argument("file", type=click.Path(readable=False, dir_okay=False, path_type=Path))
@click.option(
    "--duration",
    type=Quantity("TIME", parse_seconds, "1s", "365d"),
    help="Stop after this long, such as 90s or 8h.",
)
@click.option(
    "--max-size",
    type=Quantity("SIZE", parse_size, "1KiB", "1GiB"),
    default="64MiB",
    show_default=True,
    help="Stop when the file is this large.",
)
@click.option("--hash-names", is_flag=True, help="Hide the names of blocks and columns.")
@state_dir_option
@json_option
def record(
    file: Path,
    duration: int | None,
    max_size: int,
    hash_names: bool,
    state_dir: str | None,
    as_json: bool,
) -> None:
    """Save this node's block accesses, for `hadvise simulate`.

    FILE must not exist. It asks the running daemon, for which --dry-run will do. Ctrl-C stops it.
    If the daemon stops, it exits 1 and the file is whole.
    """
    from hadvise.simulate.recorder import Recorder

    ends_at = time.monotonic() + (duration or math.inf)

    def stop(*_: object) -> None:
        nonlocal ends_at
        ends_at = 0

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    recorder = Recorder(find_state_dir(state_dir), file, max_size, hash_names=hash_names)
    recorder.run(lambda: time.monotonic() < ends_at)
    summary = recorder.summary
    if as_json:
        print_json(summary)
    else:
        lost = f" {summary.lost:,} more came too fast." if summary.lost else ""
        full = " It has reached --max-size." if summary.full else ""
        click.echo(f"Saved {summary.accesses:,} accesses in {printable(str(file))}.{lost}{full}")
