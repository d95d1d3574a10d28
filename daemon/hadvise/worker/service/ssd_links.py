"""A link to each SSD directory that the daemon has used, by which a purge finds all copies."""

import hashlib
import logging
import os
from collections.abc import Iterable
from pathlib import Path

log = logging.getLogger(__name__)


def link_ssds(lasting_dir: Path, ssd_dirs: Iterable[str]) -> None:
    for target in ssd_dirs:
        link = lasting_dir / f"ssd-{hashlib.sha256(os.fsencode(target)).hexdigest()[:16]}"
        try:
            if not link.is_symlink():
                lasting_dir.mkdir(mode=0o750, parents=True, exist_ok=True)
                link.symlink_to(target)
        except OSError as error:
            log.warning("a purge will not find the copies in %r: %s", target, error.strerror)
