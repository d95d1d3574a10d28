from hadvise.formats.names import Kind, Role, Root
from hadvise.worker.file import File
from hadvise.worker.sense.fair_queue import FairQueue


def spill(job):
    return File(Root("/local", False), "/local/spill", Role(Kind.SPILL, job=job))


def test_jobs_take_turns_and_each_file_comes_once_in_its_job_s_order():
    flood, late = [spill("flood") for _ in range(100)], [spill("late"), spill("late")]
    queue = FairQueue()
    for file in (*flood, *late, *flood):
        queue.add(file)
    assert [queue.take() for _ in range(102)] == [flood[0], late[0], flood[1], late[1], *flood[2:]]
    assert not queue


def test_a_file_that_was_renamed_into_another_job_can_still_be_discarded():
    queue, file = FairQueue(), spill("old")
    queue.add(file)
    file.role = file.role._replace(job="new")
    queue.discard(file)
    assert file not in queue
    assert not queue
