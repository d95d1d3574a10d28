"""Which of several coordinators leads, by a lock in ZooKeeper."""

import logging
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress

from kazoo.client import KazooClient, KazooState
from kazoo.exceptions import KazooException, LockTimeout
from kazoo.retry import KazooRetry

from hadvise.common.errors import HadviseError, SettingsError
from hadvise.coordinator.server.zookeeper_store import USER, ZooKeeperStore
from hadvise.coordinator.stores import DocumentStore, FileStore

log = logging.getLogger(__name__)

# A dead leader holds the lock for this long. ZooKeeper raises it to two of its ticks.
SESSION_S = 5
RETRY_S, AFTER_FAILURE_S = 1, 5
DEFAULT_PATH = "/hadvise"


class Election:
    def __init__(self, address: str, own_url: str, passwords: Sequence[str]) -> None:
        """`address` is as HOST:PORT,HOST:PORT/PATH. The passwords are those of the pins there."""
        hosts, slash, path = address.partition("/")
        retry = KazooRetry(max_tries=-1, max_delay=RETRY_S)
        try:
            logins = [("digest", f"{USER}:{password}") for password in passwords]
            self._client = KazooClient(hosts, SESSION_S, connection_retry=retry, auth_data=logins)
            if not all(host for host, _ in self._client.hosts):
                raise ValueError
        except (ValueError, KazooException):
            raise SettingsError(
                f"--zookeeper must be HOST:PORT,.../PATH, not {address!r}"
            ) from None
        self._top, self._passwords = (slash + path).rstrip("/") or DEFAULT_PATH, passwords
        self._path, self._own_url = f"{self._top}/leader", own_url
        self._lock = self._client.Lock(self._path, own_url)
        self._in_doubt, self._stopped = threading.Event(), threading.Event()
        self._client.add_listener(self._state_changed)
        logging.getLogger("kazoo").setLevel(logging.ERROR)

    def _state_changed(self, state: str) -> None:
        # Cut off, we cannot know that our session lives, so we step down before another leads.
        if state != KazooState.CONNECTED:
            self._in_doubt.set()

    def start(self, on_change: Callable[[bool, str | None], None]) -> None:
        """`on_change` is told whether we lead, and who does. It raises HadviseError to decline."""
        self._client.start_async()
        threading.Thread(None, self._run, "election", [on_change], daemon=True).start()

    def store(self, own_file: FileStore) -> DocumentStore:
        """For the term that is beginning."""
        return ZooKeeperStore(
            self._client, self._top, self._passwords, own_file, self._in_doubt.set
        )

    def stop(self) -> None:
        """Ending the session lets the next one lead at once."""
        self._stopped.set()
        stopping = threading.Thread(target=self._disconnect, daemon=True)
        stopping.start()
        stopping.join(RETRY_S)

    def _disconnect(self) -> None:
        self._client.stop()
        self._client.close()

    def _run(self, on_change: Callable[[bool, str | None], None]) -> None:
        while not self._stopped.is_set():
            try:
                if self._client.connected:
                    self._contend(on_change)
                elif not self._stopped.wait(RETRY_S) and not self._client.connected:
                    log.warning("ZooKeeper does not answer, so this coordinator stands by")
            except KazooException as error:
                if not self._stopped.wait(RETRY_S):
                    log.warning(
                        "the election failed (%s), and is tried again", type(error).__name__
                    )

    def _contend(self, on_change: Callable[[bool, str | None], None]) -> None:
        # One for each term: releasing the lock fires the last term's watch, and that must not
        # end the next term too.
        in_doubt = self._in_doubt = threading.Event()
        self._lock.release()
        self._lock.assured_path = False  # Somebody may have deleted the whole path.
        on_change(False, next(iter(self._lock.contenders()), None))
        with suppress(LockTimeout):
            if not self._lock.acquire(timeout=SESSION_S):
                return
            # kazoo's lock does not notice when its own znode is deleted, and the next one leads.
            ours = f"{self._path}/{self._lock.node}"
            if self._client.exists(ours, lambda _: in_doubt.set()):
                try:
                    if not in_doubt.is_set():
                        on_change(True, self._own_url)
                    in_doubt.wait()
                except HadviseError as error:
                    log.error("%s. This coordinator stands by", error)
                    self._lock.release()
                    self._stopped.wait(AFTER_FAILURE_S)
                on_change(False, None)
