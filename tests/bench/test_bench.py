"""The benchmark's own arithmetic and machinery. No speed is asserted here."""

import os
from dataclasses import replace

from bench import page
from bench.cases import CASES, GROUPS
from bench.crowded import BlockRead, prefetched_bytes
from bench.figure import Figure, medians
from bench.measure import BASELINES, HADVISE, Case, Sample, loaded_node, measure
from bench.replay import Job, Replay
from bench.replay_tasks import Map, Read, Reduce
from bench.report import judge, table, verdicts
from bench.rig.daemon import THIS_BUILD, Build, hadvise_run
from bench.rig.disk import slow_disk
from bench.rig.resident import held_in_memory
from hadvise.common.units import GIB, MIB, Span
from hadvise.operate.demo.traffic import DataNode
from tests.worker.rig import cached_mib, dirty_mib, make_cold, may_be_reclaimed, may_fork

pytestmark = may_fork


def runs(*elapsed_s, daemon_cpu_s=0):
    return [Sample(seconds, 0, 0, 0, 0, daemon_cpu_s) for seconds in elapsed_s]


def case(target):
    return Case("case", Replay(2, [[Job([[Read(0), Read(1)]] * 2)]]), None, GIB, 0, target)


def test_the_ratio_is_of_medians_and_to_the_best_baseline():
    samples = {"stock": runs(90), "drop-behind": runs(1, 30, 31), "hadvise": runs(19, 20, 99)}
    assert judge(case(1.5), samples).met
    verdict = judge(case(1.51), samples)
    assert (verdict.met, verdict.speed, verdict.baseline) == (False, 1.5, "drop-behind")


def test_half_of_the_way_is_measured_to_the_fast_disk():
    samples = {"stock": runs(100), "fast-disk": runs(60)}
    assert judge(case(None), {**samples, "hadvise": runs(80)}).met
    assert not judge(case(None), {**samples, "hadvise": runs(81)}).met


def test_a_daemon_that_takes_too_much_cpu_misses():
    assert not judge(case(1), {"stock": runs(200), "hadvise": runs(100, daemon_cpu_s=3.1)}).met


def test_the_daemon_s_cpu_is_not_judged_on_the_small_machine():
    samples = {"stock": runs(200), "hadvise": runs(100, daemon_cpu_s=50)}
    assert judge(replace(case(1), kernel="6.1"), samples).met


def test_a_repeated_figure_is_judged_by_its_median_and_shown_with_its_range():
    each = [[Figure("time", 7, "s"), Figure("behind", lag, "%", most=10)] for lag in (1, 12, 11)]
    time, behind = medians(each)
    assert (time.value, behind.value, behind.met) == (7, 11, False)
    assert " ".join(str(behind).split()) == "behind 11 % (1.00 to 12.00) (at most 10: MISSED)"


@may_be_reclaimed
def test_every_run_starts_cold_and_drop_behind_really_drops(root, tmp_path):
    twice = case(1)
    with loaded_node(tmp_path, twice) as node:
        read = {s.name: measure(twice, s, node).read_bytes for s in (*BASELINES, HADVISE)}
    passes = {name: round(size / (128 * MIB)) for name, size in read.items()}
    assert passes == dict.fromkeys(read, 1) | {"drop-behind": 2}


