"""A certificate authority of the cluster's own, and the coordinators' certificate, by `openssl`."""

import ipaddress
import re
import secrets
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from hadvise.common.atomic import replace_file
from hadvise.common.errors import HadviseError, SettingsError
from hadvise.common.text import quoted
from hadvise.config.tokens import AUTHORITY

AUTHORITY_KEY = "coordinator-ca-key.pem"
CERTIFICATE = "coordinator.pem"
"""With its key."""
AUTHORITY_DAYS, CERTIFICATE_DAYS, RENEW_WITHIN_S = 20 * 365, 10 * 365, 365 * 86400
LOOPBACK = ("localhost", "127.0.0.1", "::1")
_HOST = re.compile(r"\w[\w.-]{0,252}", re.ASCII)
_NEW_KEY = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"
# In place of the system's openssl.cnf, whose extensions differ between distributions.
_CONFIG = """
[req]
distinguished_name = none
[none]
[authority]
basicConstraints = critical, CA:true, pathlen:0
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[server]
basicConstraints = critical, CA:false
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth
subjectKeyIdentifier = hash
authorityKeyIdentifier = keyid
subjectAltName = {names}
"""


def _openssl(*words: str | Path, directory: Path | None = None) -> subprocess.CompletedProcess[str]:
    try:
        command = ["openssl", *words]
        return subprocess.run(
            command, cwd=directory, stdin=subprocess.DEVNULL, capture_output=True, text=True
        )
    except FileNotFoundError:
        raise HadviseError("making certificates takes openssl. Install that package") from None


def _make(scratch: Path, *words: str | Path) -> None:
    if (done := _openssl(*words, directory=scratch)).returncode:
        raise HadviseError(f"openssl {words[0]} failed: {' '.join(done.stderr.split())[-300:]}")


def _alternative_name(host: str) -> str:
    try:
        return f"IP:{ipaddress.ip_address(host.strip('[]').partition('%')[0])}"
    except ValueError:
        if not _HOST.fullmatch(host):
            raise SettingsError(
                f"{quoted(host)} is no host name or IP address. Give one such as master1"
            ) from None
    return f"DNS:{host.lower()}"


def _names_in(certificate: Path) -> set[str]:
    shown = _openssl("x509", "-in", certificate, "-noout", "-text").stdout
    return set(map(_alternative_name, re.findall(r"(?:DNS|IP Address):([\w.:-]+)", shown)))


def _is_valid(directory: Path) -> bool:
    certificate = directory / CERTIFICATE
    lasts = "x509", "-in", certificate, "-noout", "-checkend", str(RENEW_WITHIN_S)
    is_ours = "verify", "-CAfile", directory / AUTHORITY, certificate
    return not (_openssl(*lasts).returncode or _openssl(*is_ours).returncode)


def make_certificates(directory: Path, hosts: Sequence[str]) -> list[str]:
    """Returns the names of the files that it has written. The authority is never replaced, so
    renewing the certificate or adding a host to it changes nothing on other machines."""
    directory, wanted = directory.absolute(), set(map(_alternative_name, hosts))
    present = _names_in(directory / CERTIFICATE)
    if wanted <= present and _is_valid(directory):
        return []
    authority, key, made = directory / AUTHORITY, directory / AUTHORITY_KEY, [CERTIFICATE]
    if not key.exists() and (authority.exists() or present):
        raise SettingsError(
            f"{directory / CERTIFICATE} must be made anew, which takes {AUTHORITY_KEY}. Run this "
            "on the machine that has that file"
        )
    with tempfile.TemporaryDirectory(dir=directory) as name:
        scratch, names = Path(name), sorted({*wanted, *present, *map(_alternative_name, LOOPBACK)})
        (scratch / "config").write_text(_CONFIG.format(names=", ".join(names)))
        request = "req", "-config", "config", *_NEW_KEY, "-keyout", "key"
        if not authority.exists():
            subject = f"/CN=hadvise authority {secrets.token_hex(4)}"
            own = "-x509", "-extensions", "authority", "-days", str(AUTHORITY_DAYS)
            _make(scratch, *request, *own, "-subj", subject, "-out", "authority")
            replace_file(key, (scratch / "key").read_text(), sync=True)
            replace_file(authority, (scratch / "authority").read_text(), 0o644, sync=True)
            made += [AUTHORITY_KEY, AUTHORITY]
        _make(scratch, *request, "-subj", "/CN=hadvise coordinator", "-out", "request")
        _make(
            scratch,
            *("x509", "-req", "-in", "request", "-CA", authority, "-CAkey", key, "-sha256"),
            *("-set_serial", str(secrets.randbits(127) + 1), "-days", str(CERTIFICATE_DAYS)),
            *("-extfile", "config", "-extensions", "server", "-out", "certificate"),
        )
        both = "".join((scratch / part).read_text() for part in ("certificate", "key"))
        replace_file(directory / CERTIFICATE, both, sync=True)
    return made
