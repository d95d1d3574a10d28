"""A measured number, and its target if it has one."""

from collections.abc import Iterable, Sequence
from statistics import median
from typing import NamedTuple


class Figure(NamedTuple):
    name: str
    value: float
    unit: str = ""
    most: float | None = None
    least: float | None = None
    runs: Sequence[float] = ()
    """What the value is the median of, if of several."""

    @property
    def met(self) -> bool:
        low, high = self.least, self.most
        return (high is None or self.value <= high) and (low is None or self.value >= low)

    def __str__(self) -> str:
        line = f"  {self.name:48}{self.value:10.{2 if self.value % 1 else 0}f} {self.unit}"
        if len(self.runs) > 1:
            line += f" ({min(self.runs):.2f} to {max(self.runs):.2f})"
        if self.most is None and self.least is None:
            return line.rstrip()
        target = f"at most {self.most:g}" if self.least is None else f"at least {self.least:.10g}"
        return f"{line:70} ({target}: {'met' if self.met else 'MISSED'})"


def medians(runs: Iterable[Sequence[Figure]]) -> list[Figure]:
    """Of runs that give the same figures. A ratio thus stays one between times of the same run."""
    figures = []
    for same in zip(*runs, strict=True):
        values = [figure.value for figure in same]
        figures.append(same[0]._replace(value=median(values), runs=values))
    return figures
