"""The JSON of `config`, `doctor`, `setup` and `demo`. Docstrings go into docs/commands.md."""

from collections.abc import Sequence
from typing import Literal

from msgspec import Struct, field

from hadvise.api.replies import CellState
from hadvise.api.status import Status


class SettingValue(Struct):
    value: object
    source: str


class DirectoryConfig(Struct):
    path: str
    role: Literal["data_dir", "local_dir"]
    storage_type: str
    source: str
    problem: str | None


class VariableConfig(Struct):
    name: str
    value: str
    source: str


class ServiceConfig(Struct):
    conf_dir: str
    conf_source: str
    user: str
    user_source: str
    pid: int | None
    variables: list[VariableConfig]


class DescribedConfig(Struct):
    data_dirs: list[str]
    local_dirs: list[str]
    """These two as Hadoop resolves them"""
    file: str | None
    """The settings file"""
    settings: dict[str, SettingValue]
    directories: list[DirectoryConfig]
    services: dict[str, ServiceConfig]
    """The oldest `DataNode` and `NodeManager`"""
    warnings: list[str]


class DemoAdvice(Struct):
    action: str
    file: str
    reason: str
    bytes: int


class DemoFile(Struct):
    file: str
    cached_bytes: int
    dirty_bytes: int
    cell_bytes: int
    cells: list[CellState]


class DemoStep(Struct):
    job: str
    advice: list[DemoAdvice]
    files: list[DemoFile]


class DemoResult(Struct):
    steps: list[DemoStep]
    status: Status
    """The daemon's last"""


class RunChange(Struct, tag_field="action", tag="run"):
    command: str
    """For a shell"""


class RestartChange(Struct, tag_field="action", tag="restart"):
    services: list[str]
    """Of Hadoop"""


class WriteChange(Struct, tag_field="action", tag="write"):
    path: str
    content: str


class CopyChange(Struct, tag_field="action", tag="copy"):
    path: str
    source: str = field(name="from")
    """A host"""
    mode: str


ConfigFormat = Literal["xml", "toml", "spark", "env"]


class SetChange(Struct, tag_field="action", tag="set"):
    path: str
    format: ConfigFormat
    properties: dict[str, object]
    """Each replaces one of the same name, and the rest of the file stays"""


SetupChange = RunChange | RestartChange | WriteChange | CopyChange | SetChange


class SetupStep(Struct):
    title: str
    on: str
    """The machines that it is for"""
    changes: Sequence[SetupChange]
    """Each has an `action`, and that one's keys"""
    done: bool | None
    """Null if this machine cannot tell"""
    note: str | None = None
    optional: bool = False


class SetupPlan(Struct):
    steps: list[SetupStep]
    plugin_copies: list[str]
    """The paths of Hadoop's copies of the jar"""


Level = Literal["ok", "note", "warning", "failure"]


class Finding(Struct, frozen=True):
    check: str
    level: Level
    """A warning costs speed. A failure means that the daemon cannot work, or not everywhere"""
    message: str
    fix: str | None = None


class Diagnosis(Struct):
    healthy: bool
    findings: list[Finding]


class MadeFiles(Struct):
    made: list[str]
