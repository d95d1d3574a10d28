"""Several nameservices while one of the services fails. tests/hadoop has a real Router."""

import json
from contextlib import closing

import pytest

from bench.rig.namenode import Files, stand_in_namenode
from hadvise.coordinator.hadoop.hdfs import HdfsClient, UnmountedError
from hadvise.coordinator.hadoop.service import Credentials
from hadvise.operate.demo.traffic import FIRST_BLOCK_ID, POOL
from tests.coordinator.site import located

pytestmark = pytest.mark.lane("cpu")


class Router:
    """It has one mount, onto /inside of one nameservice."""

    def __init__(self, namenode):
        self.mount, self.state = "/data", "working"
        self._address = namenode.url.removeprefix("http://")

    def answer(self, *_):
        ours = {"nameserviceId": "one", "webAddress": self._address, "blockPoolId": POOL}
        mount = {"sourcePath": self.mount, "nameserviceId": "one", "path": "/inside"}
        bean = {"Namenodes": json.dumps({"one": ours}), "MountTable": json.dumps([mount])}
        if self.state == "without its state store":
            bean = {"Namenodes": "{}", "MountTable": "[]"}
        status = {"refusing": 401, "failing": 503}.get(self.state, 200)
        return status, json.dumps({"beans": [] if self.state == "starting" else [bean]})


@pytest.fixture
def router(namenode, files):
    files.append(located("/inside/file", 0))
    with stand_in_namenode(Files()) as server:
        router = Router(namenode)
        server.answer, router.url = router.answer, server.url
        yield router


def connect(undo, url, **nameservices):
    hdfs = HdfsClient([url], nameservices, Credentials("hdfs"), 1000, refresh_s=0)
    return undo.enter_context(closing(hdfs))


def paths(hdfs):
    return [file.path for file in hdfs.files_of(POOL, [FIRST_BLOCK_ID])]


@pytest.mark.parametrize("state", ["refusing", "failing", "starting", "without its state store"])
def test_a_router_s_last_mount_table_holds_while_it_fails_and_is_followed_again_after(
    router, undo, state
):
    assert paths(hdfs := connect(undo, router.url)) == ["/data/file"]
    router.mount, router.state = "/moved", state
    assert paths(hdfs) == ["/data/file"]
    router.state = "working"
    assert paths(hdfs) == ["/moved/file"]


@pytest.mark.parametrize("state", ["refusing", "starting"])
def test_a_router_that_says_nothing_at_first_is_not_taken_for_a_namenode_for_good(
    router, undo, state
):
    router.state = state
    (hdfs := connect(undo, router.url)).refresh()
    router.state = "working"
    assert paths(hdfs) == ["/data/file"]


def test_a_path_outside_the_mounts_is_not_called_missing(router, undo):
    hdfs = connect(undo, router.url)
    with pytest.raises(UnmountedError, match="hdfs://NAMESERVICE/PATH"):
        hdfs.walk("/inside")
    assert [each.path for each in hdfs.walk("hdfs://one/inside")] == ["/data/file"]


def test_a_default_nameservice_that_is_down_holds_up_no_other(router, namenode, undo):
    router.state = "failing"
    hdfs = connect(undo, router.url, two=[namenode.url])
    assert paths(hdfs) == ["hdfs://two/inside/file"]
    assert len(hdfs.walk("hdfs://two/inside")) == 1
