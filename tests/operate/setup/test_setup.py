"""What `hadvise setup` prints for a node's own files. tests/hadoop follows it on real Hadoop."""

import json
import re
import shlex
import subprocess
from pathlib import Path

import pytest

from bench.rig.coordinator import hadvise_coordinator
from bench.rig.daemon import HADVISE
from bench.rig.packages import install_prometheus
from bench.rig.shell import run, stop
from hadvise.config.hadoop_properties import Jvm, Properties
from hadvise.config.hadoop_services import DATANODE, NODEMANAGER
from hadvise.config.hadoop_web import namenode_urls, resourcemanager_urls
from hadvise.config.hadoop_xml import Definition, read_definitions
from hadvise.operate.setup.jar import PLACES
from hadvise.operate.setup.tuning import inotify_step
from tests.command import hadvise, hadvise_json, site
from tests.coordinator.site import free_port
from tests.printed_steps import follow, instructions
from tests.worker.rig import eventually

pytestmark = [pytest.mark.lane("jvm"), pytest.mark.exclusive_hadoop, pytest.mark.slow]

STOCK = "org.apache.hadoop.hdfs.DistributedFileSystem"


@pytest.fixture
def node(tmp_path):
    """Hadoop laid out as in Apache's tarball, and flags for it."""
    conf, common = tmp_path / "hadoop/etc/hadoop", tmp_path / "hadoop/share/hadoop/common"
    for directory in (conf, common / "lib", tmp_path / "spark/jars", tmp_path / "data"):
        directory.mkdir(parents=True)
    (common / "hadoop-common-3.4.1.jar").touch()
    (tmp_path / "plugin.jar").write_text("a jar")
    (tmp_path / "hadvise.toml").touch()
    (conf / "core-site.xml").write_text(site(("fs.defaultFS", "hdfs://127.0.0.1:8020")))
    (conf / "hdfs-site.xml").write_text(site(dfs_datanode_data_dir=tmp_path / "data"))
    (conf / "yarn-site.xml").write_text(site(yarn_resourcemanager_hostname="127.0.0.1"))
    flags = "--hadoop-conf", conf, "--config", tmp_path / "hadvise.toml", "--state-dir", tmp_path
    return conf, flags


