"""The tier under the real daemon, with Hadoop's file traffic imitated."""

import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from bench.rig.cgroup import memory_limit
from bench.rig.disk import plain_disk, slow_disk
from bench.rig.shell import run
from hadvise.common.units import KIB, MIB, Span
from hadvise.config.ssd import DIRECTORY
from hadvise.operate.demo.traffic import drain
from hadvise.worker.ssd.candidates import SMALL_READS_PER_USE
from hadvise.worker.ssd.claim import ATTRIBUTE
from tests.command import hadvise
from tests.worker.rig import (
    about,
    at_its_limit,
    cached_mib,
    eventually,
    let_the_daemon_act,
    make_cold,
    may_be_reclaimed,
    sync,
)
from tests.worker.ssd.node import SsdNode, flip, meta_of

NOBODY, DATANODE_UID = 65534, 4321


@may_be_reclaimed
def test_a_block_read_twice_is_copied_from_memory_and_leaves_only_its_meta_there(node, disk):
    hot, _ = node.block(0, 8 * MIB + 123), node.block(1)
    node.start()
    node.read(0, 1)
    eventually(lambda: cached_mib(hot) == 0, "the first eviction")
    before = disk.counters().read_bytes
    node.read(0)
    eventually(lambda: node.copies() == [0] and cached_mib(hot) == 0, "the copy")
    assert (disk.counters().read_bytes - before) / MIB == about(8)
    assert cached_mib(node.copy(0)) == 0
    let_the_daemon_act()
    assert cached_mib(node.datanode.meta_path(0)) > 0 == cached_mib(node.datanode.meta_path(1))
    assert node.status()["copied_from_memory_bytes"] == 8 * MIB + 123
    assert node.copy(0).read_bytes() == hot.read_bytes()


@may_be_reclaimed
def test_nothing_is_copied_while_it_fits_in_memory(node):
    node.block(0)
    node.start("--policy=adaptive")
    node.read(0, 0, 0)
    let_the_daemon_act()
    assert (node.copies(), node.status()["waiting_blocks"]) == ([], 1)


def test_a_block_of_many_small_reads_is_copied_once_its_disk_is_idle(node):
    path, _ = node.block(0), node.block(1, 32 * MIB)
    node.start("--policy=adaptive")
    busy = node.worker.keep_open(node.datanode.read_block(1))
    next(busy)
    drain(node.datanode.read_block(0, Span(0, 64 * KIB)))
    let_the_daemon_act()
    for _ in range(2 * SMALL_READS_PER_USE):
        node.report("disk", 0)
    let_the_daemon_act()
    assert (node.copies(), node.status()["waiting_blocks"]) == ([], 1)
    busy.close()
    eventually(lambda: node.status()["copied_from_disk_bytes"] == 8 * MIB, "the copy")
    assert cached_mib(path) < 1
    assert node.copy(0).read_bytes() == path.read_bytes()


@pytest.mark.safety
def test_a_corrupt_original_and_a_short_circuit_one_are_not_copied(node):
    flip(node.block(0), 5 * MIB)
    sync(node.block(1), node.datanode.block_path(0))
    node.start()
    node.read(0, 1)
    node.report("direct", 1)
    node.read(0, 1)
    eventually(lambda: node.status()["unfit_originals"], "the attempt to copy")
    let_the_daemon_act()  # A read during the attempt would pass for the daemon's own.
    node.read(0, 1)
    let_the_daemon_act()
    assert os.listdir(node.store) == ["wear.json"]
    assert (node.status()["unfit_originals"], node.drive()["written_bytes"]) == (1, 8 * MIB)
    assert "does not match its checksums" in node.worker.log()


