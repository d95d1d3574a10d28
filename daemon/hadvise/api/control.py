"""The state directory and its control socket: a line of JSON in, a JSON object out."""

import fcntl
import json
import os
import socket
import struct
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from hadvise.api.server import Server
from hadvise.api.status import Status
from hadvise.common.errors import HadviseError
from hadvise.kernel.files import path_of

SOCKET_NAME = "control.sock"
# Replies name users' files. The kernel admits only root, our user and our group.
SOCKET_MODE, STATE_DIR_MODE = 0o660, 0o750
MAX_REPLY_BYTES = 8 << 20
CLIENT_PATIENCE_S = 5

Answer = Callable[[Mapping[str, Any], int], object]
"""From a request and its sender's uid, to a reply."""
T = TypeVar("T")


class NotRunningError(HadviseError):
    pass


class RefusalError(HadviseError):
    """The daemon has answered, with an error."""


@contextmanager
def claim_state_dir(state_dir: Path) -> Iterator[None]:
    """Make the directory, and keep a second daemon out of it. The kernel unlocks it if we die."""
    try:
        state_dir.mkdir(mode=STATE_DIR_MODE, parents=True, exist_ok=True)
        fd = os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise HadviseError(
            f"cannot use {str(state_dir)!r} as the state directory: {error.strerror}. "
            "Choose another with --state-dir"
        ) from None
    try:
        try:
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise HadviseError(f"another hadvise is running in {str(state_dir)!r}") from None
        yield
    finally:
        os.close(fd)


@contextmanager
def _address(state_dir: Path) -> Iterator[str]:
    """A socket's path may have only 108 bytes, so go by way of a descriptor."""
    fd = os.open(state_dir, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"{path_of(fd)}/{SOCKET_NAME}"
    finally:
        os.close(fd)


@contextmanager
def control_socket(state_dir: Path, answer: Answer) -> Iterator[None]:
    """The state directory must have been claimed, so a socket that lies there is stale."""
    path, listener = state_dir / SOCKET_NAME, socket.socket(socket.AF_UNIX)
    try:
        path.unlink(missing_ok=True)
        with _address(state_dir) as address:
            listener.bind(address)
        path.chmod(SOCKET_MODE)  # Nobody can connect before the listen.
        listener.listen()
    except OSError as error:
        listener.close()
        raise HadviseError(f"cannot make {str(path)!r}: {error.strerror}") from None
    server = Server(listener, b"\n", lambda line, client: _reply(line, client, answer))
    try:
        yield
    finally:
        with suppress(OSError):  # Its file system may have turned read-only. It is harmless there.
            path.unlink()
        server.close()


def _reply(line: bytes, client: socket.socket, answer: Answer) -> bytes:
    _, uid, _ = struct.unpack("iII", client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    try:
        request = json.loads(line)
    except (ValueError, RecursionError):
        request = {}
    try:
        return json.dumps(msgspec.to_builtins(answer(request, uid))).encode()
    except HadviseError as error:
        return json.dumps({"error": str(error)}).encode()


def ask(
    state_dir: Path, command: str, patience_s: float = CLIENT_PATIENCE_S, **arguments: object
) -> Any:
    where = repr(str(state_dir))
    try:
        with socket.socket(socket.AF_UNIX) as client, _address(state_dir) as address:
            client.settimeout(patience_s)
            client.connect(address)
            client.sendall(json.dumps({"command": command, **arguments}).encode() + b"\n")
            with client.makefile("rb") as stream:
                reply = json.loads(stream.read(MAX_REPLY_BYTES))
    except (FileNotFoundError, ConnectionRefusedError):
        raise NotRunningError(f"hadvise is not running with the state directory {where}") from None
    except PermissionError:
        raise HadviseError(
            f"no permission to use {where}. Run as root, or join the daemon's group"
        ) from None
    except TimeoutError:
        raise HadviseError(f"the daemon in {where} gave no answer in time") from None
    except OSError as error:
        raise HadviseError(f"cannot talk to the daemon in {where}: {error.strerror}") from None
    except (ValueError, RecursionError):
        raise HadviseError(f"the daemon in {where} hung up without an answer") from None
    if "error" in reply:
        raise RefusalError(reply["error"])
    return reply


def ask_for(
    kind: type[T],
    state_dir: Path,
    command: str,
    patience_s: float = CLIENT_PATIENCE_S,
    **arguments: object,
) -> T:
    try:
        return msgspec.convert(ask(state_dir, command, patience_s, **arguments), kind)
    except msgspec.ValidationError as error:
        raise HadviseError(f"the daemon is of another version, so restart it: {error}") from None


def status_of(state_dir: Path) -> Status:
    return ask_for(Status, state_dir, "status")
