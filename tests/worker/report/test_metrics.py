"""The endpoint, the alert rules and the dashboard, under the real Prometheus and promtool."""

import json
import re
import socket
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest
from prometheus_client.parser import text_string_to_metric_families

from bench.rig.coordinator import hadvise_coordinator
from bench.rig.daemon import hadvise_run
from bench.rig.namenode import Files, stand_in_namenode
from bench.rig.packages import install_prometheus
from bench.rig.shell import run, stop
from hadvise.api.control import ask_for, status_of
from hadvise.api.replies import Activity
from hadvise.config.values import Address
from hadvise.worker.report.metrics import (
    CPU_BURST_S,
    CPU_SHARE,
    REQUESTS_BURST,
    REQUESTS_PER_S,
    MetricsEndpoint,
)
from tests.coordinator.site import free_port, located
from tests.source import CHECKOUT
from tests.worker.rig import eventually, may_be_reclaimed

DOCS = CHECKOUT / "docs"
ALERTS = DOCS / "monitoring/alerts.yml"
LABELS = {"mechanism", "disk", "class", "action", "reason", "state", "limit", "version", "policy"}
LABELS |= {"source", "ssd", "region", "tier"}


def get(address, path):
    with build_opener(ProxyHandler({})).open(f"http://{address}{path}", timeout=10) as reply:
        return reply.read().decode()


