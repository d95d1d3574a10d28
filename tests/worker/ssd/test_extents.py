"""Which extents are copied and evicted, with no disk."""

import random
from collections import deque
from types import SimpleNamespace

import pytest

from hadvise.common.ranges import NO_RANGES, Ranges
from hadvise.common.units import KIB, MIB, Span
from hadvise.formats.columnar import METADATA, Chunk, Footer
from hadvise.formats.names import Root
from hadvise.formats.plugin import Replica
from hadvise.worker.model.tables import Columns, Table
from hadvise.worker.ssd import extents, partial
from hadvise.worker.ssd.candidates import Candidates, extents_read
from hadvise.worker.ssd.copies import Copies

CHUNK_BYTES, COLUMNS = 300_001, 20
CHUNKS = [Chunk(4 + n * CHUNK_BYTES, 4 + (n + 1) * CHUNK_BYTES, n, 0) for n in range(COLUMNS)]
FOOTER = Chunk(CHUNKS[-1].end, CHUNKS[-1].end + 9000, METADATA, 0)
LAYOUT = Columns(Table("t", "parquet", ()), Footer("parquet", (), [*CHUNKS, FOOTER]))


class PaperDrive:
    ready, copies, copied_bytes = True, 0, 0

    def __init__(self, limit_bytes):
        self.limit_bytes = limit_bytes
        self.store = SimpleNamespace(pending_deletes=deque(), pending_holes=deque())


class PaperSsd:
    """What is wanted is copied at once. `files` has the pages that each file would have."""

    def __init__(self, limit_bytes=1 << 40):
        self.drive, self.files, self.written_bytes = PaperDrive(limit_bytes), {}, 0
        self.copies = Copies([self.drive])
        self.candidates = Candidates(self.copies, serves_short_circuit=False)

    def open(self, block):
        replica = Replica("BP-1", block, 7, FOOTER.end)
        self.candidates.meta_opened(replica.key, Root("/d", True), f"/d/blk_{block}_7.meta")
        return replica.key

    def query(self, blocks, columns):
        """Returns the share of chunks that the SSD served."""
        hits = 0
        for block in blocks:
            key, missed = self.open(block), []
            for chunk in (FOOTER, *(CHUNKS[column] for column in columns)):
                if self.copies.ranges_of(key).gaps(span := Span(chunk.start, chunk.end)):
                    missed.append(span)
                else:
                    self.candidates.served(self.copies.by_key[key], span)
                    hits += chunk is not FOOTER
            self.candidates.read_in_part(key, FOOTER.end, extents_read(missed, LAYOUT), "t")
            self.copy_wanted()
        return hits / len(blocks) / len(columns)

    def copy_wanted(self):
        while self.candidates.wanted:
            _, (original, packed, table, _) = self.candidates.wanted.popitem()
            wanted = extents.unpack(packed)
            reserved = self.copies.reserve_extents(original.replica, [self.drive], wanted, table)
            self.delete_pending()
            if reserved:
                copy, added = reserved
                pages = partial.pages_of(extents.ranges_of(added))
                self.files[copy.name] = self.files.get(copy.name, NO_RANGES) | pages
                self.written_bytes += pages.size_bytes
                self.copies.publish(copy)
                self.copies.grown(copy, failed=[])

    def delete_pending(self):
        store = self.drive.store
        while store.pending_deletes:
            self.files.pop(store.pending_deletes.popleft(), None)
        while store.pending_holes:
            name, holes = store.pending_holes.popleft()
            if name in self.files:
                self.files[name] -= holes

    def columns(self, block):
        copy = self.copies.by_key.get(f"BP-1/blk_{block}")
        return [extent.column for extent in copy.extents] if copy else []


def test_a_table_that_is_scanned_once_is_not_copied_though_its_footers_are_read_twice():
    ssd = PaperSsd()
    ssd.query(range(8), [1, 5])
    ssd.query(range(8), [2])
    assert ssd.written_bytes == 0


def test_columns_are_copied_at_their_second_read_with_the_footer_and_nothing_else():
    ssd = PaperSsd()
    assert [ssd.query(range(8), [1, 2, 9]) for _ in range(3)] == [0, 0, 1]
    assert [ssd.columns(block) for block in range(8)] == [[1, 2, 9, METADATA]] * 8


