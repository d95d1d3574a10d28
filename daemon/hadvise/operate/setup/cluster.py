"""`hadvise setup cluster`."""

import json
import os
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import replace
from urllib.parse import urlsplit

from hadvise.api.operate import CopyChange, SetupChange, SetupStep, WriteChange
from hadvise.common.errors import SettingsError
from hadvise.config.access import with_tls
from hadvise.config.coordinator import DEFAULT_PORT
from hadvise.config.hadoop_properties import Properties
from hadvise.config.hadoop_services import DATANODE, NODEMANAGER
from hadvise.config.hadoop_web import (
    namenode_urls,
    other_nameservices,
    resourcemanager_urls,
    uses_kerberos,
)
from hadvise.config.tokens import AUTHORITY, FILE_NAMES, SYSTEM_DIR
from hadvise.kernel.processes import find_java_processes
from hadvise.operate.setup.certificates import CERTIFICATE
from hadvise.operate.setup.engines import engine_steps
from hadvise.operate.setup.jar import hadoop_commons, jar_step
from hadvise.operate.setup.node import Host, SiteFile, is_this_machine, site_file, with_entry
from hadvise.operate.setup.ssd import datanode_step
from hadvise.operate.setup.steps import EVERY_MACHINE, WORKERS, restart, run, set_in

RESOURCEMANAGER = "org.apache.hadoop.yarn.server.resourcemanager.ResourceManager"
ALLOCATOR = "hadvise.CacheLocalAllocator"
# Before Hadoop 3.4 the ResourceManager has no key for it, and each application names it.
ALLOCATOR_KEY = "yarn.scheduler.app-placement-allocator.class"
OLD_ALLOCATOR_KEY = "yarn.app.mapreduce.am.admin.user.env.APPLICATION_PLACEMENT_TYPE_CLASS"
ADMIN_ACL_KEY = "yarn.admin.acl"
OPTIONS_FILE = "/etc/hadvise/coordinator.env"
TOKENS = {role: f"{SYSTEM_DIR}/{name}" for role, name in FILE_NAMES.items()}
CA_FILE, CERTIFICATE_FILE = f"{SYSTEM_DIR}/{AUTHORITY}", f"{SYSTEM_DIR}/{CERTIFICATE}"
# The unit copies the private files here, where its dynamic user can read them.
HANDED_OVER = "/run/hadvise-coordinator"
PROMETHEUS_TOKEN, SCRAPE_FILE = "/etc/prometheus/hadvise-token", "/etc/prometheus/hadvise.yml"
SCHEDULER_TOKEN = "/etc/hadvise/resourcemanager-token"
ZOOKEEPER_KEYS = ("ha.zookeeper.quorum", "hadoop.zk.address", "yarn.resourcemanager.zk-address")


def _with_port(url: str) -> str:
    return url if urlsplit(url).port else f"{url}:{DEFAULT_PORT}"


def _host(url: str) -> str:
    return str(urlsplit(url).hostname)


def _copy_from_first(urls: Sequence[str], *paths: str) -> list[SetupChange]:
    public = CA_FILE, TOKENS["job"]
    return [CopyChange(path, _host(urls[0]), "644" if path in public else "600") for path in paths]


def _superuser(node: Host) -> str:
    """HDFS's, as whom the coordinator calls Hadoop."""
    datanode = node.service(DATANODE)
    return datanode.user if datanode else DATANODE.usual_user


