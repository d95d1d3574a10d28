"""The two routes of the Hadoop plug-in. They are lines of text, since it has no JSON parser."""

import re

from hadvise.api.cluster import APPLICATION, BLOCK, RequestError
from hadvise.coordinator.coordinator import Coordinator
from hadvise.coordinator.core.views import waiting_jobs

MAX_BLOCKS = 4096
_LINE = re.compile(rf"{BLOCK.pattern} (\d{{1,13}})", re.ASCII)


def locate(coordinator: Coordinator, application: str, body: bytes) -> str:
    lines = body.decode("ascii", "replace").splitlines()
    if len(lines) > MAX_BLOCKS:
        raise RequestError(413, f"at most {MAX_BLOCKS} blocks can be asked about at once")
    if application and not APPLICATION.fullmatch(application):
        raise RequestError(400, "application must be as application_1700000000000_0001")
    blocks = []
    for number, line in enumerate(lines, 1):
        if not (found := _LINE.fullmatch(line)):
            raise RequestError(400, f"line {number} must be as BP-1-10.0.0.1-1:blk_1073741825 4096")
        blocks.append((found[1], int(found[2]), int(found[3])))
    with coordinator.core() as (core, now):
        holders = core.locate(application, blocks, now)
    return "".join(f"{' '.join(nodes)}\n" for nodes in holders)


def applications(coordinator: Coordinator) -> str:
    with coordinator.core() as (core, _):
        jobs = waiting_jobs(core)
    return "".join(f"{' '.join((job, f'{share:.3f}', *hosts))}\n" for job, share, hosts in jobs)
