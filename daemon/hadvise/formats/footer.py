"""Learn a block's column chunks from its Parquet or ORC footer."""

from hadvise.formats import parquet
from hadvise.formats.columnar import Footer, ReadAt
from hadvise.formats.tail import Tail

# The postscript's last field, with its tag and length, so that no text ends like it.
_ORC_MAGIC = b"\x82\xf4\x03\x03ORC"


def read_footer(read_at: ReadAt, size: int) -> Footer | None:
    """None if the block of `size` bytes does not end with a whole footer of either format.

    Raises FormatError if the footer is damaged or over a limit, and what `read_at` raises.
    """
    tail = Tail(read_at, size)
    if tail.data.endswith(parquet.MAGIC):
        return parquet.read(tail)
    if tail.data[:-1].endswith(_ORC_MAGIC):
        # A node without ORC tables is spared the memory of its libraries.
        from hadvise.formats import orc

        return orc.read(tail)
    return None