def screen(topic, node, *more, **options):
    conf, flags = node
    jar = "--jar", conf.parents[2] / "plugin.jar"
    done = hadvise("setup", topic, *flags, *jar, *more, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def follow_in(tmp_path, printed):
    """What concerns this machine's own /etc and systemd is left to the tests in a container."""

    def is_ours(line):
        return line.startswith(("install -m", "mkdir")) and str(tmp_path) in line.split()[-1]

    steps = [
        step._replace(lines=[line for line in step.lines if step.verb != "Run" or is_ours(line)])
        for step in instructions(printed)
        if step.verb == "Run" or step.path.startswith(str(tmp_path))
    ]
    follow(steps, lambda line: run("sh", "-c", line), lambda _: None)


def test_the_cluster_s_steps_keep_each_engine_s_classpath_and_are_then_done(node, tmp_path):
    conf, flags = node
    (conf / "mapred-site.xml").write_text(site(mapreduce_application_classpath="$PWD/mr/*"))
    (conf / "tez-site.xml").write_text(
        site(("tez.cluster.additional.classpath.prefix", "/a&amp;b/*"))
    )
    (tmp_path / "spark/conf").mkdir()
    (defaults := tmp_path / "spark/conf/spark-defaults.conf").write_text(
        "spark.yarn.archive=hdfs:///spark.zip\nspark.driver.extraClassPath /jdbc.jar\n"
    )
    more = "--coordinator=127.0.0.1", "--spark-home", tmp_path / "spark"
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    printed = screen("cluster", node, *more)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert "--namenode http://127.0.0.1:9870 --resourcemanager http://127.0.0.1:8088" in printed
    follow_in(tmp_path, printed)

    jar = tmp_path / "hadoop/share/hadoop/common/lib/hadvise-hadoop.jar"
    assert jar.read_text() == (tmp_path / "spark/jars" / jar.name).read_text() == "a jar"
    assert f"$PWD/mr/*,{jar}" in (conf / "mapred-site.xml").read_text()
    assert f"/a&amp;b/*:{jar}" in (conf / "tez-site.xml").read_text()
    assert f"spark.driver.extraClassPath /jdbc.jar:{jar}\n" in defaults.read_text()
    again = screen("cluster", node, *more)
    assert [step[1:] for step in instructions(again)] == [
        step[1:] for step in instructions(printed)
    ]
    assert again.count("[done]") == 6
    findings = hadvise_json("doctor", *flags)["findings"]
    confirmed = {f["message"]: f["level"] for f in findings if f["check"] == "setup"}
    assert confirmed["cluster, step 5 (Tell Hadoop where it is) is done"] == "ok"
    assert confirmed["cluster, step 3 (Join the workers to it) is not done"] == "warning"


@pytest.mark.parametrize("scheme", ["", "http://"])
def test_the_cluster_s_steps_use_tls_and_give_each_machine_only_its_own_token(node, scheme):
    urls = (f"--coordinator={scheme}127.0.0.{number}" for number in (2, 3))
    steps = json.loads(screen("cluster", node, *urls, "--json"))["steps"]
    copied = {}
    for step in steps:
        paths = (change["path"] for change in step["changes"] if change["action"] == "copy")
        copied.setdefault(step["on"], set()).update(Path(path).name for path in paths)
    trust, tokens = {"coordinator-ca.pem"}, {"token", "viewer-token", "node-token", "job-token"}
    assert copied == {
        "127.0.0.2": set(),
        "127.0.0.3": {*trust, *tokens, "coordinator.pem"},
        "each machine that runs or submits jobs": {*trust, "job-token"},
        "each worker": {"node-token"},
        "each ResourceManager": {"viewer-token"},
        "the machine that runs Prometheus": {*trust, "viewer-token"},
    }
    assert steps[0]["changes"][0]["command"] == "hadvise credentials 127.0.0.2 127.0.0.3"
    assert set(re.findall(r"(\w+)://[\d.]+:9796", json.dumps(steps))) == {"https"}


@pytest.mark.platforms
def test_prometheus_scrapes_the_coordinator_as_printed(node, tmp_path):
    run(HADVISE, "credentials", "127.0.0.1", "--dir", tmp_path)
    viewer = f"--viewer-token-file={tmp_path}/viewer-token"
    with hadvise_coordinator(tmp_path / "state", viewer, certificates=tmp_path) as coordinator:
        printed = screen("cluster", node, f"--coordinator={coordinator.url}")
        [scrape] = [step for step in instructions(printed) if step.verb == "Write"]
        text = "\n".join(scrape.lines).replace("/etc/hadvise", str(tmp_path))
        text = text.replace("/etc/prometheus/hadvise-token", f"{tmp_path}/viewer-token")
        (config := tmp_path / "prometheus.yml").write_text(
            f"global: {{scrape_interval: 1s}}\n{text}"
        )
        tools, address = install_prometheus(), f"127.0.0.1:{free_port()}"
        flags = f"--config.file={config}", f"--web.listen-address={address}"
        server = subprocess.Popen([tools / "prometheus", *flags], cwd=tmp_path)
        query = tools / "promtool", "query", "instant", f"http://{address}"

        def is_scraped():
            done = subprocess.run([*query, "hadvise_coordinator_leader"], capture_output=True)
            return b"=> 1" in done.stdout

        try:
            eventually(is_scraped, "the scrape", 60)
        finally:
            stop(server)


def as_hadoop_reads(file, key):
    return Properties(read_definitions(file), Jvm({}, {})).entries(key)


def test_a_list_on_several_lines_keeps_its_entries(node, tmp_path):
    conf, _ = node
    lists = {
        "yarn.nodemanager.local-dirs": "\n\t/grid/1,\n\t/grid/2\n\t/grid/3\n",
        "yarn.application.classpath": "\n  $HADOOP_CONF_DIR,\n  $HADOOP_HOME/*,\n",
    }
    (conf / "yarn-site.xml").write_text(site(*lists.items()))
    follow_in(tmp_path, screen("ssd", node, "--ssd-dir", tmp_path / "copies"))
    jar = f"{tmp_path}/hadoop/share/hadoop/common/lib/hadvise-hadoop.jar"
    for _ in range(2):
        follow_in(tmp_path, screen("cluster", node, "--coordinator=127.0.0.1"))
        assert [as_hadoop_reads(conf / "yarn-site.xml", key) for key in lists] == [
            ["/grid/1", "/grid/2", "/grid/3", f"{tmp_path}/yarn-local"],
            ["$HADOOP_CONF_DIR", "$HADOOP_HOME/*", jar],
        ]
        text = (conf / "yarn-site.xml").read_text()
        (conf / "yarn-site.xml").write_text(text.replace(",", ",\n\t"))


@pytest.mark.parametrize(
    ("value", "final", "is_set"),
    [(STOCK, "false", True), (STOCK, "true", False), ("com.example.Audited", "false", False)],
)
def test_the_file_system_is_never_named_in_core_site_nor_put_in_another_s_place(
    node, tmp_path, value, final, is_set
):
    conf, _ = node
    (conf / "core-site.xml").write_text(
        site(f'<property name="fs.hdfs.impl" value="{value}" final="{final}"/>')
    )
    printed = screen("cluster", node, "--coordinator=127.0.0.1", "--spark-home", tmp_path / "spark")
    named = [s.path for s in instructions(printed) if "CacheLocalFileSystem" in "".join(s.lines)]
    engines = [f"{tmp_path}/spark/conf/spark-defaults.conf", f"{conf}/mapred-site.xml"]
    assert named == (engines if is_set else [])
    assert ("Leave this out" in printed) != is_set


def test_services_in_containers_get_their_own_files_and_paths(root, node, tmp_path):
    conf, flags = node
    (pod := tmp_path / "pod").mkdir()
    (of_yarn := tmp_path / "yarn").mkdir()
    (of_yarn / "yarn-site.xml").write_text(
        site(yarn_resourcemanager_hostname="127.0.0.2", yarn_application_classpath="/a/*")
    )
    script = f"mount -t tmpfs none {pod}; cp -R {tmp_path}/hadoop/share {pod}; echo; sleep 600; :"
    jars, starts = f"{pod}/share/hadoop/common/lib/*:{pod}/share/hadoop/common/*", ""
    for kind, directory in ((DATANODE, conf), (NODEMANAGER, of_yarn)):
        words = "sh", "-cp", f"{directory}:{jars}", kind.main_classes[0]
        starts += f"({shlex.join(('unshare', '--mount', 'sh', '-c', script, *words))} &) | read _; "
    # In a PID namespace it sees no other Hadoop, and the services end with it.
    alone = "unshare", "--pid", "--fork", "--mount-proc", "sh", "-c", f'{starts}exec "$@"', "sh"
    printed = screen("cluster", (conf, flags[2:]), "--coordinator=127.0.0.1", prefix=alone)
    follow_in(tmp_path, printed)
    assert "--resourcemanager http://127.0.0.2:8088" in printed
    assert "/proc/" not in printed
    assert as_hadoop_reads(of_yarn / "yarn-site.xml", "yarn.application.classpath") == [
        "/a/*",
        f"{pod}/share/hadoop/common/lib/hadvise-hadoop.jar",
    ]
    assert as_hadoop_reads(of_yarn / "core-site.xml", "hadvise.coordinator")
    assert as_hadoop_reads(of_yarn / "mapred-site.xml", "fs.hdfs.impl")


def test_an_ssd_in_hadoop_s_directory_is_refused_by_any_name(node, tmp_path):
    (tmp_path / "link").symlink_to("data")
    for name in ("link/ssd", "spark/../data/ssd"):
        done = hadvise("setup", "ssd", "--ssd-dir", tmp_path / name, *node[1])
        assert (done.returncode, "lies in Hadoop's" in done.stderr) == (2, True)


def test_hadoop_3_3_and_the_fair_scheduler_get_their_own_steps(node, tmp_path):
    common = tmp_path / "hadoop/share/hadoop/common"
    (common / "hadoop-common-3.4.1.jar").rename(common / "hadoop-common-3.3.6.jar")
    printed = screen("cluster", node, "--coordinator=127.0.0.1")
    assert "APPLICATION_PLACEMENT_TYPE_CLASS" in printed
    assert "app-placement-allocator" not in printed
    (node[0] / "yarn-site.xml").write_text(
        site(yarn_resourcemanager_scheduler_class="a.FairScheduler")
    )
    assert "only the Capacity Scheduler" in screen("cluster", node, "--coordinator=127.0.0.1")


@pytest.mark.parametrize(
    ("acl", "wanted"),
    [("yarn,ops admins", "yarn,ops,{} admins"), (" admins", "{} admins"), ("*", None)],
)
def test_under_yarn_s_acls_the_coordinator_s_user_is_added_to_the_admins(node, acl, wanted):
    (node[0] / "yarn-site.xml").write_text(site(yarn_acl_enable="true", yarn_admin_acl=acl))
    printed = screen("cluster", node, "--coordinator=127.0.0.1")
    [user] = re.findall(r"--hadoop-user (\w+)", printed)
    found = re.findall(r"<name>yarn.admin.acl</name>\s*<value>(.*)</value>", printed)
    assert found == ([wanted.format(user)] if wanted else [])


def test_the_ssd_s_steps_extend_the_node_s_own_executor_and_list_in_their_own_file(node, tmp_path):
    conf, _ = node
    (conf / "dirs.xml").write_text(site(("yarn.nodemanager.local-dirs", "/grid/${user.name}")))
    executor = "yarn.nodemanager.container-executor.class", "org.apache.LinuxContainerExecutor"
    (conf / "yarn-site.xml").write_text(site('<xi:include href="dirs.xml"/>', executor))
    follow_in(tmp_path, screen("ssd", node, "--ssd-dir", tmp_path / "copies", "--ssd-size=1GiB"))
    assert f"/grid/${{user.name}},{tmp_path}/yarn-local<" in (conf / "dirs.xml").read_text()
    assert "hadvise.SsdLinuxContainerExecutor" in (conf / "yarn-site.xml").read_text()
    assert f"hadvise.state.dir</name>  <value>{tmp_path}<" in (conf / "hdfs-site.xml").read_text()
    settings = hadvise_json("config", *node[1][:4])["settings"]
    assert [settings[key]["value"] for key in ("ssd_dirs", "ssd_size")] == [
        [f"{tmp_path}/copies"],
        "1024MiB",
    ]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["ssd"], "--ssd-dir /ssd/hadvise"),
        (["ssd", "--ssd-dir=/not/mounted"], "Is the SSD mounted?"),
        (["ssd", "--ssd-dir=/a%b"], "rename it"),
        (["ssd", "--ssd-dir=/etc/passwd"], "is not a directory"),
        (["cluster"], "--coordinator master1"),
        (["cluster", "--coordinator=127.0.0.1", "--spark-home=/etc"], "has no directory jars"),
    ],
)
def test_what_is_missing_is_named(node, words, message):
    done = hadvise("setup", *words, *node[1])
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr


