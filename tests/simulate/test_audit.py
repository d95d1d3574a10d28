"""Audit logs as people keep them, and what is read according to them."""

import gzip
import json
import re
import shutil
from datetime import datetime, timezone
from pathlib import Path

import pytest

from hadvise.common.errors import HadviseError
from hadvise.simulate.traces.audit_lines import read_calls
from hadvise.simulate.traces.audit_times import syslog_minute, time_in
from hadvise.simulate.traces.files import Files
from hadvise.simulate.traces.load import load_trace
from tests.simulate.logs import MAPREDUCE, SPARK, TEZ, audit, listed, scan

pytestmark = pytest.mark.lane("cpu")

BLOCK = 128
SPLITS = ["/d/a"] * 8
LISTING = listed("/d/a", 8 * BLOCK)
DAY_1 = scan(1, SPLITS, 0)
DAY_2 = scan(2, SPLITS, 86400) + audit("delete", "/d/a", second=86500)
TWO_SCANS = [("read", 0, 1024), ("read", 0, 1024), ("delete", 0, 0)]


@pytest.fixture
def load(tmp_path):
    def load(*logs, listing=LISTING):
        if isinstance(logs[0], str):
            (tmp_path / "log").write_text(logs[0])
            logs = [tmp_path / "log"]
        (tmp_path / "listing").write_text(listing or "")
        return load_trace(logs, listing and [tmp_path / "listing"], BLOCK, lambda _: None)

    return load


def summary(trace):
    return [(event.verb, event.key, event.size) for event in trace.events]


def sizes(trace):
    return [read.size for read in trace.reads]


def each_line(change):
    return lambda text: "".join(f"{change(line)}\n" for line in text.splitlines())


def split_into_fields(line):
    fields = dict(part.split("=", 1) for part in line[line.index("allowed") :].split("\t"))
    return json.dumps({"@timestamp": line[:19].replace(" ", "T") + "Z", **fields})


KEPT = {
    "newest first": lambda text: "".join(reversed(text.splitlines(keepends=True))),
    "rsyslog's tabs": lambda text: text.replace("\t", "#011"),
    "from a terminal": str.expandtabs,
    "syslog's time": lambda text: re.sub(
        r"2024-03-0(.) (\S+),.*audit:", r"Mar  \1 \2 nn1 x:", text
    ),
    "both times": each_line(lambda line: f"Dec 31 23:59:59 nn1 hdfs: {line}"),
    "a shipper's": each_line(lambda line: json.dumps({"@timestamp": "2001", "message": line})),
    "nested": each_line(lambda line: json.dumps({"event": {"original": line}})),
    "only the shipper's time": each_line(lambda x: json.dumps({"time": x[:19], "log": x[24:]})),
    "a late relay's time": lambda text: re.sub(r"(?m)^(?=.)", "2024-03-09T08:00:00Z nn1 ", text),
    "JSON through syslog": each_line(lambda x: f"Dec 31 23:59:59 nn1 {json.dumps({'log': x})}"),
    "milliseconds since 1970": each_line(
        lambda x: json.dumps({"timestamp": int(time_in(x[:23]) * 1000), "log": x[24:]})
    ),
    "from Elasticsearch": each_line(lambda x: f'{{"_id": 1, "_source": {split_into_fields(x)}}}'),
    "split into fields": each_line(split_into_fields),
    "through a Router": lambda text: text.replace("Context=", "Context=clientIp:10.0.0.9,"),
}


@pytest.mark.parametrize("kept", KEPT)
def test_it_reads_the_same_however_it_was_kept(load, kept):
    trace = load(KEPT[kept](DAY_1 + DAY_2))
    assert (summary(trace), trace.notes) == (TWO_SCANS, [])
    assert trace.reads[1].time_s - trace.reads[0].time_s == 86400


def as_ranger(line):
    fields = json.loads(split_into_fields(line))
    record = {"evtTime": line[:19], "access": fields["cmd"], "resource": fields["src"], "result": 1}
    return f"{line[:23]} INFO xaaudit: {json.dumps(record)}"


