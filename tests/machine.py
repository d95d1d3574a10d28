"""The service in a container that has a release at /source."""

from contextlib import ExitStack, contextmanager
from pathlib import Path

from bench.rig.container import systemd_container
from bench.rig.shell import turn_at
from hadvise.api.control import ask

AS_HDFS = ("setpriv", "--reuid=hdfs", "--regid=hdfs", "--clear-groups")


@contextmanager
def booted(*arguments, **options):
    """One boots at a time, since the first bootstraps the root that all of them copy."""
    with ExitStack() as undo:
        with turn_at("bootstrap"):
            machine = undo.enter_context(systemd_container(*arguments, **options))
        yield machine


def install(machine, *what):
    [wheel] = machine.run("sh", "-c", "ls /source/wheels/hadvise-*").split()
    offline = ("env", "PIP_NO_INDEX=1", "PIP_FIND_LINKS=/source/wheels")
    return machine.run(*offline, "/source/systemd/install", *what, wheel)


def status(machine):
    """Tests poll it, so it asks by the socket. The command would keep a core busy."""
    return ask(Path(f"/proc/{machine.init_pid}/root/run/hadvise"), "status")


def shown(machine, name, unit="hadvise"):
    return machine.run("systemctl", "show", "--value", f"--property={name}", unit).strip()
