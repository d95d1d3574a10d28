"""The election and the stored pins, on a real ZooKeeper. test_agent.py has a failover."""

import random

import pytest
from kazoo.client import KazooClient, KazooState

from bench.rig.coordinator import zookeeper
from hadvise.common.errors import HadviseError
from hadvise.coordinator.pin_store import PINS
from hadvise.coordinator.server.election import Election
from hadvise.coordinator.server.zookeeper_store import passwords_for
from hadvise.coordinator.stores import FileStore
from tests.coordinator.site import call, free_port, kill, located, pinned, request
from tests.worker.rig import eventually

pytestmark = [pytest.mark.lane("cpu"), pytest.mark.slow]


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    with zookeeper(tmp_path_factory.mktemp("zookeeper"), port := free_port()):
        yield port


def test_a_standby_that_lost_its_connection_for_a_moment_still_comes_to_lead(port, undo):
    retry = {"max_tries": -1, "max_delay": 0.2}
    undo.callback((other := KazooClient(f"127.0.0.1:{port}", connection_retry=retry)).close)
    other.start(60)
    undo.callback(other.stop)
    (lock := other.Lock("/test/leader", "other")).acquire()
    changes, election = [], Election(f"127.0.0.1:{port}/test", "ours", ["password"])
    election.start(lambda *change: changes.append(change))
    undo.callback(election.stop)
    eventually(lambda: lock.contenders() == ["other", "ours"], "the standby")
    election._state_changed(KazooState.SUSPENDED)  # As kazoo tells it. The session lives on.
    lock.release()
    eventually(lambda: changes[-1] == (True, "ours"), "it to lead")


def test_pins_of_any_size_pass_to_a_successor_and_only_to_who_had_the_token(port, tmp_path, undo):
    def store_of(token, state):
        (state_dir := tmp_path / state).mkdir(exist_ok=True)
        election = Election(f"127.0.0.1:{port}/stores", state, passwords_for(token, state_dir))
        undo.callback(election.stop)
        election._client.start(60)
        election._client.ensure_path("/stores")
        return election.store(FileStore(state_dir, PINS))

    first, large = store_of("old", "a"), random.Random(1).randbytes(3 << 20)
    assert first.read() is None
    first.write(large)
    second = store_of("old", "b")
    assert second.read() == large
    with pytest.raises(HadviseError, match="BadVersion"):
        first.write(b"of a deposed leader")
    second.write(b"small")
    with pytest.raises(HadviseError, match="the same --token-file"):
        store_of("new", "stranger").read()
    assert store_of("new", "a").read() == store_of("new", "stranger").read() == b"small"
    with pytest.raises(HadviseError, match="the same --token-file"):
        store_of("old", "b").read()


def test_pins_move_into_zookeeper_and_a_standby_leads_with_them(port, start, files, namenode):
    def leading(*flags, **options):
        it = start("--namenode", namenode.url, "--pin-quota=1GiB", *flags, **options)
        eventually(lambda: "true" in request(it, "GET", "/health")[1], "it to lead", 60)
        return it

    files += [located("/kept", 0), located("/t/a", 1), located("/removed", 2)]
    alone, elected = leading(state="first"), f"--zookeeper=127.0.0.1:{port}/moved"
    for path in ("/kept", "/removed"):
        call(alone, "pin", path=path, ttl_s=3600)
    kill(alone)
    call(first := leading(elected, state="first"), "pin", path="/t", ttl_s=3600)
    call(first, "unpin", path="/removed")
    first.process.terminate()
    second = leading(elected)
    eventually(lambda: pinned(second) == {"/kept", "/t/a"}, "the pins")
    assert not (first.state_dir / "pins.json").exists()
