import pytest

from bench.rig.disk import plain_disk
from hadvise.common.units import MIB
from tests.worker.ssd.node import SsdNode


@pytest.fixture
def ssd(root, tmp_path):
    with plain_disk(tmp_path / "ssd", 256 * MIB, inodes=1024) as disk:
        yield disk


@pytest.fixture
def node(ssd, worker):
    return SsdNode(worker, ssd.mount / "cache")
