import pytest

from hadvise.config.datanode import datanode_reads
from hadvise.config.layout import find_layout
from hadvise.config.settings import load_settings
from hadvise.formats.hdfs import DataNodeReads

SITE = "<configuration><property><name>{}</name><value>{}</value></property></configuration>"


@pytest.mark.parametrize("names_directories", [False, True])
def test_the_datanode_s_buffer_and_read_ahead_come_from_its_configuration(
    tmp_path, names_directories
):
    (tmp_path / "core-site.xml").write_text(SITE.format("io.file.buffer.size", " 131072\n"))
    (tmp_path / "hdfs-site.xml").write_text(SITE.format("dfs.datanode.readahead.bytes", 0))
    (file := tmp_path / "hadvise.toml").write_text(
        'hadoop_conf = "."\n' + 'data_dirs = ["."]\n' * names_directories
    )
    settings = load_settings(file, {})
    found = datanode_reads(settings, find_layout(settings))
    assert found == DataNodeReads(buffer_bytes=131072, read_ahead_bytes=0)
