"""Plots as inline SVG, coloured by the classes in `common.html`. They need no library."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from hadvise.common.html import Html, tag

WIDTH, HEIGHT = 440, 230
LEFT, RIGHT, TOP, BOTTOM = 52, 14, 34, 40
TICKS, KEY_WIDTH = 4, 84.0
ROW_HEIGHT, NAMES_WIDTH, INTERVALS_WIDTH = 32, 130, 640


class Axis(NamedTuple):
    low: float
    high: float
    step: float
    first_px: float
    last_px: float

    def place(self, value: float) -> float:
        share = (min(max(value, self.low), self.high) - self.low) / (self.high - self.low)
        return self.first_px + share * (self.last_px - self.first_px)

    @property
    def ticks(self) -> list[float]:
        return [
            self.low + n * self.step for n in range(round((self.high - self.low) / self.step) + 1)
        ]


def axis(values: Sequence[float], first_px: float, last_px: float) -> Axis:
    """It includes zero, and has round ticks."""
    low, high = min(0, *values), max(0, *values)
    rough = (high - low or 1) / TICKS
    power = 10 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    low, high = math.floor(low / step) * step, math.ceil(high / step) * step
    return Axis(low, max(high, low + step), step, first_px, last_px)


def _tick(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.6g}"


class Series(NamedTuple):
    name: str
    style: str
    """`main` is drawn as circles and any other as squares, for readers who confuse colours."""
    points: Sequence[tuple[float, float]]
    level: float | None = None
    """Drawn as a dashed line."""


def _marker(style: str, x: float, y: float, *tip: str) -> Html:
    title = (tag("title", text) for text in tip)
    if style == "main":
        return tag("circle", *title, cx=x, cy=y, r=3.2, class_=style)
    return tag("rect", *title, x=x - 2.6, y=y - 2.6, width=5.2, height=5.2, class_=style)


def _svg(description: str, width: int, height: int, parts: Iterable[Html]) -> Html:
    return tag("svg", *parts, viewBox=f"0 0 {width} {height}", role="img", aria_label=description)


def _frame(title: str, x_label: str, series: Sequence[Series]) -> tuple[Axis, Axis, list[Html]]:
    points = [(0.0, 0.0), *(point for each in series for point in each.points)]
    across = axis([x for x, _ in points], LEFT, WIDTH - RIGHT)
    up = axis([y for _, y in points], HEIGHT - BOTTOM, TOP)
    parts = [tag("text", title, x=0, y=14, class_="title")]
    for tick in up.ticks:
        y = up.place(tick)
        parts.append(tag("line", x1=LEFT, x2=WIDTH - RIGHT, y1=y, y2=y, class_="grid"))
        parts.append(tag("text", _tick(tick), x=LEFT - 6, y=y + 4, text_anchor="end"))
    for tick in across.ticks:
        x = across.place(tick)
        parts.append(tag("text", _tick(tick), x=x, y=HEIGHT - BOTTOM + 16, text_anchor="middle"))
    parts.append(tag("text", x_label, x=LEFT, y=HEIGHT - 6))
    for each in series:
        for x, y in each.points:
            parts.append(_marker(each.style, across.place(x), up.place(y), f"{each.name}: {y:.3g}"))
    return across, up, parts


def _key(series: Series, x: float, y: float) -> tuple[Html, Html]:
    return _marker(series.style, x + 10, y - 4), tag("text", series.name, x=x + 18, y=y)


def scatter(title: str, x_label: str, series: Sequence[Series]) -> Html:
    _, up, parts = _frame(title, x_label, series)
    for number, each in enumerate(series):
        parts += _key(each, WIDTH - RIGHT - KEY_WIDTH * (len(series) - number), HEIGHT - 6)
        if each.level is not None:
            y = up.place(each.level)
            ends = {"x1": LEFT, "x2": WIDTH - RIGHT, "y1": y, "y2": y}
            parts.append(tag("line", **ends, class_=each.style, stroke_dasharray="4 4"))
    return _svg(title, WIDTH, HEIGHT, parts)


def curves(title: str, x_label: str, series: Sequence[Series]) -> Html:
    """For up to five series. Each one's points are joined, and the key is on a line of its own."""
    across, up, parts = _frame(title, x_label, series)
    for number, each in enumerate(series):
        parts += _key(each, LEFT - 8 + (KEY_WIDTH - 6) * number, HEIGHT + 12)
        path = " ".join(f"{across.place(x):.1f},{up.place(y):.1f}" for x, y in each.points)
        parts.append(tag("polyline", points=path, class_=each.style))
    return _svg(title, WIDTH, HEIGHT + 18, parts)


class ErrorBar(NamedTuple):
    name: str
    style: str
    low: float
    value: float
    high: float
    """These three are changes in percent. An end that is off the scale gets no cap."""


MAX_PERCENT = 200


def intervals(description: str, rows: Sequence[ErrorBar]) -> Html:
    ends = [min(end, MAX_PERCENT) for row in rows for end in (row.low, row.high)]
    across = axis([-10, 10, *ends], NAMES_WIDTH, INTERVALS_WIDTH - 2 * RIGHT)
    bottom = len(rows) * ROW_HEIGHT

    def parts() -> Iterator[Html]:
        for tick in across.ticks:
            x = across.place(tick)
            yield tag("line", x1=x, x2=x, y1=0, y2=bottom, class_="grid" if tick else "zero")
            label = f"{tick:+.0f}%" if tick else "no change"
            yield tag("text", label, x=x, y=bottom + 16, text_anchor="middle")
        for number, row in enumerate(rows):
            y, low, high = (
                (number + 0.5) * ROW_HEIGHT,
                across.place(row.low),
                across.place(row.high),
            )
            yield tag("text", row.name, x=0, y=y + 4, class_="title")
            yield tag("line", x1=low, x2=high, y1=y, y2=y, class_=row.style, stroke_width=2)
            for x in (across.place(end) for end in (row.low, row.high) if end <= across.high):
                yield tag("line", x1=x, x2=x, y1=y - 5, y2=y + 5, class_=row.style)
            if row.value <= across.high:
                yield tag("circle", cx=across.place(row.value), cy=y, r=4, class_=row.style)
            else:
                yield tag("path", d=f"M{high:.1f} {y - 5}l9 5l-9 5z", class_=row.style)

    return _svg(description, INTERVALS_WIDTH, bottom + 24, parts())
