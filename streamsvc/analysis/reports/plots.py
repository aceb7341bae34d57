"""Line plots, scatter plots and heat maps as inline SVG, coloured by the page's style sheet."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamsvc.analysis.reports.page import Html, figure, paragraph, tag

COLOURS = 6
WIDE_PX = 720  # about a printed page's, so that text keeps its size there
_WIDE, _SMALL = (WIDE_PX, 230), (360, 300)
_LEFT, _TOP, _BOTTOM = 62, 10, 42
_DIGIT_PX = 7.7  # in the widest usual font
_LETTERS_PX = dict.fromkeys(" .,:;iljIft()r", 5.0) | dict.fromkeys("mwMW@%…", 12.0)
_CELLS_RIGHT, _CELLS_TOP = 8, 4  # a heat map has no labels that reach into these margins

Floats = NDArray[np.float64]
Pixels = Callable[[ArrayLike], Floats]  # from values along an axis


class Series(NamedTuple):
    """NaN breaks a line. A `guide` is a dashed grey line, such as a limit or y = x.

    A `band` has closed outlines, and the colour of the next line. `marks` are a few large points.
    """

    label: str
    x: ArrayLike
    y: ArrayLike
    style: Literal["line", "points", "marks", "guide", "band"] = "line"


@dataclass(frozen=True)
class _Axis:
    low: float
    high: float
    step: float
    start_px: float
    end_px: float

    @classmethod
    def around(cls, values: Floats, start_px: float, end_px: float, *, tight: bool = False) -> "_Axis":
        low, high = float(values.min()), float(values.max())
        if high - low <= 1e-9 * max(abs(low), abs(high), 1e-200):
            margin = abs(low) / 10 if abs(low) > 1e-200 else 1
            low, high = low - margin, high + margin
        widest_px = _DIGIT_PX * max(len(f"{each:,.0f}") for each in (low, high)) + 12
        spacing_px = min(max(56, widest_px), 110) if end_px > start_px else 34
        rough = (high - low) / min(abs(end_px - start_px) / spacing_px, 10)
        decade = 10.0 ** math.floor(math.log10(rough))
        step = next(multiple * decade for multiple in (1, 2, 5, 10, 20) if multiple * decade >= rough)
        if not tight:
            below = low / step
            # A reading just under a tick does not earn a whole empty division.
            low = low if 0 < math.ceil(below) - below < 0.15 else math.floor(below) * step
            high = math.ceil(high / step - 1e-9) * step
        return cls(low, high, step, start_px, end_px)

    def px(self, values: ArrayLike) -> Floats:
        share = (np.asarray(values, float) - self.low) / (self.high - self.low)
        return np.round(self.start_px + share * (self.end_px - self.start_px), 1)

    def ticks(self) -> Iterator[tuple[float, str]]:
        decimals = max(0, -math.floor(math.log10(self.step) + 1e-9))
        plain = decimals <= 4 and max(abs(self.low), abs(self.high)) < 1e12
        for count in range(
            math.ceil(self.low / self.step - 1e-9), math.floor(self.high / self.step + 1e-9) + 1
        ):
            value = count * self.step
            yield float(self.px(value)), f"{value:,.{decimals}f}" if plain else f"{value:.10g}"

    @property
    def label_px(self) -> float:
        return _DIGIT_PX * max((len(label) for _, label in self.ticks()), default=0)


def text_px(text: str) -> float:
    """At least about its width, in the widest usual font."""
    return sum(
        _LETTERS_PX.get(letter, _DIGIT_PX if letter.isascii() and not letter.isupper() else 9.5)
        for letter in text
    )


def shortened(name: str, room_px: float) -> str:
    """Its middle gives way, since the names of neighbours often differ only at their ends."""
    kept, text = min(len(name), int(room_px) // 3), name
    while text_px(text) > room_px and kept:
        kept -= 1
        text = f"{name[: kept // 2]}…{name[len(name) - (kept + 1) // 2 :]}"
    return text


def key(label: str, kind: str) -> Html:
    """An entry of a figure's legend."""
    return tag("span", tag("i", class_=kind), label)


def plot(
    title: str,
    x_label: str,
    y_label: str,
    series: Sequence[Series],
    *,
    small: bool = False,
    from_zero: bool = False,
    x_names: Sequence[tuple[float, str]] = (),
    height_px: int = 0,
    under: Callable[[Pixels, Pixels], Iterable[Html]] = lambda x_px, y_px: (),
    keys: Sequence[Html] = (),
) -> Html:
    """Long series are thinned to what the picture can show, with their peaks kept.

    `x_names` take the place of the numbers along the axis, as far as there is room.
    `under` draws below the series, and `keys` follow theirs in the legend.
    """
    points = [_drawable(each) for each in series]
    xs, ys = np.concatenate([np.empty((2, 0)), *points], axis=1)
    if np.isnan(xs).all():
        return tag("figure", tag("figcaption", tag("b", title)), paragraph("No data."))
    width, height = _SMALL if small else (WIDE_PX, height_px or _WIDE[1])
    only_lines = all(each.style not in ("points", "marks") for each in series)
    y_axis = _Axis.around(np.append(ys[~np.isnan(ys)], [0.0] * from_zero), height - _BOTTOM, _TOP)
    x_axis = _Axis.around(xs[~np.isnan(xs)], round(28 + y_axis.label_px), width - 18, tight=only_lines)
    x_axis = replace(x_axis, end_px=round(width - max(18, x_axis.label_px / 2 + 2)))
    x_ticks = list(_spaced(x_axis, x_names) if x_names else x_axis.ticks())
    marks, legend, coloured = list(under(x_axis.px, y_axis.px)), [], 0
    for each, (x, y) in zip(series, points, strict=True):
        kind = "guide" if each.style == "guide" else f"{each.style} c{coloured % COLOURS}"
        coloured += each.style not in ("guide", "band")
        trace = {"points": _dots, "marks": _dots, "band": _outlines}.get(each.style, _line)
        marks.append(tag("path", d=trace(x_axis.px(x), y_axis.px(y)), class_=kind))
        if each.label:
            legend.append(key(each.label, kind))
    picture = tag(
        "svg",
        *_axes(x_axis, y_axis, x_ticks, x_label, y_label),
        *marks,
        viewBox=f"0 0 {width} {height}",
        role="img",
        aria_label=f"{title}: {y_label} against {x_label}",
    )
    caption = tag("figcaption", tag("b", title), *legend, *keys)
    return tag("figure", caption, picture, class_="" if small else "wide")


