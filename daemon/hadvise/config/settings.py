"""The settings, from their defaults, the TOML file and the flags, in rising order."""

import difflib
import os
import re
import sys
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import msgspec

from hadvise.common.errors import SettingsError
from hadvise.common.mechanisms import MECHANISMS, Mechanism
from hadvise.common.text import quoted, shortened
from hadvise.common.units import GIB, MIB
from hadvise.config.text import read_text
from hadvise.config.values import (
    Address,
    parse_address,
    parse_between,
    parse_seconds,
    parse_size,
    parse_urls,
    scalar_text,
)
from hadvise.policy.catalog import POLICIES

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

DEFAULT_FILE = Path("/etc/hadvise/hadvise.toml")
SYSTEM_STATE_DIR = Path("/run/hadvise")
DEFAULT_METRICS = Address("127.0.0.1", 9795)
# Room for the most directories that can be watched, each with the longest path.
MAX_CHARACTERS = 2 << 20
MAX_LISTED_PATHS = 1024
# The parser's time grows with the square of these. No setting or path comes near them.
_KEY_PART = r"""(?:[\w-]+|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')"""
_TOO_LONG = (
    (re.compile(r"(?<!\w)\w{1000}"), "a number or a word is too long"),
    (
        re.compile(rf"(?:^|[{{,\[])[ \t]*(?:{_KEY_PART}[ \t]*\.[ \t]*){{16}}", re.MULTILINE),
        "a key has too many parts. No setting has a dot in its name",
    ),
)
Parse = Callable[[object], object]


def default_state_dir() -> Path:
    if os.geteuid() == 0:
        return SYSTEM_STATE_DIR
    return Path(os.environ.get("XDG_RUNTIME_DIR") or Path.home() / ".local/state") / "hadvise"


@dataclass(frozen=True)
class Settings:
    hadoop_conf: Path | None = None
    """Hadoop's configuration. By default it is [found](service.md#how-it-finds-hadoop)."""
    hadoop_user: str | None = None
    """The user that Hadoop's services run as. By default it is found."""
    data_dirs: tuple[Path, ...] | None = None
    """The entries of `dfs.datanode.data.dir`, as plain paths. By default from Hadoop."""
    local_dirs: tuple[Path, ...] | None = None
    """The entries of `yarn.nodemanager.local-dirs`, [Spark's own](service.md#how-it-finds-spark)
    local dirs, or a kubelet's `pods` directory. By default from Hadoop and Spark."""
    state_dir: Path = field(default_factory=default_state_dir)
    """Holds the control socket, for one daemon: `/run/hadvise` for root and the service, or else
    `hadvise` in `$XDG_RUNTIME_DIR` or `~/.local/state`. A change takes a restart."""
    metrics: Address | None = DEFAULT_METRICS
    """Where Prometheus can scrape, or `"off"`."""
    policy: str = "adaptive"
    """Any [policy](policies.md) but `min`."""
    disabled: tuple[str, ...] = ()
    """[Mechanisms](mechanisms.md) to leave to the kernel: `read_advance`, `shuffle_recall`,
    `early_write`, `eviction`, `ssd_copy`, `cluster_fetch`."""
    max_read_advance_bytes: int = 128 * MIB
    """The most that is read ahead of one reader: 8MiB to 1GiB."""
    keep_free_bytes: int = 16 * MIB
    """The least memory that eviction keeps free, unless 0.5% of the cache is more. Policies and a
    coordinator plan without it."""
    ssd_dirs: tuple[Path, ...] = ()
    """A directory on each [SSD](ssd.md), outside Hadoop's."""
    ssd_size_bytes: int | None = None
    """How much of each SSD to use, for copies and temporary data. By default 3/4."""
    ssd_daily_writes_bytes: int | None = None
    """The most that copies write to each SSD in 24 hours. By default twice `ssd_size`."""
    ssd_per_container_bytes: int = GIB
    """The free room that an SSD must have for each container whose [temporary
    data](ssd.md#temporary-data) it holds."""
    ssd_short_circuit: bool = False
    """Copy blocks for [short-circuit clients](ssd.md#short-circuit-reads) too."""
    coordinator: tuple[str, ...] = ()
    """The URLs of the [cluster's](cluster.md) coordinators."""
    token_file: Path | None = None
    """This node's [token](cluster.md#access). By default that of a coordinator on this machine."""
    ca_file: Path | None = None
    """The certificates to trust, in place of the system's."""
    coordinator_ca_file: Path | None = None
    """The same, for the coordinators alone. With it, they are always asked by HTTPS."""
    namenodes: tuple[str, ...] = ()
    """Without `coordinator`: the NameNodes' web addresses. The daemon then runs an *embedded*
    coordinator for this node alone."""
    resourcemanagers: tuple[str, ...] = ()
    """Likewise, the ResourceManagers'."""
    dirty_age_s: int | None = None
    """Raise `vm.dirty_expire_centisecs` to this while advising. It needs root, and never lowers it.
    A power cut can lose twice this age of any program's unsynced data."""
    dry_run: bool = False
    """Log and count what would be done, apart from real advice. Nothing is freed, so evictions are
    planned again and again while memory is short."""
    verbose: bool = False
    """Log every action with its reason."""

    file: Path | None = None
    sources: Mapping[str, str] = field(default_factory=dict)
    """For each key that is not at its default, the file or the flag that set it."""

    def uses(self, mechanism: Mechanism) -> bool:
        return mechanism not in self.disabled

    @property
    def keeps_blocks(self) -> bool:
        """In the daemon `mru` is a rule to evict at once, and no order of blocks."""
        return self.policy != "mru"

    @property
    def keeping_policy(self) -> str:
        """For an embedded coordinator, which always keeps blocks."""
        return self.policy if self.keeps_blocks else "adaptive"