@pytest.mark.safety
def test_append_truncate_delete_and_a_bad_report_each_end_a_copy(node):
    paths = [node.block(number, MIB) for number in range(5)]
    node.start()
    node.cache(*range(5))
    (rbw := paths[0].parents[3] / "rbw").mkdir()
    paths[0].rename(rbw / paths[0].name)
    meta = node.datanode.meta_path(1)
    meta.rename(meta.with_name(meta.name.replace("1001", "1002")))
    paths[2].unlink()
    node.report("bad", 3)
    eventually(lambda: node.copies() == [4], "the invalidations")


@may_be_reclaimed
def test_a_copy_that_somebody_has_deleted_is_forgotten_at_a_miss_and_made_again(node):
    paths = [node.block(number, MIB) for number in range(2)]
    node.start()
    node.cache(0, 1)
    eventually(lambda: node.drive()["copies"] == 2, "the copies to be counted")
    node.copy(1).unlink()
    for number in range(2):
        node.report("disk", number)
    eventually(lambda: node.drive()["copied_bytes"] == MIB, "the true size")
    node.worker.read_until(paths[1], lambda: node.copies() == [0, 1], "the new copy")


@pytest.mark.safety
def test_after_a_kill_it_is_warm_drops_what_is_stale_and_deletes_only_its_own(node):
    paths = [node.block(number, MIB) for number in range(3)]
    (node.ssd_dir / node.replica(0).name).write_text("beside the store")
    node.start()
    node.cache(0, 1, 2)
    node.daemon.process.kill()
    paths[1].unlink()
    os.truncate(paths[2], 1000)
    draft = node.copy(0).with_name(node.copy(0).name.replace("1001", "999") + ".part")
    draft.write_text("half a copy")
    (node.store / "notes.txt").write_text("somebody's")
    (link := node.store / "BP-1+blk_7_1_1").symlink_to(paths[0])
    node.start()
    eventually(lambda: node.status()["stale_copies"] == 2, "the audit")
    kept = {node.copy(0).name, "notes.txt", link.name, "wear.json"}
    eventually(lambda: set(os.listdir(node.store)) == kept, "the removals")
    assert (node.drive()["copies"], node.drive()["written_bytes"]) == (1, 3 * MIB)
    assert (node.ssd_dir / node.replica(0).name).read_text() == "beside the store"


def test_the_copies_and_the_wear_that_release_0_1_0_wrote_are_taken_over(node):
    released = Path(__file__).with_name("release-0.1.0") / DIRECTORY
    shutil.copytree(released, node.store, copy_function=shutil.copyfile)
    contents = [copy.read_bytes() for copy in sorted(released.glob("BP-*"))]
    for number, content in enumerate(contents):
        node.block(number, 0).write_bytes(content)
        node.datanode.meta_path(number).write_bytes(meta_of(content))
    node.start()
    eventually(lambda: node.drive()["copies"] == 2, "the copies")
    let_the_daemon_act()
    assert [node.copy(number).read_bytes() for number in range(2)] == contents
    assert (node.drive()["written_bytes"], node.status()["stale_copies"]) == (1724, 0)
    assert f"copies {node.store}" in node.offer()


@may_be_reclaimed
def test_after_a_restart_the_checksums_of_its_copies_are_brought_into_memory(node):
    node.block(0, MIB)
    node.start()
    node.cache(0)
    node.stop()
    make_cold(meta := node.datanode.meta_path(0))
    node.start()
    eventually(lambda: cached_mib(meta) > 0, "the checksums")


def test_it_stays_within_its_size_and_a_more_popular_block_takes_a_place(node):
    for number in range(4):
        node.block(number, 4 * MIB)
    node.start(size="13MiB")
    node.cache(0, 1, 2)
    node.read(3, 3)
    let_the_daemon_act()
    assert node.copies() == [0, 1, 2]
    node.worker.read_until(node.datanode.block_path(3), lambda: 3 in node.copies(), "its copy")
    assert len(node.copies()) == 3
    node.stop()
    node.start(size="5MiB")
    eventually(lambda: len(node.copies()) == 1, "the smaller size")


