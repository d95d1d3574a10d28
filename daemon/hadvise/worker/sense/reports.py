"""The plug-in's reports, as observations."""

from collections.abc import Iterable, Iterator

from hadvise.common.units import Span
from hadvise.formats.plugin import ReadReport
from hadvise.worker.observations import ReadByHdfs, Requested


def observations_of(reports: Iterable[ReadReport]) -> Iterator[Requested | ReadByHdfs]:
    for verb, replica, offset, _, sent_bytes in reports:
        if verb in ("start", "sent", "end"):
            sent = Span(min(offset, replica.length), min(offset + sent_bytes, replica.length))
            yield Requested(replica.key, sent, ended=verb == "end")
        elif verb == "other":
            yield ReadByHdfs(replica.key)
