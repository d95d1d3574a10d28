"""Fuzz the readers that we wrote: `python -m tests.fuzz [SECONDS [NAME...]]`, for each.

Anything but a reader's own error is a finding, and so is an input that takes over a second.
"""

import logging
import re
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from random import Random
from typing import NamedTuple

from hadvise.common.errors import HadviseError
from hadvise.common.state_files import NewerFormatError
from hadvise.config.hadoop_dirs import parse_entries
from hadvise.config.hadoop_properties import DATA_DIRS, Jvm, Properties
from hadvise.config.hadoop_web import namenode_urls
from hadvise.config.hadoop_xml import read_definitions
from hadvise.config.settings import load_settings
from hadvise.config.spark_dirs import parse_defaults
from hadvise.coordinator.core.jobs import Jobs
from hadvise.coordinator.history import HistoryFile, dumps
from hadvise.formats.columnar import FormatError
from hadvise.formats.plugin import parse_report
from hadvise.kernel.dirty_age import longer_dirty_age
from hadvise.policy.affinity import Affinities
from hadvise.policy.temporary import TemporaryHistory
from hadvise.simulate.traces.load import load_trace
from hadvise.worker.agent.kept import KeptFile
from hadvise.worker.ssd.wear import Wear
from tests.formats.blocks import FILES, footer_of

POOL = b"BP-1-10.0.0.1-1700000000000"
PIECES = [
    *b"[ ] { } \" ' , . = : < > & ${ ${a} \\ / - _ e".split(),
    *b"0 1 -1 1e999 1e-999 NaN null true [] {} 0x".split(),
    *(b"\0", b"\n", b"\r", b"\t", b" ", b"\xff", b"\xef\xbb\xbf", b"\\u0000", b"\\ud800"),
    *("\u0663".encode(), "\u00b2".encode(), b"9" * 30, b"9" * 400, b"9" * 5000),
]


