"""Reading a configuration file as text, however its editor saved it."""

from json import detect_encoding
from pathlib import Path

from hadvise.common.errors import SettingsError
from hadvise.common.text import quoted, shortened
from hadvise.common.units import MIB, format_size

MAX_FILE_BYTES = 8 * MIB


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise SettingsError(f"cannot read {shortened(str(path))}: {error.strerror}") from None
    except ValueError:
        raise SettingsError(f"cannot read {quoted(str(path))}: no file has such a name") from None
    if len(content) > MAX_FILE_BYTES:
        raise SettingsError(f"{path} is larger than {format_size(MAX_FILE_BYTES)}")
    return content


def read_text(path: Path) -> str:
    content = read_bytes(path)
    return decode(content, detect_encoding(content), path)


def decode(content: bytes, encoding: str, path: Path) -> str:
    try:
        text = content.decode(encoding)
        text.encode()  # UTF-7 can spell half of a surrogate pair.
    except LookupError:
        raise SettingsError(f"{path} declares an unknown encoding, {quoted(encoding)}") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise SettingsError(
            f"{path}, line {line}: byte {error.object[error.start]:#04x} is not valid "
            f"{encoding.removesuffix('-sig').upper()}. Save the file as UTF-8"
        ) from None
    except UnicodeError:
        raise SettingsError(f"{path} is not valid {encoding}. Save the file as UTF-8") from None
    return text
