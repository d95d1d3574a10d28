"""Our readers on damaged input: what fuzzing has found, and a quick seeded fuzz of each."""

import os
from contextlib import suppress
from random import Random

import pytest

from bench.rig.shell import run
from hadvise.common.errors import HadviseError, SettingsError
from hadvise.config.hadoop_xml import read_definitions
from hadvise.config.layout import find_layout
from hadvise.config.settings import load_settings
from hadvise.worker.agent.kept import KeptFile
from tests.fuzz import READERS, mutated

pytestmark = pytest.mark.lane("jvm")

DAMAGED_JSON = [
    "[" * 60_000,
    '{"version": 1, "blocks": {"a": %s}}' % ("9" * 1_000_000),
    '{"version": 1, "blocks": {"a": NaN}, "affinity": {"a": [1e999]}}',
    "",
    "\0" * 4096,
]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        pytest.param(
            f"keep_free = {'9' * 1_000_000}", "line 1: a number or a word is too long", id="digits"
        ),
        pytest.param(f"keep_free = 0x{'f' * 999}", "too long", id="hex"),
        pytest.param(f"\n{'a.' * 200_000}a = 1", "line 2: a key has too many parts", id="parts"),
        pytest.param(f"[{'a . ' * 200_000}a]", "too many parts", id="table"),
        pytest.param("policy = {%s a = 1}" % ('"a".' * 200_000), "too many parts", id="inline"),
        pytest.param(f"data_dirs = {'[' * 60_000}", "nested too deeply", id="lists"),
        pytest.param(f"coordinator = {'[' * 200}{']' * 200}", "must be http", id="nested"),
        pytest.param(f'"{"a " * 500_000}" = 1', "unknown key", id="long key"),
        pytest.param(f'policy = "{"a " * 500_000}"', "must be one of", id="long value"),
        pytest.param("data_dirs = [%s]" % ('"a",' * 2000), "at most 1024 paths", id="many paths"),
        pytest.param("#\n" * 2_000_000, "Is it the right file?", id="huge"),
    ],
)
def test_absurd_settings_get_a_short_plain_message(tmp_path, text, cause):
    (tmp_path / "settings").write_text(text)
    with pytest.raises(SettingsError) as refusal:
        load_settings(tmp_path / "settings", {})
    assert cause in str(refusal.value)
    assert len(str(refusal.value)) < 600


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("verbose = true\ndry_run: true\n", "The line is 'dry_run: true'. Write each setting as"),
        ("keep_free = 1GiB", 'keep_free = "1GiB"'),
        ("policy = \u201clru\u201d", "left double quotation mark"),
        ("dry_run\xa0= true", "no-break space"),
        ("dry_run = true\ndry_run = false", "'dry_run = false'. Set each key only once"),
        ("coordinator = true", "must be http://HOST:PORT"),
        ('coordinator = "9796"', "must be http://HOST:PORT"),
    ],
)
def test_a_slip_in_the_settings_is_shown_with_its_remedy(tmp_path, text, cause):
    (tmp_path / "settings").write_text(text, "utf-8")
    with pytest.raises(SettingsError) as refusal:
        load_settings(tmp_path / "settings", {})
    assert cause in str(refusal.value)


def test_a_directory_in_hadoop_s_or_a_shell_s_notation_is_warned_of(tmp_path):
    pasted = ["[DISK]/a", "file:///a", "/a,/b", "~/a", "/data/*/dn", "${x}/a", " /a"]
    (tmp_path / "settings").write_text(f"data_dirs = {[*pasted, '/a b', '/a,b', 'near']}")
    warnings = find_layout(load_settings(tmp_path / "settings", {})).warnings
    assert ["one plain path" in warning for warning in warnings] == [True] * len(pasted)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        pytest.param(
            "<final>" * 100_000 + "a" * 4_000_000 + "</final>" * 100_000, "100 deep", id="nested"
        ),
        ('<?xml version="1.0" encoding="utf-7"?><c>+2AA-</c>', "is not valid utf-7"),
        ('<?xml version="1.0" encoding="undefined"?><c/>', "is not valid undefined"),
        ('<!DOCTYPE c [<!ENTITY e SYSTEM "file:///a%00">]><c>&e;</c>', "no file has such a name"),
        pytest.param(f'<c><include href="{"a" * 9000}"/></c>', "does not exist", id="long name"),
    ],
)
def test_absurd_xml_gets_a_short_plain_message(tmp_path, text, cause):
    (tmp_path / "site.xml").write_text(text)
    with pytest.raises(SettingsError, match=cause) as refusal:
        read_definitions(tmp_path / "site.xml")
    assert len(str(refusal.value)) < 600


@pytest.mark.parametrize("text", DAMAGED_JSON, ids=range(len(DAMAGED_JSON)))
def test_a_damaged_state_file_is_named_and_passed_over(tmp_path, caplog, text):
    for name in ("kept", "history"):
        assert not READERS[name].read(text.encode(), tmp_path)
        assert f"{name}.json" in caplog.text
    with pytest.raises(HadviseError, match=r"dirty-age\.json: it is damaged"):
        READERS["dirty-age"].read(text.encode(), tmp_path)


def test_a_fifo_in_place_of_a_state_file_is_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "kept.json")
    assert KeptFile(tmp_path).load() == []


@pytest.mark.parametrize("name", READERS)
def test_a_reader_takes_its_sample_and_meets_its_mutations_with_its_own_error(name, tmp_path):
    reader, rng, refused = READERS[name], Random(1), 0
    assert reader.read(reader.sample, tmp_path)
    for _ in range(300):
        refused += 1
        with suppress(*reader.errors):
            refused -= bool(reader.read(mutated(rng, reader.sample), tmp_path))
    assert refused


def test_it_stops_cleanly_though_its_state_directory_has_turned_read_only(worker):
    daemon = worker.start(prefix=("unshare", "--mount"))
    script = 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0"'
    run(
        "nsenter", f"--target={daemon.process.pid}", "--mount", "sh", "-c", script, worker.state_dir
    )
    daemon.process.terminate()
    assert daemon.process.wait(10) == 0
    assert "Read-only file system" in worker.log()
