"""The kept and pinned blocks, in the state directory: their pages outlast the daemon's restart."""

import json
import logging
import time
from collections.abc import Iterable
from pathlib import Path

from hadvise.api.cluster import BLOCK, MAX_PIN_S, CacheOrder
from hadvise.common.atomic import replace_file
from hadvise.common.state_files import DAMAGE, read_json
from hadvise.worker.agent.directives import MAX_DIRECTIVES, Directive, block_of

log = logging.getLogger(__name__)

VERSION, FILE_NAME = 1, "kept.json"
MAX_BYTES = 8 << 20


class KeptFile:
    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / FILE_NAME
        self._saved: dict[str, tuple[float, int]] = {}

    def load(self, time_s: float | None = None) -> list[CacheOrder]:
        """`time_s` is the present, in seconds since 1970."""
        time_s = time.time() if time_s is None else time_s
        try:
            stored = read_json(self._path, MAX_BYTES)
            if stored["version"] != VERSION:
                raise ValueError
            left_s = {block: int(until - time_s) for block, until in stored["blocks"].items()}
            pin_ids = {block: int(id_) % (1 << 63) for block, id_ in stored.get("pins", {}).items()}
        except FileNotFoundError:
            return []
        except (OSError, *DAMAGE):
            log.warning("%r cannot be used, so its blocks are kept no longer", str(self._path))
            return []
        named = [block for block in left_s if BLOCK.fullmatch(block)][:MAX_DIRECTIVES]
        return [
            CacheOrder(
                "keep",
                "ram",
                block,
                min(max(0, left_s[block]), MAX_PIN_S),
                0,
                pin_ids.get(block, 0),
            )
            for block in named
        ]

    def save(self, directives: Iterable[Directive], now: float) -> None:
        # A coordinator orders columns again within seconds. Restored here, they would be blocks.
        whole = (each for each in directives if not (each.part_bytes or each.columns))
        pins = {each.key: (each.pinned_until, each.pin_id) for each in whole}
        if pins == self._saved:
            return
        self._saved, offset_s = pins, time.time() - now
        blocks = {block_of(key): round(at + offset_s) if at else 0 for key, (at, _) in pins.items()}
        stored = {"version": VERSION, "blocks": blocks}
        stored["pins"] = {block_of(key): pin_id for key, (_, pin_id) in pins.items() if pin_id}
        try:
            replace_file(self._path, json.dumps(stored))
        except OSError as error:
            log.warning("cannot write %r: %s", str(self._path), error.strerror)
