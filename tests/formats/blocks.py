"""Read a footer from bytes, and check what must hold whatever the bytes are."""

from itertools import pairwise
from pathlib import Path

from hadvise.formats.columnar import METADATA
from hadvise.formats.footer import read_footer
from hadvise.formats.orc import MAX_STRIPES
from hadvise.formats.tail import MAX_FOOTER_BYTES, TAIL_BYTES

FILES = Path(__file__).with_name("files")


def footer_of(block, reads=None):
    """Each read's offset and length is added to `reads`."""
    reads = [] if reads is None else reads

    def read_at(offset, length):
        assert 0 <= offset < offset + length <= len(block)
        reads.append((offset, length))
        assert reads[0][1] <= TAIL_BYTES
        assert len(reads) <= 2 + MAX_STRIPES
        assert sum(length for _, length in reads) <= TAIL_BYTES + MAX_FOOTER_BYTES
        return block[offset : offset + length]

    if footer := read_footer(read_at, len(block)):
        chunks = footer.chunks
        assert all(0 <= chunk.start < chunk.end <= len(block) for chunk in chunks)
        assert all(one.end <= other.start for one, other in pairwise(chunks))
        assert all(METADATA <= chunk.column < len(footer.columns) for chunk in chunks)
        assert chunks[0].group == min(chunk.group for chunk in chunks) == 0
        assert (chunks[-1].end, chunks[-1].column) == (len(block), METADATA)
    return footer
