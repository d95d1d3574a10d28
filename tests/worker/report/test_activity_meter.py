"""The disks' counters behind a trial and the dashboard, on a fixture tree."""

import time

from hadvise.kernel.busy_time import BusySampler, busy_disks
from hadvise.kernel.disks import BlockDevice
from hadvise.worker.report.activity import ActivityMeter
from tests.worker.rig import eventually


def device(tmp_path, name, requests=0, in_flight="0 0"):
    (tmp_path / name).mkdir(exist_ok=True)
    (tmp_path / name / "stat").write_text(f"{requests} {'0 ' * 10}")
    (tmp_path / name / "inflight").write_text(f"       {in_flight}\n")
    return tmp_path / name


def test_only_new_work_counts_when_a_disk_comes_goes_or_wraps(tmp_path):
    def requests(**counts):
        disks = [
            BlockDevice(name, (device(tmp_path, name, count),)) for name, count in counts.items()
        ]
        return meter.take(disks).requests

    meter = ActivityMeter(BusySampler(lambda: False))
    assert requests() == 0
    assert requests(sda=4_294_960) == 0
    assert requests(sda=4_294_962, sdb=900_000) == 2
    assert requests(sda=1, sdb=900_003) == 5
    assert requests(sda=2) == 6


def test_a_disk_is_busy_with_any_request_and_a_raid_by_the_share_of_its_members(tmp_path):
    idle, reading = device(tmp_path, "sda"), device(tmp_path, "sdb", in_flight="9 0")
    writing, unplugged = device(tmp_path, "sdc", in_flight="0 1"), tmp_path / "sdd"
    assert busy_disks([BlockDevice(path.name, (path,)) for path in (idle, reading, writing)]) == 2
    assert (
        busy_disks([BlockDevice("raid", (reading, idle)), BlockDevice("sdd", (unplugged,))]) == 0.5
    )


def test_time_with_requests_in_flight_counts_though_the_kernel_s_counter_stands_still(tmp_path):
    disks = [BlockDevice("sda", (device(tmp_path, "sda", in_flight="8 0"),))]
    meter, started = ActivityMeter(BusySampler(lambda: True)), time.monotonic()
    eventually(lambda: meter.take(disks).busy_s > 0.3, "busy time")
    assert meter.take([]).busy_s <= time.monotonic() - started
