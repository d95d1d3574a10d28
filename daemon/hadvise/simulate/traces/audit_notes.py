"""What a reader must know of the guesses that made a trace from audit logs."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from hadvise.common.units import format_age, format_size
from hadvise.simulate.trace import Trace
from hadvise.simulate.traces.audit_reads import AuditedFile, Open
from hadvise.simulate.traces.listing import Listing

# Files that were deleted before the listing was made are missing from it, but not this many.
MIN_LISTED_FILES, MIN_LISTED_BYTES = 1 / 2, 3 / 4
MIN_SAMPLED_FILES = 1000
# The default of hadoop.caller.context.max.size.
CONTEXT_CHARACTERS = 128
# A cluster with this many reads is not idle for so long. A log is missing, or a clock was wrong.
MIN_READS_TO_JUDGE_GAPS, MAX_GAP_S = 1000, 86400


class Note(NamedTuple):
    text: str
    is_warning: bool = False
    """Whether the results may be far off."""


def on_sizes(
    trace: Trace, files: Sequence[AuditedFile], listing: Listing | None, block_bytes: int
) -> Iterator[Note]:
    if not listing:
        yield Note(
            "The files' sizes are unknown, so each task is taken to read "
            f"{format_size(block_bytes)}, and the hits may be far off. For true sizes, give "
            "--listing.",
            is_warning=True,
        )
        return
    unlisted = Counter({key: 0 for key, file in enumerate(files) if file.size is None})
    if not unlisted:
        return
    reads = trace.reads
    for read in reads:
        if read.key in unlisted:
            unlisted[read.key] += read.size
    of_files = 1 - len(unlisted) / len(files)
    of_bytes = 1 - unlisted.total() / max(sum(read.size for read in reads), 1)
    gone = sum(event.verb == "delete" and event.key in unlisted for event in trace.events)
    deleted = f" The log shows {gone / len(unlisted):.0%} of the unlisted files being deleted."
    if of_files < MIN_LISTED_FILES or of_bytes < MIN_LISTED_BYTES:
        [(most_read, _)] = unlisted.most_common(1)
        yield Note(
            f"The listing matches only {of_files:.0%} of the log's paths and {of_bytes:.0%} of the "
            f"bytes read, so the hits may be far too high. The log has {files[most_read].path!r}, "
            f"and the listing {listing.example!r}.{deleted if gone else ''} List the same "
            "nameservice, from /, soon after the log ends.",
            is_warning=True,
        )
    else:
        yield Note(
            f"The listing lacks {1 - of_files:.1%} of the files, with {1 - of_bytes:.1%} of the "
            f"bytes read.{deleted if gone else ''}"
        )


def on_tasks(unexplained: Sequence[Open], opens: int) -> Iterator[Note]:
    if not unexplained:
        return
    calls = [each.call for each in unexplained]
    if sum(call.is_check for call in calls) * 2 > len(calls):
        remedy = "Ranger names none. The NameNode's own log can."
    elif sum(len(call.context) >= CONTEXT_CHARACTERS for call in calls) * 2 > len(calls):
        remedy = (
            "Their caller contexts are cut off, as behind a Router. Raise "
            "hadoop.caller.context.max.size to 256 on the NameNodes."
        )
    else:
        remedy = "hadoop.caller.context.enabled names the tasks."
    yield Note(
        f"Opens by no known task: {len(unexplained) / opens:.1%}. Each such read counts as a job, "
        f"and without a size a file's splits pass for re-reads. {remedy}"
    )


def on_sample(trace: Trace) -> Iterator[Note]:
    if not trace.sampling:
        return
    yield Note(
        f"A sample of {trace.share:.2%} of the paths was simulated, in that share of each cache. "
        "Jobs are counted within the sample, where more of them are wholly cached."
    )
    if len(trace.paths) < MIN_SAMPLED_FILES:
        yield Note(
            f"Files in the sample: only {len(trace.paths):,}, so the hits may be far off. Give a "
            "larger --sample, or a shorter log.",
            is_warning=True,
        )


def on_gaps(trace: Trace) -> Iterator[Note]:
    times_s = [read.time_s for read in trace.reads]
    if len(times_s) >= MIN_READS_TO_JUDGE_GAPS:
        gap_s = max(later - earlier for earlier, later in pairwise(times_s))
        if gap_s > MAX_GAP_S:
            yield Note(
                f"The logs have no read for {format_age(gap_s)}. If one is missing or is from "
                "another time, the figures for a day are too low.",
                is_warning=True,
            )
