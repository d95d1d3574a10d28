"""Partial copies under the real daemon, with the DataNode and its plug-in imitated."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

from hadvise.common.units import KIB, MIB
from hadvise.config.ssd import DIRECTORY
from hadvise.operate.demo.plugin import PluggedInDataNode
from hadvise.operate.demo.query import ParquetTable
from hadvise.worker.ssd import partial
from tests.command import hadvise
from tests.worker.rig import eventually, let_the_daemon_act, make_cold
from tests.worker.ssd.node import flip, meta_of

COLUMNS = {"a": MIB + 5, "b": 2 * MIB, "c": 600 * KIB, "d": 8 * MIB, "e": MIB}


class Warehouse:
    def __init__(self, node, settings):
        self.node, self._settings = node, settings
        # Memory is always short, so what has been read is about to be evicted.
        settings.write_text('keep_free = "1TB"')
        self._reader = PluggedInDataNode(node.datanode, node.worker.state_dir)

    def start(self, *flags, **options):
        self.node.start("--policy=adaptive", "--config", self._settings, *flags, **options)
        offer = self.node.worker.state_dir / "offer"
        eventually(lambda: offer.exists() and "read-ahead" in offer.read_text(), "the offer")

    def write(self, *numbers):
        datanode = self.node.datanode
        self.table = ParquetTable.write(datanode, numbers, COLUMNS)
        for number in numbers:
            block, meta = datanode.block_path(number), datanode.meta_path(number)
            meta.write_bytes(meta_of(block.read_bytes()))
            make_cold(block, meta)

    def query(self, *columns):
        self.table.query(self._reader.read_block, columns)
        let_the_daemon_act()

    def path(self, number):
        return Path(f"{self.node.copy(number)}{partial.SUFFIX}")

    def columns(self, number):
        """Those that its copy has, and has right."""
        original = self.node.datanode.block_path(number).read_bytes()
        with suppress(FileNotFoundError), self.path(number).open("rb") as file:
            held = partial.data_in(file.fileno(), self.node.replica(number))
            copy = os.pread(file.fileno(), len(original), 0)
            chunks = enumerate(self.table.chunks)
            return [
                n
                for n, c in chunks
                if not held.gaps(c) and copy[c[0] : c[1]] == original[c[0] : c[1]]
            ]
        return []

    def cache(self, *columns):
        def has_them():
            self.query(*columns)
            return all(set(columns) <= set(self.columns(number)) for number in self.table.blocks)

        eventually(has_them, f"copies of the columns {columns}", 30)


@pytest.fixture
def warehouse(node, tmp_path):
    return Warehouse(node, tmp_path / "settings")


def test_columns_that_are_read_twice_are_copied_with_their_footer_and_checksums(warehouse, node):
    warehouse.write(0, 1)
    warehouse.start()
    warehouse.query(0, 2, 4)
    assert os.listdir(node.store) == ["wear.json"]
    warehouse.cache(0, 2)
    assert [warehouse.columns(number) for number in (0, 1)] == [[0, 2]] * 2
    copy, replica = warehouse.path(0).read_bytes(), node.replica(0)
    footer = slice(warehouse.table.chunks[-1].end, replica.length)
    assert copy[footer] == node.datanode.block_path(0).read_bytes()[footer]
    frames = partial.frames(replica, node.datanode.meta_path(0).read_bytes())
    assert copy[partial.frames_at(replica) :] == b"".join(frames)
    used_bytes = sum(warehouse.path(number).stat().st_blocks * 512 for number in (0, 1))
    assert node.drive()["copied_bytes"] == pytest.approx(used_bytes, abs=16 * KIB)

    status = node.daemon.status()
    copied_bytes = sum(entry["bytes"] for entry in status["advice"] if entry["action"] == "copy")
    assert status["mechanisms"]["ssd_copy"]["advised_bytes"] == copied_bytes > 3 * MIB
    explained = hadvise(
        "explain", node.datanode.block_path(0), "--state-dir", node.worker.state_dir
    )
    assert "MiB of its extents" in explained.stdout

    node.datanode.block_path(1).unlink()
    eventually(lambda: node.daemon.status()["mechanisms"]["ssd_copy"]["wasted_bytes"], "the waste")
    eventually(lambda: len(os.listdir(node.store)) == 2, "the deleted block's copy to go")


def test_a_new_block_s_hot_columns_are_copied_before_anybody_reads_it(warehouse, node):
    warehouse.write(0)
    warehouse.start()
    warehouse.cache(1, 4)
    datanode, incoming = node.datanode, node.datanode.block_path(0).parents[3] / "rbw"
    for path_of in (datanode.meta_path, datanode.block_path):
        shutil.copyfile(path_of(0), incoming / path_of(1).name)
    for path_of in (datanode.meta_path, datanode.block_path):
        (incoming / path_of(1).name).rename(path_of(1))
    eventually(lambda: warehouse.columns(1) == [1, 4], "the new block's copy")


def test_after_a_restart_copies_grow_and_a_full_ssd_loses_extents_one_by_one(warehouse, node):
    warehouse.write(0, 1)
    warehouse.start()
    warehouse.cache(0)
    node.stop()
    warehouse.start(size="5MiB")
    eventually(lambda: node.drive()["copied_bytes"] > 2 * MIB, "the copies")
    warehouse.cache(4)
    assert (warehouse.columns(0), node.drive()["copies"]) == ([0, 4], 2)
    chunk = warehouse.table.chunks[4]
    for number in (0, 1):
        served = f"1 served {node.replica(number).name} {chunk.start} - {chunk.length}\n"
        (node.worker.state_dir / "reads").write_text(served * 20)
    warehouse.cache(2)
    held = sorted(warehouse.columns(number) for number in (0, 1))
    assert held in ([[0, 2, 4], [2, 4]], [[2, 4], [2, 4]])
    assert sum(warehouse.path(number).stat().st_blocks * 512 for number in (0, 1)) < 5 * MIB


@pytest.mark.safety
def test_a_corrupt_column_of_the_original_is_not_copied(warehouse, node):
    warehouse.write(0)
    flip(node.datanode.block_path(0), warehouse.table.chunks[1].start + MIB)
    make_cold(node.datanode.block_path(0))
    warehouse.start()
    eventually(lambda: warehouse.query(1) or node.status()["unfit_originals"], "the attempt", 30)
    assert os.listdir(node.store) == ["wear.json"]
    assert node.drive()["copied_bytes"] == 0


def test_a_deleted_copy_is_made_again_and_none_is_made_with_the_mechanism_off(warehouse, node):
    warehouse.write(0)
    warehouse.start()
    warehouse.cache(2)
    warehouse.path(0).unlink()
    warehouse.cache(2)
    node.stop()
    warehouse.start("--disable=ssd_copy")
    for _ in range(3):
        warehouse.query(0)
    assert warehouse.columns(0) == [2]
    assert node.offer() == [f"copies {node.ssd_dir / DIRECTORY}"]
