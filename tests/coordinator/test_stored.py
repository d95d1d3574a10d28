"""The files in release-0.1.0/ are as that release's daemon and coordinator wrote them."""

import json
import shutil
from pathlib import Path

import pytest

from hadvise.api.cluster import CacheOrder
from hadvise.common.units import MIB
from hadvise.coordinator import history
from hadvise.coordinator.core.jobs import Application, kind_of
from hadvise.worker.agent.directives import DirectiveTable
from hadvise.worker.agent.kept import KeptFile
from tests.coordinator.model import Model
from tests.coordinator.site import block

pytestmark = pytest.mark.lane("cpu")

RELEASED = Path(__file__).with_name("release-0.1.0")
PIN_ENDS_AT_S = 1798264064


def test_a_pinned_and_a_warmed_block_of_the_last_release_are_kept():
    assert KeptFile(RELEASED).load(PIN_ENDS_AT_S - 60) == [
        CacheOrder("keep", "ram", block(2), 60),
        CacheOrder("keep", "ram", block(3)),
    ]


def test_a_pin_s_directory_is_stored_without_a_new_version(tmp_path):
    """So that the last release can still read it after a downgrade."""
    directives = DirectiveTable("ram", print)
    directives.add(CacheOrder("keep", "ram", block(2), 3600, 0, pin_id=7), 0)
    KeptFile(tmp_path).save(directives.by_key.values(), 0)
    stored = json.loads((tmp_path / "kept.json").read_text())
    assert stored["version"] == json.loads((RELEASED / "kept.json").read_text())["version"]
    ends_at_s = stored["blocks"][block(2)]
    assert KeptFile(tmp_path).load(ends_at_s - 5) == [CacheOrder("keep", "ram", block(2), 5, 0, 7)]


def test_all_that_the_last_release_learned_of_a_job_still_applies_to_it(tmp_path):
    """It ran twice on 32 MiB, wrote 48 MiB of temporary data, and was 30% faster when cached."""
    stored, jobs = Path(shutil.copy(RELEASED / history.FILE_NAME, tmp_path)), Model().core.jobs
    history.HistoryFile(tmp_path).load(jobs)
    kind = kind_of(Application("", "report 2027-03-04", "running", 1, 0))
    assert jobs.affinities.of(kind) == pytest.approx(0.3)
    assert jobs.temporary.expected_bytes(kind, 32 * MIB) == 48 * MIB
    assert history.dumps(jobs) == stored.read_text()
