"""Both packages by their own tools. No system of the RHEL family is at hand to run the .rpm on."""

import re
import subprocess

import pytest

from bench.rig.shell import run
from tests.source import CHECKOUT

pytestmark = pytest.mark.platforms

WANTED = (
    "/usr/bin/hadvise",
    "/lib/systemd/system/hadvise.service",
    "/lib/systemd/system/hadvise-coordinator.service",
    "/usr/share/hadvise/hadvise-hadoop.jar",
    "/usr/share/hadvise/alerts.yml",
    "/usr/share/hadvise/dashboard.json",
    "/usr/share/man/man1/hadvise.1.gz",
    "/usr/share/bash-completion/completions/hadvise",
    "/usr/share/fish/vendor_completions.d/hadvise.fish",
    "/_hadvise",
)


def test_each_holds_every_part(deb, rpm):
    for listing in (run("dpkg-deb", "--contents", deb), run("rpm", "-qlp", rpm)):
        assert [path for path in WANTED if f"{path}\n" not in listing] == []


def test_rpm_installs_and_verifies_it_and_its_interpreter_runs(root, rpm, tmp_path):
    assert "digests OK" in run("rpm", "--checksig", rpm)
    assert "glibc >= 2.28" in run("rpm", "-qp", "--requires", rpm)
    inside = "rpm", "--root", tmp_path
    run(*inside, "--install", "--nodeps", "--noscripts", rpm)
    assert run(*inside, "--verify", "--nodeps", "--noscripts", "hadvise") == ""
    runtime = tmp_path / "usr/lib/hadvise"
    python = "env", f"PYTHONHOME={runtime}", runtime / "bin/python3", "-B"
    assert run(*python, tmp_path / "usr/bin/hadvise", "--version") == "hadvise 0.3.0\n"
    run(*inside, "--erase", "--nodeps", "--noscripts", "hadvise")
    assert not runtime.exists()


def test_rpmlint_finds_only_what_is_known_and_explained(rpm):
    command = ["rpmlint", "--rpmlintrc", CHECKOUT / "packaging/rpmlintrc", rpm]
    printed = subprocess.run(command, capture_output=True, text=True).stdout
    assert re.search(r"1 packages .* 0 errors, 0 warnings", printed), printed[-6000:]
