"""The small machine, and a timed run on it."""

import platform

import pytest

from bench.machine import measure_on_machine
from bench.measure import STOCK, Case, loaded_node
from bench.replay import Job, Replay
from bench.replay_tasks import Read
from bench.rig.small_machine import DEFAULT_KERNEL, KERNELS, small_machine
from hadvise.common.units import MB, MIB

ON_DEBIAN = pytest.mark.skipif(
    (platform.freedesktop_os_release()["ID"], platform.machine()) != ("debian", "x86_64"),
    reason="user-mode Linux comes from Debian's mirror, for x86",
)
pytestmark = [pytest.mark.platforms, ON_DEBIAN]


@pytest.mark.parametrize("kernel", KERNELS)
def test_it_runs_a_command_on_its_kernel_and_writes_only_where_allowed(root, tmp_path, kernel):
    (shared := tmp_path / "shared").mkdir()
    script = 'uname -r; touch "$0/shared/file" "$0/file"; exit 3'
    command = ["sh", "-c", script, tmp_path]
    with small_machine(command, 128 * MIB, kernel=kernel, writable=[shared]) as machine:
        assert next(machine.lines()).startswith(f"{kernel}.")
        assert machine.wait() == 3
    assert list(tmp_path.rglob("file")) == [shared / "file"]


def test_a_run_on_it_starts_cold_on_a_slow_disk_and_has_only_its_memory(root, tmp_path):
    loop = Replay(2, [[Job([[Read(0), Read(1)]] * 2, slots=1)]])
    case = Case("case", loop, 50 * MB, 160 * MIB, 0, 1, kernel=DEFAULT_KERNEL)
    with loaded_node(tmp_path, case) as node:
        sample = measure_on_machine(case, STOCK, node)
    assert 160 * MIB < sample.read_bytes < 300 * MIB
    assert sample.seeks >= 4
    assert sample.elapsed_s > sample.read_bytes / case.disk_bytes_per_s
