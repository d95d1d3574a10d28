"""Run the tests of the page cache on older kernels, each in a small machine of its own."""

import argparse
import signal
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from bench.rig.shell import RigError, run
from bench.rig.small_machine import KERNELS, small_machine
from hadvise.common.units import GIB

TESTS = (
    "tests/kernel",
    "tests/worker/watch",
    "tests/worker/pagecache",
    "tests/worker/service/test_mishaps.py",
    "tests/worker/service/test_reload.py",
)
# The emulated disk under the tests keeps up to 4 GiB in memory.
MEMORY_BYTES, SCRATCH_BYTES = 5 * GIB, 16 * GIB


def pytest_runtest_logreport(report):
    """Inside a machine this module is a plug-in. A run is long, so it tells a failure at once."""
    if crash := getattr(report.longrepr, "reprcrash", None):
        print(f"\n    {Path(crash.path).name}:{crash.lineno}: {crash.message.splitlines()[0]}")


def pytest_collection_modifyitems(items):
    """Replayed observations give the same on any kernel, and would take long here."""
    items[:] = [i for i in items if i.path.parent.name != "pagecache" or "root" in i.fixturenames]


def boot(kernel, pytest_arguments, undo):
    """With this interpreter and checkout. The only writable place is a scratch disk."""
    directory = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="hadvise-")))
    image, scratch = directory / "image", directory / "t"
    scratch.mkdir()
    run("truncate", f"--size={SCRATCH_BYTES}", image)
    run("mkfs.ext4", "-q", "-O", "^has_journal", image)
    pytest = sys.executable, "-m", "pytest", "--verbose", "--color=no"
    pytest += "-p", "no:cacheprovider", "-p", "tests.kernels"
    # Unlike paths on the command line, these give way to any that the user names.
    defaults = "-o", f"testpaths={' '.join(TESTS)}", f"--basetemp={scratch}/p"
    both_file_systems = "-m", "each_file_system or not platforms"
    # With CI set, a skipped test fails.
    environment = {"CI": "true", "TMPDIR": str(scratch), "HOME": str(scratch), "LANG": "C.UTF-8"}
    machine = small_machine(
        [*pytest, *defaults, *both_file_systems, *pytest_arguments],
        MEMORY_BYTES,
        kernel=kernel,
        disks={image: scratch},
        modules=("fuse", "loop"),
        environment=environment,
    )
    return undo.enter_context(machine)


def follow(kernel, machine):
    """Print what the tests print, and return whether they passed."""
    for line in machine.lines():
        print(f"{kernel:>4}| {line}\n", end="", flush=True)
    try:
        return machine.wait() == 0
    except RigError as error:
        print(f"{kernel:>4}| {error}", flush=True)
        return False


def main():
    parser = argparse.ArgumentParser(
        "./run kernels",
        description=__doc__,
        epilog="Other arguments go to pytest.",
        allow_abbrev=False,
    )
    parser.add_argument("--kernel", action="append", choices=KERNELS, help="default: all")
    options, pytest_arguments = parser.parse_known_args()
    kernels = options.kernel or list(KERNELS)
    # The machines cannot write bytecode, and would compile the daemon anew for each test.
    run(sys.executable, "-m", "compileall", "-q", "daemon")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # In this order, Ctrl-C ends the machines before it waits for their readers.
    with ThreadPoolExecutor() as readers, ExitStack() as undo:
        machines = [boot(kernel, pytest_arguments, undo) for kernel in kernels]
        passed = list(readers.map(follow, kernels, machines))
    for kernel, has_passed in zip(kernels, passed, strict=True):
        print(f"Linux {kernel}: {'passed' if has_passed else 'FAILED'}")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