def dashboard_queries():
    panels = json.loads((DOCS / "monitoring/dashboard.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel.get("targets", ())]
    return [re.sub(r"\$__\w+", "1m", query).replace("$instance", ".*") for query in queries]


@pytest.fixture
def programs(root):
    return install_prometheus()


@pytest.fixture
def address(worker, tmp_path):
    (tmp_path / "ssd").mkdir()
    ssd = "--ssd-dir", tmp_path / "ssd", "--ssd-size=64MiB"
    daemon = worker.start("--policy=mru", *ssd, f"--coordinator=127.0.0.1:{free_port()}")
    worker.block(0)
    eventually(lambda: worker.done_mib("evicted") >= 60, "an eviction")
    return daemon.status()["metrics"]


@may_be_reclaimed
def test_the_page_passes_promtool_holds_no_path_and_is_as_the_manual_says(address, programs):
    page = get(address, "/metrics")
    subprocess.run([programs / "promtool", "check", "metrics"], input=page.encode(), check=True)
    samples = [s for family in text_string_to_metric_families(page) for s in family.samples]
    assert {label for sample in samples for label in sample.labels} == LABELS
    assert not [sample for sample in samples if "/" in str(sample.labels)]
    manual = set(
        re.findall(r"`(hadvise_(?!coordinator)\w+)`", (DOCS / "monitoring.md").read_text())
    )
    manual.remove("hadvise_planned_bytes_total")  # It has no series outside a dry run.
    assert {sample.name for sample in samples if sample.name.startswith("hadvise_")} == manual
    used = re.findall(r"\b(?:hadvise|process)_\w+", ALERTS.read_text() + str(dashboard_queries()))
    manual = set(re.findall(r"`(hadvise_coordinator\w+)`", (DOCS / "monitoring.md").read_text()))
    assert set(used) <= {sample.name for sample in samples} | manual
    with pytest.raises(HTTPError, match="404") as refusal:
        get(address, "/other")
    refusal.value.close()


def test_the_alerts_fire_when_they_should_and_not_before(programs):
    assert "SUCCESS" in run(programs / "promtool", "check", "rules", ALERTS)
    cases = Path(__file__).with_name("alert_cases.yml")
    assert "SUCCESS" in run(programs / "promtool", "test", "rules", cases)


def test_the_dashboard_compares_only_workers_that_stayed_in_their_group(programs, tmp_path):
    # By node: busy seconds for each GiB, watched volumes, and its dry_run and paused over time.
    nodes = {
        "advised": (4, 12, "0x70", "0x70"),
        "control": (8, 12, "1x70", "0x70"),
        "master": (0, 0, "0x70", "0x70"),
        "switched": (100, 12, "1x40 0x30", "0x70"),
        "resumed": (100, 12, "0x70", "1x40 0x30"),
    }
    series = [
        {"series": f'hadvise_{name}{{instance="{node}"{labels}}}', "values": values}
        for node, (busy_s, volumes, dry_run, paused) in nodes.items()
        for name, labels, values in (
            ("node_busy_seconds_total", "", f"1000+{busy_s}x70"),
            ("node_delivered_bytes_total", "", f"{250 << 30}+{1 << 30}x70"),
            ("volumes", ', state="watching"', f"{volumes}x70"),
            ("dry_run", "", dry_run),
            ("paused", "", paused),
            ("in_trial", "", "0x70"),
        )
    ]
    queries = dashboard_queries()
    busy = [query for query in queries if "node_busy" in query]
    cases = [
        {"expr": f"round({query}, 0.5)", "eval_time": "70m", "exp_samples": [{"value": value}]}
        for query, value in zip((queries[0], *busy), (3, 4, 8), strict=True)
    ]
    test = {"interval": "1m", "input_series": series, "promql_expr_test": cases}
    (tmp_path / "cases.yml").write_text(json.dumps({"tests": [test]}))
    assert "SUCCESS" in run(programs / "promtool", "test", "rules", tmp_path / "cases.yml")


@may_be_reclaimed
def test_a_real_prometheus_scrapes_it_and_takes_every_query_of_the_dashboard(
    worker, address, programs, tmp_path
):
    def query(expression):
        answer = get(server, f"/api/v1/query?{urlencode({'query': expression})}")
        return [float(row["value"][1]) for row in json.loads(answer)["data"]["result"]]

    def scraped_twice():
        with suppress(OSError):
            return len(query("sum_over_time(up[1m]) > 1")) == 3

    job = {"job_name": "hadvise", "static_configs": [{"targets": [address]}]}
    control = worker.undo.enter_context(
        hadvise_run(tmp_path / "control", *worker.dir_flags, "--dry-run")
    )
    job["static_configs"].append({"targets": [control.status()["metrics"]]})
    namenode = worker.undo.enter_context(stand_in_namenode(Files([located("/t/a", 0)])))
    leader = hadvise_coordinator(
        tmp_path / "leader", "--namenode", namenode.url, "--pin-quota=1GiB"
    )
    (leader := worker.undo.enter_context(leader)).cache("pin", "/t", "--ttl=1h")
    of_leader = {
        "job_name": "hadvise-coordinator",
        "authorization": {"credentials_file": str(leader.state_dir / "viewer-token")},
        "static_configs": [{"targets": [leader.url.removeprefix("http://")]}],
    }
    settings = {"global": {"scrape_interval": "1s"}, "scrape_configs": [job, of_leader]}
    (tmp_path / "prometheus.yml").write_text(json.dumps(settings | {"rule_files": [str(ALERTS)]}))
    with socket.create_server(("127.0.0.1", 0)) as free:
        server = f"127.0.0.1:{free.getsockname()[1]}"
    flags = [f"--config.file={tmp_path}/prometheus.yml", f"--storage.tsdb.path={tmp_path}/tsdb"]
    command = [programs / "prometheus", *flags, f"--web.listen-address={server}"]
    worker.undo.callback(stop, subprocess.Popen(command))
    eventually(scraped_twice, "two scrapes", 60)
    assert query('up{job="hadvise"}') == [1, 1]
    evicted = query('sum(hadvise_advised_bytes_total{action="evict", reason="flushed"})')
    assert evicted[0] >= 60 << 20
    assert [text for text in dashboard_queries() if not query(text.removesuffix(" > 0"))] == []


def test_the_dashboard_is_what_grafana_s_sdk_makes_of_its_source():
    made = run(sys.executable, DOCS.parent / "packaging/dashboard.py")
    assert made.strip() == (DOCS / "monitoring/dashboard.json").read_text().strip()


def test_a_client_that_scrapes_in_a_loop_gets_pages_that_are_mostly_not_made_anew(worker):
    asked = []

    def status():
        asked.append(time.thread_time())
        while time.thread_time() - asked[-1] < CPU_BURST_S / 2:  # As among thousands of processes.
            pass
        return status_of(worker.state_dir), ask_for(Activity, worker.state_dir, "activity")

    worker.start()
    with closing(MetricsEndpoint(status)) as endpoint:
        address, started = endpoint.listen(Address("127.0.0.1", 0)), time.monotonic()
        pages = [get(address, "/metrics") for _ in range(REQUESTS_BURST + REQUESTS_PER_S)]
        elapsed_s = time.monotonic() - started
    assert all("hadvise_paused 0" in page for page in pages)
    assert len(asked) <= 3 + elapsed_s * CPU_SHARE / (CPU_BURST_S / 2)
    assert elapsed_s > 0.9