def _options(node: Host, urls: Sequence[str], hadoop: Properties) -> tuple[list[str], list[str]]:
    """The coordinator's flags, and what the operator must add to them."""
    first = urlsplit(urls[0])
    host = "127.0.0.1" if first.hostname in ("localhost", "127.0.0.1") else "0.0.0.0"
    flags = ["--listen", f"{host}:{first.port}", "--tls-cert", f"{HANDED_OVER}/{CERTIFICATE}"]
    notes = []
    for flag, found in (
        ("--namenode", node.settings.namenodes or namenode_urls(hadoop)),
        ("--resourcemanager", node.settings.resourcemanagers or resourcemanager_urls(hadoop)),
    ):
        flags += [flag, ",".join(found)] if found else []
        notes += [] if found else [f"Hadoop's files name no host for {flag}: add its web address."]
    for name, peers in other_nameservices(hadoop).items():
        flags += ["--nameservice", f"{name}={','.join(peers)}"]
    if uses_kerberos(hadoop):
        flags.append("--kerberos")
        notes.append("Point KRB5_CLIENT_KTNAME at a keytab of HDFS's superuser.")
        notes.append("To hand it that file, see the sandbox in the manual's service.md.")
    else:
        flags += ["--hadoop-user", _superuser(node)]
    if len(urls) > 1:
        quorum = next(filter(None, map(hadoop.entries, ZOOKEEPER_KEYS)), None)
        flags += ["--zookeeper", f"{','.join(quorum)}/hadvise"] if quorum else []
        notes += [] if quorum else ["Several coordinators need --zookeeper HOSTS: add it."]
    return flags, notes


def _joining(node: Host, urls: Sequence[str]) -> SetupChange:
    values = {"coordinator": urls, "token_file": TOKENS["node"], "coordinator_ca_file": CA_FILE}
    return set_in(node.settings_file, "toml", values)


def _coordinator_steps(
    node: Host, urls: Sequence[str], hadoop: Properties, *, joined: bool
) -> Iterator[SetupStep]:
    flags, notes = _options(node, urls, hadoop)
    start = [
        set_in(OPTIONS_FILE, "env", {"OPTIONS": shlex.join(flags)}),
        _joining(node, urls),  # For `hadvise cache` on that machine.
        run("systemctl", "enable", "hadvise-coordinator"),
        run("systemctl", "restart", "hadvise-coordinator"),
    ]
    first, *others = hosts = list(dict.fromkeys(map(_host, urls)))
    changes = [run("hadvise", "credentials", *hosts), *start]
    done = joined or (False if is_this_machine(urls[:1]) else None)
    yield SetupStep("Start the coordinator", first, changes, done, " ".join(notes) or None)
    if others:
        changes = [*_copy_from_first(urls, *TOKENS.values(), CERTIFICATE_FILE, CA_FILE), *start]
        yield SetupStep("Start the standby coordinators", " and ".join(others), changes, None)


def _prometheus_step(urls: Sequence[str]) -> SetupStep:
    scrape = f"""scrape_configs:
  - job_name: hadvise-coordinator
    scheme: https
    tls_config: {{ca_file: {CA_FILE}}}
    authorization: {{credentials_file: {PROMETHEUS_TOKEN}}}
    static_configs: [{{targets: {json.dumps([urlsplit(url).netloc for url in urls])}}}]
"""
    changes = [
        *_copy_from_first(urls, TOKENS["viewer"], CA_FILE),
        run("install", "-m600", "-oprometheus", TOKENS["viewer"], PROMETHEUS_TOKEN),
        WriteChange(SCRAPE_FILE, scrape),
    ]
    note = f"Then add the job in {SCRAPE_FILE} to the scrape_configs of prometheus.yml."
    title, on = "Have Prometheus scrape the coordinator", "the machine that runs Prometheus"
    return SetupStep(title, on, changes, None, note, optional=True)


def _scheduler_user(node: Host) -> str:
    for process in find_java_processes([RESOURCEMANAGER]):
        return process.user
    nodemanager = node.service(NODEMANAGER)
    return nodemanager.user if nodemanager else NODEMANAGER.usual_user


def _scheduler_step(node: Host, urls: Sequence[str], yarn: SiteFile, *, has_key: bool) -> SetupStep:
    title, on = "Have YARN wait for a node that caches the input", "each ResourceManager"
    scheduler = yarn.properties.text("yarn.resourcemanager.scheduler.class", "CapacityScheduler")
    if not scheduler.endswith("CapacityScheduler"):
        note = "Leave this out: only the Capacity Scheduler takes a plug-in."
        return SetupStep(title, on, [], None, note, optional=True)
    wanted = {"hadvise.token.file": SCHEDULER_TOKEN} | (
        {ALLOCATOR_KEY: ALLOCATOR} if has_key else {}
    )
    changes = [
        *_copy_from_first(urls, TOKENS["viewer"]),
        run("install", "-m600", f"-o{_scheduler_user(node)}", TOKENS["viewer"], SCHEDULER_TOKEN),
        *yarn.changes(wanted),
        restart("ResourceManager"),
    ]
    done = None
    if is_this_machine(resourcemanager_urls(yarn.properties)):
        done = yarn.has(wanted) and os.path.exists(SCHEDULER_TOKEN)
    return SetupStep(title, on, changes, done, optional=True)


