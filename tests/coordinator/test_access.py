"""Tokens, roles, certificates, the log of changes, and bad text, on the real coordinator."""

import json
import os
import socket
import ssl
import stat
from functools import partial
from itertools import count, cycle
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest

from bench.rig.namenode import Files, stand_in_namenode
from hadvise.config.tokens import FILE_NAMES
from hadvise.coordinator.server.routes import ROLE_OF_ROUTE
from hadvise.operate.doctor.node import judge_cluster
from tests.command import UNPRIVILEGED, hadvise, hadvise_json
from tests.coordinator.site import TOKEN, Reporter, block, call, located, pinned, request, token_of
from tests.worker.rig import eventually

pytestmark = [pytest.mark.lane("cpu"), pytest.mark.slow]

API = Path(__file__).parents[2] / "docs/api.md"
READS = {"/", "/metrics", *(f"/v1/{r}" for r in ("nodes", "files", "totals", "status"))}
OPENS = {
    "viewer": {*READS, "/v1/applications", "/v1/fleet/status", "/v1/fleet/jobs"},
    "node": {"/v1/report", "/v1/heartbeat"},
    "job": {"/v1/locate"},
    "operator": set(ROLE_OF_ROUTE),
}


def modes(directory):
    return {file.name: stat.S_IMODE(file.stat().st_mode) for file in directory.iterdir()}


def test_by_default_each_role_gets_a_private_token_that_opens_only_its_routes(start):
    coordinator = start(token_file=None)
    assert modes(coordinator.state_dir).items() >= {(name, 0o600) for name in FILE_NAMES.values()}
    assert request(coordinator, "GET", "/health", token="") == (200, '{"leader": true}')
    tokens = {role: token_of(coordinator, role) for role in FILE_NAMES}
    for route in ROLE_OF_ROUTE:
        method = "GET" if route in OPENS["viewer"] else "POST"
        assert f"`{method} {route}" in API.read_text()
        assert request(coordinator, method, route, token="")[0] == 401
        for role, token in tokens.items():
            status = request(coordinator, method, route, token=token)[0]
            assert status in ((200, 400) if route in OPENS[role] else (403,)), (role, route)
    assert not any(token in coordinator.log.read_text() for token in tokens.values())


def test_trying_it_takes_no_flags_for_whoever_can_read_a_token(root, start, tmp_path):
    (tmp_path / "lib").mkdir()
    own_lib = "unshare", "--mount", "sh", "-c", 'mount --bind "$0" /var/lib && exec "$@"'
    prefix = *own_lib, tmp_path / "lib"
    coordinator = start(token_file=None, state="lib/hadvise-coordinator")
    token, other = token_of(coordinator, "operator"), start(token_file=None)

    def said(*words):
        done = hadvise("cache", *words, prefix=(*prefix, *UNPRIVILEGED))
        return done.stdout + done.stderr

    assert "nothing is pinned" in said("unpin", "/")
    assert "No node has joined" in said("nodes", f"--coordinator={coordinator.url}")
    assert "No node has joined" in said("nodes", "--state-dir", other.state_dir)
    assert "the token is missing" in said("nodes", f"--coordinator={other.url}")
    os.chown(coordinator.state_dir / "token", 65534, 65534)
    assert "takes the operator's token, and that is the viewer's" in said("unpin", "/")
    os.chown(coordinator.state_dir / "viewer-token", 65534, 65534)
    assert "token: Permission denied" in said("nodes")
    twice = hadvise("coordinator", "--state-dir", coordinator.state_dir, "--listen=127.0.0.1:0")
    assert "another coordinator has it" in twice.stderr
    coordinator.process.terminate()
    coordinator.process.wait()
    assert token_of(start(token_file=None, state="lib/hadvise-coordinator"), "operator") == token


def test_two_roles_cannot_share_a_token(tmp_path):
    (file := tmp_path / "shared").write_text("one")
    flags = f"--token-file={file}", f"--node-token-file={file}", f"--state-dir={tmp_path}"
    done = hadvise("coordinator", *flags)
    assert (done.returncode, "is also the operator's token" in done.stderr) == (2, True)


