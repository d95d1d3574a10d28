import os

import pytest

from hadvise.common.units import GIB, KIB, MIB, format_size
from hadvise.config.hadoop_properties import Jvm, Properties
from hadvise.config.hadoop_xml import Definition
from hadvise.formats.names import Root
from hadvise.kernel.disks import BlockDevice
from hadvise.kernel.memory import Cgroup
from hadvise.operate.demo.traffic import DataNode, filler
from hadvise.operate.doctor.contents import judge_contents
from hadvise.operate.doctor.hadoop import judge_keys
from hadvise.operate.doctor.kernel import (
    judge_calls,
    judge_dirty_pages,
    judge_limits,
    judge_memory,
    judge_reclaim,
)
from hadvise.operate.doctor.node import judge_disk, judge_old_tuning
from hadvise.operate.setup.old_tuning import DIRTY_FILE, removal_steps
from tests.command import OLD_KERNEL, UNPRIVILEGED, hadvise, hadvise_json, site

pytestmark = [pytest.mark.lane("jvm"), pytest.mark.exclusive_hadoop]

GOOD = {
    "fs.inotify.max_user_watches": 65536,
    "fs.inotify.max_queued_events": 16384,
    "vm.dirty_expire_centisecs": 3000,
    "vm.dirty_background_ratio": 10,
}


def doctor(worker, *flags, **options):
    flags = (f"--config={os.devnull}", "--state-dir", worker.state_dir, *flags)
    report = hadvise_json("doctor", *flags, **options)
    assert all(finding["fix"] for finding in report["findings"] if finding["level"] != "ok")
    return report["healthy"], [" ".join(map(str, f.values())) for f in report["findings"]]


def said(findings, *words):
    return any(all(word in finding for word in words) for finding in findings)


@pytest.mark.parametrize(
    ("name", "value", "level"),
    [
        ("fs.inotify.max_user_watches", 8192, "failure"),
        ("fs.inotify.max_user_watches", 30000, "warning"),
        ("user.max_inotify_watches", 30000, "warning"),
        ("fs.inotify.max_queued_events", 100, "warning"),
        ("vm.dirty_background_ratio", 1, "note"),
    ],
)
def test_a_poor_setting_is_found_and_its_fix_mends_it(name, value, level):
    def faults(settings):
        findings = *judge_limits(settings.get, 1024, 12, 24), *judge_dirty_pages(settings.get, None)
        return [finding for finding in findings if finding.level != "ok"]

    [fault] = faults(GOOD | {name: value})
    assert fault.level == level
    assert faults(GOOD | {name: int(fault.fix.removeprefix(f"sysctl {name}=").split(",")[0])}) == []


def test_one_way_of_seeing_the_cache_is_enough_and_none_is_a_failure():
    def levels(*refused):
        return {finding.level for finding in judge_calls(dict.fromkeys(refused, "refused"))}

    assert (levels("mincore"), levels("cachestat")) == ({"ok"}, {"warning"})
    assert "failure" in levels("mincore", "cachestat") & levels("fadvise64")


def test_the_cgroup_s_version_and_a_missing_psi_are_told():
    [finding] = judge_memory(Cgroup("/worker", GIB, 2), has_psi=False)
    assert said([finding.message], "cgroup v2 /worker", "no PSI")


def test_proactive_reclaim_is_noted_once_it_has_taken_more_than_all_of_the_memory():
    worker = Cgroup("/worker", GIB, 2)
    assert not list(judge_reclaim(GIB, worker))
    [finding] = judge_reclaim(30 * GIB, worker)
    assert finding.level == "note"
    assert format_size(30 * GIB) in finding.message


def test_a_long_read_ahead_is_noted_on_the_top_device_of_a_data_disk():
    def fix(read_ahead_bytes, *, holds_blocks):
        disk = BlockDevice("sda", ("sda",), read_ahead_bytes, "dm-0", True)
        return judge_disk(disk, ["/d"], holds_blocks=holds_blocks).fix

    assert "echo 128 > /sys/block/dm-0/" in fix(4 * MIB, holds_blocks=True)
    assert not fix(4 * MIB, holds_blocks=False)
    assert not fix(128 * KIB, holds_blocks=True)


