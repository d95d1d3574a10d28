"""`hadvise trial`."""

import os
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import click

from hadvise.api.trial_design import MAX_PERIODS, Design, default_period_s
from hadvise.cli.options import (
    Quantity,
    all_of,
    check_writable,
    find_state_dir,
    json_option,
    print_json,
    state_dir_option,
    write_output,
)
from hadvise.common.errors import HadviseError
from hadvise.common.text import printable
from hadvise.common.units import format_age
from hadvise.config.values import parse_seconds

if TYPE_CHECKING:
    from rich.console import RenderableType

    from hadvise.operate.trial.outcome import TrialReport
    from hadvise.worker.service.periods import Progress

AnyTrialReport = TypeVar("AnyTrialReport", bound="TrialReport", covariant=True)
Screen = Callable[[AnyTrialReport], Iterable["RenderableType"]]


class RunningTrial(Protocol[AnyTrialReport]):
    def warnings(self) -> Iterable[str]: ...
    def stop(self, reason: str) -> None: ...
    def run(self, progress: "Progress") -> AnyTrialReport: ...


trial_options: Callable[[Any], Any] = all_of(
    click.option(
        "--duration",
        required=True,
        type=Quantity("TIME", parse_seconds, "2s", "30d"),
        help="How long to run, such as 8h. Cover the usual mix of jobs.",
    ),
    click.option(
        "--period",
        type=Quantity("TIME", parse_seconds, "1s", "1d"),
        help="How long advice stays on or off. Its first third is not measured. The default is a "
        "24th of the duration, and at most 30m.",
    ),
    click.option(
        "--html",
        type=click.Path(readable=False, dir_okay=False, path_type=Path),
        metavar="FILE",
        help="Also write the report as one page with plots.",
    ),
)


@click.command()
@trial_options
@state_dir_option
@json_option
def trial(
    duration: int, period: int | None, html: Path | None, state_dir: str | None, as_json: bool
) -> None:
    """Measure whether advice helps on this node.

    It turns the running daemon's advice on and off in random order, and compares the kernel's own
    counters. Ctrl-C ends it with a report of the periods so far. However it ends, the daemon goes
    back to advising or being paused, as before. It exits 0 with any verdict. A reload that changes
    policy, dry_run or disable ends it.
    """
    from hadvise.cli.screens.trial import trial_screen
    from hadvise.cli.screens.trial_page import trial_page
    from hadvise.operate.trial.runner import Trial

    design = design_of(duration, period, html)
    running = Trial(find_state_dir(state_dir), design)
    run_to_report(running, design, html, trial_page, None if as_json else trial_screen)


def design_of(duration_s: int, period_s: int | None, html: Path | None) -> Design:
    design = Design(duration_s, period_s or min(default_period_s(duration_s), duration_s // 2))
    if not 1 <= design.pairs <= MAX_PERIODS // 2:
        raise click.UsageError(f"--duration must hold from 2 to {MAX_PERIODS:,} periods")
    if html:
        check_writable(html)
    return design


def run_to_report(
    running: RunningTrial[AnyTrialReport],
    design: Design,
    html: Path | None,
    page: Callable[[AnyTrialReport], str],
    screen: Screen[AnyTrialReport] | None,
) -> None:
    """Without `screen` it prints JSON."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN:  # As under nohup.
            signal.signal(number, lambda n, _: running.stop(f"it got {signal.Signals(n).name}"))
    for warning in running.warnings():
        click.echo(f"Warning: {printable(warning)}", err=True)
    with _progress(design) as progress:
        report = running.run(progress)
    try:
        if html:  # First, since the terminal may be gone.
            write_output(html, page(report))
    finally:
        _print(report, screen)


def _print(report: "TrialReport", screen: Screen[Any] | None) -> None:
    from hadvise.cli.screens.parts import show

    try:
        if screen:
            show(screen(report))
        else:
            print_json(report)
        sys.stdout.flush()
    except OSError as error:  # After hours, the terminal may have hung up.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # For the flush at exit.
        raise HadviseError(
            f"the verdict is {report.verdict!r}, but the report cannot be printed: {error.strerror}"
        ) from None


@contextmanager
def _progress(design: Design) -> Iterator["Progress"]:
    """A bar on a terminal, and otherwise a line for each period."""
    from hadvise.cli.screens.progress import progress_bar

    periods, last_number = 2 * design.pairs, -1

    def report(number: int, advising: bool, share: float) -> None:
        nonlocal last_number
        label = f"Period {number + 1} of {periods}: advice {'on' if advising else 'off'}"
        with suppress(OSError):
            bar(share, label)
            if number != last_number and not sys.stderr.isatty():
                left = format_age((periods - number) * design.period_s)
                click.echo(f"{label}; {left} left", err=True)
        last_number = number

    with progress_bar("Starting") as bar:
        yield report
