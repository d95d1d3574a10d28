"""After any history of the input and the store, a job gives what a plain computation gives."""

import os
import random
import shutil
from collections import Counter
from contextlib import suppress
from operator import add

import pytest

from hadvise.results.compute.forms import Lines
from hadvise.results.compute.operations import Order
from hadvise.results.compute.reducers import Merge
from tests.results.workshop import (
    CODECS,
    Workshop,
    input_files,
    lines_of,
    plain_counts,
    plain_lines,
    prose,
)

pytestmark = [pytest.mark.lane("daemon", last=True), pytest.mark.slow]


class KilledError(BaseException):
    pass


def rewrite(path, content):
    """In place, and with the times put back."""
    before = path.stat()
    with path.open("r+b") as file:
        file.write(content)
        file.truncate()
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def change_file(shop, rng, path):
    content = path.read_bytes()
    at, how = rng.randrange(len(content) + 1), rng.randrange(10)
    if how == 0:
        path.unlink()
    elif how == 1:
        path.rename(path.with_name(f"{rng.randrange(99)}{path.suffix}"))
    elif how == 2:
        shutil.copy(path, path.with_name(f"copy{rng.randrange(10**9)}{path.suffix}"))
    elif path.suffix in CODECS:
        path.write_bytes(content * (how % 2) + CODECS[path.suffix].compress(prose(rng, 99)))
    elif how == 3:
        rewrite(path, (content[:at] + prose(rng, 3) + content[at + 3 :])[: len(content)])
    elif how == 4:
        rewrite(path, content[:at] + prose(rng, rng.randrange(40)) + content[at:])
    elif how == 5:
        rewrite(path, rng.choice([content[:at], content[at:]]))
    elif how == 6:
        path.rename(path.with_name(f"{path.name[:20]}.1"))
        path.write_bytes(prose(rng, rng.choice([0, 50, len(content)])))
    else:
        shop.append(path, prose(rng, rng.choice([1, 2, 30, 500])))


def change_input(shop, rng):
    files, dice = input_files(shop.input), rng.random()
    if files and dice < 0.8:
        change_file(shop, rng, shop.input / rng.choice(files))
    elif dice < 0.84:
        for number in range(10):
            shop.write(f"many/{number}", prose(rng, rng.randrange(30)))
    else:
        suffix = rng.choice(["", "", "", *CODECS])
        content = rng.choice([b"", b"\xef\xbb\xbf"]) + prose(rng, rng.choice([0, 5, 300, 1200]))
        content = CODECS[suffix].compress(content) if suffix else content
        shop.write(f"{rng.choice(['', '', '', '', '.', '_'])}{rng.randrange(9)}{suffix}", content)


def damage(shop, rng):
    files = sorted(path for path in shop.directory.glob("[so]*/**/*") if path.is_file())
    for path in rng.sample(files, min(len(files), rng.choice([1, 3, 99]))):
        content = bytearray(path.read_bytes())
        if content and rng.random() < 0.5:
            content[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
            path.write_bytes(content)
        elif rng.random() < 0.5:
            path.write_bytes(rng.choice([content[:-1], b"", rng.choice(files).read_bytes()]))
        else:
            path.unlink()
            files.remove(path)


def text(line):
    return line.decode("utf-8", "surrogateescape")


def check_job(shop, rng, kind):
    lines, parts = plain_lines(shop.input), rng.choice([None, None, None, 1, 3])
    width, promote = rng.choice([2, 2, 3]), rng.random() < 0.2
    if kind == "count":
        assert shop.counts(parts, promote=promote) == plain_counts(lines)
    elif kind == "sort":
        got = shop.run(shop.text().sortBy(numPartitions=parts), promote=promote)
        assert lines_of(got) == sorted(lines)
    elif kind == "sort by":
        got = shop.run(shop.text().filter(bool).sortBy(lambda s: len(s) % width, False, parts))
        order = sorted(filter(bool, lines), key=lambda s: (len(text(s)) % width, s), reverse=True)
        assert lines_of(got) == order
    elif kind == "map":
        got = shop.run(shop.text().map(len).cache().filter(lambda size: size % width))
        assert lines_of(got) == [b"%d" % n for n in map(len, map(text, lines)) if n % width]
    else:
        combine, expected = rng.choice([add, add, max]), Counter()
        for size in map(len, map(text, lines)):
            expected[size % width] = combine(expected[size % width], size)
        pairs = shop.text().map(lambda line: (len(line) % width, len(line)))
        got = shop.run(pairs.reduceByKey(combine, parts))
        assert sorted(lines_of(got)) == sorted(b"%d\t%d" % pair for pair in expected.items())
    assert sum(shop.report[:2]) == sum(map(os.path.getsize, input_files(shop.input)))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["count", "sort", "sort by", "map", "reduce"])
def test_whatever_has_happened_the_answer_is_that_of_a_run_from_scratch(tmp_path, kind, seed):
    rng, quota = random.Random(f"{kind}{seed}"), 30_000 if seed == 5 else 10**9
    shop, reused = Workshop(tmp_path, quota_bytes=quota), 0
    shop.write("log", prose(rng, 1500))

    def maybe_die():
        if rng.random() < 0.3:
            raise KilledError

    for _ in range(30):
        for _ in range(rng.choice([0, 1, 1, 3])):
            change_input(shop, rng)
        if rng.random() < 0.15:
            damage(shop, rng)
        if rng.random() < 0.1:
            shop.engine.before_task = maybe_die
            with suppress(KilledError):
                check_job(shop, rng, kind)
            shop.engine.before_task = lambda: None
        check_job(shop, rng, kind)
        reused += shop.report.bytes_reused
        assert shop.stored_bytes() <= quota
    assert reused


@pytest.mark.parametrize("seed", range(3))
def test_binary_records_are_sorted_after_any_change(shop, seed):
    rng, content = random.Random(seed), b""
    for _ in range(25):
        at = rng.randrange(0, len(content) + 1, 7)
        new = bytes(rng.choices(b"\n\r\0ab\xff", k=7 * rng.randrange(60)))
        content = rng.choice([content + new, content[:at] + new + content[at + 7 :], content[:at]])
        shop.write("records", content)
        expected = sorted(content[at : at + 7] for at in range(0, len(content), 7))
        assert shop.run(shop.records(7).sortBy()) == b"".join(expected)


@pytest.mark.parametrize("seed", range(20))
def test_a_few_lines_are_merged_into_many(seed):
    rng, form = random.Random(seed), Lines()
    lines = [bytes(rng.choices(b"\0\tab\xff", k=rng.choice([0, 1, 3, 9]))) for _ in range(900)]
    runs = [
        form.pack(sorted(run))
        for run in (lines[seed:], lines[: seed // 2], lines[seed // 2 : seed])
    ]
    assert Merge(Order(None, False)).merge(form, runs) == form.pack(sorted(lines))


@pytest.mark.parametrize("seed", range(8))
def test_a_file_that_is_rewritten_during_a_job_poisons_no_later_one(shop, seed):
    rng = random.Random(seed)
    first, second, tasks = prose(rng, 900), prose(rng, 900), iter(range(999))
    shop.write("log", first)
    if seed % 2:
        shop.run(shop.text().sortBy())  # So that the splits are known, and not their counts.
    shop.engine.before_task = lambda: next(tasks) == seed // 2 and shop.write("log", second)
    shop.counts()
    for content in (first, second):
        shop.write("log", content)
        assert shop.counts() == plain_counts(plain_lines(shop.input))