@pytest.mark.parametrize("kept", [*KEPT, "as it is", "Ranger's"])
def test_a_glance_passes_over_nothing_that_is_wanted(tmp_path, kept):
    names = "/d/{}", "/d/a b{}", "/d/#{}", r"/d/\u00E9{}"
    text = "".join(
        audit(command, name.format(n), second=n * 70, context="x")
        for n in range(30)
        for name in names
        for command in ("getfileinfo", "open", "delete")
    )
    (log := tmp_path / "log").write_text(
        (KEPT | {"Ranger's": each_line(as_ranger)}).get(kept, str)(text)
    )

    def wants(path, period):
        return (path[-1] < "5") == (period[-1] < "3")

    def wanted(asked):
        files = Files([log])
        calls = [
            each for batch in read_calls(files.sources(lambda _: None), asked) for each in batch
        ]
        assert not files.notes
        return [call for call, at in calls if call.command != "open" or wants(call.path, at)]

    assert wanted(wants) == wanted(lambda *_: True)
    assert 120 < len(wanted(wants)) < 240


def test_the_calls_of_one_second_keep_their_order(load):
    commands = "create", "open", "delete", "create", "open", "delete"
    trace = load("".join(audit(command, "/d/a") for command in commands))
    assert [(e.verb, e.key) for e in trace.events] == [
        (v, k) for k in (0, 1) for v in ("read", "delete")
    ]


def test_hosts_behind_a_router_are_counted(load):
    assert load(scan(1, SPLITS, 0, "clientIp:10.0.1.{task}," + MAPREDUCE)).addresses == 8


@pytest.fixture
def rotated(tmp_path):
    (logs := tmp_path / "logs").mkdir()
    (logs / "audit.log").write_text(DAY_2)
    (logs / "audit.log.1.gz").write_bytes(gzip.compress(DAY_1.encode()))
    (logs / "audit.log.2").touch()
    return logs


@pytest.mark.parametrize("given", ["files", "directory", "glob", "zip", "gztar"])
def test_rotated_logs_are_put_in_order(load, rotated, given):
    paths = {"files": sorted(rotated.iterdir()), "directory": [rotated], "glob": [rotated / "a*"]}
    logs = paths.get(given) or [Path(shutil.make_archive(f"{rotated}-all", given, rotated))]
    assert summary(load(*logs)) == TWO_SCANS


def test_other_files_in_the_directory_and_copies_of_a_log_are_left_out(load, rotated):
    (rotated / "a-gc.log").write_text("[0.01s][info][gc] Using G1\n")
    (rotated / "audit.log.1").write_text(DAY_1 + scan(3, ["/d/a"], 100))
    (rotated / "audit.log.0").write_text(DAY_1)
    trace = load(rotated)
    assert sizes(trace) == [1024, 128, 1024]
    assert [("no audit log" in n, "repeats" in n) for n in trace.notes] == [(1, 0), (0, 1), (0, 1)]
    with pytest.raises(HadviseError, match=r"a-gc\.log does not seem to be an audit log"):
        load(rotated / "audit.log", rotated / "a-gc.log")


def test_foreign_lines_are_skipped_and_counted(load):
    trace = load(f"Logging begins\nagain\n{DAY_1}java.io.IOException\n{'x' * 70_000}\n{DAY_2}")
    assert summary(trace) == TWO_SCANS
    assert trace.notes[0].startswith("Skipped 4 of the 21 lines")


def test_rangers_audit(load):
    record = {"repoType": 1, "reqUser": "etl", "evtTime": "2024-03-01 23:06:35.000", "result": 1}
    record |= {"access": "READ", "resource": "/d/a"}
    others = {"result": 0}, {"repoType": 3}, {"access": "READ_EXECUTE"}
    log = "".join(f"{json.dumps(record | other | {'cliIP': str(other)})}\n" for other in others)
    assert sizes(load(f"{log}{json.dumps(record)}\n")) == [BLOCK]


def test_lookups_through_webhdfs_and_fsck_read_nothing(load):
    lookups = audit("open", "/d/a", second=50).replace("=rpc", "=webhdfs") + audit("fsck", "/d/a")
    assert sizes(load(DAY_1 + lookups)) == [1024]


