"""The jar: its own tests and linter, and the oldest and the newest Hadoop that it is for."""

import random
import re
import zipfile
from importlib import metadata

import pytest

from bench.rig.hadoop_install import build_plugin
from tests.hadoop.cluster import in_order, real_cluster, records
from tests.worker.rig import eventually
from tests.worker.ssd.node import flip

pytestmark = [pytest.mark.lane("jvm"), pytest.mark.slow]

JAVA_8 = 52


def test_its_own_tests_and_linter_pass_and_it_is_small_and_for_java_8():
    jar = build_plugin(tested=True)
    reports = "".join(path.read_text() for path in jar.parent.glob("surefire-reports/*.txt"))
    assert set(re.findall(r"Skipped: (\d+)", reports)) == {"0"}
    assert jar.stat().st_size < 80 << 10
    with zipfile.ZipFile(jar) as packed:
        assert (
            f"Version: {metadata.version('hadvise')}\r"
            in packed.read("META-INF/MANIFEST.MF").decode()
        )
        classes = [name for name in packed.namelist() if name.endswith(".class")]
        assert {(name.split("/")[0], packed.read(name)[7]) for name in classes} == {
            ("hadvise", JAVA_8)
        }


@pytest.mark.platforms
@pytest.mark.parametrize("version", ["3.3.6", "3.5.0"])
@pytest.mark.safety
def test_a_job_reads_a_rotten_copy_and_keeps_its_temporary_files_on_the_ssd(
    root, tmp_path, version
):
    content = records(random.Random(1), 50_000)
    with real_cluster(tmp_path, version) as cluster, cluster.advised(cluster.local_ssd):
        cluster.put("/input", content)
        flip(cluster.cache("/input"), 3_000_000)
        assert cluster.sort("/input") == in_order(content)
        eventually(lambda: cluster.count("bad_copies"), "the report")
        placed = re.findall(
            r"keeps its temporary files in (.*)/usercache", cluster.log("NodeManager")
        )
        assert placed == [str(cluster.local_dirs[1])] * 3
        cluster.check_healthy()
