"""Undoing what `setup tuning` advised in release 0.2.0, and should not have."""

import re
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path

from hadvise.api.operate import RunChange, SetupStep
from hadvise.operate.setup.steps import WORKERS, run

RULES_FILE = "/etc/udev/rules.d/90-hadvise.rules"
RAISED_KIB, KERNEL_DEFAULT_KIB = 4096, 128
DIRTY_FILE, DEFAULT_DIRTY_CENTISECONDS = "/etc/sysctl.d/90-hadvise-dirty.conf", 3000


def _is_raised(queue: Path) -> bool:
    with suppress(OSError):
        values = [(queue / name).read_text() for name in ("rotational", "read_ahead_kb")]
        return values == ["1\n", f"{RAISED_KIB}\n"]
    return False


def _udev_step(root: Path) -> SetupStep | None:
    """None if the rule is not there. It covered spinning disks by kind, the system's too."""
    try:
        rule = (root / RULES_FILE[1:]).read_text(errors="replace")
    except OSError:
        return None
    kinds = "|".join(re.findall(r'KERNEL=="([^"]*)"', rule)).split("|")
    changes = [run("rm", RULES_FILE), run("udevadm", "control", "--reload")]
    changes += [
        RunChange(f"echo {KERNEL_DEFAULT_KIB} > /sys/block/{disk.name}/queue/read_ahead_kb")
        for disk in sorted(root.glob("sys/block/*"))
        if any(fnmatch(disk.name, kind) for kind in kinds) and _is_raised(disk / "queue")
    ]
    note = (
        f"{RULES_FILE} is from hadvise 0.2.0. Its device read-ahead of 4 MiB can halve the speed "
        "of queries on Parquet and ORC. A RAID gets its own default back at a reboot."
    )
    return SetupStep(
        "Remove the udev rule that raises the read-ahead", WORKERS, changes, False, note
    )


def removal_steps(root: Path = Path("/")) -> Iterator[SetupStep]:
    if step := _udev_step(root):
        yield step
    if (root / DIRTY_FILE[1:]).exists():
        restore = run("sysctl", f"vm.dirty_expire_centisecs={DEFAULT_DIRTY_CENTISECONDS}")
        note = (
            f"{DIRTY_FILE} is from hadvise 0.2.0. With it, a power cut can lose 10 minutes of "
            "any program's data that was not synced."
        )
        title = "Remove the file that raises the age of dirty pages"
        yield SetupStep(title, WORKERS, [run("rm", DIRTY_FILE), restore], False, note)
