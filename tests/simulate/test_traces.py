import bz2
import gzip
import lzma
import random
from pathlib import Path

import pytest

from hadvise.simulate.traces.lines import TraceError
from hadvise.simulate.traces.load import load_trace
from tests.command import hadvise_json
from tests.simulate.logs import audit

pytestmark = pytest.mark.lane("cpu")

BLOCK = 100


@pytest.fixture
def load(tmp_path):
    def load(content, listing=None):
        path, listed = tmp_path / "trace", tmp_path / "listing"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        listed.write_text(listing or "")
        return load_trace([path], listing and [listed], BLOCK, lambda _: None)

    return load


def swim(*, published=False):
    rng, sizes, lines = random.Random(1), [], []
    for job in range(60):
        if again := sizes and rng.random() < 0.4:
            label = rng.randrange(len(sizes)) + 1
        else:
            sizes.append(rng.randrange(1, 1 << 40))
            label = len(sizes)
        path = f"inputPath{label - bool(again and published)}"
        lines.append(f"job{job}\t{job // 2}\t0\t{sizes[label - 1]}\t5\t7\t{path}\t\t\n")
    return "".join(lines)


RECORDING = """\
{"format": "hadvise-recording", "version": 1, "started": "2026-12-20T21:00:00+00:00", \
"hashed": false}
[0.25,"write","BP-1/blk_1",1000]
[0.5,"read","BP-1/blk_1",1000]
[0.5,"lost","",3]
[2,"delete","BP-1/blk_1",0]
[3.125,"read","BP-1/blk_2",7]
"""
CLEAN = {
    "swim": swim(),
    "audit": "".join(audit("open", f"/t/{n % 3}", second=n) for n in range(9)),
    "recording": RECORDING,
}
SAVED = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "bom": lambda text: "\ufeff" + text,
    "utf-16": lambda text: text.encode("utf-16"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \t\n") + "\n",
    "no last line end": lambda text: text[:-1],
    "trimmed": lambda text: "\n".join(line.rstrip() for line in text.splitlines()),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "gzip in two members": lambda t: gzip.compress(t[:9].encode()) + gzip.compress(t[9:].encode()),
    "gzip without its end": lambda text: gzip.compress(text.encode())[:-8],
    "zeros after a crash": lambda text: text + "\0" * 4096,
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("kind", CLEAN)
def test_it_reads_the_same_however_it_was_saved(load, kind, saved):
    trace = load(SAVED[saved](CLEAN[kind]))
    assert (trace.format, trace.events) == (kind, load(CLEAN[kind]).events)


@pytest.mark.parametrize("kind", CLEAN)
def test_a_last_line_that_is_cut_anywhere_is_left_out_or_read_whole(load, kind):
    text = CLEAN[kind]
    start = text.rindex("\n", 0, -1) + 1
    without, whole = load(text[:start]).events, load(text).events
    for end in range(start + 1, len(text)):
        trace = load(text[:end])
        left_out = any("cut off" in note for note in trace.notes)
        assert trace.events == (without if left_out else whole), text[start:end]


@pytest.mark.parametrize(
    ("kind", "header"),
    [
        ("swim", "job\tsubmit\tgap\tinput\tshuffle\toutput\tpath\n"),
        ("swim", "job submit gap input shuffle output path\n"),
        ("swim", "\n# From SWIM\n# job, submit\n"),
        ("audit", "\n==> hdfs-audit.log <==\n"),
    ],
)
def test_a_header_is_passed_over(load, kind, header):
    assert load(header + CLEAN[kind]).events == load(CLEAN[kind]).events


def test_a_row_of_sums_is_no_job(load):
    assert load(swim() + "Total\t870\t0\t999\t300\t420\t\t\t\n").events == load(swim()).events


def test_fields_may_be_in_quotes(load):
    quoted = "".join('"' + line.replace("\t", '"\t"') + '"\n' for line in swim().splitlines())
    assert load(quoted).events == load(swim()).events


def test_published_labels_are_repaired_and_repaired_ones_are_left(load):
    published, repaired = load(swim(published=True)), load(swim())
    assert published.events == repaired.events
    assert ["Repaired" in " ".join(trace.notes) for trace in (published, repaired)] == [True, False]


def test_a_later_part_of_a_repaired_trace_is_left(load):
    assert not load("".join(swim().splitlines(keepends=True)[25:])).notes


def test_jobs_without_a_path_share_nothing_and_empty_ones_are_left_out(load):
    trace = load("a\t1\t1\t5\t0\t0\nb\t2\t1\t0\t0\t0\nc\t2\t0\t5\t0\t0\n")
    assert [(event.key, event.job) for event in trace.events] == [(0, 0), (1, 2)]


GOOD = "job0\t5\t5\t10\t0\t0\tinputPath1\t\t\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GOOD + "\njob1\t6\t1\tten\t0\t0\tp\t\t\n", "line 3: the input size must be a whole"),
        (GOOD + "job1\t6\t1\t-1\t0\t0\tp\t\t", "line 2: the input size must be a whole"),
        ("job1\t6\t1\t1.2E+11\t0\t0\tp\n", "line 1: the input size .* not '1.2E\\+11'"),
        (GOOD + f"job1\t6\t1\t1\t{'9' * 5000}\t0\tp\n", "line 2: the shuffle size is larger"),
        (GOOD + "job1\t6\t1\n" + GOOD, "line 2: a SWIM job has 6 or more fields .* not 3"),
        (GOOD + "job1\t4\t1\t1\t0\t0\tp\n", "line 2: time goes back"),
        (GOOD[:-1] + GOOD, "line 1: .* two lines joined"),
        (GOOD.replace("\t", ",") * 2, "line 1: .* between tabs.* Nor is this"),
        (GOOD + "x" * 70_000, "line 2: longer than"),
        ("", "is empty"),
        ("job0\t5\t5\t0\t0\t0\n", "has no reads"),
        (b"\x1f\x8b\x08" + bytes(range(40)), "damaged gzip"),
        (b"\x28\xb5\x2f\xfd\0", "packed with zstd"),
        (b"PK\x03\x04" + bytes(40), "damaged zip"),
        (audit("open", "/a") + "java.io.IOException\n" * 9, "only 1 of its 10 lines .* line 2"),
        (audit("open", "/a").replace("src=", "at="), "line 1: it has no src="),
        (audit("open", "/a").replace("03-01", "13-01"), "line 1: .* is no time"),
        (audit("open", "/a")[24:], "line 1: it has no time"),
        (RECORDING.replace('"version": 1', '"version": 3'), "version 3 .* newer hadvise"),
        ('[\n  {\n    "evtTime": 1\n  }\n]\n', "one object of JSON a line"),
        ('{"evtTime": 1, "resource": "/a", "result": null}\n', "line 1: its result is no whole"),
        ('{"a": 1}\n', "line 1: .* Nor is this an audit log or a recording"),
        (RECORDING + '[4,"seek","a",1]\n', "line 7: not \\[seconds"),
        (RECORDING + '[NaN,"read","a",1]\n', "line 7: .* out of range"),
        (RECORDING + '[1,"read","a",1]\n', "line 7: time goes back"),
        (RECORDING + "[4,\n", "line 7: not JSON"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_anything_else_names_its_line_and_cause(load, content, message):
    with pytest.raises(TraceError, match=message):
        load(content)


def test_version_1_of_a_recording(load):
    trace = load(RECORDING)
    assert [(e.time_s, e.verb, e.key, e.size) for e in trace.events] == [
        (0.25, "write", 0, 1000),
        (0.5, "read", 0, 1000),
        (2, "delete", 0, 0),
        (3.125, "read", 1, 7),
    ]
    assert "too fast to be recorded: 3." in trace.notes[0]


@pytest.mark.parametrize("name", ["plain", "hashed"])
def test_a_recording_by_the_first_release_replays(name):
    """`hadvise record` of d005e65 wrote these beside its daemon. They are never written anew."""
    path = Path(__file__).with_name("recordings-1") / name
    replay = hadvise_json("simulate", path, "--policy=lru", "--cache-size=1GB")
    assert (replay["trace"]["read_bytes"], replay["byte_hit_ratio"]) == (32 << 20, 0.5)
