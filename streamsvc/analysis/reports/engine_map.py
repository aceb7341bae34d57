"""An engine's map between its drag and full-load curves, in shaded bands."""

from collections.abc import Iterator

import numpy as np

from streamsvc.analysis.reports.page import Html, tag
from streamsvc.analysis.reports.plots import Floats, Pixels, Series, plot
from streamsvc_models.vehicle.file import Engine, Maps

_BANDS = 8
_COLUMNS, _ROWS = 320, 320  # finer than the curves that hide the steps
_HEIGHT_PX = 400


def map_g_h(engine: Engine, maps: Maps, pollutant: str, rpm: Floats, power_kw: Floats) -> Floats:
    """A row for each speed and a column for each power. As in the model, it is level beyond the edges."""
    speeds, powers = _normalised(engine, rpm), power_kw / engine.rated_power_kw
    by_power = np.array([np.interp(powers, maps.power_norm, row) for row in maps.g_h_per_kw[pollutant]])
    by_both = np.column_stack([np.interp(speeds, maps.speed_norm, column) for column in by_power.T])
    return by_both * engine.rated_power_kw


def _normalised(engine: Engine, rpm: Floats) -> Floats:
    return (rpm - engine.idle_rpm) / (engine.rated_rpm - engine.idle_rpm)


def engine_map(title: str, engine: Engine, maps: Maps, pollutant: str, points: Series | None = None) -> Html:
    """`points` are engine speeds in rpm and powers in kW."""
    top_rpm = engine.idle_rpm + max(engine.full_load.x[-1], 1) * (engine.rated_rpm - engine.idle_rpm)
    edges_rpm = np.linspace(engine.idle_rpm, top_rpm, _COLUMNS + 1)
    rpm = _middles(edges_rpm)
    full_kw, drag_kw = (
        np.interp(_normalised(engine, rpm), curve.x, curve.y) * engine.rated_power_kw
        for curve in (engine.full_load, engine.drag)
    )
    edges_kw = np.linspace(drag_kw.min(), full_kw.max(), _ROWS + 1)
    power_kw = _middles(edges_kw)
    g_h = map_g_h(engine, maps, pollutant, rpm, power_kw)
    is_reached = (drag_kw[:, None] <= power_kw) & (power_kw <= full_kw[:, None])
    levels = _levels(g_h[is_reached].max())
    bands = np.where(is_reached, np.searchsorted(levels[1:-1], g_h, "right"), -1)

    def shaded(x_px: Pixels, y_px: Pixels) -> Iterator[Html]:
        xs, ys = x_px(edges_rpm), y_px(edges_kw)
        for band in range(_BANDS):
            turns = np.diff(bands == band, prepend=False, append=False)
            (columns, _), (lows, highs) = (each.reshape(-1, 2).T for each in np.nonzero(turns))
            runs = zip(xs[columns], ys[lows], xs[columns + 1], ys[highs], strict=True)
            d = "".join(f"M{left:g} {low:g}H{right:g}V{high:g}H{left:g}z" for left, low, right, high in runs)
            yield tag("path", d=d, style=f"--colour:{_colour(band)};fill:var(--colour);stroke-width:.6")

    keys = [
        tag("span", tag("i", style=f"--colour:{_colour(band)}", class_="swatch"), f"to {high:,g}")
        for band, high in enumerate(levels[1:])
    ]
    curves = [Series("full load", rpm, full_kw), Series("drag", rpm, drag_kw, "guide")]
    series = [*curves, *([points] if points else [])]
    return plot(
        title, "engine speed, rpm", "power, kW", series, height_px=_HEIGHT_PX, under=shaded, keys=keys
    )


def _middles(edges: Floats) -> Floats:
    return (edges[1:] + edges[:-1]) / 2


def _levels(highest: float) -> list[float]:
    """Closer together at the low end, where an engine mostly runs. They have two digits."""
    top = 1.05 * (highest or 1)  # so that rounding cannot take it below the highest
    return [float(f"{top * (band / _BANDS) ** 2:.2g}") for band in range(_BANDS + 1)]


def _colour(band: int) -> str:
    """Short of the full colour, on which the operating points would be lost."""
    return f"color-mix(in oklab,var(--c5) {0.06 + 0.7 * band / (_BANDS - 1):.0%},var(--card))"
