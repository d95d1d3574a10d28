"""The leader's list of workers, its orders and its trial, without a network."""

import json
import time

import pytest
from msgspec.structs import replace

from hadvise.api.cluster import Caller, RequestError
from hadvise.api.fleet import Chosen, Heartbeat, Measured, Renewal, TrialSchedule
from hadvise.common.errors import HadviseError
from hadvise.common.units import GIB
from hadvise.coordinator.fleet import orders, roster, trials
from hadvise.coordinator.fleet.fleet import Fleet
from hadvise.coordinator.fleet.text import row
from hadvise.coordinator.stores import FileStore

ALICE, ALL = Caller("alice"), Chosen()


@pytest.fixture
def wait(monkeypatch):
    now_s = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: 1000 + now_s[0])
    monkeypatch.setattr(time, "time", lambda: 1.8e9 + now_s[0])
    return lambda seconds: now_s.append(now_s.pop() + seconds)


@pytest.fixture
def lead(tmp_path, wait):
    return lambda: Fleet(FileStore(tmp_path, orders.FLEET), caches=False)


def beat(name, state="advising", **more):
    return Heartbeat(name, more.pop("instance", "one"), "0.3.0", state, **more)


def states(fleet):
    return [(worker.name, worker.state) for worker in fleet.status().workers]


def test_the_least_healthy_come_first_and_a_loss_is_called_one(lead, wait):
    fleet = lead()
    fleet.beat(beat("gone"))
    wait(9)
    for name, state in zip(
        "abcde", ("advising", "dry run", "paused", "backed off", "hung disk"), strict=True
    ):
        fleet.beat(beat(name, state, plugin=""))
    fleet.beat(beat("loser", read_bytes=10 * GIB, saved_bytes=-GIB, plugin="0.3.0"))
    fleet.reported("old")
    rows = list(map(row, fleet.status().workers))
    assert [cells[0] for cells in rows] == ["gone", "old", "e", "d", "loser", "c", "b", "a"]
    assert rows[0][1] == "silent"
    assert "too old" in rows[1][-1]
    assert rows[4][2:5] == ("0.3.0", "0.3.0", "loss of 1024 MiB")
    assert rows[-1][3] == "old"


def test_a_pause_holds_for_a_worker_that_returns_or_joins_under_a_new_leader(lead, wait):
    first = lead()
    first.beat(beat("away"))
    first.beat(beat("here"))
    order = first.order(ALL, ALICE, paused=True).order
    second = lead()
    second.beat(beat("here", "paused", order=order.id, paused_by_fleet=True))
    assert states(second) == [("away", "unknown"), ("here", "paused")]
    wait(9)
    away, here = sorted(second.status().workers, key=lambda worker: worker.name)
    assert (away.state, away.confirmed, here.confirmed) == ("silent", False, True)
    assert second.beat(beat("away")).order == second.beat(beat("new")).order == order


def test_the_last_order_for_a_worker_holds_and_a_misspelt_name_changes_nothing(lead):
    def paused():
        return {name for name in names if (order := fleet.beat(beat(name)).order) and order.paused}

    fleet, names = lead(), ("rack1-a", "rack1-b", "rack2-a")
    assert not paused()
    assert fleet.order(Chosen(["rack1-*"]), ALICE, paused=True).workers == ["rack1-a", "rack1-b"]
    with pytest.raises(RequestError, match="no worker is named 'rack3-a'"):
        fleet.order(Chosen(["rack2-a", "rack3-a"]), ALICE, paused=True)
    assert paused() == {"rack1-a", "rack1-b"}
    fleet.order(ALL, ALICE, paused=True)
    fleet.order(Chosen(["rack1-a"]), ALICE, paused=False)
    assert paused() == {"rack1-b", "rack2-a"}
    fleet.order(ALL, ALICE, paused=False)
    assert not paused()


def test_a_name_is_forgotten_after_a_week_and_its_pause_only_by_the_operator(lead, wait):
    fleet = lead()
    fleet.beat(beat("a"))
    fleet.order(Chosen(["a"]), ALICE, paused=True)
    wait(roster.FORGET_AFTER_S + 1)
    (fleet := lead()).tidy()
    assert states(lead()) == []
    assert fleet.beat(beat("a")).order.paused
    fleet.forget(Chosen(["a"]), ALICE)
    assert (states(fleet), lead().beat(beat("a")).order) == ([], None)


def test_clones_are_both_listed_and_a_reboot_is_not(lead, wait):
    fleet = lead()
    for instance in ("one", "two"):
        fleet.beat(beat("a", instance=instance))
    assert [w.notes for w in fleet.status().workers] == [["another daemon has this name"]] * 2
    wait(9)
    fleet.beat(beat("a", instance="three"))
    assert [w.notes for w in fleet.status().workers] == [[]]


def test_an_order_that_cannot_be_stored_is_refused_and_a_damaged_file_is_kept(lead, tmp_path):
    fleet, file = lead(), tmp_path / "fleet.json"
    file.mkdir()
    with pytest.raises(RequestError, match="cannot write"):
        fleet.order(ALL, ALICE, paused=True)
    assert fleet.beat(beat("a")).order is None
    file.rmdir()
    for text, cause in (("{", "damaged"), ('{"version": 2}', "from a newer hadvise")):
        file.write_text(text)
        with pytest.raises(HadviseError, match=f"the pauses in .* are {cause}"):
            lead()


def test_version_1_of_the_file_opens(lead, tmp_path):
    order = {"id": "7f", "paused": True, "by": "alice", "at": 1.8e9}
    stored = {
        "version": 1,
        "orders": {"for_all": None, "by_name": {"a": order}},
        "heard": {"a": 1.8e9},
    }
    (tmp_path / "fleet.json").write_text(json.dumps(stored))
    assert [(w.name, w.order.id) for w in lead().status().workers] == [("a", "7f")]


RENEWAL = Renewal(TrialSchedule("t1", 100, 10, 20), {"a": 3})


def test_a_trial_is_passed_on_by_a_new_leader_and_ends_with_its_lease(lead, wait):
    fleet = lead()
    assert fleet.beat(beat("a", measured=Measured("t1", []))).trial is None
    assert fleet.renew_trial(replace(RENEWAL, collect=True), ALICE).measured.keys() == {"a"}
    with pytest.raises(RequestError, match="another trial"):
        fleet.renew_trial(Renewal(TrialSchedule("t2", 100, 10, 0), {}), ALICE)
    wait(4)
    invitation = fleet.beat(beat("a")).trial
    assert (invitation.schedule.elapsed_s, invitation.after_orders, invitation.is_over) == (
        24,
        3,
        False,
    )
    assert fleet.beat(beat("b")).trial is None
    wait(trials.LEASE_S)
    assert fleet.beat(beat("a")).trial.is_over


def test_a_pause_of_all_ends_a_trial_also_under_a_new_leader(lead):
    (fleet := lead()).renew_trial(RENEWAL, ALICE)
    fleet.order(ALL, Caller("bob"), paused=True)
    for each in (fleet, lead()):
        with pytest.raises(RequestError, match="bob ran `hadvise fleet pause`"):
            each.renew_trial(RENEWAL, ALICE)
        assert each.beat(beat("a")).trial.is_over