def test_tuning_puts_the_plug_in_into_the_datanode_and_doctor_confirms_it(node, tmp_path):
    def findings():
        return " ".join(f["message"] for f in hadvise_json("doctor", *node[1])["findings"])

    (node[0] / "hdfs-site.xml").write_text(
        site(dfs_datanode_data_dir=tmp_path / "data", dfs_datanode_sync_behind_writes="true")
    )
    assert "plug-in is missing" in findings()
    # Doctor knows only of an installed jar, and would take any other for an old one.
    jar = next(filter(Path.exists, PLACES), tmp_path / "plugin.jar")
    printed = screen("tuning", node, "--jar", jar)
    follow_in(tmp_path, printed)
    assert (tmp_path / "hadoop/share/hadoop/common/lib/hadvise-hadoop.jar").exists()
    assert "hadvise.SsdDatasetFactory" in (node[0] / "hdfs-site.xml").read_text()
    after = findings()
    assert "take over the DataNode's read-ahead) is done" in after
    assert ("plug-in is missing" in after, " is true " in after) == (False, False)
    files = [step for step in instructions(printed) if step.verb == "Write"]
    assert {Path(file.path).parent for file in files} == {Path("/etc/sysctl.d")}
    assert "vm.dirty" not in printed
    follow(files, None, None, tmp_path)
    for file in (tmp_path / "etc/sysctl.d").iterdir():
        assert " = " in run("sysctl", "--dry-run", "-p", file)