def _typed(kind: Any, rule: str, then: Callable[[Any], object] = lambda value: value) -> Parse:
    """A parser that takes values of that type, and otherwise states the rule."""

    def parse(value: object) -> object:
        try:
            return then(msgspec.convert(value, kind))
        except msgspec.ValidationError:
            raise ValueError(f"must be {rule}") from None

    return parse


_Text = Annotated[str, msgspec.Meta(pattern=r"\A[^\0]+\Z")]
_text = _typed(_Text, "text in quotes, and not empty")
_path = _typed(_Text, "text in quotes, and not empty", Path)


def _as_paths(texts: list[str]) -> tuple[Path, ...]:
    if len(texts) > MAX_LISTED_PATHS:
        raise ValueError(f"must have at most {MAX_LISTED_PATHS} paths")
    return tuple(map(Path, texts))


_paths = _typed(list[_Text], 'a list of paths, such as ["/data/1/dn", "/data/2/dn"]', _as_paths)
_switch = _typed(bool, "true or false, without quotes")
_policy = _typed(Literal[tuple(POLICIES)], f"one of {', '.join(map(repr, POLICIES))}")
_mechanisms = _typed(
    list[Mechanism],
    f"a list of any of {', '.join(map(repr, MECHANISMS))}",
    lambda names: tuple(name for name in MECHANISMS if name in names),
)


def _address(value: object) -> Address | None:
    return parse_address("off" if value is False else scalar_text(value))


_ssd_amount = partial(parse_between, parse_size, "1MiB", "1PiB")


class Key(NamedTuple):
    attribute: str
    parse: Parse
    flag: str = ""


