import os
import shutil
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from bench.rig.disk import slow_disk
from bench.rig.shell import run, turn_at
from hadvise.kernel.cache import has_cachestat
from hadvise.units import GIB
from tests.source import copy_checkout
from tests.worker import Worker


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"a skipped test is a failure in CI: {report.longrepr}"
    return report


# These look for any Hadoop that runs, so no other may run meanwhile.
DISCOVERERS = {"config", "doctor", "test_commands.py", "test_advice.py"}
JVM_LANE = {"hadoop", *DISCOVERERS}
BUSY_LANE = {"policy", "simulate", "cluster", "results", "test_install.py", "test_systemd.py"}
# The JVM lane is the longest, so the other two take these from it when they have done their own.
TAKEN_OVER = {"test_engines.py": "first", "test_results.py": "second"}


def _names(path):
    return {path.name, path.parent.name}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """For `./run test`, which runs each lane in a process of its own."""
    items.sort(key=lambda item: item.path.name in TAKEN_OVER)
    for item in items:
        if _names(item.path) & JVM_LANE:
            lane = TAKEN_OVER.get(item.path.name, "jvm")
        elif _names(item.path) & BUSY_LANE or "xfs" in item.name:
            lane = "second"
        else:
            lane = "first"
        item.add_marker(pytest.mark.xdist_group(lane))
        # At any moment the kernel may take a clean page, or write dirty ones for another lane's
        # cgroup. So what stands on the real kernel gets a second try, which the summary lists.
        if "root" in item.fixturenames:
            item.add_marker(pytest.mark.flaky(reruns=1))


def pytest_generate_tests(metafunc):
    """What depends on the file system is tested on both of those that Hadoop is run on."""
    if "disk" in metafunc.fixturenames:
        both = metafunc.definition.path.parent.name in ("kernel", "pagecache")
        metafunc.parametrize("disk", ["ext4", "xfs"] if both else ["ext4"], indirect=True)


@pytest.fixture(scope="module", autouse=True)
def _apart_from_discoverers(request):
    with ExitStack() as undo:
        if _names(request.path) & {*DISCOVERERS, *TAKEN_OVER}:
            undo.enter_context(turn_at("discovery"))
        yield


@pytest.fixture(scope="session")
def root():
    if os.geteuid():
        pytest.skip("loop devices, cgroups and namespaces take root")


@pytest.fixture(scope="session")
def disk(root, tmp_path_factory, request):
    """A disk of our own, so that it is idle and its read-ahead is known."""
    if not has_cachestat():
        pytest.skip("checking dirtiness takes cachestat (Linux 6.5)")
    with slow_disk(tmp_path_factory.mktemp("rig"), 4 * GIB, request.param) as disk:
        yield disk


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """A checkout with all wheels built, as for nodes that have no package index."""
    source = copy_checkout(tmp_path_factory.mktemp("release") / "source")
    # For the Python that a container has, which need not be the one that runs the tests.
    pip_wheel = sys.executable, "-m", "pip", "--python=/usr/bin/python3", "wheel", "--quiet"
    run(*pip_wheel, "--wheel-dir", source / "wheels", f"{source}[cluster]")
    return source


@pytest.fixture
def on_disk(disk):
    directory = Path(tempfile.mkdtemp(dir=disk.mount))
    yield directory
    disk.set_speed(None)
    shutil.rmtree(directory)


@pytest.fixture
def worker(on_disk, tmp_path):
    with ExitStack() as undo:
        yield Worker(on_disk, tmp_path / "state", undo)
    log = tmp_path / "state.log"
    text = log.read_text() if log.exists() else ""
    print(*text.splitlines()[-20:], sep="\n")  # Shown with a failure.
    assert "Traceback" not in text
