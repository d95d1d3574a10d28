"""Installed outside the checkout, by either route, it runs."""

import shutil
import subprocess
import sys

import pytest

from bench.rig.shell import run
from tests.source import copy_checkout
from tests.worker.rig import may_be_reclaimed

pytestmark = [pytest.mark.lane("cpu"), pytest.mark.platforms]


@pytest.fixture
def source(tmp_path):
    copy_checkout(tmp_path / "source")
    git = ("git", "-C", tmp_path / "source", "-c", "user.name=test", "-c", "user.email=test@test")
    for command in (["init"], ["add", "."], ["commit", "--message=test"]):
        run(*git, *command)
    return tmp_path / "source"


def wheel_from_sdist(source):
    run(sys.executable, "-m", "build", source)  # It builds the wheel from the sdist.
    return next(source.glob("dist/*.whl"))


def git_url(source):
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("route", [wheel_from_sdist, git_url])
@may_be_reclaimed
def test_the_installed_package_plays_the_demo(route, source, tmp_path, on_disk):
    venv = tmp_path / "venv"
    run(sys.executable, "-m", "venv", venv)
    run(venv / "bin/pip", "install", "--quiet", route(source))
    shutil.rmtree(source)
    command = [venv / "bin/hadvise", "demo", "--policy=mru", "--dir", on_disk]
    done = subprocess.run(command, cwd="/", capture_output=True, text=True, check=True)
    assert "hadvise evicted 64 MiB of the block: it has been read" in done.stdout
