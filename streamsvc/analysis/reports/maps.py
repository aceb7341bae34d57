"""Maps of segments and of points as inline SVG, in the dashboard's colours."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from streamsvc.analysis.reports.page import Html, tag
from streamsvc.analysis.reports.plots import WIDE_PX, key, shortened, text_px
from streamsvc.network.earth import Floats, cell_outline

_HEIGHTS, _MARGIN, _LEGEND = (300, 420), 24, 40  # the height grows with the number of lines
_LARGE_PX = 560  # the height of a map that stands alone
_SHADES = 12  # to each side of zero
_LEAST_SPAN_M = 300
_AROUND_M = 150  # the points of a map
_SHIFT_PX = 1.6  # to the right, which keeps the two directions apart
_NAME_PX, _LINE_PX = 230, 14
_HALO = "fill:var(--ink);stroke:var(--card);stroke-width:3;paint-order:stroke"

Lines = dict[str, Floats]  # a row of x and y for each point


def segment_map(
    title: str,
    unit: str,
    lines: Lines,
    values: Mapping[str, float],
    top: float,
    *,
    named: Sequence[str] = (),
    grey: str = "",
    zone: Collection[str] = (),
    is_signed: bool = True,
    is_large: bool = False,
) -> Html:
    """Values of `top` or more have the full colour. Below that it follows the square root.

    If it `is_signed`, zero is grey, and `grey` says what that means. The segments in `named` get their ids,
    where there is room.
    """
    pixels, height, px_per_m = _fitted(lines, _LARGE_PX * is_large)
    by_shade: dict[int | None, list[str]] = defaultdict(list)
    for name, line in pixels.items():
        by_shade[_shade(values[name] / top) if name in values else None].append(_path(line))
    boldness = min(max(26 / math.sqrt(len(lines)), 0.25), 1.2) * (1 + 0.8 * is_large)
    filled = any(map(cell_outline, list(lines)[:1]))
    roads, keys = [], [key(grey, "unclear")] * bool(grey)
    if outline := "".join(_path(line) for name, line in pixels.items() if name in zone):
        roads.append(tag("path", d=outline, class_="zone", style=f"stroke-width:{16 * boldness:.1f}"))
        keys.append(key("zone", "zone"))
    for shade in sorted(by_shade, key=lambda shade: -1 if shade is None else abs(shade)):
        width = boldness * (1.2 + 0.6 * bool(shade) + 1.8 * abs(shade or 0) / _SHADES)
        style = "fill:var(--colour)" if filled else f"stroke-width:{width:.2f}"
        roads.append(
            tag("path", d="".join(by_shade[shade]), style=f"--colour:{_colour(shade, is_signed)};{style}")
        )
    if None in by_shade:
        keys.append(key("no traffic or no data", "empty"))
    picture = tag(
        "svg",
        *roads,
        *_name_marks({name: pixels[name] for name in named if name in pixels}, height),
        *_legend(top, unit, height, is_signed),
        *_ruler(px_per_m, height),
        viewBox=f"0 0 {WIDE_PX} {height + _LEGEND:.0f}",
        role="img",
        aria_label=f"Map: {title}",
    )
    return tag("figure", tag("figcaption", tag("b", title), *keys), picture, class_="wide")


class Spots(NamedTuple):
    points_m: Floats  # a row of x and y for each
    values: Floats


def point_map(
    title: str,
    unit: str,
    lines: Lines,
    scale: tuple[float, float],
    *,
    cells: Spots | None,
    side_m: float,
    dots: Spots | None,
    names: Mapping[int, str],
    mark: tuple[float, str] | None = None,
    is_large: bool = False,
) -> Html:
    """Square cells under the roads and dots over them, shaded from the scale's low end to its top.

    The dots in `names` get those, where there is room. `mark` is a value on the scale, with its label.
    """
    all_m = np.concatenate([each.points_m for each in (cells, dots) if each])
    margin_m = side_m / 2 if cells else _AROUND_M
    frame_m = np.array([all_m.min(axis=0) - margin_m, all_m.max(axis=0) + margin_m])
    frame, height, px_per_m = _fitted({"": frame_m}, _LARGE_PX if is_large else _HEIGHTS[1])

    def pixels(points_m: Floats) -> Floats:
        return (points_m - frame_m[0]) * (px_per_m, -px_per_m) + frame[""][0]

    def shaded(spots: Spots, shape: str) -> Iterator[tuple[str, str]]:
        shares = ((spots.values - scale[0]) / (scale[1] - scale[0])).clip(1e-9, 1)
        shades = np.ceil(_SHADES * np.sqrt(shares)).astype(int)
        for shade in np.unique(shades).tolist():
            places = pixels(spots.points_m[shades == shade]).tolist()
            yield _colour(shade, False), "".join(f"M{x:.1f} {y:.1f}{shape}" for x, y in places)

    side = side_m * px_per_m + 0.3  # the overlap hides the seams
    square = f"m{-side / 2:.1f} {-side / 2:.1f}h{side:.1f}v{side:.1f}h{-side:.1f}z"
    marks = [tag("path", d=d, style=f"fill:{fill}") for fill, d in (shaded(cells, square) if cells else ())]
    drawn = (each for each in map(pixels, lines.values()) if _crosses(each, height))
    marks.append(tag("path", d="".join(map(_path, drawn)), class_="axis", style="stroke-width:.6"))
    if dots:
        for colour, d in shaded(dots, "h0"):
            marks.append(tag("path", d=d, style="stroke:var(--ink);stroke-width:10"))
            marks.append(tag("path", d=d, style=f"stroke:{colour};stroke-width:8"))
        named = {name: pixels(dots.points_m[at : at + 1]) for at, name in names.items()}
        marks += _name_marks(named, height, pixels(dots.points_m))
    picture = tag(
        "svg",
        *marks,
        tag("rect", y=round(height), width=WIDE_PX, height=_LEGEND + 1, style="fill:var(--card)"),
        *_legend(scale[1], unit, height, False, scale[0], mark),
        *_ruler(px_per_m, height),
        viewBox=f"0 0 {WIDE_PX} {height + _LEGEND:.0f}",
        role="img",
        aria_label=f"Map: {title}",
    )
    return tag("figure", tag("figcaption", tag("b", title)), picture, class_="wide")


def _crosses(line: Floats, height: float) -> bool:
    return bool((line.max(axis=0) > 0).all() and (line.min(axis=0) < (WIDE_PX, height)).all())


def _shade(share: float) -> int:
    return int(math.copysign(math.ceil(_SHADES * min(abs(share), 1) ** 0.5), share))


def _fitted(lines: Lines, most_px: float = 0) -> tuple[Lines, float, float]:
    """The lines in pixels, the picture's height, and its scale."""
    points = np.concatenate(list(lines.values()))
    middle, span = (points.max(axis=0) + points.min(axis=0)) / 2, np.ptp(points, axis=0).clip(_LEAST_SPAN_M)
    most_px = most_px or float(np.interp(len(lines), (300, 700), _HEIGHTS))
    px_per_m = ((np.array([WIDE_PX, most_px]) - 2 * _MARGIN) / span).min()
    height = span[1] * px_per_m + 2 * _MARGIN
    pixels = {
        name: (line - middle) * (px_per_m, -px_per_m) + (WIDE_PX / 2, height / 2)
        for name, line in lines.items()
    }
    return pixels, height, px_per_m


