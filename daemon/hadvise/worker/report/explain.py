"""One file, as the JSON of `explain`: what it is, what is cached of it, and what was done."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from msgspec.structs import replace

from hadvise.api.replies import BlockTable, CellState, ExplainedFile, FileResidency
from hadvise.api.status import OVERLAY_LOSS
from hadvise.common.errors import HadviseError
from hadvise.common.units import KIB, PAGE_BYTES, Span, align_down, align_up
from hadvise.formats.names import Root, classify_path
from hadvise.kernel.cache import is_on_overlay
from hadvise.kernel.types import Residency
from hadvise.worker.advisor import Advisor
from hadvise.worker.report.columns import columns_of_block
from hadvise.worker.report.shuffles import shuffle_of
from hadvise.worker.report.ssd import copy_of
from hadvise.worker.report.status import last_decisions, volume_states
from hadvise.worker.sense.footers import footer_of
from hadvise.worker.sense.prober import MAX_FILE_BYTES

MAP_CELLS = 64
MIN_CELL_BYTES = 64 * KIB

# Requests that wait for a disk must leave threads for `status`.
_measuring = threading.Semaphore(4)


@contextmanager
def turn_at_the_disks() -> Iterator[None]:
    if not _measuring.acquire(blocking=False):
        raise HadviseError("earlier requests are still waiting for a disk")
    try:
        yield
    finally:
        _measuring.release()


def cell_state(cell: Residency, length: int) -> CellState:
    if cell.dirty or cell.writeback:
        return "dirty"
    return "cached" if cell.covers(length) else "partial" if cell.cached else "absent"


def known_of(advisor: Advisor, path: str, now: float) -> tuple[ExplainedFile, Root | None]:
    """What is known without touching the disk, and the file's root if it may be measured."""
    plain = "\0" not in path and not {"", ".", ".."} & set(path.split("/")[1:])
    roots = [root for root in advisor.watcher.roots if plain and path.startswith(f"{root.path}/")]
    if not roots:
        note = "it is outside the watched directories, and is left alone"
        return ExplainedFile(path, note=note), None
    for root in roots:
        if role := classify_path(root, path):
            break
    else:
        note = "its name is not on the allow-list, so it is left alone"
        return ExplainedFile(path, note=note), None
    node = advisor.node
    own = (d for d in reversed(node.ledger.decisions) if d.action.file.path == path)
    known = ExplainedFile(path, node.disk_of_root.get(root.path), kind=role.kind.value)
    known.decisions = last_decisions(own, now)
    if advisor.ssd and root.holds_blocks:
        known.ssd = copy_of(advisor.ssd, role.key)
    if file := node.files.by_path.get(path):
        known.tracked, known.open, known.reads = True, node.is_open(file), node.reads_of(file)
        known.shuffle = shuffle_of(node.shuffles, file)
    if volume_states(advisor, now).get(root.path) == "hung":
        return replace(known, note="its disk does not answer"), None
    return known, root


def _table(advisor: Advisor, fd: int, size: int) -> BlockTable | None:
    """Leaves the cache as it was, or the next `explain` would show this one's reads."""
    _, cached = advisor.cache.measure_runs(fd, size)
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_RANDOM)

    def read_at(offset: int, length: int) -> bytes:
        data = os.pread(fd, length, offset)
        pages = Span(align_down(offset, PAGE_BYTES), align_up(offset + length, PAGE_BYTES))
        for gap in cached.gaps(pages._replace(end=min(pages.end, size))):
            os.posix_fadvise(fd, gap.start, gap.length, os.POSIX_FADV_DONTNEED)
        return data

    return columns_of_block(footer, cached) if (footer := footer_of(read_at, size)) else None


def measure_file(advisor: Advisor, root: Root, known: ExplainedFile) -> ExplainedFile:
    try:
        with (
            turn_at_the_disks(),
            advisor.watcher.own_opens.open_to_read(root, known.path) as (fd, status),
        ):
            if (size := status.st_size) > MAX_FILE_BYTES:
                return replace(known, note="it is too large to be Hadoop's, and is left alone")
            step = align_up(max(1, -(-size // MAP_CELLS)), MIN_CELL_BYTES)
            spans = [Span(at, min(at + step, size)) for at in range(0, size, step)]
            cells = advisor.cache.measure(fd, spans)
            on_overlay = is_on_overlay(fd)
            table = _table(advisor, fd, size) if root.holds_blocks else None
    except FileNotFoundError:
        return replace(known, note="it does not exist")
    except PermissionError:
        return replace(known, note="the daemon lacks the right to see it, so it gets no advice")
    except OSError as error:
        return replace(known, note=f"it is left alone: {error.strerror}")
    except ValueError:
        return replace(known, note="that is not a file's name")
    except HadviseError as error:
        return replace(known, note=str(error))
    sees_dirty = advisor.cache.sees_dirty and not on_overlay
    dirty_bytes = sum(cell.dirty for cell in cells) if sees_dirty else None
    return replace(
        known,
        note=OVERLAY_LOSS if on_overlay else None,
        table=table,
        residency=FileResidency(
            size_bytes=size,
            cached_bytes=sum(cell.cached for cell in cells),
            dirty_bytes=dirty_bytes,
            cell_bytes=step,
            cells=[cell_state(c, span.length) for c, span in zip(cells, spans, strict=True)],
        ),
    )
