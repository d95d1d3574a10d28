"""Files that Spark wrote, against what parquet-java and ORC's own reader say of them."""

import json
import subprocess
import sys

import pytest

from hadvise.formats.columnar import METADATA, FormatError
from hadvise.formats.tail import TAIL_BYTES
from hadvise.operate.demo.parquet import parquet_file
from tests.formats.blocks import FILES, footer_of

NAMES = sorted(path.stem for path in FILES.glob("*.json") if path.stem != "lzo.orc")


def load(name):
    expected = json.loads((FILES / f"{name}.json").read_text())
    return (FILES / name).read_bytes(), tuple(expected["columns"]), expected["ranges"]


def joined(ranges):
    runs = []
    for start, end, *label in ranges:
        if runs and runs[-1][1:] == (start, *label):
            start = runs.pop()[0]
        runs.append((start, end, *label))
    return runs


def assert_matches(name, base):
    data, columns, ranges = load(name)
    footer = footer_of(data[base:])
    assert (footer.format, footer.columns) == (name.partition(".")[2], columns)
    tail = max((end for _, end, _, _ in ranges), default=footer.chunks[-1].start)
    assert footer.chunks[-1].start == max(0, tail - base)
    kept = [(max(0, at - base), end - base, *rest) for at, end, *rest in ranges if end > base]
    assert [chunk for chunk in footer.chunks if chunk.column != METADATA] == joined(
        (start, end, column, group - kept[0][3])
        for start, end, column, group in kept
        if column != METADATA
    )
    assert joined(chunk[:2] for chunk in footer.chunks[:-1] if chunk.column == METADATA) == joined(
        (start, end) for start, end, column, _ in kept if column == METADATA
    )


@pytest.mark.parametrize("name", NAMES)
def test_a_whole_file_has_the_chunks_that_its_own_reader_finds(name):
    assert_matches(name, 0)


@pytest.mark.parametrize(
    "name", ["bloom.parquet", "nested.parquet", "bloom.orc", "nested.orc", "padded.orc"]
)
def test_a_last_block_has_its_part_of_them_wherever_it_was_cut(name):
    _, _, ranges = load(name)
    for base in {edge for start, end, _, _ in ranges for edge in (start + 1, end)}:
        assert_matches(name, base)


def test_a_last_block_may_begin_within_orcs_stripe_statistics():
    assert_matches("none.orc", load("none.orc")[2][-1][1] + 5)


@pytest.mark.parametrize("name", ["none.parquet", "none.orc"])
def test_other_blocks_of_a_file_have_no_footer(name):
    data = load(name)[0]
    assert [footer_of(block) for block in (data[:4096], data[4096:8192])] == [None, None]
    assert [footer_of(data[-length:]) for length in (4, 8, 9, 60)] == [None] * 4


@pytest.mark.parametrize(
    "block",
    [b"", b"\0", b"a,b\n" * 9000, b"an elf, an ORC\n", b"golf: PAR1", b"\0" * 99 + b"PARE"],
    ids=len,
)
def test_other_formats_have_none_and_cost_one_read(block):
    assert footer_of(block, reads := []) is None
    assert len(reads) <= 1


def test_a_codec_without_a_decoder_is_refused():
    with pytest.raises(FormatError, match="codec"):
        footer_of(load("lzo.orc")[0])


def test_no_byte_of_a_long_parquet_footer_is_read_twice():
    data = load("wide.parquet")[0]
    start, tail = footer_of(data, reads := []).chunks[-1].start, len(data) - TAIL_BYTES
    assert reads == [(tail, TAIL_BYTES), (start, tail - start)]


def test_of_orcs_stripes_only_the_footers_are_read(monkeypatch):
    monkeypatch.setattr("hadvise.formats.tail.TAIL_BYTES", 1000)
    data, _, ranges = load("padded.orc")
    footer_of(data, reads := [])
    last_of_each = {group: (start, end - start) for start, end, _, group in ranges}
    assert reads == [(len(data) - 1000, 1000), *list(last_of_each.values())[:-1]]


@pytest.mark.parametrize("kind", ["parquet", "orc"])
def test_the_files_of_a_table_have_equal_columns(kind):
    names = [f"{name}.{kind}" for name in ("snappy", "zstd", "none", "bloom", "empty")]
    assert len({footer_of(load(name)[0]).columns for name in names}) == 1


def test_orcs_libraries_are_not_loaded_for_parquet():
    script = "import sys, hadvise.formats.footer; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"cramjam", "pure_protobuf", "thrift.protocol.fastbinary"} & set(loaded)


def test_the_demos_file_has_the_chunks_that_were_asked_for():
    sizes = [50_000, 3_000, 200_000]
    data, groups = parquet_file(["a", "b", "c"], sizes, groups=2)
    footer = footer_of(data)
    assert footer.columns == ("a", "b", "c")
    assert footer.chunks[:-1] == [
        (*span, column, group)
        for group, spans in enumerate(groups)
        for column, span in enumerate(spans)
    ]
    assert [span.length for span in groups[1]] == pytest.approx(sizes, rel=0.02)
