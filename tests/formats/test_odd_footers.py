"""Footers that Spark does not write: those of other writers, damaged ones and absurd ones."""

import errno
import traceback
from contextlib import suppress
from random import Random

import cramjam
import pytest

from hadvise.formats import orc, orc_schema, parquet_schema, tail
from hadvise.formats.columnar import METADATA, FormatError
from hadvise.formats.footer import read_footer
from hadvise.formats.orc_schema import FileFooter, OrcStream, Postscript, Stripe, StripeFooter, Type
from hadvise.operate.demo.parquet import I64, encoded
from tests.formats.blocks import FILES, footer_of
from tests.fuzz import FOOTERS


def parquet_block(footer, content=0):
    return bytes(content) + footer + len(footer).to_bytes(4, "little") + b"PAR1"


def chunk(start, length, **optional):
    numbers = {"dictionary": 11, "bloom": 14}
    more = {numbers[name]: I64(value) for name, value in optional.items()}
    return {3: {7: I64(length), 9: I64(start), **more}}


def table(*groups, names=("a",)):
    schema = [{4: "root", 5: len(names)}, *({4: name} for name in names)]
    return encoded({2: schema, 4: [{1: chunks} for chunks in groups]})


def orc_block(footer, content=b"", codec=0, frame_bytes=0):
    postscript = bytes(Postscript(len(footer), codec, frame_bytes)) + b"\x82\xf4\x03\x03ORC"
    return content + footer + postscript + bytes([len(postscript)])


def orc_table(streams, stripes=1, names=(b"a", b"b"), header_counted=True):
    """Each stream is a type's number and a length."""
    length = sum(length for _, length in streams)
    footer = bytes(StripeFooter([bytes(OrcStream(*stream)) for stream in streams]))
    stripe = bytes(length) + footer
    listed = [bytes(Stripe(3 + n * len(stripe), 0, length, len(footer))) for n in range(stripes)]
    root = bytes(Type(list(range(1, len(names) + 1)), list(names)))
    file = FileFooter(stripes * len(stripe) + 3 * header_counted, listed, [root])
    return orc_block(bytes(file), b"ORC" + stripe * stripes)


def frame(packed):
    return (len(packed) * 2).to_bytes(3, "little") + bytes(packed)


def spans(block):
    return [chunk[:3] for chunk in footer_of(block).chunks[:-1]]


@pytest.mark.parametrize(
    "pages", [chunk(4, 96, dictionary=0), chunk(50, 96, dictionary=4), chunk(0, 96, dictionary=4)]
)
def test_a_parquet_chunk_begins_at_its_first_page_and_0_is_no_page(pages):
    assert spans(parquet_block(table([pages]), 100)) == [(4, 100, 0)]


def test_a_gap_before_the_footer_does_not_move_a_whole_files_chunks():
    assert spans(parquet_block(table([chunk(4, 96)]), 170)) == [(4, 100, 0)]


def test_chunks_in_another_file_are_left_out():
    assert spans(parquet_block(table([{1: "part-0", **chunk(4, 96)}]), 4)) == []


@pytest.mark.parametrize("base", [0, 150])
def test_bloom_filters_without_lengths_end_where_the_next_thing_begins(base):
    footer = table([chunk(4, 96, bloom=200)], [chunk(100, 100, bloom=240)])
    assert spans(parquet_block(footer, 280)[base:])[-3:] == [
        (max(0, 100 - base), 200 - base, 0),
        (200 - base, 240 - base, METADATA),
        (240 - base, 280 - base, METADATA),
    ]


def test_a_block_that_cannot_be_placed_in_its_file_has_only_its_footer():
    assert spans(parquet_block(table([chunk(4, 196, bloom=200)]), 240)[150:]) == []


def test_orc_streams_of_one_column_that_lie_apart_are_chunks_of_their_own():
    block = orc_table([(1, 5), (2, 5), (1, 10), (2, 0), (1, 10), (0, 7)])
    assert spans(block)[:-1] == [(3, 8, 0), (8, 13, 1), (13, 33, 0)]


def test_an_orc_content_length_may_leave_out_the_header():
    block = orc_table([(1, 50), (2, 50)], header_counted=False)
    assert spans(block[20:])[:-1] == [(0, 33, 0), (33, 83, 1)]


def test_orc_rows_that_are_not_structs_are_one_column():
    block = orc_table([(0, 50)], names=())
    assert (footer_of(block).columns, spans(block)[0]) == (("",), (3, 53, 0))