def test_the_daily_budget_holds_across_a_restart(node, tmp_path):
    (tmp_path / "settings").write_text('ssd_daily_writes = "9MiB"')
    for number in range(3):
        node.block(number, 4 * MIB)
    node.start("--config", tmp_path / "settings")
    node.cache(0, 1)
    node.stop()
    node.start("--config", tmp_path / "settings")
    node.read(2, 2, 2)
    let_the_daemon_act()
    assert node.copies() == [0, 1]


def test_a_reload_adds_an_ssd_and_takes_it_away(node, tmp_path):
    (settings := tmp_path / "settings").write_text("")
    node.block(0)
    node.daemon = node.worker.start("--policy=mru", "--config", settings)
    settings.write_text(f'ssd_dirs = ["{node.ssd_dir}"]')
    node.daemon.process.send_signal(signal.SIGHUP)
    eventually(node.offer, "the offer")
    node.cache(0)
    settings.write_text("")
    node.daemon.process.send_signal(signal.SIGHUP)
    eventually(lambda: node.offer() == [], "the offer to end")
    assert (node.status(), node.copies()) == (None, [0])


def test_two_ssds_share_the_copies(node, tmp_path):
    for number in range(4):
        node.block(number, 4 * MIB)
    with plain_disk(tmp_path / "second", 64 * MIB, inodes=64) as second:
        node.start("--ssd-dir", second.mount, size="9MiB")
        node.read(*range(4), *range(4))
        eventually(lambda: [d["copies"] for d in node.status()["drives"]] == [2, 2], "4 copies")
        assert node.offer() == [f"copies {node.store}", f"copies {second.mount / DIRECTORY}"]


def test_temporary_data_takes_room_from_copies_and_gives_it_back(node, ssd, tmp_path):
    (tmp_path / "settings").write_text('ssd_per_container = "8MiB"')
    job = ssd.mount / "local/usercache/user/appcache/application_1_1"
    job.mkdir(parents=True)
    for number in range(6):
        node.block(number)
    node.start("--local-dir", ssd.local_dir, "--config", tmp_path / "settings")
    node.cache(*range(6))
    assert f"local 5 {ssd.mount}/local" in node.offer()
    (job / "anything").write_bytes(os.urandom(47 * MIB))
    eventually(lambda: len(node.copies()) == 2, "the pool to be lent")
    eventually(lambda: f"local 0 {ssd.mount}/local" in node.offer(), "no more containers")
    (job / "anything").unlink()
    eventually(lambda: node.drive()["regions"]["lent_bytes"] == 0, "the pool to come back")
    node.read(*range(6))  # Once is enough now. A second read during the copy would not be counted.
    eventually(lambda: node.copies() == list(range(6)), "the copies to come back")


def test_an_ssd_with_a_local_dir_gets_no_copy_at_the_daemon_s_own_limit(node, ssd, tmp_path):
    cgroup = node.worker.undo.enter_context(memory_limit(128 * MIB))
    ssd.local_dir.mkdir(exist_ok=True)
    node.block(0)
    node.start("--local-dir", ssd.local_dir, cgroup=cgroup)
    with at_its_limit(cgroup, tmp_path):
        node.read(0, 0)
        let_the_daemon_act()
        assert not (cgroup.is_version_1 and node.copies())
    eventually(lambda: node.copies() == [0], "the copy")


def test_an_ssd_that_fills_turns_read_only_or_goes_is_set_aside_and_taken_up_again(node, ssd):
    for number in range(2):
        node.block(number)
    node.start()
    node.cache(0)
    run("mount", "-o", "remount,ro", ssd.mount)
    eventually(lambda: node.drive()["error"] == "Read-only file system", "the failure")
    eventually(lambda: node.offer() == [], "the offer to end")
    done = hadvise("doctor", "--state-dir", node.worker.state_dir)
    assert done.returncode == 1
    assert "is not used: Read-only" in " ".join(done.stdout.split())  # It wraps its lines.
    ssd.detach()
    node.ssd_dir.mkdir()  # What a careless start-up script leaves on the disk beneath.
    node.read(1, 1)
    eventually(lambda: "No such file" in node.drive()["error"], "the next try")
    assert not list(node.ssd_dir.iterdir())
    ssd.attach()
    eventually(lambda: node.drive()["copies"] == 1 + (1 in node.copies()), "its copies")
    subprocess.run(["dd", "if=/dev/zero", f"of={ssd.mount}/filler", "bs=1M"], capture_output=True)
    eventually(lambda: not node.copies(), "the copies to give way")