def test_times():
    assert time_in("2024-03-01T11:30:00.25+01:30") == time_in("24/03/01 10:00:00,250")
    new_year = datetime(2025, 1, 1, 9, tzinfo=timezone.utc)
    assert (
        syslog_minute("Jan", "1 00:00", new_year) - syslog_minute("Dec", "31 23:59", new_year) == 60
    )
    assert syslog_minute("Feb", "29 10:00", new_year) == time_in("2024-02-29 10:00:00")


@pytest.mark.parametrize("engine", [MAPREDUCE, TEZ, SPARK])
def test_the_opens_of_a_jobs_tasks_are_one_read(load, engine):
    opens = [(1, 0, "/a"), (1, 1, "/a"), (1, 1, "/a"), (1, 2, "/b"), (2, 0, "/a")]
    log = "".join(audit("open", p, context=engine.format(job=j, task=t)) for j, t, p in opens)
    events = load(log, listing=None).events
    assert [(e.job, e.key, e.size) for e in events] == [(0, 0, 256), (0, 1, 128), (1, 0, 128)]


@pytest.mark.parametrize(
    "context", [SPARK.format(job=0, task=0), "tez_app:application_1_1", "tez_v:vertex_1", ""]
)
def test_a_footer_is_no_read_of_the_file(load, context):
    trace = load(audit("open", "/d/a", context=context) + scan(1, SPLITS, 5, SPARK))
    assert [sizes(each) for each in (trace, *trace.alternatives)] == [[1024], [128, 1024]]


@pytest.mark.parametrize(("user", "reads"), [("etl@EXAMPLE.COM", 1), ("ann", 2)])
def test_a_client_that_locates_its_jobs_input_reads_nothing(load, user, reads):
    log = audit("open", "/d/a").replace("=etl", f"={user}") + scan(1, ["/d/a"], 30)
    assert sizes(load(log, listing=listed("/d/a", 50))) == [50] * reads


@pytest.mark.parametrize("context", ["", SPARK])
def test_two_opens_of_a_small_file_in_a_row_may_be_one_read(load, context):
    log = "".join(scan(job, ["/d/a"], 3 * job, context) for job in (1, 2))
    trace = load(log, listing=listed("/d/a", 50))
    assert [sizes(each) for each in (trace, *trace.alternatives)] == [[50, 50], [50]]


def test_a_small_table_that_a_session_scans_twice_is_read_twice(load):
    twice = "".join(scan(job, ["/d/a"], job, SPARK) * 2 for job in (1, 2))
    assert sizes(load(twice, listing=listed("/d/a", 50))) == [50, 50]