def test_a_disk_counts_each_request_that_does_not_follow_the_last(root, tmp_path):
    with slow_disk(tmp_path, GIB) as disk:
        disk.detach()
        with disk.image.open("rb", buffering=0) as image:
            before = disk.seeks()
            for mib in (5, 6, 7, 2, 3, 9):
                os.pread(image.fileno(), MIB // 16, mib * MIB // 16)
        assert disk.seeks() - before == 3


def test_a_disk_s_write_throttle_is_put_back_for_its_next_user(root, tmp_path):
    with slow_disk(tmp_path, GIB) as disk:
        setting = disk.sysfs / "queue/wbt_lat_usec"
        before = setting.read_text()
        with disk.write_throttle(7):
            assert setting.read_text() == "7000\n"
        assert setting.read_text() == before


def test_a_disk_s_dirty_limit_holds_a_writer_back_and_is_put_back(root, tmp_path):
    with slow_disk(tmp_path, GIB) as disk:
        settings = [disk.sysfs / "bdi" / name for name in ("max_ratio_fine", "strict_limit")]
        before = [setting.read_text() for setting in settings]
        with disk.dirty_limit(16 * MIB):
            (disk.mount / "output").write_bytes(bytes(128 * MIB))
            assert dirty_mib(disk.mount / "output") < 64
        assert [setting.read_text() for setting in settings] == before


def test_jobs_side_by_side_use_both_disks_and_leave_only_their_input(root, tmp_path):
    sort = Job([[Map(0), Map(1)], [Reduce(r, range(2), False) for r in range(4)]], "sort")
    both = replace(case(1), workload=Replay(3, [[sort, Job([[Read(2)]], "scan")]]), disks=2)
    with loaded_node(tmp_path, both) as node:
        sample = measure(both, replace(HADVISE, flags=["--disable=eviction"]), node)
        assert [len(list(disk.mount.rglob("blk_*[0-9]"))) for disk in node.disks] == [2, 1]
    assert list(sample.laps) == ["sort", "scan"]
    assert sample.written_bytes >= 128 * MIB


def test_a_run_adds_its_row_to_the_manual_and_the_next_replaces_it():
    samples = {"stock": runs(90, 80, 95), "read-ahead": runs(30), "drop-behind": runs(40)}
    samples |= {"hadvise": runs(19, 20, 99), "fast-disk": runs(10)}
    for text in (page.PAGE.read_text(), "# Benchmarks\n"):
        for name, each in CASES.items():
            before = page.with_rows(text, each, samples | {"hadvise": runs(7)})
            text = page.with_rows(before, each, samples)
            [old] = set(before.splitlines()) - set(text.splitlines())
            [new] = set(text.splitlines()) - set(before.splitlines())
            assert old.count("|") == new.count("|") == page.HEADER.count("|") / 2
            assert old.split("|")[:3] == new.split("|")[:3]
            assert page.speed_up(text, name) == 1.5
    assert text.count(page.HEADER) == len(GROUPS)


def test_a_row_keeps_its_description_and_says_when_its_target_is_missed():
    text = f"{page.HEADER}\n| `loop` | 32 blocks | 1 | stock 9.0 | 3.0 | 3.00 | 1% |\n"
    for ours_s, speed_up in ((10, "2.00 (target 1.8)"), (16, "1.25 (**missed** 1.8)")):
        text = page.with_rows(text, CASES["loop"], {"stock": runs(20), "hadvise": runs(ours_s)})
        assert f"| `loop` | 32 blocks | 1 | stock 20.0 | {ours_s}.0 | {speed_up} |" in text


def test_each_advised_set_up_has_its_own_target_and_row_and_a_killed_daemon_is_held_to_stock():
    wide = CASES["wide-parquet"]
    samples = {"stock": runs(100), "read-ahead": runs(80), "hadvise": runs(80)}
    samples |= {"hadvise-plugin": runs(50), "hadvise-killed": runs(100)}
    found = {name: (v.baseline, v.speed, v.met) for name, v in verdicts(wide, samples).items()}
    assert found == {
        "hadvise": ("read-ahead", 1, True),
        "hadvise-plugin": ("read-ahead", 1.6, False),
        "hadvise-killed": ("stock", 1, True),
    }
    text = page.with_rows(page.with_rows("", wide, samples), wide, samples)
    assert len(text.strip().splitlines()) == 2 + len(found)
    assert page.speed_up(text, "wide-parquet plugin") == 1.6
    assert not verdicts(wide, {"read-ahead": runs(80), "hadvise-killed": runs(100)})


def test_a_slowed_disk_seeks_as_much_slower_and_an_ssd_does_not():
    seeks_ms = [round(CASES[name].seek_s * 1000, 2) for name in ("loop", "dfsio-75", "tez")]
    assert seeks_ms == [8, 16, 48]
    assert CASES["ssd-only"].seek_s < 0.001


def test_without_a_baseline_there_are_figures_and_no_verdict():
    assert "target" in table(case(1), {"stock": runs(9), "hadvise": runs(12.5)})
    alone = table(case(1), {"hadvise": runs(12.5)})
    assert "12.5" in alone
    assert "target" not in alone


def test_another_build_is_the_one_that_runs_and_can_be_refused_cachestat(root, tmp_path):
    other = tmp_path / "hadvise"
    other.write_text(f'#!/bin/sh\necho "$1" >>"$0.calls"\nexec {THIS_BUILD.executable} "$@"\n')
    other.chmod(0o755)
    (data_dir := tmp_path / "data").mkdir()
    build = Build(other, mincore=True)
    with hadvise_run(tmp_path / "state", "--data-dir", data_dir, build=build) as daemon:
        assert not daemon.status()["sees_dirty"]
    assert set(other.with_suffix(".calls").read_text().split()) == {"run", "status"}


def test_only_prefetch_within_a_reader_s_span_counts_and_only_once(tmp_path):
    datanode = DataNode(tmp_path)
    first, second = (str(datanode.block_path(number)) for number in range(2))
    log = f"""
        read {first!r}, bytes 0 to 30: why
        read {first!r}, bytes 20 to 40: why
        read {second!r}, bytes 0 to 10: why
        evict {second!r}, bytes 0 to 100: why
        read {str(datanode.meta_path(1))!r}, bytes 0 to 100: why
    """
    reads = [BlockRead(datanode, number, Span(10, 100)) for number in range(2)]
    assert prefetched_bytes(log, reads) == [30, 0]


def test_a_file_that_is_held_in_memory_stays_there_until_it_is_let_go(on_disk):
    (path := on_disk / "input").write_bytes(bytes(4 * MIB))
    make_cold(path)
    with held_in_memory(path):
        make_cold(path)
        assert cached_mib(path) == 4
    make_cold(path)
    assert cached_mib(path) == 0
