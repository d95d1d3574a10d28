"""`hadvise simulate`, as a user runs it."""

import os
import pty
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import pytest

from bench.rig.daemon import HADVISE
from hadvise.cli.screens.plot import STYLES
from hadvise.cli.screens.progress import SHOW_AFTER_S, progress_bar
from hadvise.cli.simulate import ALL_POLICIES, WORKLOADS
from hadvise.simulate.workloads import catalog
from tests.command import hadvise, hadvise_json

pytestmark = pytest.mark.lane("cpu")


@pytest.fixture
def trace(tmp_path):
    path = tmp_path / "a $b$ \x1b[31m.tsv"
    path.write_text("".join(f"job{n}\t{n}00\t100\t1050000000\t9\t9\tpath\t\t\n" for n in range(4)))
    return path


def test_the_lists_of_names_agree():
    assert (WORKLOADS, set(ALL_POLICIES)) == (tuple(catalog.WORKLOADS), set(STYLES))


@pytest.mark.parametrize(("size", "ratios"), [("1GB", (0.75 / 1.05, 0)), ("1GiB", (0.75, 0.75))])
def test_one_policy_and_one_size_give_one_object(trace, size, ratios):
    answer = hadvise_json("simulate", trace, "--policy", "lru", "--cache-size", size)
    assert (answer["byte_hit_ratio"], answer["jobs_wholly_cached_ratio"]) == pytest.approx(ratios)


@pytest.mark.parametrize("more", [(), ALL_POLICIES])
def test_without_a_trace_it_compares_three_policies_and_those_named_within_80_columns(more):
    done = hadvise("simulate", "--cache-size=1TB", *(f"--policy={name}" for name in more))
    assert (done.returncode, done.stderr) == (0, "")
    assert max(map(len, done.stdout.splitlines())) <= 80
    assert set(done.stdout.split()) & set(ALL_POLICIES) == {"lru", "adaptive", "min", *more}


def test_the_cluster_is_as_described(trace):
    flags = "--nodes=5 --slots=3 --disks=2 --replicas=1 --disk-rate=50MB/s --task-rate=1GB"
    flags += " --ssd-size=9GB --scheduler=delay --prefetch --block-size=64MiB --cache-size=0"
    answer = hadvise_json("simulate", trace, "--model=cluster", *flags.split())
    described = {"nodes": 5, "slots": 3, "disks": 2, "replicas": 1, "block_bytes": 64 << 20}
    described |= {"disk_bytes_per_s": 50e6, "task_bytes_per_s": 1e9, "ssd_bytes": 9e9}
    described |= {"scheduler": "delay", "prefetch": True}
    assert described.items() <= answer["cluster"].items()
    assert [result["policy"] for result in answer["results"]] == list(ALL_POLICIES)
    assert all(result["ssd_written_bytes"] > 1e9 for result in answer["results"])


@pytest.mark.parametrize("sizes", [[], ["--cache-size=2GB"]], ids=["lines", "bars"])
@pytest.mark.slow
def test_the_plot_and_the_table_show_a_name_as_text(trace, tmp_path, sizes):
    flags = "--model=cluster", "--policy=lfu-f", "--html", tmp_path / "p.html"
    done = hadvise("simulate", trace, *flags, "--plot", tmp_path / "p.svg", *sizes)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith(r"a $b$ \x1b[31m.tsv: 4 jobs read 4.2 GB")
    assert max(map(len, done.stdout.splitlines())) <= 80
    drawn = (tmp_path / "p.svg").read_text()
    assert ElementTree.fromstring(drawn).tag.endswith("svg")
    assert all(text in drawn for text in ("a $b$ ", "Mean job time", "Bytes hit", "lfu-f"))


def test_a_pipe_gets_a_bar_without_a_share(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with progress_bar("Reading") as report:
        time.sleep(SHOW_AFTER_S)
        report(None)
    shown = capsys.readouterr().err
    assert ("Reading" in shown, "%" in shown) == (True, False)


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar_and_the_json_stays_clean():
    ours, theirs = pty.openpty()
    command = [HADVISE, "simulate", "--json", "--model=cluster", "--policy=lru", "--workload=w5"]
    command += [f"--cache-size={n}GB" for n in range(1, 12)]
    environment, shown = os.environ | {"TERM": "xterm"}, b""
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=environment) as child:
        os.close(theirs)
        with suppress(OSError), open(ours, "rb", buffering=0) as terminal:
            while b"%" not in shown:
                shown += terminal.read(4096)
            while terminal.read(4096):
                pass
        assert child.stdout.read().startswith(b"{")
    assert b"Simulating" in shown


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["/no/such"], 1, "cannot read /no/such: No such file"),
        (["--cache-size", "500"], 2, "a number and a unit"),
        (["--policy", "arc"], 2, "'arc' is not one of"),
        (["--slots", "3"], 2, "--slots needs --model cluster"),
        (["--model=cluster", "--warm-up=1h"], 2, "--warm-up needs --model instant"),
        (["--warm-up=300d"], 2, "longer than the trace"),
        (["--target-hits=60"], 2, "a share such as 60%"),
        (["--target-hits=60%"], 2, "need --ram-price"),
        (["--ram-price=4", "--target-hits=40%", "--target-hits=60%"], 2, "give it once"),
        ([Path(__file__).with_name("recordings-1") / "plain", "--nodes=9"], 2, "is of one node"),
        (["--ram-price=$4"], 2, "with no currency"),
        (["--ram-price=4", "--ssd-size=1TB"], 2, "give --ssd-price too"),
        (["--html", "/no/such/p.html"], 2, "cannot write /no/such/p.html"),
        (["--plot", "/no/such/p.png"], 2, "there is no directory"),
        (["--plot", "p.txt"], 2, "must end in one of .png"),
        (["--affinity", "grep=2"], 2, "a number from 0 to 1"),
        (["--affinity", "gerp=1"], 2, "no job named 'gerp'"),
        (["/no/such", "--seed", "2"], 2, "when there is no TRACE"),
    ],
)
def test_bad_usage_names_its_cause(arguments, status, message):
    done = hadvise("simulate", *arguments)
    assert (done.returncode, done.stdout) == (status, "")
    assert message in done.stderr