BOMB = bytes(1 << 20)
REFUSED = {
    "overlap": lambda: parquet_block(table([chunk(4, 60)], [chunk(50, 50)]), 100),
    "leave the file": lambda: parquet_block(table([chunk(50, -10)]), 100),
    "does not match the schema": lambda: parquet_block(table([], names=["secret"])),
    "lacks a required field": lambda: parquet_block(table([{3: {}}])),
    "cut short": lambda: parquet_block(encoded({2: [{5: 2}, {4: "secret"}], 4: []})),
    "wrong type": lambda: parquet_block(encoded({2: "secret"})),
    "not valid Thrift": lambda: parquet_block(b"\x15" + b"\xff" * 99),
    "levels": lambda: parquet_block(b"\x1c" * 9999),
    "values": lambda: parquet_block(b"\x19\xfc\xff\xff\xff\x7f"),
    "bytes$": lambda: parquet_block(bytes(tail.MAX_FOOTER_BYTES + 1)),
    "columns": lambda: parquet_block(table(names=["a"] * (tail.MAX_COLUMNS + 1))),
    "in a name": lambda: parquet_block(encoded({2: [{4: "secret", 5: 1}] * 999})),
    "stripes": lambda: orc_table([(1, 1)], stripes=orc.MAX_STRIPES + 1),
    "no schema": lambda: orc_block(b""),
    "do not match its types": lambda: orc_block(
        bytes(FileFooter(types=[bytes(Type([], [b"secret"]))]))
    ),
    "do not add up": lambda: orc_table([(1, 9)]).replace(
        bytes(OrcStream(1, 9)), bytes(OrcStream(1, 8))
    ),
    "not valid Protobuf": lambda: orc_block(b"\x1a\x7fsecret"),
    "endless": lambda: orc_block(b"\x10" + b"\xff" * 99_999),
    "in place of a number": lambda: orc_block(b"\x12\x00"),
    r"\d values": lambda: orc_block(b"\x12\x80\x80\x40" + bytes(1 << 20)),
    "decompressed bytes": lambda: orc_block(
        frame(cramjam.zstd.compress(BOMB)) * 99, codec=5, frame_bytes=1 << 40
    ),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_footer_is_refused_with_its_cause_and_none_of_its_text(cause):
    block = REFUSED[cause]()
    with pytest.raises(FormatError, match=cause) as refusal:
        footer_of(block)
    assert "secret" not in "".join(traceback.format_exception(refusal.value))


@pytest.mark.parametrize(
    ("codec", "packed"),
    [
        (1, cramjam.deflate.compress(BOMB)),
        (2, cramjam.snappy.compress_raw(BOMB)),
        (4, cramjam.lz4.compress_block(BOMB, store_size=False)),
        (5, cramjam.zstd.compress(BOMB)),
    ],
    ids=["zlib", "snappy", "lz4", "zstd"],
)
def test_a_frame_cannot_grow_beyond_the_files_frame_size(codec, packed):
    with pytest.raises(FormatError, match="cannot be decompressed"):
        footer_of(orc_block(frame(packed), codec=codec, frame_bytes=4096))


@pytest.mark.parametrize(
    ("name", "module", "limit"),
    [
        ("wide.parquet", parquet_schema, "MAX_VALUES"),
        ("wide.parquet", tail, "MAX_CHUNKS"),
        ("none.orc", orc_schema, "MAX_STEPS"),
    ],
)
def test_the_work_on_one_block_is_limited(monkeypatch, name, module, limit):
    monkeypatch.setattr(module, limit, 200)
    with pytest.raises(FormatError, match="more than 200"):
        footer_of((FILES / name).read_bytes())


def test_a_block_that_has_shrunk_is_refused():
    with pytest.raises(FormatError, match="shorter"):
        read_footer(lambda offset, length: b"PAR1", 100)


@pytest.mark.parametrize("name", ["wide.parquet", "padded.orc"])
def test_a_disks_error_is_passed_on(monkeypatch, name):
    monkeypatch.setattr(tail, "TAIL_BYTES", 1000)
    data = (FILES / name).read_bytes()

    def read_at(offset, length):
        if offset + length < len(data):
            raise OSError(errno.EIO, "bad sector")
        return data[offset:]

    with pytest.raises(OSError, match="bad sector"):
        read_footer(read_at, len(data))


@pytest.mark.parametrize("name", FOOTERS)
def test_a_mutated_footer_is_sound_or_refused(name):
    reader, rng, sound = FOOTERS[name], Random(1), 0
    for _ in range(300):
        with suppress(FormatError):
            sound += bool(footer_of(reader.mutate(rng, reader.sample)))
    assert 0 < sound < 300