def test_each_change_is_logged_with_who_made_it_and_a_node_can_make_none(
    start, files, namenode, tmp_path, undo
):
    files += [located("/t\n/a", 0), located("/other", 1)]
    (own := tmp_path / "alice-token").write_text("of-alice")
    coordinator = start("--namenode", namenode.url, f"--token-file={own}")
    node = Reporter(coordinator, node_token := token_of(coordinator, "node"))
    assert not node.send(["has", "ram", block(1), 16 << 20, "", 3600, 0])["as_operator"]
    dropped = ["drop", "ram", block(1), 0, 16 << 20, 0, 0, []]
    eventually(lambda: node.send()["orders"] == [dropped], "it")
    node.keep_alive(undo)
    flags = f"--coordinator={coordinator.url}", f"--token-file={own}"
    assert hadvise("cache", "pin", "/t\n", "--ttl=1h", *flags, SUDO_USER="al").returncode == 0
    assert request(coordinator, "POST", "/v1/unpin", '{"path": "/"}', node_token)[0] == 403
    assert pinned(coordinator) == {"/t\n/a"}
    for route, path in (("warm", "/other"), ("unpin", "/"), ("warm", "/no")):
        request(coordinator, "POST", f"/v1/{route}", json.dumps({"path": path}))
    eventually(lambda: "/no" in coordinator.log.read_text(), "the last line")
    lines = coordinator.log.read_text().splitlines()
    assert [line.split(" ", 3)[3] for line in lines if " at 127.0.0.1" in line] == [
        "operator 'alice-token' at 127.0.0.1 (as user 'al') pinned '/t\\n' for 3600 s "
        "(files: 1, 16 MiB)",
        "node 'node-token' at 127.0.0.1 was refused /v1/unpin",
        "operator 'token' at 127.0.0.1 warmed '/other' (files: 1, 16 MiB)",
        "operator 'token' at 127.0.0.1 unpinned '/' (files: 1, 16 MiB)",
        "operator 'token' at 127.0.0.1 failed to warm '/no': '/no' does not exist in HDFS",
    ]


def test_one_command_makes_the_certificates_and_again_it_only_adds_hosts(start, tmp_path):
    def made(*hosts):
        paths = hadvise_json("credentials", *hosts, "--dir", directory)["made"]
        return [Path(path).name for path in paths]

    directory = tmp_path / "made"
    assert len(made("master1", "10.0.0.1")) == 7
    assert {name for name, mode in modes(directory).items() if mode != 0o600} == {
        "coordinator-ca.pem",
        "job-token",
    }
    assert (made("MASTER1"), made("master2")) == ([], ["coordinator.pem"])
    coordinator = start(certificates=directory)
    trust = ssl.create_default_context(cafile=directory / "coordinator-ca.pem")
    trust.verify_flags |= ssl.VERIFY_X509_STRICT  # The default from Python 3.13 on.

    def greet(name):
        with socket.create_connection(("127.0.0.1", urlsplit(coordinator.url).port)) as plain:
            trust.wrap_socket(plain, server_hostname=name).close()

    for name in ("master1", "master2", "10.0.0.1", "localhost"):
        greet(name)
    with pytest.raises(ssl.SSLCertVerificationError):
        greet("master3")
    assert coordinator.cache("nodes")["nodes"] == []
    (directory / "coordinator-ca-key.pem").unlink()
    for host, cause in (("master3", "on the machine that has"), ("a,DNS:b", "no host name")):
        done = hadvise("credentials", host, "--dir", directory)
        assert (done.returncode, cause in done.stderr) == (2, True), done.stderr


@pytest.mark.parametrize(
    ("url", "as_operator", "warnings"),
    [
        ("https://master1", False, []),
        ("http://127.0.0.1", True, []),
        ("http://master1", True, ["in clear", "every pin"]),
    ],
)
def test_doctor_warns_of_a_worker_that_is_set_up_unsafely(url, as_operator, warnings):
    cluster = {"coordinator": url, "as_operator": as_operator, "connected": True, "node": "dn"}
    findings = judge_cluster(
        SimpleNamespace(cluster=SimpleNamespace(**cluster, error=None), fleet=None)
    )
    assert [" ".join(f.message.split()[-2:]) for f in findings if f.level != "ok"] == warnings


BAD_TEXTS = "\ud800", "/a\udfff", "\0", "/\x1b[2J\r\n", "\U0010ffff", "/" + "\u0301" * 7000, ""
REPORT = {
    "node": "a",
    "name": "a",
    "session": "s",
    "instance": "i",
    "number": 1,
    "ram_bytes": 1,
    "ssd_bytes": 0,
    "temporary": {"application_1_1": 1},
    "changes": [["read", "disk", block(0), 1, "application_1_1", 0, 0]],
    "summary": [["BP-1", [1]]],
}


