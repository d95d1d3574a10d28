"""One line of an audit log: the NameNode's own, through syslog or a log shipper, or Ranger's."""

import json
import re
from sys import intern
from typing import Any, NamedTuple

from hadvise.simulate.traces.audit_times import time_in

COMMANDS = "open", "create", "delete", "rename"
_MARK = "allowed="
_WITH_TABS = re.compile(
    r"allowed=(true|false)\tugi=([^\t ]*)(?: [^\t]*)?\tip=([^\t]*)\tcmd=([^\t ]+)(?: [^\t]*)?"
    r"\tsrc=([^\t]*)\tdst=([^\t]*)\tperm="
)
_FIELDS = "ugi", "ip", "cmd", "src", "dst", "perm"
# rsyslog writes a tab as #011, and a terminal as spaces.
_SEPARATOR = re.compile(rf"(?:#011|\\t|(?<! ) +)(?=(?:{'|'.join(_FIELDS)}|proto|callerContext)=)")
_JAVA_ESCAPE = re.compile(r"\\(u[0-9A-Fa-f]{4}|.)")
_CONTROLS = {"b": "\b", "t": "\t", "n": "\n", "f": "\f", "r": "\r"}
_ROUTED_FOR = re.compile(r"clientIp:([^,\s]+)")
_ALIAS = re.compile(r"^/\.reserved/raw(?=/)|/\.snapshot/[^/]+(?=/)")
# Ranger sums up the events of 5 s, unless it is told otherwise.
MAX_EVENT_COUNT, MAX_SUMMARY_S = 100_000, 3600
_RANGER_HDFS = 1
_RANGER_COMMANDS = {"READ": "open", "open": "open", "create": "create", "delete": "delete"}
_TIME_KEYS = "@timestamp", "timestamp", "time", "date", "__REALTIME_TIMESTAMP"


class AuditCall(NamedTuple):
    time_s: float
    line: int
    """Its number, which orders the calls of one second in syslog."""
    command: str
    path: str
    target: str
    user: str = ""
    address: str = ""
    context: str = ""
    """What the client has said of itself, if `hadoop.caller.context.enabled` is set."""
    is_check: bool = False
    """Of the right to read, which a directory has too."""


class ForeignLineError(Exception):
    pass


def plain_path(path: str) -> str:
    """Backups read the same blocks through a snapshot, or as they are encrypted."""
    return _ALIAS.sub("", path) if "/." in path else path


def _unescape(path: str) -> str:
    """The NameNode escapes paths as Java's string literals."""
    if "\\" not in path:
        return path
    units = _JAVA_ESCAPE.sub(
        lambda m: chr(int(m[1][1:], 16)) if len(m[1]) > 1 else _CONTROLS.get(m[1], m[1]), path
    )
    return units.encode("utf-16", "surrogatepass").decode("utf-16", "surrogatepass")


def _from_match(match: re.Match[str], line: int, stamp: object = "") -> list[AuditCall]:
    """`stamp` is a shipper's time, for a record that has none of its own."""
    allowed, user, address, command, path, target = match.groups()
    if command not in COMMANDS or allowed != "true":
        return []
    text = match.string
    rest = text[match.end() :]
    # The NameNode serves no data: this is a look-up, such as a coordinator's, or a redirect to a
    # DataNode, whose own open is logged too.
    if command == "open" and "\tproto=webhdfs" in rest:
        return []
    time_s, context = time_in(text[: match.start()], stamp), rest.partition("callerContext=")[2]
    if "clientIp:" in context and (client := _ROUTED_FOR.search(context)):
        address = f"/{client[1]}"  # `ip` is the Router's.
    # A sample has many calls, and few of these strings.
    path, target = intern(plain_path(_unescape(path))), intern(_unescape(target))
    return [
        AuditCall(
            time_s, line, intern(command), path, target, intern(user), intern(address), context
        )
    ]