def test_an_ssd_that_hangs_holds_up_nothing(worker, tmp_path):
    with slow_disk(tmp_path / "sick", 256 * MIB) as sick:
        node = SsdNode(worker, sick.mount / "cache")
        paths = [node.block(number) for number in range(2)]
        node.start()
        with sick.hung():
            node.read(0, 0, 1)
            eventually(lambda: cached_mib(paths[1]) == 0, "advice to go on")
            assert not node.copies()
        eventually(lambda: node.copies() == [0], "the copy")
        node.stop()


def may(uid, directory, *command):
    """From inside a directory, since the test's own are closed to others."""
    as_user = ["setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups", *command]
    return subprocess.run(as_user, cwd=directory, capture_output=True).returncode == 0


@pytest.mark.safety
def test_only_the_datanodes_user_can_read_a_copy_or_report_and_nobody_can_plant_one(node):
    node.block(0)
    os.chown(node.datanode.volume, DATANODE_UID, DATANODE_UID)
    node.start()
    node.cache(0)
    copy, state_dir = f"{DIRECTORY}/{node.copy(0).name}", node.worker.state_dir
    for uid in (DATANODE_UID, NOBODY):
        assert may(uid, node.ssd_dir, "head", "-c1", copy) == (uid == DATANODE_UID)
        assert may(uid, state_dir, "test", "-w", "reads") == (uid == DATANODE_UID)
        assert not may(uid, state_dir, "test", "-w", "control.sock")
        assert not may(uid, node.ssd_dir, "test", "-w", copy)
        assert not may(uid, node.ssd_dir, "touch", f"{DIRECTORY}/planted")


@pytest.mark.safety
def test_for_short_circuit_any_user_can_see_that_a_copy_exists_and_no_more(node, tmp_path):
    (tmp_path / "settings").write_text("ssd_short_circuit = true")
    node.block(0)
    node.start("--config", tmp_path / "settings")
    node.read(0)
    node.report("direct", 0)
    node.read(0)
    eventually(lambda: node.copies() == [0], "the copy")
    copy, state_dir = f"{DIRECTORY}/{node.copy(0).name}", node.worker.state_dir
    assert may(NOBODY, node.ssd_dir, "test", "-f", copy)
    assert may(NOBODY, state_dir, "grep", "-qx", "short-circuit", "offer")
    assert not may(NOBODY, node.ssd_dir, "head", "-c1", copy)
    assert not may(NOBODY, node.ssd_dir, "ls", DIRECTORY)
    for name in set(os.listdir(state_dir)) - {"offer", "offer.new"}:
        assert not may(NOBODY, state_dir, "test", "-r", name, "-o", "-w", name), name
    node.stop()
    assert not may(NOBODY, state_dir.parent, "test", "-x", state_dir.name)


@pytest.mark.parametrize("trick", ["owned", "link"])
@pytest.mark.safety
def test_a_store_that_somebody_else_has_made_is_refused(node, tmp_path, trick):
    if trick == "link":
        node.store.symlink_to(tmp_path)
    else:
        node.store.mkdir()
        os.chown(node.store, NOBODY, NOBODY)
    node.start()
    assert (node.drive()["state"], node.offer()) == ("failed", [])


def test_a_second_daemon_cannot_share_the_store(node, tmp_path):
    first = node.start()
    node.worker.state_dir = tmp_path / "other"
    node.start()
    assert node.drive()["error"] == "another hadvise is using it"
    assert first.status()["ssd"]["drives"][0]["state"] == "ready"


