import select

import pytest

from hadvise.formats.plugin import Alive, ReadAhead, ReadReport, Replica, format_offer, parse_report
from hadvise.worker.sense.plugin import PIPE_NAME, PluginConnection

REPLICA = Replica("BP-1-10.0.0.1-17", -9223372036854775792, 1001, 134217728)
NAME = "BP-1-10.0.0.1-17+blk_-9223372036854775792_1001_134217728"
LINE = f"1 served {NAME} 512 application_17_0001 99"


def test_version_1_of_names_and_reports():
    assert (REPLICA.name, Replica.named(NAME)) == (NAME, REPLICA)
    assert parse_report(LINE) == ReadReport("served", REPLICA, 512, "application_17_0001", 99)
    assert parse_report("1 alive 3") == Alive(3)


@pytest.mark.parametrize("verb", ["start", "sent", "end", "other"])
def test_reports_of_the_read_ahead_take_over(verb):
    report = parse_report(f"1 {verb} {NAME} 512 - {REPLICA.length}")
    assert report == ReadReport(verb, REPLICA, 512, "-", REPLICA.length)
    assert not report.served_most


def test_read_ahead_and_quiet_are_offered_only_when_asked_for():
    assert format_offer([], {}, short_circuit=False) == "hadvise-offer 1\n"
    offer = format_offer([], {}, short_circuit=False, read_ahead=ReadAhead(), quiet=True)
    assert offer == "hadvise-offer 1\nquiet\nread-ahead\n"
    offer = format_offer([], {}, short_circuit=False, read_ahead=ReadAhead(True, 4096))
    assert offer == "hadvise-offer 1\nread-ahead\nlinger\nfirst-read 4096\n"


def test_a_loop_can_wait_for_reports(tmp_path):
    link = PluginConnection(tmp_path)
    assert select.select([link], [], [], 0)[0] == []
    (tmp_path / PIPE_NAME).write_text(f"{LINE}\n")
    assert select.select([link], [], [], 0)[0] == [link]


@pytest.mark.parametrize("name", ["blk_1_1_1", f"../{NAME}", f"{NAME}.bak", "BP-1+blk_01_1_1"])
def test_other_names_are_not_ours(name):
    assert Replica.named(name) is None
    assert parse_report(f"1 start {name} 0 - 0") is None


def test_the_link_joins_lines_and_passes_over_what_it_does_not_know(tmp_path):
    link = PluginConnection(tmp_path)
    assert (link.read(0), link.is_heard(0)) == ([], False)
    (tmp_path / PIPE_NAME).write_bytes(
        b"\xff" * 9000 + b"\n2 newer\n1 alive 4\n" + LINE[:20].encode()
    )
    assert link.read(0) == []
    (tmp_path / PIPE_NAME).write_text(f"{LINE[20:]}\n")
    assert link.read(0) == [parse_report(LINE)]
    assert (link.lost, link.is_heard(9), link.is_heard(11)) == (4, True, False)
    link.close()
    assert not list(tmp_path.iterdir())
