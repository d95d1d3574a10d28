"""The control socket of a real daemon, and the clients that it may meet."""

import json
import os
import socket
import subprocess
import time

import pytest

from hadvise.api.control import SOCKET_NAME
from hadvise.api.server import MAX_CLIENTS, MAX_REQUEST_BYTES

STRANGER = 54321
CLIENT = f"""
import socket
client = socket.socket(socket.AF_UNIX)
client.connect("{SOCKET_NAME}")
client.sendall(b'{{"command": "pause"}}\\n')
client.recv(100)
"""


def connect(worker):
    client = worker.keep_open(socket.socket(socket.AF_UNIX))
    client.settimeout(10)
    client.connect(str(worker.state_dir / SOCKET_NAME))
    return client


def was_cut_off(client):
    try:
        return client.recv(1) == b""
    except ConnectionResetError:
        return True


@pytest.mark.parametrize("member", [False, True])
@pytest.mark.safety
def test_only_root_and_the_daemon_s_group_are_let_in(worker, member):
    worker.state_dir.mkdir(mode=0o755)  # The socket must not rely on its directory.
    daemon = worker.start()
    done = subprocess.run(
        ["/usr/bin/python3", "-c", CLIENT],
        cwd=worker.state_dir,
        user=STRANGER,
        group=STRANGER,
        extra_groups=[os.getegid()] * member,
        capture_output=True,
    )
    assert daemon.status()["paused"] == member
    assert (b"PermissionError" in done.stderr) != member
    assert (f"paused by user {STRANGER}" in worker.log()) == member


def test_an_oversized_request_is_cut_off(worker):
    daemon = worker.start()
    client = connect(worker)
    client.sendall(b" " * MAX_REQUEST_BYTES + b'{"command": "pause"}\n')
    assert was_cut_off(client)
    assert not daemon.status()["paused"]


def test_a_request_that_drips_is_cut_off(worker):
    def drip():
        for _ in range(50):
            client.send(b" ")
            time.sleep(0.1)

    worker.start()
    client = connect(worker)
    with pytest.raises(ConnectionError):
        drip()


def test_silent_clients_keep_nobody_out(worker):
    daemon = worker.start()
    silent = [connect(worker) for _ in range(3 * MAX_CLIENTS)]
    assert daemon.status()["watching"]
    assert all(map(was_cut_off, silent))


def test_nonsense_gets_an_error(worker):
    worker.start()
    for line in (b"\xff", b"[]", b"[" * 20000, b'{"command": "explain", "path": 1}'):
        client = connect(worker)
        client.sendall(line + b"\n")
        assert "does not know" in json.loads(client.recv(4096))["error"]