@pytest.mark.safety
def test_no_other_user_can_read_the_claim_on_the_store_and_a_killed_daemon_s_is_void(node):
    node.start()
    show = "sh", "-c", f'python3 -c \'import os; os.getxattr("{DIRECTORY}", "{ATTRIBUTE}")\''
    assert (may(0, node.ssd_dir, *show), may(NOBODY, node.ssd_dir, *show)) == (True, False)
    assert "hadvise-ssd" not in Path("/proc/net/unix").read_text()
    node.daemon.process.kill()
    node.daemon.process.wait()
    node.start()
    assert node.drive()["state"] == "ready"


@pytest.mark.parametrize("state", ["busy", "paused", "dry run"])
def test_copies_of_blocks_that_were_deleted_unseen_go_whatever_the_node_does(node, state):
    numbers = [*range(40), *range(256, 296)]  # In two directories.
    paths = [node.block(number, KIB) for number in numbers]
    node.store.mkdir()
    for number, path in zip(numbers, paths, strict=True):
        shutil.copyfile(path, node.copy(number))
    for path in paths[1:-1]:
        path.unlink()
    if state == "paused":
        node.worker.start().ask("pause")
        node.worker.daemon.process.terminate()
        node.worker.daemon.process.wait()
    node.worker.start("--ssd-dir", node.ssd_dir, *["--dry-run"] * (state == "dry run"))
    reader = "sh", "-c", 'while :; do dd if="$0" of=/dev/null iflag=direct status=none; done'
    busy = node.worker.undo.enter_context(subprocess.Popen([*reader, paths[-1]]))
    node.worker.undo.callback(busy.kill)
    eventually(lambda: node.copies() == [0, 295], "the stale copies to go")
    paths[0].unlink()
    eventually(lambda: node.copies() == [295], "the copy of a block that was just deleted to go")


def test_the_screens_show_it_and_a_pause_or_a_stop_ends_the_offer(node):
    path = node.block(0)
    node.start()
    node.cache(0)
    node.report("ssd", 0)
    node.report("served", 0, 8 * MIB)
    eventually(lambda: node.status()["served_bytes"], "the reports")
    flags = "--state-dir", node.worker.state_dir
    for screen in (["status"], ["top", "--once", "--interval=0.2"]):
        assert "1 of 1 reads hit the SSD: 8 MiB" in hadvise(*screen, *flags).stdout
    assert f"hits: 1, in {node.copy(0)}" in hadvise("explain", path, *flags).stdout
    hadvise("pause", *flags)
    eventually(lambda: node.offer() is None, "the pause")
    hadvise("resume", *flags)
    eventually(node.offer, "the offer")
    node.stop()
    assert node.offer() is None


@pytest.mark.safety
def test_a_dry_run_writes_nothing(node):
    worker, block = node.worker, node.block(0)
    daemon = worker.start("--dry-run", "--policy=mru", "--ssd-dir", node.ssd_dir)
    worker.read_until(block, lambda: "would evict" in worker.log(), "a planned eviction")
    drain(node.datanode.read_block(0))  # A second read would earn it a copy.
    let_the_daemon_act()
    assert (daemon.status()["ssd"], list(node.ssd_dir.iterdir())) == (None, [])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--ssd-dir", "/no/such"], "--ssd-dir '/no/such' does not exist"),
        (["--ssd-dir", "{data}"], "lies in Hadoop's"),
        (["--ssd-size", "1GB"], "but no SSD"),
        (["--ssd-dir", "/tmp", "--ssd-size", "big"], "--ssd-size must be a number and a unit"),
    ],
)
def test_bad_flags_name_their_cause(tmp_path, flags, message):
    flags = [flag.format(data=tmp_path) for flag in flags]
    done = hadvise("run", "--data-dir", tmp_path, "--state-dir", tmp_path / "state", *flags)
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr
