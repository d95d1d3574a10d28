import pytest

from hadvise.formats.names import MAX_JOB_DEPTH, Kind, Root, classify_path

POOL = "current/BP-1-10.0.0.1-17"
LEAF = f"{POOL}/current/finalized/subdir0/subdir31"
APP = "usercache/alice/appcache/application_17_0001"
MAP, REDUCE = "attempt_17_0001_m_000003_0", "attempt_17_0001_r_000001_0"
TEZ = "attempt_17_0001_1_00_000002_0_10003"
UUID = "0d1f6c1e-52aa-4c0b-9d0e-3b1a2c4d5e6f"
SPARK = f"{APP}/blockmgr-{UUID}"
PUSHED = f"{APP}/merge_manager_1/1f/shuffleMerged_application_17_0001_3_0_11"
GLUTEN = f"gluten-{UUID}/shuffle-write/3f/temp-shuffle-{UUID}"
OUTSIDE_YARN = (
    f"blockmgr-{UUID}",
    f"spark-{UUID}/executor-{UUID}/blockmgr-{UUID}",
    f"{UUID}/volumes/kubernetes.io~empty-dir/spark-local-dir-1/blockmgr-{UUID}",
)


def role(path):
    root = Root("/d", holds_blocks=path.startswith(("current", "blk_")))
    return classify_path(root, f"/d/{path}")


@pytest.mark.parametrize(
    ("path", "kind", "finished"),
    [
        (f"{LEAF}/blk_1073741825", Kind.BLOCK, True),
        (f"{LEAF}/blk_1073741825_1001.meta", Kind.META, True),
        (f"{LEAF}/blk_-9223372036854775792", Kind.BLOCK, True),
        (f"{LEAF}/blk_-9223372036854775792_1002.meta", Kind.META, True),
        (f"{POOL}/current/rbw/blk_7", Kind.BLOCK, False),
        (f"{POOL}/tmp/blk_7_1.meta", Kind.META, False),
        (f"{APP}/{MAP}_spill_0.out", Kind.SPILL, True),
        (f"{APP}/output/spill12.out", Kind.SPILL, True),
        (f"{APP}/{REDUCE}/intermediate.1", Kind.SPILL, True),
        (f"{APP}/output/{MAP}/file.out", Kind.MAP_OUTPUT, True),
        (f"{APP}/output/{MAP}/file.out.index", Kind.INDEX, True),
        (f"{APP}/output/{REDUCE}/map_3.out", Kind.REDUCE_INPUT, True),
        (f"{APP}/output/{REDUCE}/map_3.out2", Kind.REDUCE_INPUT, False),
        (f"{APP}/output/{REDUCE}/map_3.out.merged", Kind.REDUCE_INPUT, True),
        (f"{APP}/mnt/y/{APP}/output/{REDUCE}/map_3.out.merged.merged", Kind.REDUCE_INPUT, True),
        (f"{APP}/output/{TEZ}/file.out", Kind.MAP_OUTPUT, True),
        (f"{APP}/dag_1/output/{TEZ}_0/file.out", Kind.MAP_OUTPUT, True),
        (f"{APP}/dag_1/output/{TEZ}/file.out.index", Kind.INDEX, True),
        (f"{APP}/{TEZ}_src_4_spill_-1.out", Kind.REDUCE_INPUT, True),
        (f"{APP}/dag_2/{TEZ}_src_4_spill_-1.out3", Kind.REDUCE_INPUT, False),
        (f"{APP}/{TEZ}_src_4_spill_0.out.merged", Kind.REDUCE_INPUT, True),
        (f"{APP}/{TEZ}_src_4_spill_0.merged2", Kind.REDUCE_INPUT, True),
        (f"{APP}/{TEZ}/intermediate.2", Kind.SPILL, True),
        (f"{SPARK}/0c/shuffle_0_12_0.data", Kind.MAP_OUTPUT, True),
        (f"{SPARK}/0c/shuffle_0_12_0.data.{UUID}", Kind.MAP_OUTPUT, False),
        (f"{SPARK}/0c/shuffle_0_12_0.data.tmp", Kind.MAP_OUTPUT, False),
        (f"{SPARK}/3a/shuffle_0_12_0.index", Kind.INDEX, True),
        (f"{APP}/{GLUTEN}", Kind.SPILL, True),
        *((home.replace(f"blockmgr-{UUID}", GLUTEN), Kind.SPILL, True) for home in OUTSIDE_YARN),
        (f"{SPARK}/11/temp_shuffle_{UUID}", Kind.SPILL, True),
        (f"{SPARK}/11/temp_local_{UUID}", Kind.SPILL, True),
        (f"{SPARK}/0c/rdd_3_1", Kind.RDD_BLOCK, True),
        (f"{PUSHED}.data", Kind.MAP_OUTPUT, True),
        (f"{PUSHED}.index", Kind.INDEX, True),
        (f"{APP}/5/output/{TEZ}/file.out", Kind.MAP_OUTPUT, True),
        (f"{APP}/{APP}/5/output/{TEZ}/file.out.index", Kind.INDEX, True),
        *((f"{home}/0c/shuffle_0_12_0.data", Kind.MAP_OUTPUT, True) for home in OUTSIDE_YARN),
    ],
)
def test_files_on_the_allow_list(path, kind, finished):
    assert (role(path).kind, role(path).finished) == (kind, finished)


@pytest.mark.parametrize(
    "path",
    [
        "in_use.lock",
        "blk_1",
        f"{POOL}/current/dfsUsed",
        f"{POOL}/current/lazypersist/blk_1",
        f"{POOL}/trash/finalized/subdir0/subdir0/blk_1",
        f"{POOL}/previous/finalized/subdir0/subdir0/blk_1",
        f"{LEAF}/blk_1.unlinked",
        f"{LEAF}/blk_1\n",
        f"{LEAF}/blk_\u0661",
        f"{LEAF}/file.out",
        "filecache/10/file.out",
        "usercache/alice/filecache/10/map_1.out",
        f"{APP}/blk_1",
        f"{APP}/file.out",
        f"{APP}/filecache/10/output/{REDUCE}/map_1.out",
        f"{APP}/container_17_0001_01_000002/output/{REDUCE}/map_1.out",
        f"{APP}_DEL_1700/output/{MAP}/file.out",
        f"{APP}/{'a/' * MAX_JOB_DEPTH}output/{REDUCE}/map_1.out",
        f"{APP}/output/{MAP}/file.out.crc",
        f"{SPARK}/0c/broadcast_3",
        f"{SPARK}/3a/shuffle_0_12_0.index.tmp",
        GLUTEN.replace("shuffle-write", "jni"),
        f"{APP}/merge_manager/1f/shuffleMerged_application_17_0001_3_0_11.meta",
        "celeborn-worker/shuffle_data/application_17_0001/2/17-0-0",
        f"spark-{UUID}/userFiles-{UUID}/0c/shuffle_0_12_0.data",
        f"{UUID}/volumes/kubernetes.io~secret/spark-local-dir-1/blockmgr-{UUID}/0c/rdd_3_1",
        f"{SPARK}/0c/shuffle_0_12_0.checksum.ADLER32",
    ],
)
def test_any_other_file_is_left_alone(path):
    assert role(path) is None


def test_a_block_keeps_its_key_when_finalized_and_shares_it_with_its_meta_file():
    paths = (f"{POOL}/current/rbw/blk_7", f"{LEAF}/blk_7", f"{LEAF}/blk_7_1001.meta")
    assert len({role(path).key for path in paths}) == 1
    assert role(f"{LEAF}/blk_7").key != role(f"{LEAF.replace('BP-1', 'BP-2')}/blk_7").key


def test_spark_s_index_is_paired_with_its_data_across_directories():
    data = role(f"{SPARK}/0c/shuffle_0_12_0.data")
    assert data.key == role(f"{SPARK}/3a/shuffle_0_12_0.index").key
    assert data.key == role(f"{SPARK}/0c/shuffle_0_12_0.data.tmp").key
    assert data.shuffle == role(f"{SPARK}/01/shuffle_0_13_0.data").shuffle
    assert data.shuffle != role(f"{SPARK}/01/shuffle_1_12_0.data").shuffle


def test_each_tez_vertex_has_a_shuffle_of_its_own():
    attempts = "1_00_000002_0_10003", "1_00_000007_1_10009_2", "1_01_000002_0_10003"
    names = [role(f"{APP}/output/attempt_17_0001_{a}/file.out").shuffle for a in attempts]
    assert names == ["vertex_0001_1_00", "vertex_0001_1_00", "vertex_0001_1_01"]


def test_one_user_s_index_cannot_stand_for_another_s_output():
    theirs = role(f"{APP.replace('alice', 'bob')}/output/{MAP}/file.out.index")
    assert theirs.key != role(f"{APP}/output/{MAP}/file.out").key
