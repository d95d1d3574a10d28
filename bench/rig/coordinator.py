"""The installed `hadvise coordinator`, and a ZooKeeper for it, as child processes."""

import json
import re
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bench.rig.daemon import HADVISE
from bench.rig.hadoop import QUICK_FLAGS
from bench.rig.hadoop_install import install_hadoop
from bench.rig.shell import RigError, run, stop, wait_until
from hadvise.config.tokens import AUTHORITY
from hadvise.operate.setup.certificates import CERTIFICATE

_GET = """
import ssl, sys, urllib.request as u
request = u.Request(sys.argv[1], None, {"Authorization": "Bearer " + sys.argv[2]})
tls = [u.HTTPSHandler(context=ssl.create_default_context(cafile=ca)) for ca in sys.argv[3:]]
print(u.build_opener(u.ProxyHandler({}), *tls).open(request).read().decode())
"""


@dataclass(frozen=True)
class RunningCoordinator:
    process: subprocess.Popen[bytes]
    url: str
    log: Path
    token_file: Path
    """The operator's."""
    prefix: Sequence[str]
    state_dir: Path
    ca_file: Path | None

    @property
    def flags(self) -> list[str]:
        trust = [f"--ca-file={self.ca_file}"] * bool(self.ca_file)
        return [f"--coordinator={self.url}", f"--token-file={self.token_file}", *trust]

    def cache(self, *words: str) -> Any:
        return json.loads(run(*self.prefix, HADVISE, "cache", *words, *self.flags, "--json"))

    def get(self, route: str) -> Any:
        python = HADVISE.with_name("python")
        words = [self.url + route, self.token_file.read_text()]
        words += [str(self.ca_file)] * bool(self.ca_file)
        return json.loads(run(*self.prefix, python, "-c", _GET, *words))


@contextmanager
def hadvise_coordinator(
    state_dir: Path,
    *flags: str | Path,
    listen: str = "127.0.0.1:0",
    token_file: Path | None = None,
    certificates: Path | None = None,
    prefix: Sequence[str] = (),
    executable: Path = HADVISE,
) -> Iterator[RunningCoordinator]:
    """Yield it once it listens. It logs to `state_dir`.log.

    `certificates` is a directory that `hadvise credentials` has filled.
    """
    if certificates:
        flags = *flags, f"--tls-cert={certificates / CERTIFICATE}"
    command = [
        *prefix,
        executable,
        "coordinator",
        "--state-dir",
        state_dir,
        "--listen",
        listen,
        *flags,
    ]
    log = state_dir.with_suffix(".log")
    with log.open("wb") as file:
        process = subprocess.Popen(
            command + [f"--token-file={token_file}"] * bool(token_file), stderr=file
        )

    def urls() -> list[str]:
        if process.poll() is not None:
            raise RigError(f"the coordinator ended: {log.read_text()}")
        return re.findall(r"listening on (\S+)\n", log.read_text())

    try:
        wait_until(urls, "the coordinator to listen", 30)
        token_file, ca_file = (
            token_file or state_dir / "token",
            certificates and certificates / AUTHORITY,
        )
        yield RunningCoordinator(process, urls()[0], log, token_file, prefix, state_dir, ca_file)
    finally:
        stop(process)


@contextmanager
def zookeeper(
    directory: Path, port: int, prefix: Sequence[str] = ()
) -> Iterator[subprocess.Popen[bytes]]:
    """The one that comes with Hadoop, on loopback, and with its usual tick."""
    directory.mkdir(exist_ok=True)
    settings = f"dataDir={directory}", f"clientPort={port}", "clientPortAddress=127.0.0.1"
    more = "tickTime=2000", "admin.enableServer=false", "forceSync=no"
    (directory / "zoo.cfg").write_text("\n".join((*settings, *more)))
    java = "java", "-Xmx128m", *QUICK_FLAGS, "-cp", f"{install_hadoop()}/lib/*"
    main = "org.apache.zookeeper.server.ZooKeeperServerMain", directory / "zoo.cfg"
    with (directory / "log").open("wb") as log:
        process = subprocess.Popen([*prefix, *java, *main], stdout=log, stderr=log)
    try:
        yield process
    finally:
        stop(process, 1)
