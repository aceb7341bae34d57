"""A summary that reads as text in a terminal, and as tables in a notebook."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from streamsvc.analysis.reports.page import Html, aligned, bullets, tag
from streamsvc.errors import printable


class Part(NamedTuple):
    """A title, a table and remarks, of which each may be empty."""

    title: str = ""
    rows: Sequence[Sequence[str]] = ()  # the header first
    lines: Sequence[str] = ()

    def text(self) -> str:
        table = aligned(list(map(list, self.rows))) if self.rows else ()
        return "\n".join(filter(None, [self.title, *table, *(f"  {line}" for line in self.lines)]))

    def html(self) -> Html:
        """Without a style sheet, so that it looks like the notebook's own tables."""

        def row(name: str, cells: Sequence[str]) -> Html:
            sides = ["left", *["right"] * (len(cells) - 1)]
            pairs = zip(cells, sides, strict=True)
            return tag(
                "tr", *(tag(name, cell, style=f"text-align:{side};padding:.2em .6em") for cell, side in pairs)
            )

        blocks = [tag("div", tag("b", line)) for line in self.title.splitlines()]
        if self.rows:
            header, *rows = self.rows
            body = tag("tbody", *(row("td", each) for each in rows))
            blocks.append(tag("table", tag("thead", row("th", header)), body, style="margin:0"))
        return tag("div", *blocks, bullets(self.lines) if self.lines else "", style="margin-bottom:1em")


class Summary:
    """A run in a page: totals, amounts per km, the worst segments, trust figures and notes.

    It comes from `streamsvc.summary`. Printed, it is the text that `streamsvc run` ends with, and a
    notebook shows it as tables.
    """

    def __init__(self, parts: Iterable[Part]) -> None:
        self._parts = list(parts)

    def __repr__(self) -> str:
        return printable("\n\n".join(part.text() for part in self._parts))

    def _repr_html_(self) -> str:
        return str(tag("div", *(part.html() for part in self._parts)))