def _from_text(text: str, line: int, stamp: object = "") -> list[AuditCall]:
    if _MARK not in text:
        raise ForeignLineError
    if match := _WITH_TABS.search(text) or _WITH_TABS.search(_SEPARATOR.sub("\t", text)):
        return _from_match(match, line, stamp)
    missing = [name for name in _FIELDS if f"{name}=" not in text]
    raise ValueError(f"it has no {missing[0]}=" if missing else "its fields are out of order")


def _whole_number(record: dict[str, Any], key: str) -> int:
    if not re.fullmatch(r"\d{1,18}", text := str(record.get(key, 1)).removesuffix(".0")):
        raise ValueError(f"its {key} is no whole number")
    return int(text)


def _from_ranger(record: dict[str, Any], line: int) -> list[AuditCall]:
    """Ranger names no task, and no target of a rename. It may write equal events as one."""
    command = _RANGER_COMMANDS.get(str(record.get("access")))
    allowed, service = _whole_number(record, "result"), _whole_number(record, "repoType")
    if not command or allowed != 1 or service != _RANGER_HDFS:
        return []
    path, user, address = (
        intern(str(record.get(key, ""))) for key in ("resource", "reqUser", "cliIP")
    )
    time_s, is_check = time_in("", record["evtTime"]), record["access"] == "READ"
    call = AuditCall(
        time_s, line, command, intern(plain_path(path)), "", user, address, "", is_check
    )
    if (count := _whole_number(record, "event_count")) <= 1:
        return [call]
    if count > MAX_EVENT_COUNT:
        raise ValueError(f"its event_count is over {MAX_EVENT_COUNT:,}")
    gap_s = min(_whole_number(record, "event_dur_ms") / 1000, MAX_SUMMARY_S) / (count - 1)
    return [call._replace(time_s=time_s + number * gap_s) for number in range(count)]


def _from_json(record: dict[str, Any], line: int) -> list[AuditCall]:
    """A shipper may nest the record, as Elasticsearch does in `_source`."""
    levels = [record, *(value for value in record.values() if isinstance(value, dict))]
    stamp = next((each[key] for each in levels for key in _TIME_KEYS if key in each), "")
    for each in levels:
        if "evtTime" in each and "resource" in each:
            return _from_ranger(each, line)
        for value in each.values():
            if isinstance(value, str) and '"evtTime"' in value and "{" in value:
                return _from_json(_decoded(value), line)
            if isinstance(value, str) and _MARK in value:
                return _from_text(value, line, stamp)
    for each in levels:
        if "cmd" in each and "src" in each:  # The shipper has split the fields.
            fields = "".join(f"\t{key}={each.get(key)}" for key in (*_FIELDS, "proto"))
            allowed, context = str(each.get("allowed", True)).lower(), each.get("callerContext")
            text = f"{_MARK}{allowed}{fields}\tcallerContext={context or ''}"
            return _from_text(text, line, stamp)
    raise ForeignLineError


def _decoded(text: str) -> dict[str, Any]:
    """Syslog and log4j write before the object, and an array has a comma after it."""
    try:
        record: dict[str, Any] = json.loads(text[text.index("{") :].rstrip(" \t\n,]"))
    except (ValueError, RecursionError):
        raise ValueError("it is not one whole object of JSON") from None
    return record


def _is_json(text: str) -> bool:
    before, brace, _ = text.partition("{")
    return bool(brace) and _MARK not in before and is_record(text)


def is_record(text: str) -> bool:
    return _MARK in text or ("{" in text and ('"evtTime' in text or '"cmd"' in text))


def calls_in(text: str, line: int) -> list[AuditCall]:
    """Empty unless it was allowed, and reads, replaces, moves or deletes a file.

    Raises ValueError for a damaged record, and ForeignLineError for any other line.
    """
    if match := _WITH_TABS.search(text):
        return _from_match(match, line)
    if _is_json(text):
        try:
            record = _decoded(text)
        except ValueError:
            if '{"' in text or _MARK not in text:
                raise
        else:
            return _from_json(record, line)
    return _from_text(text, line)
