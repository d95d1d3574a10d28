"""The age at which the kernel writes dirty pages. It is one setting for the whole machine."""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hadvise.common.atomic import replace_file
from hadvise.common.errors import HadviseError
from hadvise.common.state_files import Int64, Versioned, read_state

log = logging.getLogger(__name__)

SETTING = Path("/proc/sys/vm/dirty_expire_centisecs")
RECORD_NAME = "dirty-age.json"
RECORD_VERSION = 1
MAX_RECORD_BYTES = 4096


class _Stored(Versioned):
    before: Int64
    ours: Int64


def dirty_age_s(setting: Path = SETTING) -> float:
    return int(setting.read_text()) / 100


def _write(setting: Path, centiseconds: int) -> None:
    try:
        setting.write_text(f"{centiseconds}\n")
    except OSError as error:
        raise HadviseError(f"cannot write {setting}: {error.strerror}. It takes root") from None


def _unusable(record: Path, setting: Path, cause: str) -> HadviseError:
    return HadviseError(
        f"cannot use {record}: {cause}. Check {setting} by hand, then remove the file"
    )


def _put_back(record: Path, setting: Path) -> None:
    if not record.exists():  # This takes no descriptor, and we may be stopping for want of one.
        return
    try:
        saved = read_state(record, _Stored, RECORD_VERSION, MAX_RECORD_BYTES)
    except OSError as error:
        raise _unusable(record, setting, str(error.strerror)) from None
    except ValueError as error:
        raise _unusable(record, setting, str(error)) from None
    # Any other value is the operator's later choice.
    if int(setting.read_text()) == saved.ours:
        _write(setting, saved.before)
    try:
        record.unlink()
    except OSError as error:
        log.warning("%s is put back, but %s stays: %s", setting, record, error.strerror)


@contextmanager
def longer_dirty_age(age_s: int | None, state_dir: Path, setting: Path = SETTING) -> Iterator[None]:
    """Raise the age for a while. A record lets the next start put it back after a kill -9."""
    record = state_dir / RECORD_NAME
    _put_back(record, setting)
    try:
        if age_s and age_s * 100 > (before := int(setting.read_text())):
            saved = {"version": RECORD_VERSION, "before": before, "ours": age_s * 100}
            try:
                replace_file(record, json.dumps(saved))
            except OSError as error:
                raise HadviseError(f"cannot write {record}: {error.strerror}") from None
            _write(setting, age_s * 100)
        yield
    finally:
        _put_back(record, setting)
