"""The coordinator and the jar on a real HA pair, with Kerberos, a KDC and encrypted transfer."""

import os
import subprocess
import time
import zlib
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import pytest

from bench.rig.coordinator import hadvise_coordinator
from bench.rig.daemon import hadvise_run
from bench.rig.hadoop import DATANODE, NAMENODE, base_site, lone_host
from bench.rig.hadoop_client import hadoop_client
from bench.rig.packages import unpacked
from bench.rig.shell import run, stop
from hadvise.api.control import ask
from tests.command import hadvise
from tests.hadoop.cluster import plugin
from tests.worker.rig import eventually
from tests.worker.ssd.node import flip

pytestmark = [pytest.mark.lane("daemon", last=True), pytest.mark.exclusive_hadoop]

REALM = "HADVISE.TEST"
KDC = {"usr/sbin/krb5kdc": "krb5-kdc", "usr/sbin/kadmin.local": "krb5-admin-server"}
KRB5_CONF = """
[libdefaults]
default_realm = {realm}
dns_lookup_kdc = false
dns_canonicalize_hostname = false
qualify_shortname = ""
rdns = false
[realms]
{realm} = {{
kdc = 127.0.0.1
database_name = {directory}/principals
key_stash_file = {directory}/stash
}}
[dbmodules]
db_module_dir = {modules}
"""


@contextmanager
def kdc(directory, inside):
    """Yields the environment of its clients. Each principal's keytab is in `directory`."""
    home, conf = unpacked("kerberos", KDC), directory / "krb5.conf"
    modules = next(home.glob("usr/lib/*/krb5/plugins/kdb"))
    conf.write_text(KRB5_CONF.format(realm=REALM, directory=directory, modules=modules))
    environment = "env", f"KRB5_CONFIG={conf}", f"KRB5_KDC_PROFILE={conf}"
    run(*environment, home / "usr/sbin/kdb5_util", "create", "-s", "-P", "for this test")
    for name in ("hdfs/localhost", "HTTP/localhost", "visitor"):
        keytab = directory / name.partition("/")[0]
        for query in (f"addprinc -randkey {name}", f"ktadd -k {keytab} {name}"):
            run(*environment, home / "usr/sbin/kadmin.local", "-q", query)
    command = [*inside, *environment, home / "usr/sbin/krb5kdc", "-n"]
    server = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    try:
        yield environment
    finally:
        stop(server)


def secure_pair(directory):
    site = {
        "fs.defaultFS": "hdfs://pair",
        "dfs.nameservices": "pair",
        "dfs.ha.namenodes.pair": "one,two",
        "dfs.namenode.shared.edits.dir": f"file://{directory}/edits",
        "dfs.client.failover.proxy.provider.pair": "org.apache.hadoop.hdfs.server.namenode.ha."
        "ConfiguredFailoverProxyProvider",
        "dfs.heartbeat.interval": "1",
        "hadoop.security.authentication": "kerberos",
        "hadoop.http.authentication.type": "kerberos",
        "hadoop.http.filter.initializers": "org.apache.hadoop.security."
        "AuthenticationFilterInitializer",
        "hadoop.http.authentication.signature.secret.file": f"{directory}/krb5.conf",
        "hadoop.http.authentication.kerberos.principal": f"HTTP/localhost@{REALM}",
        "hadoop.http.authentication.kerberos.keytab": f"{directory}/HTTP",
        "dfs.web.authentication.kerberos.principal": f"HTTP/localhost@{REALM}",
        "dfs.web.authentication.kerberos.keytab": f"{directory}/HTTP",
        "dfs.block.access.token.enable": "true",
        "dfs.encrypt.data.transfer": "true",
        "dfs.encrypt.data.transfer.cipher.suites": "AES/CTR/NoPadding",
        "dfs.datanode.fsdataset.factory": "hadvise.SsdDatasetFactory",
        "hadvise.state.dir": f"{directory}/state",
        "ignore.secure.ports.for.testing": "true",
    }
    for service in ("namenode", "datanode"):
        site[f"dfs.{service}.kerberos.principal"] = f"hdfs/localhost@{REALM}"
        site[f"dfs.{service}.keytab.file"] = f"{directory}/hdfs"
    for number, name in enumerate(("one", "two")):
        site[f"dfs.namenode.rpc-address.pair.{name}"] = f"localhost:{8020 + number}"
        site[f"dfs.namenode.http-address.pair.{name}"] = f"localhost:{9870 + number}"
    return site


