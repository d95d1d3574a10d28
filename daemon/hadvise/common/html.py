"""One HTML page, with no script and nothing to fetch. Text is escaped here."""

import base64
import hashlib
from collections.abc import Iterable, Sequence
from html import escape

from hadvise.common.text import printable

_STYLE = """
:root { color-scheme: light dark; --ink: #1b1f24; --faint: #59636e; --rule: #d5dae0; --paper: #fff;
  --main: #0b62c4; --other: #b25e09; --good: #1a7f37; --bad: #c62828 }
@media (prefers-color-scheme: dark) { :root { --ink: #e6edf3; --faint: #9aa5b1; --rule: #3a424b;
  --paper: #14181d; --main: #6cb2ff; --other: #f0a050; --good: #56d364; --bad: #ff7b72 } }
body { font: 16px/1.5 system-ui, sans-serif; color: var(--ink); background: var(--paper);
  max-width: 64rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; margin: 0; overflow-wrap: anywhere }
h2 { font-size: 1.15rem; margin: 2.2rem 0 .4rem }
p { max-width: 46rem; overflow-wrap: anywhere }
.faint { color: var(--faint); margin-top: .2rem }
.headline { border-left: .3rem solid var(--faint); padding: .2rem 1rem; margin: 1.6rem 0 }
.headline strong { display: block; font-size: 1.5rem }
.headline.good { border-color: var(--good) } .headline.good strong { color: var(--good) }
.headline.bad { border-color: var(--bad) } .headline.bad strong { color: var(--bad) }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .3rem 0 .3rem 1.6rem; text-align: right; border-bottom: 1px solid var(--rule) }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
.dense { font-size: .8rem } .dense :is(th, td) { white-space: normal; padding-left: .8rem }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(100%, 24rem), 1fr));
  gap: 1rem 2rem }
svg { width: 100%; height: auto; max-width: 44rem; font-size: 12px }
svg text { fill: var(--faint) } svg .title { fill: var(--ink); font-weight: 600; font-size: 13px }
svg .grid { stroke: var(--rule) } svg .zero { stroke: var(--ink) }
svg .main { fill: var(--main); stroke: var(--main) }
svg .other { fill: var(--other); stroke: var(--other) }
svg .good { fill: var(--good); stroke: var(--good) }
svg .bad { fill: var(--bad); stroke: var(--bad) }
svg .plain { fill: var(--faint); stroke: var(--faint) }
svg polyline[class] { fill: none; stroke-width: 1.5 }
summary { cursor: pointer; margin: 1rem 0 }
a { color: inherit } nav a { margin-right: 1rem } form { margin-top: 2rem }
input, select, button { font: inherit; padding: .2rem .4rem }
progress { width: 6rem; margin-left: .5rem; accent-color: var(--good) }
.problem { border-left: .3rem solid var(--other); padding: .2rem 1rem }
section table { width: 100%; font-size: .9rem }
section td:first-child, .words td:last-child { white-space: normal; overflow-wrap: anywhere }
.words :is(th, td) { text-align: left } .words td:first-child { white-space: nowrap }
"""
_STYLE_HASH = base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()
SECURITY_POLICY = f"default-src 'none'; style-src 'sha256-{_STYLE_HASH}'; form-action 'self'"


class Html(str):
    """Markup, as against text that has yet to be escaped."""


def joined(*parts: str) -> Html:
    return Html("".join(p if isinstance(p, Html) else escape(printable(p)) for p in parts))


def tag(name: str, /, *children: str, **attributes: object) -> Html:
    """`class_` stands for `class`, and an inner underscore for a hyphen."""
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(printable(_written(value)))}"'
        for key, value in attributes.items()
    )
    inner = joined(*children)
    return Html(f"<{name}{pairs}>" + f"{inner}</{name}>" * (name != "input"))


def _written(value: object) -> str:
    return f"{value:.1f}" if isinstance(value, float) else str(value)


def html_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    head = tag("tr", *(tag("th", heading) for heading in headings))
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("div", tag("table", tag("thead", head), tag("tbody", *body)), class_="scroll")


def page(title: str, subtitle: str, parts: Iterable[Html]) -> str:
    body = "\n".join((tag("h1", title), tag("p", subtitle, class_="faint"), *parts))
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{SECURITY_POLICY}">\n'
        f"{tag('title', title)}\n<style>{_STYLE}</style>\n{body}\n</html>\n"
    )
