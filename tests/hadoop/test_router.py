"""The coordinator against two real nameservices behind a Router, and named directly."""

import os
from contextlib import ExitStack
from dataclasses import replace

import pytest

from bench.rig.coordinator import hadvise_coordinator
from bench.rig.daemon import hadvise_run
from bench.rig.hadoop import DATANODE, NAMENODE, base_site, lone_host
from bench.rig.hadoop_client import hadoop_client
from bench.rig.hadoop_install import install_router
from bench.rig.shell import RigError
from tests.worker.rig import eventually

pytestmark = pytest.mark.lane("jvm")

ROUTER = "hdfs.server.federation.router.DFSRouter"
ADMIN = "hdfs.tools.federation.RouterAdmin"
NAMES = ("one", "two")


def federation(directory):
    store = "org.apache.hadoop.hdfs.server.federation.store.driver.impl.StateStoreFileImpl"
    site = {
        "fs.defaultFS": "hdfs://localhost:8020",
        "dfs.nameservices": ",".join(NAMES),
        "dfs.heartbeat.interval": "1",
        "dfs.federation.router.monitor.namenode": ",".join(NAMES),
        "dfs.federation.router.monitor.localnamenode.enable": "false",
        "dfs.federation.router.heartbeat.interval": "500",
        "dfs.federation.router.cache.ttl": "500ms",
        "dfs.federation.router.safemode.enable": "false",
        "dfs.federation.router.store.driver.class": store,
        "dfs.federation.router.store.driver.file.directory": f"{directory}/store",
    }
    for number, name in enumerate(NAMES):
        site[f"dfs.namenode.rpc-address.{name}"] = f"localhost:{8020 + number}"
        site[f"dfs.namenode.http-address.{name}"] = f"localhost:{9870 + number}"
    return site


@pytest.mark.platforms
def test_files_of_both_nameservices_are_named_and_pinned_by_the_paths_that_users_see(
    worker, tmp_path
):
    with ExitStack() as undo:
        host = undo.enter_context(lone_host(tmp_path / "one", quick=True))
        nodes = [replace(host, directory=tmp_path / name) for name in NAMES]
        for node in nodes:
            site = base_site(node, worker.datanode.volume, tmp_path) | federation(tmp_path)
            node.configure(site | {"dfs.nameservice.id": node.directory.name}, install_router())
            node.run(NAMENODE, "-format", "-clusterId", "both")
            undo.enter_context(node.service(NAMENODE))
        # Its web server does not start without this, and the Maven artifact has no pages.
        (nodes[0].directory / "conf/webapps/router").mkdir(parents=True)
        for service in (DATANODE, ROUTER):
            undo.enter_context(nodes[0].service(service))
        client = undo.enter_context(hadoop_client(nodes[0]))
        for node in nodes:
            node.await_line(NAMENODE, "Leaving safe mode")
        (tmp_path / "source").write_bytes(os.urandom(8 << 20))
        # Both pools begin with the same block id.
        files = [f"hdfs://localhost:{8020 + number}/inside/part-0" for number in range(2)]
        for path in files:
            client.shell("-mkdir", path.rpartition("/")[0])
            client.shell("-put", tmp_path / "source", path)

        def mounted():
            try:
                for name in NAMES:
                    nodes[0].run(ADMIN, "-add", f"/data/{name}", name, "/inside")
            except RigError:
                return False
            return True

        eventually(mounted, "the Router", 60)
        (token := tmp_path / "token").write_text("a-token")
        joins = "--coordinator=127.0.0.1:9796", f"--token-file={token}", *worker.dir_flags
        undo.enter_context(hadvise_run(worker.state_dir, *joins, prefix=host.inside))
        direct = "--namenode=localhost:9870", "--nameservice=two=localhost:9871"
        for flags, top, expected in (
            (direct, "hdfs://two/inside", {"/inside/part-0", "hdfs://two/inside/part-0"}),
            (["--namenode=localhost:50071"], "/data", {f"/data/{name}/part-0" for name in NAMES}),
        ):
            options = {"listen": "127.0.0.1:9796", "prefix": host.inside, "token_file": token}
            with hadvise_coordinator(tmp_path / "c", *flags, "--hadoop-user=root", **options) as it:

                def paths(it=it):
                    return {file["path"] for file in it.cache("ls")["files"]}

                eventually(lambda it=it: it.cache("nodes")["nodes"], "the node")
                client.read(*files)
                eventually(lambda expected=expected: paths() == expected, "the names", 30)
                pinned = it.cache("pin", top, "--ttl=1s")
                assert pinned["count"] == sum(path.startswith(top) for path in expected)
