"""A node and a coordinator whose protocols differ."""

import pytest

from hadvise.api.cluster import PROTOCOL, CacheOrder, ProtocolMismatchError, RequestError
from hadvise.common.errors import HadviseError
from hadvise.worker.agent.directives import DirectiveTable, key_of
from hadvise.worker.agent.reporter import Reporter
from hadvise.worker.agent.session import Capacity
from tests.command import hadvise
from tests.coordinator.site import block, call, request
from tests.worker.rig import eventually

pytestmark = pytest.mark.lane("cpu")

AGREED = {"orders": [], "interval_s": 1, "inventory": 0}
REFUSAL = ProtocolMismatchError("worker1", PROTOCOL, PROTOCOL + 1)


class Peer:
    """A coordinator with one answer, and a node's reporter on a clock of our own."""

    def __init__(self):
        self.answer, self.now, self.orders = AGREED, 0.0, []
        self.reporter = Reporter(self, [], lambda _: [])

    def call(self, route, arguments):
        if isinstance(self.answer, Exception):
            raise self.answer
        return self.answer

    def run_until(self, holds):
        def step():
            if not self.reporter.executor.outstanding:
                self.now += 1
            self.orders += self.reporter.exchange(lambda: Capacity(0, 0, {}), self.now)
            return holds()

        eventually(step, "the exchange")


@pytest.mark.parametrize(
    "answer",
    [
        RequestError(REFUSAL.status, str(REFUSAL)),
        AGREED | {"protocol": PROTOCOL + 1, "orders": [["drop", "ram", block(0)]]},
    ],
    ids=["refused", "answered"],
)
def test_a_node_says_so_works_alone_with_its_pins_and_joins_again(answer, undo, caplog):
    reporter = (peer := Peer()).reporter
    undo.callback(reporter.executor.stop)
    peer.run_until(lambda: reporter.reports)
    peer.answer = HadviseError("it is restarting")
    peer.run_until(lambda: reporter.error)
    assert reporter.has_leader(peer.now)
    peer.answer = answer
    peer.run_until(lambda: "Upgrade hadvise on the node" in reporter.error)
    assert (caplog.text.count(reporter.error), peer.orders) == (1, [])
    directives = DirectiveTable("ram", reporter.report_change)
    for number, pinned_s in enumerate((0, 3600)):
        directives.add(CacheOrder("keep", "ram", block(number), pinned_s), peer.now)
    kept = directives.current(peer.now, has_leader=reporter.has_leader(peer.now))
    assert [directive.key for directive in kept] == [key_of(block(1))]
    peer.answer = AGREED
    peer.run_until(lambda: reporter.has_leader(peer.now) and not reporter.error)


@pytest.mark.slow
def test_the_coordinator_names_the_node_whatever_else_its_report_holds(start):
    coordinator = start()
    with pytest.raises(RequestError, match="Upgrade hadvise on the coordinator") as refusal:
        call(coordinator, "report", protocol=PROTOCOL + 1, name="worker1", changes={"new": 1})
    assert refusal.value.status == 426
    screen = " ".join(hadvise("cache", "nodes", *coordinator.flags).stdout.split())
    for text in (screen, request(coordinator, "GET", "/")[1]):
        assert f"is upgraded: worker1 ({PROTOCOL + 1})" in text
    eventually(lambda: "that node works alone" in coordinator.log.read_text(), "the warning")
    who = {"node": "dn", "name": "worker1", "session": "s", "number": 1}
    reply = call(coordinator, "report", **who, ram_bytes=0, ssd_bytes=0, changes=[])
    assert (reply["protocol"], call(coordinator, "nodes")["problem"]) == (PROTOCOL, None)
