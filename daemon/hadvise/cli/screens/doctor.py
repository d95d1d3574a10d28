"""`hadvise doctor`."""

from collections import Counter
from collections.abc import Iterator, Sequence

from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from hadvise.api.operate import Finding
from hadvise.common.text import printable

LEVELS = {"ok": ("ok", "green"), "note": ("note", ""), "warning": ("WARN", "yellow")}
LEVELS["failure"] = ("FAIL", "bold red")


def doctor_screen(findings: Sequence[Finding]) -> Iterator[RenderableType]:
    grid = Table.grid(padding=(0, 2))
    for _ in range(3):
        grid.add_column(overflow="fold")
    for finding in findings:
        text = Text(printable(finding.message))
        if finding.fix:
            text.append(f"\nFix: {printable(finding.fix)}", "bold")
        grid.add_row(Text(*LEVELS[finding.level]), finding.check, text)
    levels = Counter(finding.level for finding in findings)
    yield from (grid, "")
    yield f"Failures: {levels['failure']}. Warnings: {levels['warning']}. Nothing was changed."
