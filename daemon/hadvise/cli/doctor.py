"""`hadvise doctor`."""

import sys
from pathlib import Path

import click

from hadvise.api.operate import Diagnosis
from hadvise.cli.options import (
    find_state_dir,
    given,
    json_option,
    layout_options,
    print_json,
    state_dir_option,
)


@click.command()
@layout_options
@state_dir_option
@json_option
def doctor(file: Path | None, as_json: bool, **flags: object) -> None:
    """Check the node, and give the fix for each finding.

    It changes nothing. Exits 1 if the daemon could not work here, or not on every directory. It
    checks rights, limits, system calls, disks, dirty-page settings, Hadoop's cache keys and the
    plug-in.
    """
    from hadvise.operate.doctor.examine import examine

    state_dir = find_state_dir(flags["state_dir"], file)
    findings = list(examine(file, given(flags), state_dir))
    healthy = all(finding.level != "failure" for finding in findings)
    if as_json:
        print_json(Diagnosis(healthy, findings))
    else:
        from hadvise.cli.screens.doctor import doctor_screen
        from hadvise.cli.screens.parts import show

        show(doctor_screen(findings))
    sys.exit(0 if healthy else 1)
