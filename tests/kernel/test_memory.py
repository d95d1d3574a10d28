"""On fixture trees, since one machine has only one version of cgroups."""

import mmap

import pytest

from hadvise.kernel.memory import find_scope, proactively_reclaimed_bytes
from hadvise.kernel.own_limit import QUIET_S, OwnLimit
from hadvise.units import GIB, KIB, MIB

MEMINFO = "MemTotal: 16777216 kB\nMemFree: 900000 kB\nActive(file): 30 kB\nInactive(file): 12 kB\n"
ZONE = """Node 0, zone {}
  pages free     1
        high     {}
        managed  {}
        protection: (0, {})
  pagesets
              high:  999
"""


def tree(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(str(text))


@pytest.fixture
def proc(tmp_path):
    mounts = (
        f"1 0 0:1 / {tmp_path}/v\\0402 rw - cgroup2 cgroup2 rw\n"
        f"2 0 0:2 /pod {tmp_path}/v1 rw shared:1 - cgroup cgroup rw,cpu,memory\n"
    )
    zones = ZONE.format("DMA", 10, 100, 5000) + ZONE.format("Normal", 2000, 10**6, 0)
    files = {"meminfo": MEMINFO, "zoneinfo": zones, "self/mountinfo": mounts, "self/cgroup": "0::/"}
    tree(tmp_path / "proc", files)
    return tmp_path / "proc"


def test_without_a_limit_it_is_the_machine_less_its_watermarks(proc):
    scope = find_scope(404, proc)
    assert (scope.name, scope.limit_bytes, scope.cache_bytes()) == ("machine", 16 * GIB, 42 * KIB)
    assert scope.free_bytes() == 900000 * KIB - (100 + 2000) * mmap.PAGESIZE


def test_proactive_reclaim_is_read_where_the_kernel_counts_it(proc):
    assert proactively_reclaimed_bytes(proc) == 0
    tree(proc, {"vmstat": "pgsteal_direct 5\n"})
    assert proactively_reclaimed_bytes(proc) == 0
    tree(proc, {"vmstat": "pgsteal_direct 5\npgsteal_proactive 7\npgscan_proactive 9\n"})
    assert proactively_reclaimed_bytes(proc) == 7 * mmap.PAGESIZE


def test_version_2_takes_the_tightest_limit_above_the_worker(proc, tmp_path):
    tree(proc, {"7/cgroup": "0::/hadoop/datanode\n"})
    tree(
        tmp_path / "v 2/hadoop",
        {
            "datanode/memory.max": "max",
            "memory.max": 4 * GIB,
            "memory.high": 3 * GIB,
            "memory.current": GIB,
            "memory.stat": "anon 5\ninactive_file 100\nactive_file 20\n",
        },
    )
    scope = find_scope(7, proc)
    assert (scope.limit_bytes, scope.free_bytes(), scope.cache_bytes()) == (3 * GIB, 2 * GIB, 120)


def test_version_1_is_found_in_a_container_that_mounts_only_its_own_part(proc, tmp_path):
    tree(proc, {"self/cgroup": "4:cpu,memory:/pod/task\n0::/\n"})
    tree(
        tmp_path / "v1",
        {
            "task/memory.limit_in_bytes": 2**63 - 4096,
            "memory.limit_in_bytes": 2 * GIB,
            "memory.usage_in_bytes": GIB,
            "memory.stat": "active_file 1\ntotal_inactive_file 100\ntotal_active_file 20\n",
        },
    )
    scope = find_scope(None, proc)
    assert (scope.limit_bytes, scope.free_bytes(), scope.cache_bytes()) == (2 * GIB, GIB, 120)


def test_our_own_limit_is_near_while_it_is_full_and_for_a_while_after_it_was_hit(proc, tmp_path):
    def use(mib, hits):
        tree(tmp_path / "v1", {"memory.usage_in_bytes": mib * MIB, "memory.failcnt": hits})

    tree(proc, {"self/cgroup": "4:cpu,memory:/pod/worker\n"})
    tree(tmp_path / "v1", {"memory.limit_in_bytes": GIB, "worker/memory.limit_in_bytes": 1 << 62})
    use(500, hits=7)
    limit = OwnLimit(proc)
    assert not limit.is_near(0)
    use(1023, hits=7)
    assert limit.is_near(1)
    use(500, hits=7)
    assert not limit.is_near(1)
    use(500, hits=8)
    limit.find()
    assert [limit.is_near(2 + share * QUIET_S) for share in (0, 0.9, 1.1)] == [True, True, False]


def test_a_full_cgroup_of_version_2_is_no_reason_not_to_write(proc, tmp_path):
    tree(tmp_path / "v 2", {"memory.max": GIB, "memory.current": GIB, "memory.failcnt": 0})
    assert find_scope(None, proc).free_bytes() == 0
    assert not OwnLimit(proc).is_near(0)
