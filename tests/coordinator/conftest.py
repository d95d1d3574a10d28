from contextlib import ExitStack
from dataclasses import replace

import pytest

from bench.rig.coordinator import hadvise_coordinator
from bench.rig.namenode import BLOCK_TOKEN, Files, stand_in_namenode
from tests.coordinator.site import TOKEN


@pytest.fixture
def undo():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def files():
    return Files()


@pytest.fixture
def namenode(files):
    with stand_in_namenode(files) as stand_in:
        yield stand_in


@pytest.fixture
def start(tmp_path, undo):
    """Starts a coordinator. No token may ever be in its log."""
    (tmp_path / "token").write_text(f"\ufeff{TOKEN}\r\n")
    logs = []

    def start(*flags, state=None, **options):
        options = {"token_file": tmp_path / "token"} | options
        state_dir = tmp_path / (state or f"c{len(logs)}")
        running = undo.enter_context(hadvise_coordinator(state_dir, *flags, **options))
        logs.append(running.log.rename(tmp_path / f"{len(logs)}.log"))
        return replace(running, log=logs[-1])

    yield start
    for text in (log.read_text() for log in logs):
        assert not any(word in text for word in (TOKEN, BLOCK_TOKEN, "Traceback")), text
