import signal
import socket

import pytest

from hadvise.common.units import MIB
from hadvise.operate.demo.traffic import DataNode, drain, filler
from tests.command import hadvise, site
from tests.worker.rig import about, cached_mib, eventually, let_the_daemon_act, may_be_reclaimed


@pytest.fixture
def settings(tmp_path):
    (tmp_path / "hadvise.toml").write_text("")
    return tmp_path / "hadvise.toml"


def reload(daemon):
    reloads = daemon.status()["reloads"]
    daemon.process.send_signal(signal.SIGHUP)
    eventually(lambda: daemon.status()["reloads"] > reloads, "the reload")
    return daemon.status()


@may_be_reclaimed
def test_a_good_reload_takes_effect_and_a_bad_one_keeps_the_old_settings(worker, settings):
    block = worker.block(0)
    daemon = worker.start("--config", settings)
    drain(worker.datanode.read_block(0))
    let_the_daemon_act()
    assert cached_mib(block) == about(64)

    settings.write_text('policy = "mru"')
    assert reload(daemon)["reload_error"] is None
    eventually(lambda: worker.done_mib("evicted") >= 60, "an eviction under the new policy")

    settings.write_text('policy = "adaptive"\ndryrun = true')
    status = reload(daemon)
    assert status["policy"] == "mru"
    assert "'dry_run'" in status["reload_error"]
    assert "the old settings stay" in worker.log()


@may_be_reclaimed
def test_a_reload_follows_hadoop_s_list_of_volumes(worker, tmp_path):
    first, second = worker.datanode, DataNode(worker.directory / "second")
    second.volume.mkdir()
    worker.dir_flags = ("--hadoop-conf", tmp_path, "--local-dir", worker.job.local_dir)
    (tmp_path / "hdfs-site.xml").write_text(site(dfs_datanode_data_dir=first.volume))
    daemon = worker.start("--policy=mru")
    (tmp_path / "hdfs-site.xml").write_text(site(dfs_datanode_data_dir=second.volume))
    assert reload(daemon)["data_dirs"] == [str(second.volume)]
    for datanode in (first, second):
        datanode.write_block(0, filler(16 * MIB), sync=True)
    eventually(lambda: worker.done_mib("evicted") >= 15, "advice on the new volume")
    let_the_daemon_act()
    assert [cached_mib(node.block_path(0)) for node in (first, second)] == [about(16), 0]


def test_a_reload_to_a_port_in_use_changes_nothing(worker, settings):
    settings.write_text('metrics = "127.0.0.1:0"')
    daemon = worker.start("--config", settings, metrics=None)
    before = daemon.status()["metrics"]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        settings.write_text(f'policy = "mru"\nmetrics = "127.0.0.1:{taken.getsockname()[1]}"')
        status = reload(daemon)
    assert (status["metrics"], status["policy"]) == (before, "adaptive")
    assert "Address already in use" in status["reload_error"]


def test_the_command_waits_for_the_reload_and_fails_with_it(worker, settings):
    daemon = worker.start("--config", settings)
    settings.write_text('policy = "lru"')
    assert daemon.ask("reload") == {"reload_error": None}
    assert daemon.status()["policy"] == "lru"
    settings.write_text("polcy = 1")
    done = hadvise("reload", "--state-dir", worker.state_dir)
    assert (done.returncode, "'polcy'" in done.stderr) == (2, True)


def test_told_to_wait_it_starts_before_hadoop_is_installed(worker, tmp_path):
    worker.dir_flags = ("--hadoop-conf", tmp_path / "conf", "--local-dir", worker.job.local_dir)
    assert hadvise("run", "--state-dir", worker.state_dir, *worker.dir_flags).returncode == 2
    daemon = worker.start("--wait")
    assert "cannot list" in daemon.status()["waiting_for"]
    assert "waiting for Hadoop" in hadvise("status", "--state-dir", worker.state_dir).stdout
    assert daemon.ask("reload") == {"reload_error": None}
    (tmp_path / "conf").mkdir()
    (tmp_path / "conf/hdfs-site.xml").write_text(site(dfs_datanode_data_dir=worker.datanode.volume))
    eventually(lambda: daemon.status()["data_dirs"], "Hadoop to be found", 30)
    assert daemon.status()["waiting_for"] is None
