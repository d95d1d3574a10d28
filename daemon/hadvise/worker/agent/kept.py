"""The kept and pinned blocks, in the state directory: their pages outlast the daemon's restart."""

import logging
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

import msgspec

from hadvise.api.cluster import BLOCK, MAX_PIN_S, CacheOrder
from hadvise.common.atomic import replace_file
from hadvise.common.state_files import Versioned, read_state
from hadvise.worker.agent.directives import MAX_DIRECTIVES, Directive, block_of

log = logging.getLogger(__name__)

VERSION, FILE_NAME = 1, "kept.json"
MAX_BYTES = 8 << 20


class _Stored(Versioned):
    blocks: Mapping[str, float]
    pins: dict[str, int] = msgspec.field(default_factory=dict)


class KeptFile:
    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / FILE_NAME
        self._saved: dict[str, tuple[float, int]] = {}

    def load(self, time_s: float | None = None) -> list[CacheOrder]:
        """`time_s` is the present, in seconds since 1970."""
        time_s = time.time() if time_s is None else time_s
        try:
            stored = read_state(self._path, _Stored, VERSION, MAX_BYTES)
        except FileNotFoundError:
            return []
        except (OSError, ValueError):
            log.warning("%r cannot be used, so its blocks are kept no longer", str(self._path))
            return []
        named = [block for block in stored.blocks if BLOCK.fullmatch(block)][:MAX_DIRECTIVES]
        left_s = (min(max(0, int(stored.blocks[block] - time_s)), MAX_PIN_S) for block in named)
        return [
            CacheOrder("keep", "ram", block, pin_s, 0, stored.pins.get(block, 0) % (1 << 63))
            for block, pin_s in zip(named, left_s, strict=True)
        ]

    def save(self, directives: Iterable[Directive], now: float) -> None:
        # A coordinator orders columns again within seconds. Restored here, they would be blocks.
        whole = (each for each in directives if not (each.part_bytes or each.columns))
        pins = {each.key: (each.pinned_until, each.pin_id) for each in whole}
        if pins == self._saved:
            return
        self._saved, offset_s = pins, time.time() - now
        blocks = {block_of(key): round(at + offset_s) if at else 0 for key, (at, _) in pins.items()}
        pin_ids = {block_of(key): pin_id for key, (_, pin_id) in pins.items() if pin_id}
        try:
            replace_file(
                self._path, msgspec.json.encode(_Stored(VERSION, blocks, pin_ids)).decode()
            )
        except OSError as error:
            log.warning("cannot write %r: %s", str(self._path), error.strerror)
