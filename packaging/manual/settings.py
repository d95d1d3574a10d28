"""The table of settings."""

import json
from collections.abc import Iterator

from hadvise.common.units import format_size
from hadvise.config.settings import KEYS, Settings

from .fields import fields_of


def _default(attribute: str) -> str:
    """Empty if there is none, or if it depends on the machine."""
    value = getattr(Settings, attribute, None)
    if value is None or value == ():
        return ""
    if attribute.endswith("_bytes"):
        value = format_size(value).replace(" ", "")
    return f"`{json.dumps(value if isinstance(value, bool) else str(value))}`"


def settings_rows() -> Iterator[tuple[str, str, str, str]]:
    """The key, its flag, its default and its meaning."""
    meanings = {field.name: field.meaning for field in fields_of(Settings)}
    for name, key in KEYS.items():
        flag = key.flag and f"`{key.flag}`"
        yield f"`{name}`", flag, _default(key.attribute), meanings[key.attribute]
