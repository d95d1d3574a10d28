"""One file's lines, in any Unicode and with any line ends."""

import io
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from json import detect_encoding
from typing import Any, NamedTuple

from hadvise.common.errors import HadviseError
from hadvise.simulate.trace import MAX_EVENTS, MAX_SIZE_BYTES

MAX_LINE_CHARACTERS = 65536
BATCH_CHARACTERS = 1 << 20
# Files that begin with this many equal records are copies of one log.
RECORDS_TO_IDENTIFY = 8
# A byte-order mark comes again where files were joined. DOS ends a file with Control-Z, and a
# crash can leave zeros there.
_PADDING = "\ufeff\x1a\0"


class TraceError(HadviseError):
    pass


class Line(NamedTuple):
    number: int
    text: str
    ended: bool
    """False for a last line without a line end, which may have been cut off."""


class LineBatch(NamedTuple):
    """Lines come in batches, because a `Line` for each would double the time that a log takes."""

    first_number: int
    texts: list[str]
    ended: bool


class TraceFile:
    """It can be read once, since it may be a pipe."""

    def __init__(
        self, name: str, content: "io.BufferedReader[Any]", notes: list[str], *, named: bool
    ) -> None:
        self.name, self.notes = name, notes
        self.named = named
        """Whether the user named it, as against a directory or an archive that holds it."""
        self._batches = _batches(content)
        self._first = next(self._batches, LineBatch(1, [], True))
        self.head = [text for text in self._first.texts if text.strip()]
        """Its first lines that are not blank."""

    def error(self, line: Line, cause: str) -> TraceError:
        return TraceError(f"{self.name}, line {line.number}: {cause}")

    def skip_cut_off(self, line: Line, cause: str) -> None:
        """For a line that stops short. That is an error unless the file stops there too."""
        if line.ended:
            raise self.error(line, cause)
        self.notes.append(f"Line {line.number} of {self.name} is cut off, and was left out.")

    def check_count(self, line: Line, events: int) -> None:
        if events > MAX_EVENTS:
            raise self.error(line, f"more than {MAX_EVENTS:,} entries. Use a part of the file")

    def whole_number(self, line: Line, text: str, what: str) -> int:
        text = text.strip()
        if not (text.isascii() and text.isdigit()):
            raise self.error(line, f"{what} must be a whole number, 0 or more, not {text[:40]!r}")
        if len(text) > 40 or int(text) > MAX_SIZE_BYTES:
            raise self.error(line, f"{what} is larger than 2^60")
        return int(text)

    def batches(self) -> Iterator[LineBatch]:
        return chain([self._first], self._batches)

    def lines(self) -> Iterator[Line]:
        """Those that are not blank."""
        for first_number, texts, ended in self.batches():
            for number, text in enumerate(texts, first_number):
                line = Line(number, text, ended)
                if len(text) > MAX_LINE_CHARACTERS:
                    raise self.error(line, f"longer than {MAX_LINE_CHARACTERS:,} characters")
                if text.strip():
                    yield line


def _batches(content: "io.BufferedReader[Any]") -> Iterator[LineBatch]:
    encoding = detect_encoding(content.peek())
    # A name only has to differ from other names, so its bytes need not be valid.
    errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
    file, number, rest = io.TextIOWrapper(content, encoding, errors), 1, ""
    while text := file.read(BATCH_CHARACTERS):
        for character in _PADDING:
            text = text.replace(character, "")
        *texts, rest = (rest + text).split("\n")
        rest = rest[: MAX_LINE_CHARACTERS + 1]
        if texts:
            yield LineBatch(number, texts, True)
            number += len(texts)
    if rest:
        yield LineBatch(number, [rest], False)


def without_repeats(
    sources: Iterable[TraceFile], is_record: Callable[[str], bool]
) -> Iterator[tuple[TraceFile, Iterator[LineBatch]]]:
    """A log may be there twice, as `log.1` and `log.1.gz`, and one may be longer."""
    lengths: dict[tuple[str, ...], int] = {}

    def new_lines(source: TraceFile, records: tuple[str, ...]) -> Iterator[LineBatch]:
        if seen_lines := lengths.get(records, 0) if records else 0:
            source.notes.append(f"{source.name} repeats another file, and that part was left out.")
        for first_number, texts, ended in source.batches():
            repeated = max(seen_lines + 1 - first_number, 0)
            yield LineBatch(first_number + repeated, texts[repeated:], ended)
            lengths[records] = max(seen_lines, first_number + len(texts) - 1)

    for source in sources:
        yield (
            source,
            new_lines(source, tuple(islice(filter(is_record, source.head), RECORDS_TO_IDENTIFY))),
        )


class LineTally:
    """How much of a file was understood. A few strange lines are skipped, and many are an error."""

    MIN_UNDERSTOOD_SHARE = 1 / 5
    MAX_DAMAGED_SHARE = 1 / 10

    def __init__(self, source: TraceFile, kind: str) -> None:
        """`kind` completes "it is not ..."."""
        self._source, self._kind = source, kind
        self.understood = 0
        self._foreign = self._damaged = 0
        self._first_foreign = self._first_damaged = ""

    def skip(self, line: Line, damage: str | None = None) -> None:
        """`damage` is what is wrong with a line of the right kind. Without it, it is foreign."""
        if not line.text.strip():
            return
        if not line.ended and self.understood:
            self._source.skip_cut_off(line, "")
        elif damage:
            self._damaged += 1
            self._first_damaged = self._first_damaged or f"line {line.number}: {damage}"
        else:
            self._foreign += 1
            self._first_foreign = self._first_foreign or f"line {line.number}: {line.text[:60]!r}"

    def judge(self) -> None:
        name, skipped = self._source.name, self._foreign + self._damaged
        total = self.understood + skipped
        counted = f"{self.understood:,} of its {total:,} lines were understood"
        if self._damaged > (self.understood + self._damaged) * self.MAX_DAMAGED_SHARE:
            raise TraceError(f"{name}, {self._first_damaged}. Only {counted}")
        if self.understood < total * self.MIN_UNDERSTOOD_SHARE:
            raise TraceError(
                f"{name} does not seem to be {self._kind}: only {counted}. The first other is "
                f"{self._first_foreign}. If the others belong there, filter them out with grep"
            )
        if skipped:
            self._source.notes.append(
                f"Skipped {skipped:,} of the {total:,} lines of {name}, such as "
                f"{self._first_damaged or self._first_foreign}."
            )
