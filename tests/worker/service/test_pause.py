"""A pause lasts until `resume`."""

from pathlib import Path

import pytest

from hadvise.common.errors import HadviseError
from hadvise.config.lasting import lasting_dir
from hadvise.worker.service.pause_file import PAUSE_FILE
from hadvise.worker.service.switch import Switch
from tests.worker.rig import cached_mib, let_the_daemon_act


def starts_paused(directory):
    told = []
    Switch(told.append, directory)
    return told == [True]


def test_it_outlasts_a_crash_and_so_does_a_resume(worker):
    for command in ("pause", "resume"):
        daemon = worker.start("--policy=mru")
        daemon.ask(command)
        daemon.process.kill()
        daemon.process.wait()
        daemon = worker.start("--policy=mru")
        assert daemon.status()["paused"] == (command == "pause")
        if command == "pause":
            block = worker.block(0, 16)
            let_the_daemon_act()
            assert (cached_mib(block) > 0, daemon.status()["advice"]) == (True, [])
        daemon.process.terminate()
        daemon.process.wait()


@pytest.mark.parametrize(
    ("content", "paused"),
    [
        ('{"version": 1, "paused": false, "number": 2}', False),
        ('{"version": 1, "paused": true, "number": 1}', True),
        ('{"version": 2, "paused": false, "number": 2}', True),
        ("", True),
        ("[]", True),
    ],
)
def test_a_file_that_cannot_be_used_counts_as_a_pause(tmp_path, content, paused):
    assert not starts_paused(tmp_path)
    (tmp_path / PAUSE_FILE).write_text(content)
    assert starts_paused(tmp_path) == paused
    Switch(lambda _: None, tmp_path).pause(False, 0)
    assert not starts_paused(tmp_path)


def test_a_pause_that_cannot_be_stored_takes_effect_and_says_so(tmp_path):
    switch = Switch((told := []).append, tmp_path)
    (tmp_path / "pause.new").mkdir()
    with pytest.raises(HadviseError, match="has paused, but only until it restarts"):
        switch.pause(True, 0)
    assert told == [False, True]


def test_the_default_state_directories_store_it_outside_memory(monkeypatch):
    monkeypatch.setenv("XDG_RUNTIME_DIR", "/run/user/7")
    for state_dir in ("/run/hadvise", "/run/user/7/hadvise"):
        assert not lasting_dir(Path(state_dir)).is_relative_to("/run")
    assert lasting_dir(Path("/srv/state")) == Path("/srv/state")
