import re
import shutil
import sys
from subprocess import run

import pytest

from hadvise.cli import hadvise as group
from hadvise.config.settings import KEYS
from tests.command import hadvise
from tests.source import CHECKOUT

DOCS = CHECKOUT / "docs"


def test_the_manual_is_as_the_source_defines_it(tmp_path):
    written = shutil.copytree(DOCS, tmp_path / "docs")
    run([sys.executable, "-B", "-m", "manual", written], cwd=CHECKOUT / "packaging", check=True)
    for page in (*DOCS.glob("*.md"), DOCS / "hadvise.1"):
        assert page.read_text() == (written / page.name).read_text(), "run ./run docs"


def test_the_man_page_has_every_flag_and_setting():
    command = ["groff", "-ww", "-man", "-Tascii", "-P-cbou", "-rHY=0", DOCS / "hadvise.1"]
    done = run(command, capture_output=True, text=True, check=True)
    assert not done.stderr
    inner = [
        c for outer in group.commands.values() for c in getattr(outer, "commands", {}).values()
    ]
    commands = [*group.commands.values(), *inner]
    flags = {o for c in commands for p in c.params for o in p.opts if o[0] == "-"}
    assert {*(c.name for c in commands), *flags, *KEYS} <= set(re.findall(r"[\w-]+", done.stdout))


@pytest.mark.parametrize("command", group.commands)
def test_help_fits_80_columns(command):
    done = hadvise(command, "--help")
    assert done.returncode == 0
    assert max(map(len, done.stdout.splitlines())) <= 80


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("ex", "plain,explain"), ("run --policy mr", "plain,mru"), ("explain /e", "file,/e")],
)
def test_the_shell_can_complete(typed, offered):
    words = {"COMP_WORDS": f"hadvise {typed}", "COMP_CWORD": str(len(typed.split()))}
    assert hadvise(_HADVISE_COMPLETE="bash_complete", **words).stdout.split() == [offered]
