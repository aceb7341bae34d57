"""The blocks of a report. Each takes plain text, escapes it, and gives `Html`."""

import html
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.resources import files
from numbers import Integral, Real
from pathlib import Path

from streamsvc.results.files import replacing

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_ROWS_KEPT_TOGETHER = 12  # on a printed page


class Html(str):
    """Markup that is safe as it stands. Any other string is text."""


def figure(value: float | None) -> str:
    """Four significant digits, or all that a larger number has before its point."""
    if value is None or math.isnan(value):
        return "no data"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value + 0.0:.4g}"


def aligned(rows: list[list[str]]) -> Iterator[str]:
    """As lines of text. The first column is aligned left and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *others in rows:
        yield "  ".join(["", first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]).rstrip()


def escaped(value: object) -> Html:
    if isinstance(value, Html):
        return value
    if isinstance(value, Integral):
        return Html(f"{value:,}")
    if value is None or isinstance(value, Real):
        return Html(figure(None if value is None else float(value)))
    return Html(html.escape(str(value)))


def tag(name: str, *children: object, **attributes: object) -> Html:
    """An element. In attribute names `_` stands for `-`, and `class_` for `class`."""
    listed = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
        if value != ""
    )
    return Html(f"<{name}{listed}>{''.join(map(escaped, children))}</{name}>")


def section(title: str, *blocks: object) -> Html:
    return tag("section", tag("h2", title), *blocks)


def paragraph(text: str) -> Html:
    return tag("p", text)


def bullets(items: Iterable[object]) -> Html:
    return tag("ul", *(tag("li", item) for item in items))


def badge(text: str, good: bool | None) -> Html:
    """A coloured word, as for a table cell. `None` is neither good nor bad."""
    return tag("span", text, class_=f"badge {_tone(good)}")


def verdict(headline: str, good: bool | None, reasons: Sequence[str] = ()) -> Html:
    return tag(
        "div", tag("strong", headline), bullets(reasons) if reasons else "", class_=f"verdict {_tone(good)}"
    )


def key_figures(values: Mapping[str, object]) -> Html:
    """A row of large numbers, each under its label."""
    cards = (tag("div", tag("dt", label), tag("dd", value)) for label, value in values.items())
    return tag("dl", *cards, class_="figures")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    """A column that holds numbers is aligned right. `None` and NaN read "no data"."""
    rows = list(rows)
    kinds = [
        "number" if any(cell is None or isinstance(cell, Real) for cell in column) else ""
        for column in zip(header, *rows, strict=True)
    ]
    return _table(header, rows, kinds)


def figure_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    """All columns but the first hold figures, of whatever type."""
    return _table(header, list(rows), ["", *["number"] * (len(header) - 1)])


def fact_list(title: str, facts: Mapping[str, str]) -> Html:
    entries = (tag("div", tag("dt", label), tag("dd", text)) for label, text in facts.items())
    return tag("div", tag("h3", title), tag("dl", *entries), class_="facts")


def _table(header: Sequence[str], rows: Sequence[Sequence[object]], kinds: Sequence[str]) -> Html:
    def line(name: str, cells: Sequence[object]) -> Html:
        return tag("tr", *(tag(name, cell, class_=kind) for cell, kind in zip(cells, kinds, strict=True)))

    body = tag("tbody", *(line("td", row) for row in rows))
    kind = "table short" if len(rows) <= _ROWS_KEPT_TOGETHER else "table"
    return tag("div", tag("table", tag("thead", line("th", header)), body), class_=kind)


def side_by_side(*blocks: Html) -> Html:
    """As many to a row as the window allows. Suits plots drawn with `small=True`."""
    return tag("div", *blocks, class_="grid")


def page(title: str, subtitle: str, *blocks: object) -> str:
    style = Html(files(__package__).joinpath("style.css").read_text(encoding="utf-8"))
    head = Html(
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    )
    top = tag("header", tag("p", "streamsvc", class_="brand"), tag("h1", title), tag("p", subtitle))
    document = tag(
        "html",
        tag("head", head, tag("title", title), tag("style", style)),
        tag("body", tag("main", top, *blocks)),
        lang="en",
    )
    return f"<!doctype html>\n{document}\n"


def write_page(path: Path, title: str, subtitle: str, *blocks: object) -> None:
    with replacing(path) as file:
        file.write(page(title, subtitle, *blocks).encode(errors="replace"))


def _tone(good: bool | None) -> str:
    return "neutral" if good is None else "good" if good else "bad"
