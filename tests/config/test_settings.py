import re
from pathlib import Path

import pytest

from hadvise.common.errors import SettingsError
from hadvise.common.units import GIB, MIB
from hadvise.config.settings import KEYS, Settings, load_settings
from hadvise.config.values import Address, parse_address, parse_seconds, parse_size

pytestmark = pytest.mark.lane("jvm")

CHECKOUT = Path(__file__).parents[2]
CLEAN = """\
# Réglages
data_dirs = ["/données/1", "near"]
policy = "mru"
keep_free = "1.5 GiB"
dirty_age = "5m"
"""


def load(tmp_path, content, **flags):
    file = tmp_path / "hadvise.toml"
    file.write_bytes(content.encode() if isinstance(content, str) else content)
    return load_settings(file, flags)


def test_values_are_typed_and_a_relative_path_is_beside_the_file(tmp_path):
    settings = load(tmp_path, CLEAN)
    assert settings.data_dirs == (Path("/données/1"), tmp_path / "near")
    assert (settings.keep_free_bytes, settings.dirty_age_s) == (1.5 * GIB, 300)


def test_a_flag_overrides_the_file_and_each_says_so(tmp_path):
    settings = load(tmp_path, CLEAN, policy="adaptive", data_dirs=("/d",))
    assert (settings.policy, settings.data_dirs) == ("adaptive", (Path("/d"),))
    assert settings.sources["policy"] == "--policy"
    assert settings.sources["keep_free"] == str(tmp_path / "hadvise.toml")


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_saved_on_windows_reads_as_a_clean_one(tmp_path, encoding, newline):
    assert load(tmp_path, CLEAN.replace("\n", newline).encode(encoding)) == load(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('polcy = "mru"', "unknown key 'polcy'. The nearest is 'policy'"),
        ("DATA-DIR = []", "The nearest is 'data_dirs'"),
        ('[hadvise]\npolicy = "mru"', "no [sections]"),
        ('policy = "fifo"', "policy must be one of 'adaptive', 'lru', "),
        ('policy = ["lru"]', "'goodness', not ['lru']"),
        ('disable = "eviction"', "disable must be a list of any of 'read_advance', "),
        ('disable = ["sampled_blocks"]', "disable must be a list of any of 'read_advance', "),
        ('disable = ["flush"]', "'cluster_fetch', not ['flush']"),
        ("keep_free = 64", "keep_free must be a number and a unit"),
        ('keep_free = "64 minutes"', "keep_free must be a number and a unit"),
        ('dirty_age = "2d"', "dirty_age must be between 1s and 1d"),
        ('dry_run = "false"', "dry_run must be true or false"),
        ('data_dirs = "/a,/b"', "data_dirs must be a list"),
        ('data_dirs = [""]', "data_dirs must be a list of paths"),
        ('metrics = "localhost"', "metrics must be HOST:PORT"),
        ("\npolicy = mru", "line 2"),
        ("\n# é".encode("cp1252"), "line 2: byte 0xe9 is not valid UTF-8"),
        pytest.param("#" * (9 * MIB), "larger than 8 MiB", id="huge"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, content, message):
    with pytest.raises(SettingsError, match=f"hadvise.toml.*{re.escape(message)}"):
        load(tmp_path, content)


def test_units():
    assert [parse_size(text) for text in ("2m", "2MiB", "2 MB", "2B")] == [2 * MIB, 2 * MIB, 2e6, 2]
    assert [parse_seconds(text) for text in ("90s", "1.5min", "2H")] == [90, 90, 7200]


def test_an_address_without_a_host_is_loopback():
    assert parse_address(":1") == parse_address("1") == Address("127.0.0.1", 1)
    assert str(parse_address("[::1]:2")) == "[::1]:2"
    assert parse_address("off") is None


def test_the_example_file_is_valid_and_states_the_true_defaults(tmp_path):
    example = (CHECKOUT / "systemd/hadvise.toml").read_text()
    settings = load(tmp_path, re.sub(r"^#(?=\w)", "", example, flags=re.MULTILINE))
    for key in ("metrics", "policy", "max_read_advance", "keep_free", "dry_run", "verbose"):
        assert key in settings.sources
        assert getattr(settings, KEYS[key].attribute) == getattr(Settings(), KEYS[key].attribute)