def _path(line: Floats) -> str:
    across, down = line[-1] - line[0]
    if length := math.hypot(across, down):
        line = line + np.array([-down, across]) / length * _SHIFT_PX
    return "M" + " ".join(dict.fromkeys(f"{x:.1f},{y:.1f}" for x, y in line.tolist()))


def _name_marks(pixels: Lines, height: float, dots: Floats | None = None) -> Iterator[Html]:
    """Each name takes the nearest corner that is in the picture and free, if it can of the dots too."""
    taken = np.zeros((0, 4))  # left, top, right and bottom
    spots = taken if dots is None else np.hstack([dots - 4, dots + 4])
    for name, line in pixels.items():
        x, y = (line[(len(line) - 1) // 2] + line[len(line) // 2]) / 2
        text = shortened(name, _NAME_PX)
        for shuns_dots, far, up, side in product((True, False), (12, 26, 40), (-1, 1), (1, -1)):
            left, right = sorted(x + side * np.array([12, 12 + text_px(text)]))
            box = np.array([left, y + up * far - _LINE_PX / 2, right, y + up * far + _LINE_PX / 2])
            others = np.vstack([taken, spots]) if shuns_dots else taken
            is_hit = ((others[:, :2] < box[2:]) & (box[:2] < others[:, 2:])).all(axis=1).any()
            if box.min() >= 0 and (box[2:] <= (WIDE_PX, height)).all() and not is_hit:
                taken = np.vstack([taken, box])
                yield tag("path", d=f"M{x:.0f} {y:.0f}l{10 * side} {up * far}", class_="axis")
                place = {"x": round(x + 12 * side), "y": round(y + up * far + 4)}
                yield tag("text", text, **place, text_anchor="start" if side > 0 else "end", style=_HALO)
                break


def _colour(shade: int | None, is_signed: bool) -> str:
    """Blue and orange stay apart for all kinds of colour vision, on a light page and on a dark one."""
    if shade is None or (is_signed and not shade):
        return "var(--rule)" if shade is None else "var(--unclear)"
    hue, faintest = ("--c1" if shade > 0 else "--c0", 0.3) if is_signed else ("--c5", 0.1)
    strength = faintest + (1 - faintest) * abs(shade) / _SHADES
    return f"color-mix(in oklab,var({hue}) {strength:.0%},var(--card))"


def _legend(
    top: float,
    unit: str,
    height: float,
    is_signed: bool,
    low: float | None = None,
    mark: tuple[float, str] | None = None,
) -> list[Html]:
    """One that begins at `low` has no shade of its own for zero."""
    lowest, step_px = (-_SHADES, 15) if is_signed else (0, 24)

    def left(shade: float) -> float:
        return 48 + step_px * (shade - lowest)

    level = round(height + 6)
    marks = [
        tag(
            "rect",
            x=left(shade - 0.5),
            y=level,
            width=step_px + 0.5,
            height=9,
            style=f"fill:{_colour(shade if low is None else shade or 1, is_signed)}",
        )
        for shade in range(lowest, _SHADES + 1)
    ]
    for root in (-1, -0.5, 0, 0.5, 1) if is_signed else (0, 0.5, 1):
        value = (low or 0) + (top - (low or 0)) * root * abs(root)
        label = format(value, "+,g" if is_signed and root else ",g")
        x = left(root * _SHADES + 0.5 * (low is not None))
        marks.append(tag("text", label, x=x, y=level + 25, text_anchor="middle"))
    if mark and low is not None:  # a shade holds the values up to its right edge
        x = round(left(_SHADES * math.sqrt((mark[0] - low) / (top - low)) + 0.5))
        marks.append(tag("path", d=f"M{x} {level - 4}v15", style="stroke:var(--ink);stroke-width:2"))
        marks.append(tag("text", mark[1], x=x, y=level - 7, text_anchor="middle", style=_HALO))
    return [*marks, tag("text", unit, x=left(_SHADES) + 18, y=level + 9)]


def _ruler(px_per_m: float, height: float) -> list[Html]:
    length_m = round_up(60 / px_per_m)
    right, level = WIDE_PX - _MARGIN, round(height + 28)
    return [
        tag("path", d=f"M{right} {level}h{-length_m * px_per_m:.1f}", class_="axis"),
        tag("text", f"{length_m:,g} m", x=right, y=level - 6, text_anchor="end"),
    ]


def round_up(value: float) -> float:
    decade = 10.0 ** math.floor(math.log10(value))
    return next(multiple * decade for multiple in (1, 2, 4, 6, 8, 10, 20) if multiple * decade >= value)
