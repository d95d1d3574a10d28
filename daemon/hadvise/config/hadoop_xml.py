"""One of Hadoop's XML files, to its definitions in order.

Hadoop reads these as a flat stream of tags, by their local names and at any depth. So do we, or a
file that it accepts would mean something else to us.
"""

import os
import re
from collections.abc import Mapping, Sequence
from json import detect_encoding
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote
from xml.parsers import expat

from hadvise.common.errors import SettingsError
from hadvise.common.text import quoted
from hadvise.config.text import decode, read_bytes

MAX_INCLUDE_DEPTH = 16
MAX_INCLUDES = 1000
MAX_NESTING = 100
JAVA_BLANKS = "".join(map(chr, range(0x21)))

_TEXT_TAGS = ("name", "value", "final", "source", "tag")
_DECLARED = re.compile(rb"<\?xml[^>]*?encoding\s*=\s*[\"']([\w.:-]+)")
_URL = re.compile(r"(file|https?|ftp|jar):(?://[^/]*)?(.*)", re.IGNORECASE | re.DOTALL)


class Definition(NamedTuple):
    name: str
    value: str | None
    final: bool
    source: str


def read_definitions(path: Path, classpath: Sequence[Path] = ()) -> list[Definition]:
    return _Reader(path, (*classpath, path.parent), [], 0).read()


def _local_names(attributes: Mapping[str, str]) -> dict[str, str]:
    return {name.rpartition(" ")[2]: value for name, value in attributes.items()}


class _Reader:
    def __init__(
        self, path: Path, classpath: Sequence[Path], included: list[Path], depth: int
    ) -> None:
        self._path, self._classpath, self._included, self._depth = path, classpath, included, depth
        self._parsers = [(expat.ParserCreate("utf-8", " "), path)]
        """The last is at work. The others wait for the external entity that it reads."""
        self._found: list[Definition] = []
        self._property: dict[str, str] = {}
        self._property_at = ""
        self._text: list[str] = []
        self._nesting = 0
        self._missing_include: str | None = None
        self._in_fallback = False

    def read(self) -> list[Definition]:
        parser, _ = self._parsers[0]
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self._text.append
        parser.ExternalEntityRefHandler = self._external_entity
        parser.SetParamEntityParsing(expat.XML_PARAM_ENTITY_PARSING_ALWAYS)
        self._parse()
        return self._found

    @property
    def _here(self) -> str:
        parser, path = self._parsers[-1]
        return f"{path}, line {parser.CurrentLineNumber}"

    def _parse(self) -> None:
        parser, path = self._parsers[-1]
        content = read_bytes(path)
        # expat knows no encoding of several bytes but UTF-8 and UTF-16.
        declared = _DECLARED.match(content)
        encoding = declared[1].decode() if declared else detect_encoding(content)
        try:
            parser.Parse(decode(content, encoding, path), True)
        except expat.ExpatError as error:
            problem = expat.ErrorString(error.code)
            raise SettingsError(f"{path}, line {error.lineno}: not valid XML: {problem}") from None

    def _start(self, tag: str, attributes: Mapping[str, str]) -> None:
        tag = tag.rpartition(" ")[2]
        self._nesting += 1
        if self._nesting > MAX_NESTING:  # Each end tag may cost as much as all of the text.
            raise SettingsError(f"{self._here}: tags are nested more than {MAX_NESTING} deep")
        if tag == "property":
            self._property, self._property_at = _local_names(attributes), self._here
        elif tag in _TEXT_TAGS:
            self._text.clear()
        elif tag == "fallback":
            self._in_fallback = True
        elif tag == "include" and (href := _local_names(attributes).get("href")) is not None:
            self._include(href)

    def _end(self, tag: str) -> None:
        tag = tag.rpartition(" ")[2]
        self._nesting -= 1
        if tag in ("name", "value", "final"):
            if (text := "".join(self._text)) or tag == "final":
                self._property[tag] = text.strip(JAVA_BLANKS) if tag == "name" else text
        elif tag == "include":
            if self._missing_include is not None and not self._in_fallback:
                raise SettingsError(
                    f"{self._here}: the included file {quoted(self._missing_include)} "
                    "does not exist"
                )
            self._missing_include, self._in_fallback = None, False
        elif tag == "property" and (not self._in_fallback or self._missing_include is not None):
            name, value, final = map(self._property.get, ("name", "value", "final"))
            if name is not None:
                self._found.append(Definition(name, value, final == "true", self._property_at))

    def _local_path(self, reference: str) -> Path:
        if not (url := _URL.fullmatch(reference)):
            return Path(reference)
        if url[1].lower() != "file":
            raise SettingsError(
                f"{self._here}: refusing to include {reference!r}: hadvise fetches nothing over "
                f"{url[1].upper()}. Use a local copy, or name the directories in the settings"
            )
        return Path(unquote(url[2]))

    def _count_include(self, path: Path) -> None:
        self._included.append(path)
        if self._depth + len(self._parsers) > MAX_INCLUDE_DEPTH:
            raise SettingsError(
                f"{self._here}: includes are nested more than {MAX_INCLUDE_DEPTH} deep. "
                f"Does {path} include itself?"
            )
        if len(self._included) > MAX_INCLUDES:
            raise SettingsError(f"{self._here}: more than {MAX_INCLUDES} includes")

    def _include(self, href: str) -> None:
        places = (base / self._local_path(href) for base in (*self._classpath, self._path.parent))
        if path := next(filter(os.path.exists, places), None):
            self._count_include(path)
            self._found += _Reader(path, self._classpath, self._included, self._depth + 1).read()
        else:
            self._missing_include = href

    def _external_entity(
        self, context: str | None, base: str | None, system_id: str | None, public_id: str | None
    ) -> int:
        parser, referrer = self._parsers[-1]
        path = referrer.parent / self._local_path(system_id or "")
        self._count_include(path)
        self._parsers.append((parser.ExternalEntityParserCreate(context, "utf-8"), path))
        self._parse()
        self._parsers.pop()
        return 1
