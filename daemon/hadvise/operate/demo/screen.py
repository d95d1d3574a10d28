"""The demo, for a person."""

from rich.console import Console
from rich.text import Text

from hadvise.api.operate import DemoResult, DemoStep
from hadvise.common.text import MARKS
from hadvise.common.units import format_size

DONE = {"read": "read ahead", "flush": "flushed", "evict": "evicted"}
FILES = {"block": "the block", "meta": "its checksums", "index": "their indexes"}
# The last step of the first job.
RESULT_STEP = 4


class Screen:
    def __init__(self, policy: str) -> None:
        self._console = Console(markup=False, highlight=False, soft_wrap=True)
        self._policy, self._steps = policy, 0

    def show(self, step: DemoStep) -> None:
        say = self._console.print
        if not self._steps:
            say(f"Two small jobs and a query under policy {self._policy}, and the real page cache.")
            say("Each row of marks is a file:  # cached   w not yet written   . absent")
        self._steps += 1
        say(f"\n{self._steps}. {step.job}", style="bold")
        for advice in step.advice:
            what = f"{DONE[advice.action]} {format_size(advice.bytes)}"
            target = FILES.get(advice.file, advice.file)
            say(f"   hadvise {what} of {target}: {advice.reason}")
        for file in step.files:
            marks = Text.assemble(*(MARKS[cell] for cell in file.cells))
            marks.pad_right(34 - len(marks))
            say(Text.assemble(f"   {file.file:14}", marks, format_size(file.cached_bytes)))

    def finish(self, result: DemoResult) -> None:
        disks = result.status.disks.values()
        read, flushed, evicted = (
            format_size(sum(disk.advised_bytes[action] for disk in disks)) for action in DONE
        )
        say = self._console.print
        say(f"\nIn all, hadvise read {read} ahead, flushed {flushed} and evicted {evicted}.")
        if not any(disk.evicted_bytes for disk in disks):
            say("Memory was never short. `--policy mru` shows eviction, which then does not wait.")
        if not result.status.sees_dirty:
            say("This kernel does not tell which pages are unwritten, so they show as cached.")
        elif unwritten := sum(file.dirty_bytes for file in result.steps[RESULT_STEP].files):
            say(f"{format_size(unwritten)} of map output never had to be written.")
        say("The jobs' files have been removed.")