def _acl_steps(node: Host, yarn: SiteFile) -> Iterator[SetupStep]:
    """An ACL is users between commas, a space, and groups. A `*` for either admits everyone."""
    # Not stripped, since a leading space means that it has only groups.
    acl = yarn.properties[ADMIN_ACL_KEY].text if ADMIN_ACL_KEY in yarn.properties else "*"
    users, _, groups = acl.partition(" ")
    if not yarn.properties.is_true("yarn.acl.enable") or "*" in (users.strip(), groups.strip()):
        return
    user = _superuser(node)
    wanted = {ADMIN_ACL_KEY: f"{with_entry(users, user, ',')} {groups}".rstrip()}
    note = (
        f"YARN's ACLs hide a job's tasks from {user}, as whom the coordinator asks. This right "
        "also lets it kill any job. Leave this out if one of its groups has the right, or if it is "
        "in the root queue's acl_administer_queue."
    )
    done = None
    if is_this_machine(resourcemanager_urls(yarn.properties)):
        done = with_entry(users, user, ",") == users
    changes = [*yarn.changes(wanted), restart("ResourceManager")]
    title = "Let the coordinator view every job"
    yield SetupStep(title, "each ResourceManager", changes, done, note, optional=True)


def cluster_steps(node: Host) -> Iterator[SetupStep]:
    if not (urls := [with_tls(_with_port(url)) for url in node.settings.coordinator]):
        raise SettingsError("name the coordinator's machine, as in --coordinator master1")
    hadoop = replace(node.hadoop, kind=DATANODE)
    yarn = site_file(node.yarn, "yarn-site.xml")
    everything = hadoop.properties(str(yarn.path))
    cluster = node.status.cluster if node.status else None
    joined = bool(cluster and cluster.connected and str(cluster.coordinator).startswith("https:"))
    yield from _coordinator_steps(node, urls, everything, joined=joined)

    job_token = everything.text("hadvise.job.token.file", TOKENS["job"])
    changes = _copy_from_first(urls, CA_FILE, TOKENS["job"])
    done = os.path.exists(CA_FILE) and os.path.exists(job_token)
    yield SetupStep("Copy its certificate and the jobs' token", EVERY_MACHINE, changes, done)

    changes = [
        *_copy_from_first(urls, TOKENS["node"]),
        _joining(node, urls),
        run("hadvise", "reload", "--state-dir", node.state_dir),
    ]
    note = f"Keep {TOKENS['operator']} off the workers: whoever has it can remove every pin."
    has_copy = os.path.exists(TOKENS["operator"]) and not is_this_machine(urls)
    done = joined and not ((cluster and cluster.as_operator) or has_copy)
    yield SetupStep("Join the workers to it", WORKERS, changes, done, note)

    yield jar_step(node, EVERY_MACHINE)
    core = site_file(node.yarn, "core-site.xml")
    wanted = {"hadvise.coordinator": ",".join(urls), "hadvise.ca.file": CA_FILE}
    wanted["hadvise.job.token.file"] = core.properties.text("hadvise.job.token.file", TOKENS["job"])
    changes = [*core.changes(wanted), restart("NodeManager")]
    yield SetupStep("Tell Hadoop where it is", EVERY_MACHINE, changes, core.has(wanted))
    if datanode := node.service(DATANODE):
        yield datanode_step(node, datanode, "Have the DataNode say which job reads each block")

    has_key = all(common.version >= (3, 4) for common in hadoop_commons(node))
    yield _scheduler_step(node, urls, yarn, has_key=has_key)
    yield from _acl_steps(node, yarn)
    yield _prometheus_step(urls)
    for_mapreduce = {} if has_key else {OLD_ALLOCATOR_KEY: ALLOCATOR}
    yield from engine_steps(node, "Send {}'s tasks to cached blocks", for_mapreduce)
