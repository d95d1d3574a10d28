"""What the coordinator learns of jobs from a ResourceManager, with and without YARN's ACLs."""

import json
import time
from contextlib import closing

import pytest

from bench.rig.namenode import Files, stand_in_namenode
from hadvise.coordinator.hadoop.service import Credentials, WebService
from hadvise.coordinator.hadoop.yarn import ResourceManager
from tests.command import hadvise
from tests.coordinator.site import call, request
from tests.worker.rig import eventually

pytestmark = pytest.mark.lane("cpu")

HOUR_MS = 3_600_000


class Yarn:
    """As RMWebServices: it filters by the true times, whether or not it then hides them."""

    def __init__(self, server):
        self.url, server.answer = server.url, self._answer
        self.hides, self.ahead_ms, self.ended_ms = False, 0, {}

    @property
    def now_ms(self):
        return int(time.time() * 1000) + self.ahead_ms

    def _answer(self, _route, query):
        since_ms = int(query.get("finishedTimeBegin", 0))
        apps = [
            {
                "id": f"application_1_{number}",
                "name": "query",
                "finalStatus": "SUCCEEDED" if ended_ms else "UNDEFINED",
                "startedTime": 0 if self.hides else self.now_ms - 9,
                "elapsedTime": 0 if self.hides else 9,
            }
            for number, ended_ms in self.ended_ms.items()
            if (ended_ms >= since_ms if since_ms else not ended_ms)
        ]
        return 200, json.dumps({"apps": {"app": apps}})


@pytest.fixture
def yarn():
    with stand_in_namenode(Files()) as server:
        yield Yarn(server)


@pytest.mark.parametrize(
    ("hides", "ahead_ms"), [(False, HOUR_MS), (False, -HOUR_MS), (True, -60_000)]
)
def test_a_job_s_end_is_learned_without_fetching_the_whole_history(yarn, hides, ahead_ms):
    yarn.hides, yarn.ahead_ms = hides, ahead_ms
    yarn.ended_ms = {1: yarn.now_ms - HOUR_MS // 2, 2: 0}
    with closing(WebService([yarn.url], Credentials("hdfs"), 1000)) as service:
        manager = ResourceManager(service)
        assert [app.state for app in manager.applications()] == ["running"]
        yarn.ended_ms[2] = yarn.now_ms
        assert [(a.id, a.state) for a in manager.applications()] == [
            ("application_1_2", "succeeded")
        ]
        assert bool(manager.acl_problem) == hides


@pytest.mark.slow
def test_the_log_the_page_and_the_command_name_the_right_that_is_missing(start, yarn):
    yarn.hides, yarn.ended_ms = True, {1: 0}
    coordinator = start("--resourcemanager", yarn.url)
    eventually(lambda: "yarn.admin.acl" in coordinator.log.read_text(), "the warning")
    assert "yarn.admin.acl" in request(coordinator, "GET", "/")[1]
    assert "yarn.admin.acl" in hadvise("cache", "ls", *coordinator.flags).stdout
    assert call(coordinator, "status")["problems"]["resourcemanager"] is None