def test_a_hot_column_is_copied_at_its_first_read_in_another_block_and_unread_in_a_new_one():
    ssd = PaperSsd()
    for _ in range(2):
        ssd.query([0], [3, 4])
    ssd.query([1], [3, 7])
    ssd.candidates.written(ssd.open(2), FOOTER.end, LAYOUT)
    ssd.copy_wanted()
    assert [ssd.columns(block) for block in (1, 2)] == [[3, METADATA], [3, 4, METADATA]]


def test_a_loop_over_more_columns_than_fit_is_written_once():
    ssd = PaperSsd(20 * MIB)
    hits = [ssd.query(range(16), range(0, 16, 2)) for _ in range(8)]
    assert ssd.written_bytes < 20 * MIB
    assert hits[-1] == hits[2] > 0.45


def test_newly_hot_columns_take_the_place_of_the_coolest_and_the_others_stay():
    ssd = PaperSsd(8 * (3 * CHUNK_BYTES + 100 * KIB))
    for columns in [[0, 2, 4]] * 3 + [[0, 2]] * 3 + [[0, 2, 8]] * 8:
        ssd.query(range(8), columns)
    assert [ssd.columns(block) for block in range(8)] == [[0, 2, 8, METADATA]] * 8


def test_a_copy_that_leaves_unread_is_waste_and_one_that_was_read_is_not():
    ssd = PaperSsd()
    for columns in ([1, 2], [1, 2], [1]):
        ssd.query([0], columns)
    ssd.copies.remove(ssd.copies.by_key["BP-1/blk_0"])
    assert ssd.copies.take_unread_bytes() == CHUNK_BYTES


def test_a_coordinator_s_order_does_not_displace_extents_that_are_read_more():
    ssd = PaperSsd(4 * MIB)
    for _ in range(4):
        ssd.query([0], range(10))
    read_once = ssd.candidates.score("none")
    ordered = Replica("BP-1", 9, 7, 3 * MIB)
    assert not ssd.copies.reserve(ordered, [ssd.drive], read_once, is_ordered=True)
    assert len(ssd.columns(0)) == 11


def test_the_start_of_the_next_chunk_that_a_streaming_reader_is_sent_is_no_read_of_its_column():
    sent = Span(CHUNKS[3].start, CHUNKS[3].end + 30_000)
    assert [extent.column for extent in extents_read([sent], LAYOUT)] == [3, extents.NO_COLUMN]


def test_a_survey_forgets_what_the_file_lacks():
    ssd = PaperSsd()
    for _ in range(2):
        ssd.query([0], [1, 5])
    copy = ssd.copies.by_key["BP-1/blk_0"]
    ssd.copies.surveyed(copy, Ranges((CHUNKS[3].start, FOOTER.end)))
    assert ssd.columns(0) == [5, METADATA]


@pytest.mark.parametrize("seed", range(6))
def test_the_records_always_agree_with_the_files_and_keep_to_the_limit(seed):
    rng = random.Random(seed)
    ssd = PaperSsd(rng.randrange(2, 30) * MIB)
    for step in range(60):
        favourites = [(step // 15 * 5 + n) % COLUMNS for n in range(7)]
        ssd.query(rng.sample(range(10), 6), sorted(rng.sample(favourites, rng.randint(1, 5))))
        if rng.random() < 0.1:
            ssd.drive.limit_bytes = rng.randrange(2, 30) * MIB
            ssd.copies.fit(ssd.drive)
            ssd.delete_pending()
        copies = ssd.copies.by_key.values()
        assert ssd.files == {copy.name: partial.pages_of(copy.ranges) for copy in copies}
        used_bytes = sum(
            ssd.files[c.name].size_bytes + partial.frames_bytes(c.replica) for c in copies
        )
        assert used_bytes == ssd.drive.copied_bytes == ssd.copies.partial_bytes
        assert used_bytes <= ssd.drive.limit_bytes
    assert ssd.copies.evicted_bytes > 0