def test_the_old_file_that_raised_the_dirty_age_is_to_be_removed(tmp_path):
    (file := tmp_path / DIRTY_FILE[1:]).parent.mkdir(parents=True)
    file.write_text("vm.dirty_expire_centisecs = 30000\n")
    [finding] = judge_old_tuning(removal_steps(tmp_path))
    assert (finding.level, "10 minutes" in finding.message) == ("warning", True)
    assert finding.fix == f"rm {DIRTY_FILE}; sysctl vm.dirty_expire_centisecs=3000"


def test_the_old_udev_rule_is_to_be_removed_and_only_the_disks_that_it_raised_put_back(tmp_path):
    disks = {
        "sda": (1, 4096),
        "sdb": (0, 4096),
        "md0": (1, 12288),
        "md1": (1, 4096),
        "vda": (1, 4096),
    }
    for name, (rotational, kib) in disks.items():
        (queue := tmp_path / "sys/block" / name / "queue").mkdir(parents=True)
        (queue / "rotational").write_text(f"{rotational}\n")
        (queue / "read_ahead_kb").write_text(f"{kib}\n")
    assert not list(judge_old_tuning(removal_steps(tmp_path)))
    (rules := tmp_path / "etc/udev/rules.d").mkdir(parents=True)
    (rules / "90-hadvise.rules").write_text('SUBSYSTEM=="block", KERNEL=="md*|sd*", ATTR{a}="1"')
    [finding] = judge_old_tuning(removal_steps(tmp_path))
    assert finding.level == "warning"
    assert finding.fix.split("; ") == [
        "rm /etc/udev/rules.d/90-hadvise.rules",
        "udevadm control --reload",
        "echo 128 > /sys/block/md1/queue/read_ahead_kb",
        "echo 128 > /sys/block/sda/queue/read_ahead_kb",
    ]


@pytest.mark.parametrize(
    ("key", "value", "levels"),
    [
        ("dfs.datanode.readahead.bytes", "0", ["warning"]),
        ("dfs.datanode.readahead.bytes", "4194304", []),
        ("dfs.datanode.readahead.bytes", "many", []),
        ("dfs.client.cache.readahead", " 0 ", ["note"]),
        ("dfs.client.cache.readahead", "65536", []),
        ("dfs.client.cache.readahead", "4194304", ["note"]),
    ],
)
def test_hadoop_s_read_ahead_is_mentioned_only_where_it_does_harm(key, value, levels):
    properties = Properties([Definition(key, value, False, "a file")], Jvm({}, {}))
    assert [finding.level for finding in judge_keys("DataNode", properties)] == levels


def test_a_sound_node_is_healthy_and_is_left_unchanged(worker, disk):
    block = worker.block(0, 1)
    before = block.stat(), sorted(worker.directory.rglob("*"))
    healthy, findings = doctor(worker, *worker.dir_flags)
    assert healthy
    assert said(findings, "disks", disk.sysfs.name)
    assert said(findings, "calls ok")
    assert (block.stat(), sorted(worker.directory.rglob("*"))) == before
    assert not worker.state_dir.exists()


def test_it_says_what_an_old_kernel_loses(worker):
    healthy, findings = doctor(worker, *worker.dir_flags, prefix=OLD_KERNEL)
    assert healthy
    assert said(findings, "warning cachestat", "dirty pages cannot be seen", "Linux 6.5")


def test_it_judges_the_running_daemon_s_directories_rights_and_sandbox(worker):
    os.chown(worker.datanode.volume, 54321, 54321)
    worker.start(prefix=(*UNPRIVILEGED, *OLD_KERNEL)).ask("pause")
    healthy, findings = doctor(worker)
    assert not healthy
    assert said(findings, "failure the daemon lacks CAP_FOWNER")
    assert said(findings, "its sandbox blocks cachestat")
    assert said(findings, "hadvise resume")


def test_it_notes_settings_that_the_daemon_has_yet_to_read(worker, tmp_path):
    (settings := tmp_path / "settings").touch()
    worker.start("--config", settings)
    settings.write_text("dry_run = true")
    _, findings = doctor(worker, "--config", settings, *worker.dir_flags, "--data-dir", tmp_path)
    assert [finding for finding in findings if "hadvise reload" in finding] == [
        f"daemon note {message} hadvise reload, unless it was started with flags"
        for message in (
            "dry_run is true in the settings, and false in the daemon",
            f"the daemon does not know of {tmp_path}",
        )
    ]


