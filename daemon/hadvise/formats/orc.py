"""The column chunks of a block that ends with an ORC postscript."""

from bisect import bisect_right

from hadvise.formats.columnar import METADATA, Chunk, Footer, FormatError
from hadvise.formats.orc_schema import Decoder, FileFooter, OrcStream, Stripe, StripeFooter, Type
from hadvise.formats.tail import (
    MAX_COLUMNS,
    MAX_NAME_LENGTH,
    Tail,
    append_or_extend,
    in_block,
    limit,
)

MAX_STRIPES = 128
"""In one block. Each costs a seek, and a block usually has 4 to 20."""


def read(tail: Tail) -> Footer | None:
    footer_end = tail.size - 1 - tail.data[-1]
    if footer_end < 0:
        return None
    decoder = Decoder(tail.read(footer_end, tail.size - 1))
    postscript = decoder.postscript
    footer_start = footer_end - postscript.footer_length
    if footer_start < 0:
        return None  # The footer begins in the block before.
    file = decoder.footer(FileFooter, tail.read(footer_start, footer_end))
    columns, first_types = _columns(decoder, file.types)
    stripes = [decoder.message(Stripe, stripe) for stripe in file.stripes]

    # The stripes' statistics lie between them and the footer, and may begin in the block before.
    end = footer_start - postscript.statistics_length - postscript.encrypted_statistics_length
    # The C++ writer leaves the file's header out of the content's length.
    base = max(0, max([file.content_length, *(stripe.end for stripe in stripes)]) - end)
    stripes = [stripe for stripe in stripes if stripe.end > base]
    limit(len(stripes), MAX_STRIPES, "stripes")

    chunks = []
    for group, stripe in enumerate(stripes):
        data_start, data_end = stripe.start + stripe.index_length, stripe.end - stripe.footer_length
        chunks.append(Chunk(stripe.start, data_start, METADATA, group))
        chunks.append(Chunk(data_end, stripe.end, METADATA, group))
        if data_end > base:
            footer = decoder.footer(StripeFooter, tail.read(data_end - base, stripe.end - base))
            streams = [decoder.message(OrcStream, stream) for stream in footer.streams]
            chunks += _data_chunks(stripe, streams, first_types, group)
    chunks = in_block(chunks, base, end)
    last = Chunk(max(0, end), tail.size, METADATA, chunks[-1].group if chunks else 0)
    return Footer("orc", columns, [*chunks, last])


def _columns(decoder: Decoder, types: list[bytes]) -> tuple[tuple[str, ...], list[int]]:
    """The top-level fields, and the number of each one's first type."""
    if not types:
        raise FormatError("the ORC footer has no schema")
    root = decoder.message(Type, types[0])
    if not root.names:  # The rows are not structs.
        return ("",), [0]
    limit(len(root.names), MAX_COLUMNS, "columns")
    names = tuple(name.decode(errors="replace") for name in root.names)
    limit(max(map(len, names)), MAX_NAME_LENGTH, "characters in a name")
    if len(names) != len(root.children) or root.children != sorted(root.children):
        raise FormatError("the ORC schema's names do not match its types")
    return names, list(root.children)


def _data_chunks(
    stripe: Stripe, streams: list[OrcStream], first_types: list[int], group: int
) -> list[Chunk]:
    chunks: list[Chunk] = []
    start: int = stripe.start
    data_start = start + stripe.index_length
    for stream in streams:
        # Types are numbered depth first, so a field has all up to the next field's first.
        # The root's own streams, such as encrypted columns, belong to no field.
        column = bisect_right(first_types, stream.type_id) - 1
        if start >= data_start and stream.length and column >= 0:
            append_or_extend(chunks, Chunk(start, start + stream.length, column, group))
        start += stream.length
    if start != data_start + stripe.data_length:
        raise FormatError("an ORC stripe's streams do not add up to its length")
    return chunks
