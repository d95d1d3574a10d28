"""The command line and the Python interface, on real Spark."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from bench.rig.daemon import HADVISE
from tests.command import hadvise, hadvise_json
from tests.results.workshop import lines_of, numbered, plain_counts, plain_lines, read_output
from tests.worker.rig import eventually

pytestmark = [pytest.mark.lane("daemon", last=True), pytest.mark.slow]

QUICK = {"JDK_JAVA_OPTIONS": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"}


def job(shop, name, output, *flags):
    return "results", name, shop.input, shop.directory / output, "--store", shop.store, *flags


def test_a_word_count_and_what_can_be_asked_about_it(shop):
    shop.write("a\x1b[31m.log", first := numbered(0, 60_000) + b"caf\xc3")
    done = hadvise(*job(shop, "wordcount", "first"), **QUICK)
    assert "Computed 900 KB of input and reused 0 B." in done.stdout, done.stderr
    assert done.stderr == ""
    shop.append("a\x1b[31m.log", b"\xa9 \xff\r\n")
    foreseen = hadvise("results", "explain", shop.input, "--store", shop.store).stdout
    assert "wordcount would compute 9 B of input and reuse 900 KB." in foreseen
    report = hadvise_json(*job(shop, "wordcount", "second", "--reducers=3"), **QUICK)
    assert (report["bytes_reused"], report["bytes_computed"]) == (len(first) - 4, 9)
    assert report.keys() == {"bytes_reused", "bytes_computed", "time_saved_s", "elapsed_s"}
    counted = lines_of(read_output(shop.directory / "second"))
    assert sorted(counted) == plain_counts(plain_lines(shop.input))

    store = "--store", shop.store
    listed = hadvise("results", "ls", *store).stdout
    assert "lines > countItems" in listed
    assert "\x1b" not in listed + foreseen
    items = hadvise_json("results", "ls", *store)["items"]
    assert (items[0]["kind"], items[0]["parts"]) == ("reduce", 3)
    assert hadvise_json("results", "gc", *store, "--quota=0")["removed_items"] == len(items)


@pytest.mark.platforms
def test_a_sort_that_is_killed_while_it_writes_leaves_no_output_and_the_next_goes_on(
    shop, tmp_path_factory
):
    shop.write("log", numbered(0, 1000) * 600)
    command = [HADVISE, *job(shop, "sort", "out", "--master=local[1]", "--reducers=40")]
    java = f"{QUICK['JDK_JAVA_OPTIONS']} -Djava.io.tmpdir={tmp_path_factory.mktemp('killed')}"
    environment = os.environ | {"JDK_JAVA_OPTIONS": java}
    with subprocess.Popen(command, env=environment, start_new_session=True) as first:
        try:
            eventually(lambda: list(shop.directory.glob(".out*/part-*")), "the first part", 120)
        finally:
            os.killpg(first.pid, signal.SIGKILL)
    assert not (shop.directory / "out").exists()
    done = hadvise(*job(shop, "sort", "out", "--json"), **QUICK)
    assert json.loads(done.stdout)["bytes_computed"] == 0
    assert lines_of(read_output(shop.directory / "out")) == sorted(plain_lines(shop.input))
    assert [*shop.directory.glob(".out*"), *shop.store.glob("*/drafts/*")] == []


def test_a_program_of_a_user_s_own(tmp_path):
    environment = (
        os.environ | QUICK | {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"}
    )
    command = [sys.executable, Path(__file__).with_name("on_spark.py")]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout == "all is well\n", done.stderr[-4000:]
    assert "map(shout) is not the same on the workers" in done.stderr


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("wordcount {0}/none {0}/out --store {0}/s", 1, "does not exist"),
        ("sort {0}/in {0}/in --store {0}/s", 1, "exists. Remove it"),
        ("sort {0}/in {0}/out --store {0}/in/log", 1, "cannot use the store"),
        ("sort {0}/in {0}/out --store {0}/s --master yarn", 1, "HADOOP_CONF_DIR"),
        ("sort {0}/in {0}/out --store {0}/s --quota lots", 2, "a number and a unit"),
        ("sort {0}/in {0}/out --store {0}/s --conf x", 2, "KEY=VALUE"),
        ("sort {0}/in {0}/out --store {0}/s --master nowhere", 1, "Master must"),
        ("ls --store {0}/in", 1, "there is no store"),
        ("gc --store {0}/none", 1, "there is no store"),
        ("explain grep {0}/in --store {0}/s", 2, "wordcount or sort"),
    ],
)
def test_a_slip_is_told_in_a_sentence(shop, words, status, message):
    shop.write("log", b"a\n")
    done = hadvise("results", *words.format(shop.directory).split())
    assert (done.returncode, done.stdout) == (status, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr
