"""What the screens share."""

import sys
from collections.abc import Iterable, Sequence

from rich.console import Console, RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from hadvise.api.status import DecisionStatus, Status
from hadvise.common.text import printable
from hadvise.common.units import format_age, format_size


def new_console() -> Console:
    return Console(markup=False, emoji=False, highlight=False)


def show(parts: Iterable[RenderableType]) -> None:
    """A plain string is one line, however long, so that a path can be copied and searched for."""
    console = new_console()
    with console.capture() as captured:
        for part in parts:
            line = isinstance(part, str)
            console.print(printable(part) if isinstance(part, str) else part, soft_wrap=line)
    text = "".join(f"{line.rstrip()}\n" for line in captured.get().splitlines())
    encoding = sys.stdout.encoding
    sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))


def prose(text: str, style: str = "", indent: int = 0) -> RenderableType:
    return Padding(Text(printable(text), style), (0, 0, 0, indent), expand=False)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], *, left: int = 1) -> Table:
    """The first `left` columns are text, and the rest are figures."""
    result = Table(box=None, pad_edge=False)
    for number, heading in enumerate(headings):
        justify = "left" if number < left else "right"
        result.add_column(heading, justify=justify, overflow="fold")  # type: ignore[arg-type]
    for row in rows:
        result.add_row(*map(printable, row))
    return result


def class_name(key: str) -> str:
    return key.replace("_", " ")


def short_name(path: str) -> str:
    """Every map output is named file.out, so its directory has to be shown."""
    *_, directory, name = path.split("/")
    if name.startswith(("file.out", "map_", "intermediate.")):
        return f"{directory.split('_', 2)[-1]}/{name}"
    return name


def action_of(decision: DecisionStatus) -> str:
    return f"{'would ' * decision.dry_run}{decision.action}"


def headline(status: Status) -> str:
    doing = "paused" if status.paused else "advising" if status.watching else "starting"
    doing = "waiting for Hadoop" if doing == "advising" and status.waiting_for else doing
    if status.dry_run:
        doing = (
            "in a dry run, and gives no advice" if doing == "advising" else f"{doing}, in a dry run"
        )
    if status.trial:
        doing += " for a trial"
    elif status.paused_by_fleet:
        doing += " by `hadvise fleet pause`"
    ranking = f" (by {status.ranking})" if status.ranking else ""
    uptime = format_age(status.uptime_s)
    return f"hadvise is {doing}, up {uptime}, policy {status.policy}{ranking}"


def memory_line(status: Status) -> str:
    memory = status.memory
    scope = "the machine"
    if memory.scope != "machine":
        scope = f"cgroup {memory.scope.rpartition('/')[2]}"
    free, limit = format_size(memory.free_bytes), format_size(memory.limit_bytes)
    return f"Memory: {'short, ' if memory.short else ''}{free} free of {limit} in {scope}"
