import os

import pytest

from hadvise.common.units import KIB, MIB
from hadvise.kernel.disks import find_disk
from tests.worker.rig import sync

pytestmark = pytest.mark.each_file_system(always=True)

BTRFS = os.makedev(0, 45)


def test_a_real_file_leads_to_its_disk_and_the_disk_s_counters_move(disk, on_disk):
    found = find_disk(on_disk.stat().st_dev, str(on_disk))
    assert (found.name, found.read_ahead_bytes) == (disk.sysfs.name, 128 * KIB)
    before = found.counters().moved_bytes
    (on_disk / "file").write_bytes(bytes(8 * MIB))
    sync(on_disk / "file")
    assert found.counters().moved_bytes - before >= 8 * MIB


def test_a_change_of_read_ahead_is_seen(disk, on_disk):
    found = find_disk(on_disk.stat().st_dev, str(on_disk))
    disk.set_read_ahead(1024)
    try:
        assert found.refreshed().read_ahead_bytes == MIB
    finally:
        disk.set_read_ahead(128)


def test_a_file_system_without_a_disk_is_named_by_its_number():
    found = find_disk(os.makedev(0, 12), "/proc")
    assert (found.name, found.members) == ("0:12", ())


class Machine:
    """A sysfs and a mount table. There is no udev and no /dev, as in a container."""

    def __init__(self, top):
        self.sys, self.proc, self.numbers = top / "sys", top / "proc", {}

    def write(self, path, text):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{text}\n")

    def link(self, path, name):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.symlink_to((self.sys / "class/block" / name).resolve())

    def add(self, place, *slaves, read_ahead_kib=128, mapped_as=None):
        directory, name = self.sys / "devices" / place, place.rpartition("/")[2]
        if "/" in place:
            self.write(directory / "partition", 1)
        else:
            self.write(directory / "queue/read_ahead_kb", read_ahead_kib)
            self.write(directory / "queue/rotational", int(name.startswith("sd")))
        if mapped_as:
            self.write(directory / "dm/name", mapped_as)
        (self.sys / "class/block").mkdir(parents=True, exist_ok=True)
        (self.sys / "class/block" / name).symlink_to(directory)
        self.link(self.sys / f"dev/block/259:{len(self.numbers)}", name)
        self.numbers[name] = os.makedev(259, len(self.numbers))
        for slave in slaves:
            self.link(directory / "slaves" / slave, slave)

    def mount(self, filesystem, source):
        lines = [
            "1 0 8:0 / / rw - ext4 /dev/sdc rw",
            f"2 1 0:45 / /a\\040b rw - {filesystem} {source} rw",
        ]
        self.write(self.proc / "self/mountinfo", "\n".join(lines))

    def find(self, number):
        return find_disk(number, "/a b/dn", self.sys, self.proc)


@pytest.fixture
def machine(tmp_path):
    machine = Machine(tmp_path)
    for place in ("sda", "sda/sda1", "sdb", "sdb/sdb2", "sdc", "nvme0n1", "nvme0n1/nvme0n1p2"):
        machine.add(place)
    machine.add("dm-0", "sdb2", mapped_as="crypt")
    machine.add("dm-1", "dm-0", mapped_as="vg-data", read_ahead_kib=4096)
    machine.add("md0", "sda1", "nvme0n1p2", read_ahead_kib=1024)
    machine.add("md0/md0p1")
    return machine


@pytest.mark.parametrize(
    ("device", "name", "read_ahead_kib", "rotational"),
    [
        pytest.param("sdc", "sdc", 128, True, id="a whole disk"),
        pytest.param("sda1", "sda", 128, True, id="a partition"),
        pytest.param("nvme0n1", "nvme0n1", 128, False, id="NVMe, whose name ends in a digit"),
        pytest.param("nvme0n1p2", "nvme0n1", 128, False, id="a partition of NVMe"),
        pytest.param("dm-1", "sdb", 4096, True, id="LVM on dm-crypt"),
        pytest.param("md0p1", "nvme0n1+sda", 1024, True, id="a partition of md"),
    ],
)
def test_a_device_leads_through_its_layers(machine, device, name, read_ahead_kib, rotational):
    found = machine.find(machine.numbers[device])
    assert (found.name, found.rotational) == (name, rotational)
    assert found.read_ahead_bytes == read_ahead_kib * KIB


@pytest.mark.parametrize("source", ["/dev/sda1", "/dev/mapper/crypt"])
def test_btrfs_leads_from_its_mount_to_all_of_its_devices(machine, source):
    machine.mount("btrfs", source)
    for name in ("sda1", "dm-0"):
        machine.link(machine.sys / "fs/btrfs/5d3c/devices" / name, name)
    assert machine.find(BTRFS).name == "sda+sdb"


def test_an_overlay_or_a_container_without_sysfs_gives_a_disk_of_no_devices(machine):
    machine.mount("overlay", "overlay")
    assert (machine.find(BTRFS).name, machine.find(os.makedev(8, 16)).name) == ("0:45", "8:16")
