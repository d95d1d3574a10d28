"""`hadvise fleet`."""

import time
from pathlib import Path

import click

from hadvise.api.cluster import Call
from hadvise.api.fleet import Chosen, Confirmations, FleetStatus, Ordered, Worker
from hadvise.cli.asking import asking
from hadvise.cli.options import print_json
from hadvise.cli.trial import design_of, run_to_report, trial_options
from hadvise.common.errors import HadviseError

# A worker confirms within one interval of its heartbeats, or one more if a heartbeat fails.
WAITED_INTERVALS, WAITED_MORE_S, POLLS_PER_INTERVAL = 3, 5, 5

_workers_argument = click.argument("workers", nargs=-1, metavar="[WORKER]...")


@click.group()
def fleet() -> None:
    """See, stop and measure all workers.

    WORKER is a name as `fleet status` shows it, or a glob such as 'rack7-*'.
    """


def _status(call: Call) -> FleetStatus:
    return call(FleetStatus, "fleet/status")


@fleet.command()
@asking
def status(call: Call, as_json: bool) -> None:
    """List the workers, the least healthy first."""
    if as_json:
        print_json(_status(call))
        return
    from hadvise.cli.screens.fleet import fleet_screen

    click.echo("\n".join(fleet_screen(_status(call))))


def _await_confirmations(call: Call, ordered: Ordered) -> list[Worker]:
    """Returns the workers of that order. Those that are silent are not waited for."""
    names, started = set(ordered.workers), time.monotonic()
    while True:
        now = _status(call)
        workers = [worker for worker in now.workers if worker.name in names]
        if any(worker.order != ordered.order for worker in workers):
            raise HadviseError("somebody has given another order since. See hadvise fleet status")
        is_late = time.monotonic() - started > WAITED_INTERVALS * now.interval_s + WAITED_MORE_S
        if is_late or all(worker.confirmed or worker.state == "silent" for worker in workers):
            return workers
        time.sleep(now.interval_s / POLLS_PER_INTERVAL)


def _order(call: Call, verb: str, patterns: tuple[str, ...], as_json: bool) -> None:
    from hadvise.cli.screens.fleet import order_screen

    ordered = call(Ordered, f"fleet/{verb}", workers=patterns)
    workers = _await_confirmations(call, ordered)
    if as_json:
        print_json(Confirmations(ordered.order, workers))
    else:
        click.echo("\n".join(order_screen(ordered.order, workers)))
    if missing := sum(not worker.confirmed for worker in workers):
        raise HadviseError(
            f"{missing:,} of {len(workers):,} workers have not confirmed. The {verb} is stored, "
            "and each gets it with its next heartbeat"
        )


@fleet.command()
@_workers_argument
@asking
def pause(call: Call, workers: tuple[str, ...], as_json: bool) -> None:
    """Stop all advice, on all workers or on the named ones.

    It waits for them to confirm, and exits 1 if any has not. The pause holds until `fleet resume`,
    also for a worker that returns later.
    """
    _order(call, "pause", workers, as_json)


@fleet.command()
@_workers_argument
@asking
def resume(call: Call, workers: tuple[str, ...], as_json: bool) -> None:
    """End `fleet pause`. A worker's own `hadvise pause` stays in force."""
    _order(call, "resume", workers, as_json)


@fleet.command()
@click.argument("workers", nargs=-1, required=True, metavar="WORKER...")
@asking
def forget(call: Call, workers: tuple[str, ...], as_json: bool) -> None:
    """Take workers that are gone for good off the list."""
    answer = call(Chosen, "fleet/forget", workers=workers)
    print_json(answer) if as_json else click.echo(f"Forgot {', '.join(answer.workers)}.")


@fleet.command()
@_workers_argument
@trial_options
@asking
def trial(
    call: Call,
    workers: tuple[str, ...],
    duration: int,
    period: int | None,
    html: Path | None,
    as_json: bool,
) -> None:
    """Measure what advice does to the jobs' times, and to the disks.

    It turns advice on and off in random order, on all advising workers or the named ones at once.
    Ctrl-C ends it with a report of the periods so far. However it ends, each worker goes back to
    advising or being paused, as before. It exits 0 with any verdict.
    """
    from hadvise.cli.screens.fleet_trial import fleet_trial_screen
    from hadvise.cli.screens.fleet_trial_page import fleet_trial_page
    from hadvise.operate.trial.fleet_runner import FleetTrial

    design = design_of(duration, period, html)
    running, screen = FleetTrial(call, design, workers), None if as_json else fleet_trial_screen
    run_to_report(running, design, html, fleet_trial_page, screen)
