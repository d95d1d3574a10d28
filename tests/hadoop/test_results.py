"""Reused results on real HDFS, with Spark in local mode and on real YARN."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from bench.rig.cluster import CLIENT_TRACE
from bench.rig.hadoop import (
    DATANODE,
    RESOURCEMANAGER,
    base_site,
    hadoop_node,
    hadoop_services,
    lone_host,
)
from bench.rig.hadoop_client import hadoop_client
from bench.rig.hadoop_install import VERSION
from bench.rig.shell import run, turn_at
from bench.rig.spark import on_yarn
from tests.command import hadvise, hadvise_json
from tests.results.workshop import numbered
from tests.source import CHECKOUT
from tests.worker.rig import eventually

pytestmark = [pytest.mark.lane("cpu"), pytest.mark.exclusive_hadoop]

KMS = "org.apache.hadoop.crypto.key.kms.server.KMSWebServer"


@pytest.fixture(scope="module")
def node(root, tmp_path_factory):
    directory = tmp_path_factory.mktemp("results")
    settings = {
        "dfs.heartbeat.interval": "1",
        f"log4j.logger.{CLIENT_TRACE}": "DEBUG",
        "yarn.resourcemanager.nodemanagers.heartbeat-interval-ms": "200",
    }
    with hadoop_node(
        directory / "hadoop", directory / "data", directory / "local", settings, quick=True
    ) as node:
        yield node


@pytest.mark.platforms
def test_a_sort_on_yarn_as_another_user_and_one_in_local_mode_that_builds_on_it(node, tmp_path):
    first, more = numbered(0, 100_000), numbered(0, 999)
    alice = (*on_yarn(node), "HADOOP_USER_NAME=alice")
    store = "--store", "hdfs://localhost:8020/user/alice/store"
    with hadoop_client(node) as client:
        client.shell("-mkdir", "-p", "/user/alice")
        client.shell("-chown", "alice", "/user/alice")

        def sort(new, output, *flags):
            (tmp_path / "new").write_bytes(new)
            client.shell("-appendToFile", tmp_path / "new", "/log")
            words = "results", "sort", "hdfs:///log", f"hdfs:///user/alice/{output}", *store, *flags
            report = hadvise_json(*words, prefix=alice, patience_s=240)
            return report["bytes_reused"], report["bytes_computed"]

        assert sort(first, "first", "--master=yarn") == (0, len(first))
        assert "submitted by user alice" in node.log(RESOURCEMANAGER).read_text()
        assert sort(more, "second") == (len(first), len(more))
        printed = client.shell("-cat", "/user/alice/second/*").encode()
    assert printed.splitlines() == sorted((first + more).splitlines())
    assert hadvise_json("results", "ls", *store, prefix=alice)["items"][0]["kind"] == "reduce"
    refused = hadvise("results", "ls", *store, prefix=(*alice, "HADOOP_USER_NAME=bob"))
    assert refused.returncode == 1
    assert "Permission denied" in refused.stderr


@pytest.mark.parametrize("master", ["local[2]", pytest.param("yarn", marks=pytest.mark.platforms)])
def test_files_that_change_in_hdfs_are_told_by_their_blocks(node, master):
    program = Path(__file__).with_name("results_on_hdfs.py")
    command = [
        *on_yarn(node),
        f"PYTHONPATH={CHECKOUT}",
        sys.executable,
        "-B",
        program,
        node.log(DATANODE),
        master,
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert done.stdout == "all is well\n", done.stderr[-5000:]


@contextmanager
def key_server(node):
    """Hadoop's KMS, with one key. It listens only in the node's own network."""
    conf = node.directory / "conf"
    with turn_at("maven"):
        for artifact in (
            f"org.apache.hadoop:hadoop-kms:{VERSION}",
            "org.slf4j:jul-to-slf4j:1.7.36",
        ):
            words = (
                "dependency:copy",
                f"-Dartifact={artifact}",
                f"-DoutputDirectory={conf.parent}/kms",
            )
            run("mvn", "--quiet", "--batch-mode", *words)
    settings = {
        "hadoop.kms.http.host": "127.0.0.1",
        "hadoop.kms.key.provider.uri": f"jceks://file{conf}/keys.jceks",
        "key.acl.key.ALL": "*",
    }
    rows = (f"<property><name>{k}</name><value>{v}</value></property>" for k, v in settings.items())
    (conf / "kms-site.xml").write_text(f"<configuration>{''.join(rows)}</configuration>")
    (conf / "kms-acls.xml").symlink_to("kms-site.xml")
    class_path = ":".join((*node.classpath, f"{conf.parent}/kms/*"))
    places = f"-Dkms.config.dir={conf}", f"-Dhadoop.log.dir={conf.parent}/logs"
    logging = f"-Dlog4j.configuration=file:{conf}/log4j.properties"
    with node.process("kms", node.java("-cp", class_path, *places, logging, KMS), None) as server:
        eventually(lambda: server.poll() or ":9600}" in node.log("kms").read_text(), "the KMS", 60)
        node.run("crypto.key.KeyShell", "create", "key")
        yield


@pytest.mark.platforms
def test_erasure_rights_quotas_and_encryption_zones_in_hdfs(root, tmp_path):
    with lone_host(tmp_path / "hadoop", quick=True) as node:
        site = base_site(node, tmp_path / "data", tmp_path / "local") | {
            "dfs.heartbeat.interval": "1",
            "hadoop.security.key.provider.path": "kms://http@localhost:9600/kms",
        }
        node.configure(site)
        with key_server(node), hadoop_services(node, site, yarn=False):
            program = Path(__file__).with_name("results_with_rights.py")
            command = [*on_yarn(node), sys.executable, "-B", program]
            done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert done.stdout == "all is well\n", done.stderr[-5000:]