def test_an_ssd_that_spins_gets_a_caution(worker, disk, node):
    rotational = disk.sysfs / "queue/rotational"
    worker.undo.callback(rotational.write_text, rotational.read_text())
    rotational.write_text("1")
    assert "is spinning" in " ".join(screen("ssd", node, "--ssd-dir", disk.mount / "ssd").split())


def test_no_sysctl_is_lowered():
    now = {"fs.inotify.max_user_watches": 8192, "fs.inotify.max_queued_events": 99999}
    inotify = inotify_step(now.get, 24)
    assert not inotify.done
    assert inotify.changes[0].content.splitlines()[1:] == [
        "fs.inotify.max_user_watches = 131072",
        "fs.inotify.max_queued_events = 99999",
    ]


def test_the_web_addresses_of_a_cluster_with_failover_and_tls():
    keys = {
        "fs.defaultFS": "hdfs://b",
        "dfs.nameservices": "a,b",
        "dfs.http.policy": "HTTPS_ONLY",
        "dfs.ha.namenodes.b": "one, two",
        "dfs.namenode.https-address.b.one": "nn1:50470",
        "dfs.namenode.rpc-address.b.two": "nn2:8020",
        "yarn.resourcemanager.ha.enabled": "true",
        "yarn.resourcemanager.ha.rm-ids": "x,y",
        "yarn.resourcemanager.hostname.x": "rm1",
        "yarn.resourcemanager.webapp.address.y": "0.0.0.0:80",
        "yarn.resourcemanager.address.y": "rm2:8032",
    }
    properties = Properties([Definition(k, v, False, "") for k, v in keys.items()], Jvm({}, {}))
    assert namenode_urls(properties) == ("https://nn1:50470", "https://nn2:9871")
    assert resourcemanager_urls(properties) == ("http://rm1:8088", "http://rm2:80")


def test_short_circuit_and_further_nameservices_get_their_steps(node, tmp_path):
    (node[0] / "hdfs-site.xml").write_text(
        site(
            ("dfs.client.read.shortcircuit", "true"),
            ("dfs.nameservices", "one,two"),
            ("dfs.namenode.http-address.one", "127.0.0.1:9870"),
            ("dfs.namenode.http-address.two", "127.0.0.1:9871"),
            dfs_datanode_data_dir=tmp_path / "data",
        )
    )
    flags = "--ssd-dir", tmp_path / "copies", "--spark-home", tmp_path / "spark"
    follow_in(tmp_path, screen("ssd", node, *flags))
    assert "ssd_short_circuit = true" in (tmp_path / "hadvise.toml").read_text()
    assert "CacheLocalFileSystem" in (tmp_path / "spark/conf/spark-defaults.conf").read_text()
    printed = screen("cluster", node, "--coordinator=127.0.0.1")
    assert "--nameservice two=http://127.0.0.1:9871" in printed
