"""The real coordinator process: its guards, its page, and a NameNode that misbehaves."""

import base64
import re
import socket
import ssl
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from bench.rig.namenode import Files, stand_in_namenode
from bench.rig.packages import install_prometheus
from bench.rig.shell import run
from hadvise.common.units import MIB
from hadvise.operate.demo.traffic import POOL
from tests.command import hadvise
from tests.coordinator.site import TOKEN, Reporter, block, call, free_port, located, request, shares
from tests.worker.rig import eventually

pytestmark = [pytest.mark.lane("cpu"), pytest.mark.slow]

DOCS = Path(__file__).parents[2] / "docs"
HTML = '/<img src=x onerror="document.title=1">&amp;\x1b[31m'


def test_a_browser_s_password_can_read_and_not_change(start):
    coordinator = start()
    basic = {"Authorization": "Basic " + base64.b64encode(f":{TOKEN}".encode()).decode()}
    assert request(coordinator, "GET", "/", **basic)[0] == 200
    assert request(coordinator, "POST", "/v1/unpin", '{"path": "/"}', **basic)[0] == 401
    as_form = {"Content-Type": "text/plain"}
    assert request(coordinator, "POST", "/v1/unpin", '{"path": "/"}', **as_form)[0] == 415


def test_bodies_and_rates_have_limits_and_nonsense_is_survived(start):
    coordinator = start()
    for route, body, status in (
        ("/v1/report", "[" * 100_000, 400),
        ("/v1/report", "{}", 400),
        ("/v1/pin", '{"path": "/a", "ttl_s": 1e99}', 400),
        ("/v1/warm", '{"path": "/\\ud800"}', 400),
        ("/v1/warm", '{"path": "/a"}', 409),
        ("/v1/locate", "/etc/passwd", 400),
        ("/v1/locate", f"{block(0)} 1\n" * 5000, 413),
        ("/v1/nodes", "", 405),
    ):
        assert request(coordinator, "POST", route, body)[0] == status, route
    assert request(coordinator, "POST", "/v1/report", **{"Content-Length": "2000000"})[0] == 413
    with socket.create_connection(("127.0.0.1", urlsplit(coordinator.url).port)) as client:
        client.sendall(f"GET / HTTP/1.1\r\nAuthorization Bearer {TOKEN}\r\n\r\n".encode())
        assert b" 400 " in client.recv(100)
    eventually(
        lambda: 429 in [request(coordinator, "GET", "/v1/nodes")[0] for _ in range(50)], "429"
    )
    assert Reporter(coordinator).read(0)["orders"] == [
        ["keep", "ram", block(0), 0, 16 << 20, 0, 0, []]
    ]


def test_a_connection_that_shows_no_token_is_closed(start):
    with socket.create_connection(("127.0.0.1", urlsplit(start().url).port), 30) as client:
        client.sendall(b"GET / HT")
        assert client.recv(100) == b""


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--listen=0.0.0.0:0"], "without TLS"),
        (["--listen=off"], "--listen must be HOST:PORT"),
        (["--token-file=/dev/null"], "must hold one token"),
        (["--token-file=/no/such"], "cannot read /no/such"),
        (["--namenode=hdfs://localhost:8020"], "--namenode must be http://HOST:PORT"),
        (["--nameservice=localhost:1"], "--nameservice must be NAME=URL"),
        (["--tls-cert=/dev/null"], "no PEM certificate"),
        (["--zookeeper=localhost:port", "--listen=127.0.0.1:0"], "--zookeeper must be"),
    ],
)
def test_bad_flags_name_their_cause(flags, message, tmp_path):
    done = hadvise("coordinator", "--state-dir", tmp_path, *flags)
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr


def test_a_client_names_the_cause_of_its_failure(start):
    for flags, status, message in (
        ([f"--coordinator=127.0.0.1:{free_port()}"], 1, "Connection refused"),
        ([f"--coordinator={start().url}"], 1, "the token is missing or wrong"),
        (["--coordinator=ftp://localhost"], 2, "--coordinator must be"),
    ):
        done = hadvise("cache", "ls", *flags)
        assert (done.returncode, message in done.stderr) == (status, True), done.stderr


