"""The calls in audit logs. Most lines of a long log are passed over at a glance."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, starmap

from hadvise.simulate.traces.audit_records import (
    COMMANDS,
    AuditCall,
    ForeignLineError,
    calls_in,
    is_record,
    plain_path,
)
from hadvise.simulate.traces.lines import (
    MAX_LINE_CHARACTERS,
    RECORDS_TO_IDENTIFY,
    Line,
    LineTally,
    TraceFile,
    without_repeats,
)

PERIOD_S = 600
# The end of the date, the hour and the tens of minutes, in any form of time.
_PERIOD = re.compile(r"\d[ T]\d\d:\d(?=\d:\d\d)", re.ASCII)
_USED = "|".join(COMMANDS)
# By a text that marks the form of a log. Each matches a command that is of no use, and an open,
# whose path is then its group. A line that it does not match is parsed in full.
_GLANCES = {
    "\tcmd=": rf"\tcmd=(?:open\tsrc=([^\t\\]*)\tdst=|(?!{_USED})\w+\tsrc=)",
    "#011cmd=": rf"#011cmd=(?:open#011src=([^#\\]*)#011dst=|(?!{_USED})\w+#011src=)",
    r"\tcmd=": rf"\\tcmd=(?:open\\tsrc=([^\\]*)\\tdst=|(?!{_USED})\w+\\tsrc=)",
    " cmd=": rf" cmd=(?:open +src=([^ \\]*) +dst=|(?!{_USED})\w+ +src=)",
    '"evtTime"': rf'"access": ?"(?:(?:READ|open)", ?"resource": ?"([^"\\]*)"|(?!READ"|{_USED}))',
}
Wants = Callable[[str, str], bool]
"""Whether an open of a path in a period is of use."""
Calls = list[tuple[AuditCall, str]]
"""Each with its period: a text that is equal for calls in the same ten minutes."""


def is_audit_log(source: TraceFile) -> bool:
    return any(map(is_record, source.head))


class _Reader:
    def __init__(self, source: TraceFile, wants: Wants) -> None:
        self._tally, self._wants = LineTally(source, "an audit log"), wants
        records = "".join(islice(filter(is_record, source.head), RECORDS_TO_IDENTIFY))
        form = next((mark for mark in _GLANCES if mark in records), "\tcmd=")
        self._glance = re.compile(_GLANCES[form], re.ASCII).search
        self.judge = self._tally.judge

    def _worth_parsing(self, lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str]]:
        """This loop sets the speed for a long log."""
        glance, wants, start, period = self._glance, self._wants, "\n", ""
        for number, text in lines:
            if match := glance(text):
                if (path := match[1]) is None:
                    continue
                if not text.startswith(start):
                    found = _PERIOD.search(text)
                    start, period = (text[: found.end()], found[0]) if found else ("\n", "")
                if period and not wants(plain_path(path), period):
                    continue
            yield number, text

    def calls(self, first_number: int, texts: list[str], ended: bool) -> Calls:
        calls, lines, tally = Calls(), enumerate(texts, first_number), self._tally
        parsed = list(self._worth_parsing(lines) if ended else lines)
        tally.understood += len(texts) - len(parsed)
        for number, text in parsed:
            try:
                if len(text) > MAX_LINE_CHARACTERS:
                    raise ForeignLineError
                made = calls_in(text, number)
            except ForeignLineError:
                tally.skip(Line(number, text, ended))
            except ValueError as damage:
                tally.skip(Line(number, text, ended), str(damage))
            else:
                tally.understood += 1
                for call in made:
                    found = _PERIOD.search(text)
                    calls.append((call, found[0] if found else str(call.time_s // PERIOD_S)))
        return calls


def read_calls(sources: Iterable[TraceFile], wants: Wants) -> Iterator[Calls]:
    """In batches."""
    for source, batches in without_repeats(sources, is_record):
        if not (source.named or is_audit_log(source)):
            source.notes.append(f"{source.name} is no audit log, and was left out.")
            continue
        reader = _Reader(source, wants)
        yield from starmap(reader.calls, batches)
        reader.judge()
