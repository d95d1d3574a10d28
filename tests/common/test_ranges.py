import random

from hadvise.common.ranges import Ranges
from hadvise.common.units import Span


def members(spans):
    return {offset for span in spans for offset in range(*span)}


def some_spans(rng):
    return [Span(at := rng.randrange(40), at + rng.randrange(8)) for _ in range(rng.randrange(6))]


def test_ranges_behave_as_sets_of_offsets():
    rng = random.Random(1)
    for _ in range(2000):
        first, second, [span, *_] = some_spans(rng), some_spans(rng), [*some_spans(rng), Span(3, 9)]
        a, b, x, y = Ranges.of(first), Ranges.of(second), members(first), members(second)
        for found, expected in ((a, x), (a | b, x | y), (a - b, x - y), (a & b, x & y)):
            assert found == Ranges.of(Span(offset, offset + 1) for offset in expected)
            assert (members(found), found.size_bytes) == (expected, len(expected))
        assert members(a.gaps(span)) == members([span]) - x
        assert a.bytes_in(span) == len(members([span]) & x)
        runs = [run for run in a if run.start <= span.start < run.end]
        assert [a.run_at(span.start)] == (runs or [Span(span.start, span.start)])