@pytest.fixture
def certificate(tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    names = "-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"
    run(
        "openssl",
        "req",
        "-x509",
        "-newkey",
        "ed25519",
        "-nodes",
        "-keyout",
        key,
        "-out",
        cert,
        *names,
    )
    return cert, key


def test_a_namenode_s_certificate_is_checked_against_the_system_s(start, files, certificate):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(*certificate)
    files.append(located("/table", 0))
    with stand_in_namenode(files, tls) as namenode:
        flags = "--namenode", namenode.url, "--pin-quota=1GiB"
        refused = hadvise("cache", "pin", "/table", "--ttl=1h", *start(*flags).flags)
        assert "certificate verify failed" in refused.stderr
        trusting = start(*flags, prefix=("env", f"SSL_CERT_FILE={certificate[0]}"))
        assert trusting.cache("pin", "/table", "--ttl=1h")["count"] == 1


def test_each_nameservice_names_its_own_blocks_and_an_unknown_pool_is_shown(start, files, namenode):
    files.append(located("/table", 0))
    with stand_in_namenode(Files([located("/table", 0)._replace(pool="BP-2")])) as second:
        namenode.pool, second.pool = POOL, "BP-2"
        coordinator = start("--namenode", namenode.url, f"--nameservice=two={second.url}")
        Reporter(coordinator).read(0, pools=(POOL, "BP-2", "BP-3"))
        named = {"/table", "hdfs://two/table", block(0).replace(POOL, "BP-3")}
        eventually(lambda: set(shares(coordinator)) == named, "the names")
        assert coordinator.cache("ls", "hdfs://two/")["total"]["count"] == 1
        eventually(lambda: coordinator.cache("ls")["unknown_pools"] == ["BP-3"], "the warning")
        assert coordinator.cache("ls")["by_file"]


def test_a_certificate_of_one_s_own_is_served_and_checked(start, certificate):
    cert, key = certificate
    coordinator = start("--tls-cert", cert, "--tls-key", key)
    assert coordinator.url.startswith("https://")
    assert coordinator.cache("nodes", f"--ca-file={cert}")["nodes"] == []
    assert "certificate verify failed" in hadvise("cache", "nodes", *coordinator.flags).stderr


def test_a_file_costs_one_call_after_the_first_lookup_and_a_standby_is_not_believed(
    start, files, namenode
):
    files += [located("/a b?#%", *range(20)), located("/other", *range(20, 30))]
    with stand_in_namenode(Files()) as standby:  # It has yet to hear of these files.
        standby.state = "standby"
        node = Reporter(coordinator := start("--namenode", f"{standby.url},{namenode.url}"))
        node.read(0, 1, 20)
        eventually(lambda: len(shares(coordinator)) == 2, "the names")
    node.read(*range(30))
    assert shares(coordinator) == {"/a b?#%": 1, "/other": 1}
    # A client's kind of call, which sets the access time, is made once to learn the DataNode's id.
    assert (namenode.calls["fsck"], namenode.calls["GET_BLOCK_LOCATIONS"]) == (2, 1)


@pytest.mark.parametrize(
    ("state", "said"), [("slow", "timed out"), ("standby", "stands by"), ("refusing", "superuser")]
)
def test_while_the_namenode_fails_it_goes_by_block_and_says_so(start, files, namenode, state, said):
    files.append(located("/table", 0, 1))
    namenode.state = state
    node = Reporter(coordinator := start("--namenode", namenode.url))

    def shares_now():
        node.read()
        return shares(coordinator)

    node.read(0, 1)
    eventually(lambda: shares_now() == {block(0): 1, block(1): 1}, "caching by block")
    assert said in " ".join(hadvise("cache", "ls", *coordinator.flags).stdout.split())
    namenode.state = "active"
    eventually(lambda: shares_now() == {"/table": 1}, "caching by file")
    assert call(coordinator, "files")["by_file"]


def test_a_pin_waits_for_a_slow_namenode_behind_a_standby(start, files, namenode):
    files.append(located("/table", 0))
    with stand_in_namenode(files) as standby, ThreadPoolExecutor() as operator:
        coordinator = start("--namenode", f"{namenode.url},{standby.url}", "--pin-quota=1GiB")
        assert "does not exist" in hadvise("cache", "warm", "/no", *coordinator.flags).stderr
        standby.state, namenode.state = "standby", "slow"
        namenode.calls.clear()
        pin = operator.submit(coordinator.cache, "pin", "/table", "--ttl=1h")
        eventually(lambda: namenode.calls["LISTSTATUS"] == 2 or pin.done(), "the second try")
        time.sleep(0.2)  # That request is slow too, and the next is not.
        namenode.state = "active"
        assert pin.result()["size_bytes"] == 16 * MIB


def test_in_a_real_browser_and_a_terminal_a_file_named_like_html_stays_text(
    start, files, namenode, tmp_path
):
    files.append(located(HTML, 0, 1))
    (node := Reporter(coordinator := start("--namenode", namenode.url))).read(0)
    eventually(lambda: shares(coordinator) == {HTML: 0.5}, "the name")
    assert "\x1b" not in hadvise("cache", "ls", *coordinator.flags).stdout
    browser = "chromium", "--headless", "--no-sandbox", f"--user-data-dir={tmp_path}/browser"
    # It can reach nothing but the page, whatever it would like to.
    alone = "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with ThreadPoolExecutor(1) as pool:
        url = coordinator.url.replace("//", f"//:{TOKEN}@")
        browsing = pool.submit(run, *browser, *alone, "--dump-dom", url)
        while not browsing.done():  # A silent node is forgotten, and a browser is slow to start.
            node.read()
            time.sleep(1)
    page = browsing.result()
    assert "<title>hadvise coordinator</title>" in page
    assert '<td>/&lt;img src=x onerror="document.title=1"&gt;&amp;amp;\\x1b[31m</td>' in page
    assert "<td>50%<progress" in page
    assert not re.search(r"<(img|script|link)", page)
    filtered = request(coordinator, "GET", "/?by=user&sort=name&filter=%22%3E%3Cimg")[1]
    assert ("<img" in filtered, "onerror" in filtered) == (False, False)
    assert request(coordinator, "GET", "/?sort=sideways")[0] == 400


def test_only_a_whole_file_shows_as_100_percent_and_the_page_s_form_keeps_its_query(
    start, files, namenode
):
    files.append(located("/t/nearly", *range(300), mib=1))
    coordinator = start("--namenode", namenode.url)
    Reporter(coordinator).read(*range(299))
    eventually(lambda: shares(coordinator) == {"/t/nearly": 299 / 300}, "the name")
    page = request(coordinator, "GET", "/?path=/t")[1]
    screen = hadvise("cache", "ls", *coordinator.flags).stdout
    assert (">99%<" in page, ">100%<" in page, " 99% " in screen) == (True, False, True)
    assert 'name="path" value="/t"' in page
    for text, is_shown in (("1_0001", True), ("nobody", False)):
        page = request(coordinator, "GET", f"/?filter={text}")[1]
        assert ("<td>application_1_0001" in page) == is_shown


def test_the_page_shows_what_was_seen_of_a_job_that_reads_a_small_part_of_what_it_located(start):
    (node := Reporter(coordinator := start())).read(99)
    lines = "".join(f"{block(number)} {16 * MIB}\n" for number in range(10))
    request(coordinator, "POST", "/v1/locate?application=application_1_0002", lines)
    node.send(["read", "ram", block(0), 16 * MIB], ["read", "disk", block(1), 16 * MIB])
    row = request(coordinator, "GET", "/?filter=1_0002")[1].partition("application_1_0002")[2]
    cells = re.findall(r"<td>([^<]*)", row.partition("</tr>")[0])
    assert cells[-4:] == ["160 MiB", "at least 32 MiB", "50%", "no"]


def test_a_table_s_total_has_the_files_that_nobody_has_read(start, files, namenode, undo):
    files += [located(f"/db/t/day={n // 2}/part-{n}", n) for n in range(10)]
    files += [located("/db/t/_delta_log/0.json", 20), located("/db/t/other/file", 21)]
    (node := Reporter(coordinator := start("--namenode", namenode.url))).read(0, 1, 2)
    node.keep_alive(undo)
    eventually(lambda: len(shares(coordinator)) == 3, "the names")

    def tables(**query):
        groups = call(coordinator, "totals", **query)["groups"]
        return [(g["name"], g["count"], g["cached_share"], g["size_known"]) for g in groups]

    eventually(lambda: tables() == [("/db/t", 10, 0.3, True)], "the table's size")
    screen = " ".join(hadvise("cache", "ls", "--by=table", *coordinator.flags).stdout.split())
    assert "/db/t 10 160 MiB 48 MiB 30%" in screen
    assert "<td>160 MiB</td><td>48 MiB</td><td>30%" in request(coordinator, "GET", "/")[1]
    for part in ({"path": "/db/t/day=1"}, {"filter": "DAY=1"}):
        eventually(lambda part=part: tables(**part) == [("/db/t", 2, 0.5, True)], "a partition")
    files[:2] = located("/trash/part-0", 0), located("/trash/part-1", 1)
    eventually(lambda: ("/db/t", 8, 1 / 8, True) in tables(), "the moved files to leave it")
    namenode.state = "refusing"
    eventually(lambda: tables(path="/db/t/day=1") == [("/db/t", 1, None, False)], "the doubt")
    screen = hadvise("cache", "ls", "/db/t/day=1", "--by=table", *coordinator.flags).stdout
    assert ("unknown" in screen, "%" in screen) == (True, False)
    assert request(coordinator, "GET", "/?path=/db/t/day=1")[0] == 200


def test_promtool_accepts_the_metrics_and_each_is_in_the_manual(start):
    Reporter(coordinator := start()).read(0)
    _, page = request(coordinator, "GET", "/metrics")
    promtool = install_prometheus() / "promtool", "check", "metrics"
    subprocess.run(promtool, input=page.encode(), check=True)
    assert 'hadvise_coordinator_used_bytes{tier="ram"} 1.6777216e+07' in page
    for name in re.findall(r"# TYPE (hadvise_\w+)", page):
        assert f"`{name}`" in (DOCS / "monitoring.md").read_text()