def test_two_opens_for_each_split_are_one_read_or_perhaps_two(load):
    trace = load("".join(audit("open", "/d/a", second=n // 2 + n % 2 / 10) for n in range(16)))
    assert [sizes(each) for each in (trace, *trace.alternatives)] == [[1024], [1024, 1024]]


def test_a_task_reads_one_split_unless_the_file_cannot_be_split(load):
    trace = load(scan(1, ["/d/a", "/d/a.gz"], 0), listing=LISTING + listed("/d/a.gz", 999))
    assert [sizes(each) for each in (trace, *trace.alternatives)] == [[128, 999], [1024, 999]]


OIV = "/d/a\t3\t2024-03-01 09:00\t2024-03-01 09:00\t128\t8\t1024\t0\t0\t-rw-r--r--\tetl\thadoop\n"


@pytest.mark.parametrize(
    "listing",
    [
        "Found 2 items\ndrwxr-xr-x   - etl hadoop  0 2024-03-01 09:00 /d\n" + LISTING,
        "-rw-r--r--+  3 etl domain users  1024 2024-03-01 09:00 hdfs://nn:8020/d/a\n",
        "2024-03-02 10:00:00,000 WARN util.NativeCodeLoader: no native library\n" + LISTING,
        listed("/d/a  ", 1024),
        listed("/d/a", "1 K"),
        listed("/d/a", "1.0 K"),
        "Path\tReplication\tModificationTime\n" + OIV,
        OIV.replace("\t", ","),
        '"' + OIV.replace("2024-03-01", "3/1/2024").replace("\t", '";"').replace("\n", '"\n'),
    ],
)
def test_listings_as_people_make_them(load, listing):
    trace = load(scan(1, SPLITS * 2, 0), listing=listing)
    assert (sizes(trace), trace.directory_bytes) == ([1024], {"/d": 1024})


@pytest.mark.parametrize(
    ("listing", "message"),
    [
        (listed("d/a", 1024), "listing, line 1: it lacks .* an absolute path"),
        ("1024  3072  /d/a\n", "does not seem to be the output of `hdfs dfs -ls -R /`"),
        (OIV.replace("1024", "1.02E+03"), "line 1: its seventh field is no whole number"),
        ("Found 0 items\n", "the listing has no files"),
    ],
)
def test_a_listing_that_is_none_is_refused(load, listing, message):
    with pytest.raises(HadviseError, match=message):
        load(DAY_1, listing=listing)


def test_a_listing_that_matches_few_paths_is_named_as_the_cause(load):
    [warning] = load(DAY_1, listing=listed("/mnt/d/a", 1024)).warnings
    assert re.search("matches only 0% .* log has '/d/a', and the listing '/mnt/d/a'", warning)


def test_so_is_one_that_lacks_only_the_file_that_is_read_most(load):
    others = [f"/e/{n}" for n in range(9)]
    log, listing = scan(2, others, 0) + DAY_1, "".join(listed(path, 1) for path in others)
    [warning] = load(log, listing=listing).warnings
    assert re.search("only 90% of the log's paths and 1% of the bytes .* has '/d/a'", warning)


@pytest.mark.parametrize("again", ["", LISTING], ids=["parts", "times"])
def test_several_listings_are_joined_and_count_a_file_once(tmp_path, again):
    texts = {"log": DAY_1, "one": LISTING, "two": again + listed("/d/b", 7)}
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    log, *listings = (tmp_path / name for name in texts)
    trace = load_trace([log], listings, BLOCK, lambda _: None)
    assert (sizes(trace), trace.directory_bytes) == ([1024], {"/d": 1031})


@pytest.mark.parametrize("listing", ["missing", "wrong"])
def test_a_bad_listing_is_refused_before_the_log_is_read(tmp_path, listing):
    (tmp_path / "log").write_text(DAY_1 + "allowed=damaged\n" * 9)
    (tmp_path / "wrong").write_text("1024  3072  /d/a\n")
    with pytest.raises(HadviseError, match=f"/{listing}"):
        load_trace([tmp_path / "log"], [tmp_path / listing], BLOCK, lambda _: None)


def test_days_without_a_log_are_named(load):
    log = "".join(scan(job, ["/d/a"], job + job // 999 * 5 * 86400) for job in range(1000))
    [warning] = load(log).warnings
    assert "no read for 5 d" in warning


def test_a_deleted_file_is_sized_like_its_table_and_a_moved_one_by_its_new_path(load):
    log = scan(1, ["/t/a", "/t/gone", "/t/empty"], 0) + audit("rename", "/t/a", "/t/b", second=9)
    assert sizes(load(log, listing=listed("/t/b", 20) + listed("/t/empty", 0))) == [20, 20]


def test_escaped_names_match_the_listing(load):
    log = audit("open", r"/t/\u00E9 \uD83D\uDE00")
    assert sizes(load(log, listing=listed("/t/é 😀", 7))) == [7]


def test_a_file_is_followed_through_renames_until_it_is_replaced_or_deleted(load):
    calls = [
        ("open", "/tmp/out/a"),
        ("rename (options=[NONE])", "/tmp/out", "/moved"),
        ("rename", "/moved", "/table"),
        ("open", "/table/a"),
        ("open", "/user/etl/.staging/job_1/job.jar"),
        ("listStatus", "/table"),
        ("create", "/table/a"),
        ("open", "/table/a"),
        ("delete", "/table"),
    ]
    log = "".join(audit(*call, second=number) for number, call in enumerate(calls))
    trace = load(log + audit("open", "/secret", allowed="false"), listing=None)
    read, delete = ("read", BLOCK), ("delete", 0)
    expected = [(read, 0), (read, 0), (delete, 0), (read, 1), (delete, 1)]
    assert summary(trace) == [(verb, key, size) for (verb, size), key in expected]


def test_jobs_on_parquet_may_read_few_columns(load):
    log = "".join(scan(job, ["/d/a.parquet"], job) for job in range(40))
    [pruned] = load(log, listing=listed("/d/a.parquet", 100)).alternatives
    assert set(sizes(pruned)) == {10, 100}


def ranger(path, second=0, **more):
    at = f"2024-03-01 1{second // 3600}:00:{second % 60:02}.000"
    record = {"evtTime": at, "access": "READ", "resource": path, "reqUser": "etl", "cliIP": "a"}
    return f"{json.dumps(record | more)}\n"


@pytest.mark.parametrize("engine", [MAPREDUCE, TEZ, SPARK])
def test_a_context_that_a_router_has_cut_names_no_task(load, engine):
    def context(task):
        own = engine.format(job=1, task=task).rpartition("_")[0][:-1]
        return f"clientIp:10.0.0.{task},clientId:".ljust(127 - len(own), "f") + f",{own}"

    trace = load("".join(audit("open", "/d/a", second=n, context=context(n)) for n in range(8)))
    assert sizes(trace) == [8 * BLOCK]
    assert "hadoop.caller.context.max.size" in " ".join(trace.notes)


@pytest.mark.parametrize(("given", "blocks"), [(None, 8), (BLOCK, 4)])
def test_a_task_reads_a_block_of_the_size_that_oiv_gives(tmp_path, given, blocks):
    (log := tmp_path / "log").write_text(scan(1, SPLITS[:4], 0))
    times = "2024-03-01 09:00,2024-03-01 09:00"
    (listing := tmp_path / "oiv").write_text(
        f"/d/a,3,{times},{2 * BLOCK},4,{8 * BLOCK},0,0,-rw-r--r--,etl,hadoop\n"
    )
    assert sizes(load_trace([log], [listing], given, lambda _: None)) == [blocks * BLOCK]


def test_ranger_s_summary_stands_for_each_of_its_events(load):
    summed = {"event_count": 8, "event_dur_ms": 4900}
    assert sizes(load(ranger("/d/a", **summed) + ranger("/d/a", 3600, **summed))) == [8 * BLOCK] * 2
    with pytest.raises(HadviseError, match="event_count is over"):
        load(ranger("/d/a", event_count=10**9))


@pytest.mark.parametrize("directory", ["/", "/d", "/empty"])
def test_ranger_s_check_of_a_directory_is_no_read(load, directory):
    log = "".join(ranger(path, n) for n in range(16) for path in (directory, "/d/a"))
    trace = load(log, listing=LISTING + listed("/empty", 0).replace("-rw-", "drwx"))
    assert (summary(trace), trace.warnings) == ([("read", trace.reads[0].key, 8 * BLOCK)] * 2, [])


@pytest.mark.parametrize(
    "alias", ["/d/.snapshot/s1/a", "/.reserved/raw/d/a", "/.reserved/raw/.snapshot/s1/d/a"]
)
def test_a_file_is_the_same_through_a_snapshot_or_raw(load, alias):
    trace = load(DAY_1 + scan(2, [alias] * 8, 3600))
    assert (summary(trace), trace.warnings) == (TWO_SCANS[:2], [])


@pytest.mark.parametrize(
    ("name", "may_be_columnar"),
    [
        ("1_data.0.parq", True),
        ("base_1/bucket_00000", True),
        ("000000_0_copy_1", True),
        ("a.txt", False),
    ],
)
def test_the_range_allows_for_few_columns_of_impala_s_and_hive_s_files(load, name, may_be_columnar):
    log = "".join(scan(job, [f"/d/{name}"] * 8, 3600 * job) for job in range(8))
    trace = load(log, listing=listed(f"/d/{name}", 8 * BLOCK))
    assert any(o.read_bytes() < trace.read_bytes() for o in trace.alternatives) == may_be_columnar
