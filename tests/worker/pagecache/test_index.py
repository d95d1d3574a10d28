import random
import struct
import zlib

import pytest

from hadvise.formats.index import MAX_INDEX_BYTES, Index, parse_index

MAPREDUCE, SPARK = "file.out.index", "shuffle_0_1_0.index"


def mapreduce(*records):
    body = b"".join(struct.pack(">3q", *record) for record in records)
    return body + struct.pack(">q", zlib.crc32(body))


def spark(*offsets):
    return struct.pack(f">{len(offsets)}q", *offsets)


def test_mapreduce_segments_have_their_stored_length_and_tez_s_empty_ones_lie_between():
    index = mapreduce((0, 999, 10), (0, 0, 0), (10, 999, 30))
    assert parse_index(MAPREDUCE, index, 40) == ([0, 10, 10, 40], [999, 0, 999])


def test_spark_segments_lie_between_offsets():
    assert parse_index(SPARK, spark(0, 10, 10, 40), 40).offsets == [0, 10, 10, 40]


@pytest.mark.parametrize(
    ("name", "index"),
    [
        (MAPREDUCE, b""),
        (MAPREDUCE, mapreduce((0, 1, 10))[:-1]),
        (MAPREDUCE, mapreduce((0, 1, 10))[:-8] + bytes(8)),
        (MAPREDUCE, mapreduce((0, 1, 41))),
        (MAPREDUCE, mapreduce((-1, 1, 10))),
        (MAPREDUCE, mapreduce((10, 1, -5))),
        (MAPREDUCE, mapreduce((0, 1, 20), (10, 1, 20))),
        (SPARK, b""),
        (SPARK, spark(5, 10)),
        (SPARK, spark(0, 20, 10)),
        (SPARK, spark(0, 1 << 62)),
        (SPARK, bytes(MAX_INDEX_BYTES + 8)),
    ],
    ids=lambda value: value if isinstance(value, str) else len(value),
)
def test_an_index_that_does_not_fit_its_output_is_refused(name, index):
    assert parse_index(name, index, 40) == Index()


def test_whatever_is_accepted_lies_inside_the_output_without_overlap():
    rng = random.Random(1)
    accepted = 0
    for _ in range(3000):
        index = mapreduce(*[(rng.randint(-2, 40), 0, rng.randint(-2, 15)) for _ in range(2)])
        if offsets := parse_index(MAPREDUCE, index, 40).offsets:
            accepted += 1
            assert [0, *offsets, 40] == sorted([0, *offsets, 40])
    assert accepted > 100
