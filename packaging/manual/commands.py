"""docs/commands.md and the man page, from the commands' own help."""

import re
from collections.abc import Iterator

import click

from hadvise.api import cache, fleet, operate, replies, status
from hadvise.cli import hadvise
from hadvise.operate.trial.outcome import FleetTrialReport, NodeTrialReport, TrialReport
from hadvise.results.explanation import Explanation
from hadvise.results.report import JobFigures
from hadvise.results.store import listings
from hadvise.simulate.outcome import PooledResult, Simulated, TimedResult
from hadvise.simulate.recorder import RecordingSummary

from .keys import KeyTables, table
from .settings import settings_rows

_RANGE = re.compile(r"  \[[\d.]+<=x<=[\d.]+\]|; [\d.]+<=x<=[\d.]+")
# A type that has a title is one of several that the command can print.
_JSON: dict[str, dict[str, type]] = {
    "status": {"": status.Status},
    "top": {"": replies.TopFrame},
    "explain": {"A local file": replies.ExplainedFile, "A path in HDFS": replies.ExplainedPath},
    "pause": {"": replies.Switched},
    "resume": {"": replies.Switched},
    "reload": {"": replies.Reloaded},
    "config": {"": operate.DescribedConfig},
    "doctor": {"": operate.Diagnosis},
    **{f"setup {topic}": {"": operate.SetupPlan} for topic in ("ssd", "cluster", "tuning")},
    "trial": {"Any trial": TrialReport, "One node's": NodeTrialReport},
    "demo": {"": operate.DemoResult},
    "simulate": {
        "": Simulated,
        "A result of `instant`": PooledResult,
        "A result of `cluster`": TimedResult,
    },
    "record": {"": RecordingSummary},
    "credentials": {"": operate.MadeFiles},
    "cache nodes": {"": cache.CacheNodes},
    "cache ls": {
        "Any listing": cache.CacheListing,
        "Without `--by`": cache.FileListing,
        "With `--by`": cache.GroupListing,
    },
    **{f"cache {verb}": {"": cache.ChangedPath} for verb in ("warm", "pin", "unpin")},
    "fleet status": {"": fleet.FleetStatus},
    **{f"fleet {verb}": {"": fleet.Confirmations} for verb in ("pause", "resume")},
    "fleet forget": {"": fleet.Chosen},
    "fleet trial": {"": FleetTrialReport},
    **{f"results {job}": {"": JobFigures} for job in ("sql", "wordcount", "sort")},
    "results explain": {"": Explanation},
    "results ls": {"": listings.StoreListing},
    **{f"results {verb}": {"": listings.CollectedGarbage} for verb in ("gc", "purge")},
}


def _commands(group: click.Group, prefix: str = "") -> Iterator[tuple[str, click.Command]]:
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from _commands(command, f"{name} ")
        else:
            yield prefix + name, command


def _usage(name: str, command: click.Command) -> str:
    return " ".join([name, *command.collect_usage_pieces(click.Context(command))[1:]])


def _paragraphs(command: click.Command) -> list[str]:
    return [" ".join(part.split()) for part in (command.help or "").split("\n\n")]


def _flags(command: click.Command) -> list[tuple[str, str]]:
    records = (param.get_help_record(click.Context(command)) for param in command.params)
    flags = (record for record in records if record and record[0].startswith("-"))
    return [(flag, _RANGE.sub("", text).replace("  [", " [")) for flag, text in flags]


def commands_page(keys: KeyTables) -> Iterator[str]:
    """A flag is explained where it first appears."""
    explained = set[tuple[str, str]]()
    for name, command in _commands(hadvise):
        yield f"## `{_usage(name, command)}`"
        yield " ".join(_paragraphs(command))
        flags = _flags(command)
        if new := [(f"`{flag[0]}`", flag[1]) for flag in flags if flag not in explained]:
            yield table(("Flag", "Meaning"), new)
        if old := [f"`{flag[0].split()[0]}`" for flag in flags if flag in explained]:
            yield f"As above: {', '.join(old)}."
        explained.update(flags)
        has_json = any(flag == "--json" for flag, _ in flags)
        for title, record in _JSON[name].items() if has_json else ():
            lowered = title[:1].lower() + title[1:]
            text = keys.table_of(record, f"`{name}`" + f" ({lowered})" * bool(title))
            yield f"**{title}.** {text}" if title else text


def _roff(text: str) -> str:
    plain = re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", text).replace("`", "")
    return "\\&" + plain.replace("\\", "\\e").replace("-", "\\-")


def man_page() -> Iterator[str]:
    yield from ('.TH HADVISE 1 "" hadvise', ".ad l", ".SH NAME", f"hadvise \\- {hadvise.help}")
    yield from (".SH SYNOPSIS", ".B hadvise", ".I command", ".RI [ option ...]", ".SH COMMANDS")
    for name, command in _commands(hadvise):
        yield f".SS {_roff(_usage(name, command))}"
        yield "\n.PP\n".join(map(_roff, _paragraphs(command)))
        for flag, meaning in _flags(command):
            yield f".TP\n.B {_roff(flag)}\n{_roff(meaning)}"
    yield from (".SH SETTINGS", "These are the keys of /etc/hadvise/hadvise.toml.")
    for key, _, default, meaning in settings_rows():
        yield f".TP\n.B {_roff(key + f' = {default}' * bool(default))}\n{_roff(meaning)}"
    yield from (".SH EXIT STATUS", str(hadvise.epilog), ".SH SEE ALSO", ".BR posix_fadvise (2)")