def _drawable(series: Series) -> Floats:
    points = np.array([series.x, series.y], float).reshape(2, -1)
    points[:, ~(np.abs(points) < 1e100).all(axis=0)] = np.nan
    return points


def _spaced(x: _Axis, names: Sequence[tuple[float, str]]) -> Iterator[tuple[float, str]]:
    free_px = 0.0
    for value, name in names:
        at, half_px = float(x.px(value)), text_px(name) / 2 + 4
        if free_px <= at - half_px and at + half_px <= x.end_px + 18:
            free_px = at + half_px
            yield at, name


def _axes(
    x: _Axis, y: _Axis, x_ticks: Sequence[tuple[float, str]], x_label: str, y_label: str
) -> Iterator[Html]:
    for at, label in x_ticks:
        yield tag("path", d=f"M{at:g} {y.start_px:g}V{y.end_px:g}", class_="rule")
        yield tag("text", label, x=at, y=y.start_px + 16, text_anchor="middle")
    for at, label in y.ticks():
        yield tag("path", d=f"M{x.start_px:g} {at:g}H{x.end_px:g}", class_="rule")
        yield tag("text", label, x=x.start_px - 6, y=f"{at + 4:g}", text_anchor="end")
    yield tag("path", d=f"M{x.start_px:g} {y.end_px:g}V{y.start_px:g}H{x.end_px:g}", class_="axis")
    yield tag("text", x_label, x=(x.start_px + x.end_px) / 2, y=y.start_px + 35, text_anchor="middle")
    turned = f"translate(12 {(y.start_px + y.end_px) / 2:g}) rotate(-90)"
    yield tag("text", y_label, transform=turned, text_anchor="middle")


def _dots(x: Floats, y: Floats) -> str:
    spots = np.unique(np.round(np.column_stack([x, y])[~np.isnan(x)]), axis=0)
    return "".join(f"M{across:g} {down:g}h0" for across, down in spots.tolist())


def _outlines(x: Floats, y: Floats) -> str:
    present = np.flatnonzero(~np.isnan(x))
    after_gap = np.diff(present, prepend=-2) > 1
    return "".join(
        f"{'LM'[new]}{x[at]:g} {y[at]:g}" for at, new in zip(present, after_gap.tolist(), strict=True)
    )


def _line(x: Floats, y: Floats) -> str:
    """Of the neighbours that share a column of pixels, only the highest and the lowest are drawn."""
    present = np.flatnonzero(~np.isnan(x))
    if not len(present):
        return ""
    x, y = x[present], y[present]
    column = np.floor(x)
    after_gap = (np.diff(present, prepend=-2) > 1) & (np.abs(np.diff(column, prepend=-9)) > 1)
    group = np.cumsum(np.diff(column, prepend=-9) != 0)
    by_height = np.lexsort((y, group))
    firsts = np.flatnonzero(np.diff(group, prepend=0))
    kept = np.unique([*by_height[firsts], *by_height[firsts - 1], *np.flatnonzero(after_gap), len(x) - 1])
    return "".join(
        f"M{x[at]:g} {y[at]:g}h0" if after_gap[at] else f"L{x[at]:g} {y[at]:g}" for at in kept.tolist()
    )


def heat_map(
    title: str, x_label: str, xs: Sequence[str], y_label: str, ys: Sequence[str], values: Floats
) -> Html:
    """`values` has a row for each x. NaN is left blank, and the shade follows the root of the value."""
    bottom, highest = _SMALL[1] - _BOTTOM, float(np.nanmax(values, initial=0))
    width, height = (_SMALL[0] - _LEFT - _CELLS_RIGHT) / len(xs), (bottom - _CELLS_TOP) / len(ys)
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
    stride = max(2, math.ceil((max(map(text_px, xs)) + 6) / width))
    for across in range(0, len(xs), stride):
        at = f"{_LEFT + (across + 0.5) * width:.0f}"
        marks.append(tag("text", xs[across], x=at, y=bottom + 16, text_anchor="middle"))
    for up in range(len(ys) - 1, -1, -2):
        at = f"{bottom - (up + 0.5) * height + 4:.0f}"
        marks.append(tag("text", ys[up], x=_LEFT - 6, y=at, text_anchor="end"))
    marks.append(tag("text", x_label, x=(_LEFT + _SMALL[0]) // 2, y=bottom + 35, text_anchor="middle"))
    marks.append(
        tag("text", y_label, transform=f"translate(12 {bottom // 2}) rotate(-90)", text_anchor="middle")
    )
    picture = tag("svg", *marks, viewBox=f"0 0 {_SMALL[0]} {_SMALL[1]}", role="img", aria_label=title)
    return tag("figure", tag("figcaption", tag("b", title), tag("span", f"0 to {figure(highest)}")), picture)
