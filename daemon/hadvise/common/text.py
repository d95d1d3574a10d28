"""Showing text that users chose."""

import reprlib

MAX_QUOTED = 200


def printable(text: str) -> str:
    """A file's name may hold an escape sequence, a newline or bytes of no encoding."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def shortened(text: str) -> str:
    return text if len(text) <= MAX_QUOTED else f"{text[: MAX_QUOTED - 40]}...{text[-37:]}"


def quoted(value: object) -> str:
    """Bad input, for a message. It may be of any size and depth."""
    if isinstance(value, str):
        return repr(shortened(value))
    brief = reprlib.Repr()
    brief.maxstring = MAX_QUOTED
    return shortened(brief.repr(value))


MARKS = {
    "cached": ("#", "green"),
    "partial": ("+", "green"),
    "dirty": ("w", "yellow"),
    "absent": (".", "dim"),
}