def test_it_names_hadoop_s_keys_that_fight_ours_within_80_columns(worker, tmp_path):
    keys = {"dfs_datanode_data_dir": worker.datanode.volume}
    (tmp_path / "hdfs-site.xml").write_text(
        site(dfs_datanode_drop_cache_behind_reads=" TRUE", **keys)
    )
    (tmp_path / "mapred-site.xml").write_text(site(mapreduce_shuffle_manage_os_cache="false"))
    _, findings = doctor(worker, "--hadoop-conf", tmp_path)
    assert said(findings, "warning dfs.datanode.drop.cache.behind.reads", "hdfs-site.xml, line 2")
    assert not said(findings, "manage.os.cache")
    text = hadvise("doctor", "--hadoop-conf", tmp_path, "--state-dir", worker.state_dir).stdout
    assert "Fix: set dfs.datanode.drop.cache.behind.reads to false" in text
    assert max(map(len, text.splitlines())) <= 80


def test_tez_s_default_counts_where_its_shuffle_runs(worker, tmp_path):
    services = ("yarn.nodemanager.aux-services", "mapreduce_shuffle,tez_shuffle")
    local_dirs = ("yarn.nodemanager.local-dirs", worker.job.local_dir)
    (tmp_path / "yarn-site.xml").write_text(site(services, local_dirs))
    assert said(doctor(worker, "--hadoop-conf", tmp_path)[1], "note tez.shuffle.manage.os.cache")
    (tmp_path / "tez-site.xml").write_text(site(tez_shuffle_manage_os_cache="false"))
    assert not said(doctor(worker, "--hadoop-conf", tmp_path)[1], "tez.shuffle")


def test_a_bad_settings_file_is_a_failure_and_the_rest_is_still_checked(tmp_path):
    (tmp_path / "settings").write_text("polcy = 1")
    done = hadvise("doctor", "--config", tmp_path / "settings", "--state-dir", tmp_path)
    assert done.returncode == 1
    assert said([done.stdout], "FAIL", "polcy", "inotify")


@pytest.mark.parametrize(
    ("directory", "path", "is_foreign"),
    [
        ("data", "hdds/0b1c/current/containerDir0/12/chunks/110000000000000031.block", True),
        ("local", "celeborn-worker/shuffle_data/application_1_0042/2/17-0-0", True),
        (
            "local",
            "usercache/ann/appcache/application_1_0042/flink-netty-shuffle-1/a.channel",
            True,
        ),
        ("local", "filecache/10/spark.jar", False),
        ("local", "usercache/ann/appcache/application_1_0042/container_1/tmp/a.so", False),
        ("data", "current/BP-1/previous/finalized/subdir0/subdir0/blk_1", False),
    ],
)
def test_a_directory_of_mostly_unknown_data_is_warned_of(tmp_path, directory, path, is_foreign):
    root, datanode = Root(str(tmp_path), directory == "data"), DataNode(tmp_path)
    (tmp_path / path).parent.mkdir(parents=True)
    (tmp_path / path).write_bytes(bytes(2 * MIB))
    findings = [finding.message for finding in judge_contents(root)]
    assert said(findings, "does not know", path.partition("/")[0]) == is_foreign
    if root.holds_blocks:
        datanode.write_block(0, filler(3 * MIB))
        assert not list(judge_contents(root))


def test_it_warns_of_a_linked_usercache_and_of_an_ssd_that_spins(worker, disk, tmp_path):
    (worker.job.local_dir / "usercache").symlink_to(tmp_path)
    (worker.directory / "ssd").mkdir()
    (tmp_path / "settings").write_text(f'ssd_dirs = ["{worker.directory}/ssd"]')
    rotational = disk.sysfs / "queue/rotational"
    worker.undo.callback(rotational.write_text, rotational.read_text())
    for spins in (0, 1):
        rotational.write_text(str(spins))
        _, findings = doctor(worker, *worker.dir_flags, "--config", tmp_path / "settings")
        assert said(findings, "ssd warning", "a spinning disk") == spins
    assert said(findings, "warning", "usercache is a link")
    assert not said(findings, "./run")