KEYS = {
    "hadoop_conf": Key("hadoop_conf", _path, "--hadoop-conf"),
    "hadoop_user": Key("hadoop_user", _text),
    "data_dirs": Key("data_dirs", _paths, "--data-dir"),
    "local_dirs": Key("local_dirs", _paths, "--local-dir"),
    "state_dir": Key("state_dir", _path, "--state-dir"),
    "metrics": Key("metrics", _address, "--metrics"),
    "policy": Key("policy", _policy, "--policy"),
    "disable": Key("disabled", _mechanisms, "--disable"),
    "max_read_advance": Key(
        "max_read_advance_bytes", partial(parse_between, parse_size, "8MiB", "1GiB")
    ),
    "keep_free": Key("keep_free_bytes", partial(parse_between, parse_size, "1MiB", "1TiB")),
    "ssd_dirs": Key("ssd_dirs", _paths, "--ssd-dir"),
    "ssd_size": Key("ssd_size_bytes", _ssd_amount, "--ssd-size"),
    "ssd_daily_writes": Key("ssd_daily_writes_bytes", _ssd_amount),
    "ssd_per_container": Key("ssd_per_container_bytes", _ssd_amount),
    "ssd_short_circuit": Key("ssd_short_circuit", _switch),
    "coordinator": Key("coordinator", parse_urls, "--coordinator"),
    "token_file": Key("token_file", _path, "--token-file"),
    "ca_file": Key("ca_file", _path, "--ca-file"),
    "coordinator_ca_file": Key("coordinator_ca_file", _path),
    "namenodes": Key("namenodes", parse_urls, "--namenode"),
    "resourcemanagers": Key("resourcemanagers", parse_urls, "--resourcemanager"),
    "dirty_age": Key(
        "dirty_age_s", partial(parse_between, parse_seconds, "1s", "1d"), "--dirty-age"
    ),
    "dry_run": Key("dry_run", _switch, "--dry-run"),
    "verbose": Key("verbose", _switch, "--verbose"),
}


def _explained(error: str, text: str) -> str:
    """The parser names only a place, and an operator may be used to YAML or to Java properties."""
    place, lines = re.search(r"\(at line (\d+), column \d+\)$", error), text.rstrip().split("\n")
    line = lines[min(int(place[1]), len(lines)) - 1] if place else lines[-1]
    rule = """Write each setting as in policy = "lru", keep_free = "1GiB" or dry_run = true"""
    if error.startswith("Cannot overwrite"):
        rule = "Set each key only once"
    elif odd := re.search(r"[\xa0\u200b\u2018-\u201e\ufeff]", line):
        rule = f"Replace its {unicodedata.name(odd[0]).lower()} by plain ASCII"
    return f"{shortened(error)}. The line is {quoted(line)}. {rule}"


def _read_table(file: Path) -> dict[str, object]:
    text = read_text(file).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if len(text) > MAX_CHARACTERS:
        raise SettingsError(f"{file} has over {MAX_CHARACTERS:,} characters. Is it the right file?")
    for pattern, fault in _TOO_LONG:
        if found := pattern.search(text):
            raise SettingsError(
                f"{file}, line {text.count(chr(10), 0, found.start()) + 1}: {fault}"
            )
    try:
        table = tomllib.loads(text)
    except ValueError as error:
        raise SettingsError(f"{file} is not valid TOML: {_explained(str(error), text)}") from None
    except RecursionError:
        raise SettingsError(f"{file} is not valid TOML: it is nested too deeply") from None
    for name, value in table.items():
        if name not in KEYS:
            [nearest] = difflib.get_close_matches(name[:100].lower(), KEYS, n=1, cutoff=0)
            hint = ", and the file has no [sections]" if isinstance(value, dict) else ""
            raise SettingsError(
                f"{file}: unknown key {quoted(name)}. The nearest is {nearest!r}{hint}"
            )
    return table


def _anchored(value: object, base: Path) -> object:
    if isinstance(value, Path):
        return base / value
    if type(value) is tuple:
        return tuple(_anchored(item, base) for item in value)
    return value


def load_settings(file: Path | None, flags: Mapping[str, object]) -> Settings:
    """`flags` has a value for each key whose flag was given. Without `file`, try the default."""
    file = file or (DEFAULT_FILE if os.path.exists(DEFAULT_FILE) else None)
    given = []
    if file:
        base = file.absolute().parent
        given += [(n, v, str(file), f"{file}: {n}", base) for n, v in _read_table(file).items()]
    given += [(n, v, KEYS[n].flag, KEYS[n].flag, Path()) for n, v in flags.items()]
    values: dict[str, Any] = {}
    sources = {}
    for name, value, source, called, base in given:
        try:
            values[KEYS[name].attribute] = _anchored(KEYS[name].parse(value), base)
        except ValueError as error:
            raise SettingsError(f"{called} {error}, not {quoted(value)}") from None
        sources[name] = source
    return Settings(**values, file=file, sources=sources)
