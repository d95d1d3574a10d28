"""Which file has each block, from `hdfs fsck / -files -blocks`."""

from collections.abc import Collection, Iterable

from hadvise.formats.fsck import BLOCK_LINE, FILE_LINE
from hadvise.simulate.traces.lines import TraceError, TraceFile


def read_block_paths(sources: Iterable[TraceFile], wanted: Collection[str]) -> dict[str, str]:
    """Only the wanted blocks are kept, so the namespace may be of any size."""
    paths = {}
    for source in sources:
        path = ""
        for text in (text for batch in source.batches() for text in batch.texts):
            if found := BLOCK_LINE.match(text):
                if path and (block := f"{found[1]}/blk_{found[2]}") in wanted:
                    paths[block] = path
            elif found := FILE_LINE.match(text):
                path = found[1]
        if not path:
            raise TraceError(
                f"{source.name} names no file's blocks. For a recording, make the listing with "
                "`hdfs fsck / -files -blocks`"
            )
    return paths