def check_the_ssd(worker, client, content, ssd_dir):
    """Encryption rules out sendfile, so the DataNode reads the copy in another way."""
    flags = "--policy=mru", "--ssd-dir", ssd_dir, "--ssd-size=64MiB", *worker.dir_flags
    with hadvise_run(worker.state_dir, *flags):

        def has_after_a_read(key):
            assert client.read("/hot") == [zlib.crc32(content)]
            time.sleep(0.5)
            return ask(worker.state_dir, "status")["ssd"][key]

        eventually(lambda: has_after_a_read("served_bytes"), "a hit", 60)
        flip(next(ssd_dir.glob("hadvise-copies-1/BP-*")), 5 << 20)
        eventually(lambda: has_after_a_read("bad_copies"), "the report")


@pytest.mark.platforms
def test_by_spnego_it_names_files_follows_a_failover_and_without_rights_goes_by_block(
    worker, tmp_path
):
    with ExitStack() as undo:
        host = undo.enter_context(lone_host(tmp_path / "one", quick=True))
        environment = undo.enter_context(kdc(tmp_path, host.inside))
        flags = (*host.jvm_flags, f"-Djava.security.krb5.conf={tmp_path}/krb5.conf")
        pair = [
            replace(host, directory=tmp_path / name, jvm_flags=flags) for name in ("one", "two")
        ]
        for node in pair:
            site = base_site(node, worker.datanode.volume, tmp_path) | secure_pair(tmp_path)
            node.configure(site | {"dfs.ha.namenode.id": node.directory.name}, plugin())
        pair[0].format()
        run("cp", "-a", tmp_path / "one/tmp", tmp_path / "two")
        for node, service in ((pair[0], NAMENODE), (pair[1], NAMENODE), (pair[0], DATANODE)):
            undo.enter_context(node.service(service))
        login = "env", f"KRB5PRINCIPAL=hdfs/localhost@{REALM}", f"KRB5KEYTAB={tmp_path}/hdfs"
        client = undo.enter_context(hadoop_client(pair[0], login))
        for node in pair:
            node.await_line(NAMENODE, "Leaving safe mode")
        client.run("hdfs.tools.DFSHAAdmin", "-transitionToActive", "one")
        (tmp_path / "source").write_bytes(content := os.urandom(8 << 20))
        for path in ("/before", "/after", "/hot"):
            client.shell("-put", tmp_path / "source", path)

        def coordinator_as(user, *flags):
            prefix = *host.inside, *environment, f"KRB5_CLIENT_KTNAME={tmp_path}/{user}"
            flags = "--namenode=localhost:9870,localhost:9871", *flags
            options = {"listen": "127.0.0.1:9796", "prefix": (*prefix, "KRB5CCNAME=MEMORY:ours")}
            return hadvise_coordinator(
                tmp_path / f"coordinator-{user}", *flags, token_file=token, **options
            )

        def paths():
            return {file["path"] for file in coordinator.cache("ls")["files"]}

        check_the_ssd(worker, client, content, tmp_path)
        (token := tmp_path / "token").write_text("a-token")
        joins = "--coordinator=127.0.0.1:9796", f"--token-file={token}", *worker.dir_flags
        undo.enter_context(hadvise_run(worker.state_dir, *joins, prefix=host.inside))
        with coordinator_as("hdfs", "--kerberos") as coordinator:
            eventually(lambda: coordinator.cache("nodes")["nodes"], "the node")
            client.read("/before")
            # A NameNode takes seconds over its first web request, which is then tried again.
            eventually(lambda: paths() == {"/before"}, "the first name", 60)
            client.run("hdfs.tools.DFSHAAdmin", "-transitionToStandby", "one")
            client.run("hdfs.tools.DFSHAAdmin", "-transitionToActive", "two")
            # The old active is asked first, and will not hear of this for a minute.
            client.shell("-mv", "/after", "/renamed")
            client.read("/renamed")
            eventually(lambda: paths() == {"/before", "/renamed"}, "the second name")
        for user, flags, said in (
            ("visitor", ["--kerberos"], "superuser"),
            ("nobody", [], "--kerberos"),
        ):
            with coordinator_as(user, *flags) as coordinator:
                eventually(lambda: paths() == {None}, "caching by block")
                assert said in coordinator.cache("ls")["problems"]["namenode"]
                warmed = hadvise(
                    "cache", "warm", "/renamed", *coordinator.flags, prefix=host.inside
                )
                assert warmed.returncode == (user == "nobody"), warmed.stderr
