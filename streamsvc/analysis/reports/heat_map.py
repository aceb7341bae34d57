"""A table of values as shaded cells, in inline SVG."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamsvc.analysis.reports.page import Html, figure, tag

_WIDTH, _HEIGHT = 360, 300
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 8, 4, 42


def heat_map(
    title: str, x_label: str, xs: Sequence[str], y_label: str, ys: Sequence[str], values: NDArray[np.float64]
) -> Html:
    """`values` has a row for each x. NaN is left blank, and the shade follows the root of the value."""
    width, height = (_WIDTH - _LEFT - _RIGHT) / len(xs), (_HEIGHT - _TOP - _BOTTOM) / len(ys)
    bottom, highest = _HEIGHT - _BOTTOM, float(np.nanmax(values, initial=0))
    marks = [
        tag(
            "rect",
            tag("title", f"{xs[across]}, {ys[up]}: {figure(value)}"),
            x=f"{_LEFT + across * width:.1f}",
            y=f"{bottom - (up + 1) * height:.1f}",
            width=f"{width - 1:.1f}",
            height=f"{height - 1:.1f}",
            style=f"fill:var(--c0);opacity:{0.05 + 0.95 * np.sqrt(max(value, 0) / (highest or 1)):.2f}",
        )
        for (across, up), value in np.ndenumerate(values)
        if not np.isnan(value)
    ]
    for across in range(0, len(xs), 2):
        at = f"{_LEFT + (across + 0.5) * width:.0f}"
        marks.append(tag("text", xs[across], x=at, y=bottom + 16, text_anchor="middle"))
    for up in range(len(ys) - 1, -1, -2):
        at = f"{bottom - (up + 0.5) * height + 4:.0f}"
        marks.append(tag("text", ys[up], x=_LEFT - 6, y=at, text_anchor="end"))
    marks.append(tag("text", x_label, x=(_LEFT + _WIDTH) // 2, y=bottom + 35, text_anchor="middle"))
    marks.append(
        tag("text", y_label, transform=f"translate(12 {bottom // 2}) rotate(-90)", text_anchor="middle")
    )
    picture = tag("svg", *marks, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", role="img", aria_label=title)
    return tag("figure", tag("figcaption", tag("b", title), tag("span", f"0 to {figure(highest)}")), picture)
