import os
import shutil
import signal
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from bench.rig.disk import slow_disk
from bench.rig.shell import run, turn_at
from hadvise.common.units import GIB
from tests.pages import HAS_CACHESTAT
from tests.source import copy_checkout
from tests.worker.rig import Worker
from tests.worker.trace import Trace

pytest_plugins = ["tests.retries"]


def pytest_configure():
    """Let the programs under test receive SIGINT and SIGHUP, which `&` and nohup set to ignored.

    An ignored signal stays ignored across exec, but a handled one is reset to its default.
    """
    for number in (signal.SIGINT, signal.SIGHUP):
        if signal.getsignal(number) is signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


def _is_too_new_for_this_kernel(item):
    return item.get_closest_marker("cachestat") and not HAS_CACHESTAT


def pytest_runtest_setup(item):
    if _is_too_new_for_this_kernel(item):
        pytest.skip("this kernel has no cachestat")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and os.environ.get("CI") and not _is_too_new_for_this_kernel(item):
        report.outcome = "failed"
        report.longrepr = f"a skipped test is a failure in CI: {report.longrepr}"
    return report


def _lane(item):
    """Its name, and whether the test runs after the lane's others."""
    if marker := item.get_closest_marker("lane"):
        return marker.args[0], marker.kwargs.get("last", False)
    return "daemon", False


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`./run test` runs each lane in a process of its own."""
    items.sort(key=lambda item: _lane(item)[1])
    for item in items:
        item.add_marker(pytest.mark.xdist_group(_lane(item)[0]))
        if "root" in item.fixturenames:
            item.add_marker(pytest.mark.root)


def pytest_generate_tests(metafunc):
    if "disk" in metafunc.fixturenames:
        both = metafunc.definition.get_closest_marker("each_file_system")
        marks = [pytest.mark.lane("cpu")]  # Another lane, since each lane keeps one disk.
        if both and not both.kwargs.get("always"):
            marks.append(pytest.mark.platforms)
        xfs = pytest.param("xfs", marks=marks)
        metafunc.parametrize("disk", ["ext4", xfs] if both else ["ext4"], indirect=True)


@pytest.fixture(scope="module", autouse=True)
def _one_hadoop_at_a_time(request):
    with ExitStack() as undo:
        if request.node.get_closest_marker("exclusive_hadoop"):
            undo.enter_context(turn_at("discovery"))
        yield


@pytest.fixture(scope="session")
def root():
    if os.geteuid():
        pytest.skip("loop devices, cgroups and namespaces take root")


@pytest.fixture(scope="session")
def disk(root, tmp_path_factory, request):
    """A disk of our own, so that it is idle and its read-ahead is known."""
    with slow_disk(tmp_path_factory.mktemp("rig"), 4 * GIB, request.param) as disk:
        if not HAS_CACHESTAT:
            # So old a kernel's loop device would send FUSE a page at a time, ten times as slowly.
            run("losetup", "--direct-io=on", disk.device)
        yield disk


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """A checkout with all wheels built, as for nodes that have no package index."""
    top = tmp_path_factory.getbasetemp()
    # Two lanes need it, and their directories lie side by side.
    source = (top.parent if "PYTEST_XDIST_WORKER" in os.environ else top) / "release"
    with turn_at("release"):
        if not source.exists():
            draft = copy_checkout(tmp_path_factory.mktemp("draft") / "source")
            # For the Python that a container has, which need not be the one that runs the tests.
            pip_wheel = sys.executable, "-m", "pip", "--python=/usr/bin/python3", "wheel", "--quiet"
            run(*pip_wheel, "--wheel-dir", draft / "wheels", f"{draft}[cluster]")
            draft.rename(source)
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


@pytest.fixture
def trace(tmp_path):
    return Trace(tmp_path / "trace")