def mutated(rng, data):
    for _ in range(rng.choice((1, 1, 2, 4))):
        words = [match.span() for match in re.finditer(rb"\w+|\W", data)] or [(0, 0)]
        start, end = rng.choice(words)
        other = data[slice(*rng.choice(words))]
        new = rng.choice((b"", other, rng.randbytes(1), *rng.sample(PIECES, 4)))
        new *= rng.choice((1,) * 30 + (2, 100, 20_000 // (len(new) + 1)))
        data = data[:start] + new + data[rng.choice((start, end, end, end)) :]
    return data


def mutated_tail(rng, data):
    """For binary footers, where most bytes are tags and varints. It may cut the start off too."""
    data = bytearray(data)
    for _ in range(rng.choice((1, 1, 2, 4))):
        at = len(data) - 1 - rng.randrange(min(len(data), rng.choice((40, 400, 4000))))
        flipped = bytes([data[at] ^ 1 << rng.randrange(8)])
        huge = b"\xff" * rng.choice((1, 3, 4, 8, 9, 20)) + b"\x01"
        new = rng.choice((flipped, flipped, b"\0", rng.randbytes(1), huge, data[at - 8 : at]))
        data[at : at + rng.choice((len(new), len(new), len(new), 0, 1))] = new
    return bytes(data[rng.choice((0, 0, rng.randrange(len(data)))) :])


def _in_file(name, read):
    def read_bytes(data, directory):
        (directory / name).write_bytes(data)
        return read(directory / name)

    return read_bytes


_trace = _in_file("trace", lambda path: load_trace([path], None, 1 << 27, lambda _: None))


def _site(path):
    properties = Properties(read_definitions(path), Jvm({}, {}))
    listed = DATA_DIRS in properties and parse_entries(DATA_DIRS, properties[DATA_DIRS])
    return namenode_urls(properties) and listed


def _history(path):
    HistoryFile(path.parent).load(jobs := Jobs(Affinities({}), TemporaryHistory()))
    return dumps(jobs) and jobs.affinities.fits


def _dirty_age(path):
    (setting := path.with_name("setting")).write_text("30000")
    with longer_dirty_age(None, path.parent, setting):
        return setting.read_text() == "3000\n"


class Reader(NamedTuple):
    sample: bytes
    read: Callable
    """Takes the content and a scratch directory. Returns something true if it was understood."""
    errors: tuple = (HadviseError,)
    mutate: Callable = mutated


def _columnar(name):
    sample = (FILES / name).read_bytes()
    return Reader(sample, lambda data, _: footer_of(data), (FormatError,), mutated_tail)


FOOTERS = {
    name: _columnar(name)
    for name in (
        *("bloom.parquet", "nested.parquet"),
        *("none.orc", "zlib.orc", "snappy.orc", "lz4.orc", "nested.orc"),
    )
}


READERS = {
    "settings": Reader(
        b'data_dirs = ["/a", "b"]\nkeep_free = "1.5GiB"\nmetrics = "[::1]:9795"\ndirty_age = "5m"\n'
        b'coordinator = ["http://a:1"]\ndisable = ["eviction"]\npolicy = "lru"\ndry_run = true\n',
        _in_file("settings", lambda path: load_settings(path, {})),
    ),
    "site": Reader(
        b'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE c [<!ENTITY e "x">]><configuration>'
        b'<include href="gone.xml"><fallback/></include><property name="a" value="/&e;"/>'
        b"<property><name>dfs.data.dir</name><value>[SSD]file://${a},${env.X:-/b}</value></property>"
        b'<property name="fs.defaultFS" value="hdfs://nn:8020"/></configuration>',
        _in_file("site.xml", _site),
    ),
    "spark-defaults": Reader(
        b"spark.local.dir /a,\\\n /b", lambda data, _: parse_defaults(data.decode(errors="replace"))
    ),
    "kept": Reader(
        b'{"version": 1, "blocks": {"%b:blk_1073741825": 1800000000}}' % POOL,
        _in_file("kept.json", lambda path: KeptFile(path.parent).load()),
    ),
    "history": Reader(
        b'{"version": 1, "temporary": {"a": {"30": 1.02}}, "affinity": {"a": [1, 0, 2, 0, 0, 1]}}',
        _in_file("history.json", _history),
    ),
    "dirty-age": Reader(
        b'{"version": 1, "before": 3000, "ours": 30000}', _in_file("dirty-age.json", _dirty_age)
    ),
    "wear": Reader(
        b'{"version": 1, "total": 5, "hours": {"491040": 5}}',
        lambda data, _: Wear.loads(data).last_day_bytes(491040 * 3600),
        (ValueError, NewerFormatError),
    ),
    "plug-in": Reader(
        b"1 bad %b+blk_1_1001_5 0 - 0" % POOL,
        lambda data, _: parse_report(data[:512].decode("ascii", "replace")),
    ),
    "recording": Reader(
        b'{"format": "hadvise-recording", "version": 1}\n[0.5,"read","%b/blk_1",134217728]\n'
        % POOL,
        _trace,
    ),
    "swim": Reader(
        b"job0\t1\t1\t1000\t10\t10\t/a\t/b\njob1\t5\t4\t1000\t0\t0\t/a\t/c\n",
        _trace,
    ),
    "audit": Reader(
        b"2026-01-05 09:00:00,123 INFO FSNamesystem.audit: allowed=true\tugi=ann (auth:SIMPLE)\t"
        b"ip=/10.0.0.1\tcmd=open\tsrc=/d/a\tdst=null\tperm=null\tproto=rpc\n",
        _trace,
    ),
}


def findings(reader, seconds, directory):
    rng, ends_at, seen = Random(), time.monotonic() + seconds, set()
    while (began_at := time.monotonic()) < ends_at:
        data, fault = reader.mutate(rng, reader.sample), None
        try:
            reader.read(data, directory)
        except reader.errors:
            pass
        except Exception as error:
            fault = f"{type(error).__name__} at {traceback.extract_tb(error.__traceback__)[-1]}"
        fault = fault or (time.monotonic() - began_at > 1 and "slow")
        if fault and fault not in seen:
            seen.add(fault)
            yield f"{fault}\n    {data[:400]!r}"


def main():
    logging.disable()
    readers = READERS | FOOTERS
    seconds, names, found = float((*sys.argv, 60)[1]), sys.argv[2:] or readers, 0
    with tempfile.TemporaryDirectory() as directory:
        for name in names:
            for finding in findings(readers[name], seconds, Path(directory)):
                print(f"{name}: {finding}")
                found += 1
    return f"{found} findings" if found else 0


if __name__ == "__main__":
    sys.exit(main())