def spoiled(value, text):
    """With the text in each place of a value, and of a key."""
    yield text
    if isinstance(value, dict):
        yield value | {text: 1}
        yield from (value | {k: bad} for k, inner in value.items() for bad in spoiled(inner, text))
    elif isinstance(value, list):
        for at, inner in enumerate(value):
            yield from ([*value[:at], bad, *value[at + 1 :]] for bad in spoiled(inner, text))


# Rates are limited for each address, and a 429 would hide a fault. Loopback has many addresses.
SOURCES = cycle((f"127.0.0.{number}", 0) for number in range(1, 200))
AS_JSON = b"Content-Type: application/json"


def status_of(coordinator, line, header=b"X: y", body=b""):
    head = b"%b HTTP/1.1\r\nHost: h\r\n%b\r\nContent-Length: %d" % (line, header, len(body))
    token = b"" if b"Authorization" in header else f"\r\nAuthorization: Bearer {TOKEN}".encode()
    address = "127.0.0.1", urlsplit(coordinator.url).port
    with socket.create_connection(address, 20, next(SOURCES)) as client:
        client.sendall(head + token + b"\r\n\r\n" + body)
        status = int(client.recv(100).split()[1])
    assert status != 429
    return status


def test_bad_text_anywhere_in_a_body_is_the_client_s_fault(start, namenode):
    coordinator, names = start("--namenode", namenode.url), (f"n{n}" for n in count())

    def post(route, body):
        if isinstance(body, dict) and body.get("node") == "a":  # Each node has a limit too.
            body = body | {"node": next(names)}
        return status_of(
            coordinator, f"POST /v1/{route}".encode(), AS_JSON, json.dumps(body).encode()
        )

    assert post("report", REPORT) == 200
    change = {"path": "/a", "ttl_s": 1}
    for route, good in (("report", REPORT), ("warm", change), ("pin", change), ("unpin", change)):
        for body in (body for text in BAD_TEXTS for body in spoiled(good, text)):
            assert post(route, body) < 500, (route, body)
    namenode.answer = lambda *_: (400, "")  # As for a name that HDFS does not allow.
    assert post("warm", {"path": "/a:b"}) == 400


def test_bad_bytes_anywhere_in_a_request_are_the_client_s_fault(start, namenode):
    raw = partial(status_of, start("--namenode", namenode.url))
    for bad in (b"\xed\xa0\x80", b"\xff", b"%ED%A0%80", b"%ff%00%", b"\xc3\xa9", b"[", b'";=*'):
        for route in (b"/", b"/v1/files", b"/v1/totals"):
            for key in (b"path=/", b"filter=", b"by=", b"sort=", b"limit=", b""):
                assert raw(b"GET %b?%b%b" % (route, key, bad)) < 500, (route, key, bad)
        assert raw(b"GET /" + bad) < 500
        assert raw(b"POST /v1/locate?application=" + bad, body=bad) < 500
        assert raw(b"POST /v1/pin", AS_JSON, b'{"path": "/%b", "ttl_s": 1}' % bad) < 500
        for name in (b"From: ", b"Content-Type: ", AS_JSON + b"; charset=", b"Cookie: "):
            assert raw(b"POST /v1/unpin", name + bad, b'{"path": "/"}') < 500, (name, bad)
        for scheme in (b"Bearer", b"Basic"):
            assert raw(b"GET /", b"Authorization: %b %b" % (scheme, bad)) in (400, 401)


def test_a_job_whose_name_is_no_unicode_does_not_hide_the_jobs(start):
    app = {"id": "application_1_0001", "name": "a\ud800", "finalStatus": "UNDEFINED"}
    apps = json.dumps({"apps": {"app": [app | {"startedTime": 1, "elapsedTime": 1}]}})
    with stand_in_namenode(Files()) as resourcemanager:
        resourcemanager.answer = lambda *_: (200, apps)
        Reporter(coordinator := start("--resourcemanager", resourcemanager.url)).read(0)
        eventually(lambda: call(coordinator, "status")["jobs"][0]["name"] == "a?", "the job")
        assert "application_1_0001 a?" in request(coordinator, "GET", "/")[1]
