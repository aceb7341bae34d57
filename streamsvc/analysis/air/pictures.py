"""The report's figures."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamsvc.analysis.air import wording
from streamsvc.analysis.air.assessment import Assessment, Points
from streamsvc.analysis.air.wording import HEADLINES, LISTED, Assessments
from streamsvc.analysis.compare.layers import lines_in
from streamsvc.analysis.reports.maps import Spots, point_map, round_up
from streamsvc.analysis.reports.page import Html, tag
from streamsvc.analysis.reports.plots import COLOURS, WIDE_PX, Series, key, plot, shortened
from streamsvc.network.earth import Floats
from streamsvc_models.air.limits import LIMITS, POLLUTANTS
from streamsvc_models.air.weather import Weather

_ROW_PX, _TOP_PX, _NAMES_PX = 22, 34, 250
_SECTORS = 16


class _Bar(NamedTuple):
    name: str
    background: float
    value: float
    low: float
    high: float
    is_judged: bool


def nearness(assessments: Assessments, pollutant: str, receptors: Sequence[str]) -> Html:
    """A bar for each receptor's mean, with the models' error on it, across the annual limits."""
    bars = list(_bars(assessments, pollutant, receptors))
    if not bars:
        return Html()
    limits = [each for each in LIMITS if each.pollutant == pollutant and each.averaging == "year"]
    top = 1.08 * max(HEADLINES[pollutant].ug_m3, *(bar.high for bar in bars))
    bottom_px = _TOP_PX + _ROW_PX * len(bars)

    def px(ug_m3: float) -> float:
        return round(_NAMES_PX + ug_m3 / top * (WIDE_PX - _NAMES_PX - 30), 1)

    marks = []
    for row, bar in enumerate(bars):
        y = _TOP_PX + _ROW_PX * (row + 0.5)
        name = shortened(bar.name, _NAMES_PX - 8)
        marks.append(tag("text", tag("title", bar.name), name, x=_NAMES_PX - 8, y=y + 4, text_anchor="end"))
        for kind, start, stop in (("unclear", 0.0, bar.background), ("c1", bar.background, bar.value)):
            box = {"x": px(min(start, stop)), "y": y - 6, "width": f"{abs(px(stop) - px(start)):.1f}"}
            marks.append(tag("rect", **box, height=12, class_=kind, style="fill:var(--colour)"))
        whisker = f"M{px(bar.low)} {y - 4}v8m0 -4H{px(bar.high)}m0 -4v8"
        marks.append(tag("path", d=whisker, style="stroke:var(--ink)"))
        figure = wording.beside(bar.value, HEADLINES[pollutant].ug_m3)
        marks.append(tag("text", figure, x=WIDE_PX - 2, y=y + 4, text_anchor="end", style="fill:var(--ink)"))
    for limit in (each for each in limits if each.ug_m3 <= top):
        marks.append(tag("path", d=f"M{px(limit.ug_m3)} {_TOP_PX - 4}V{bottom_px}", class_="guide"))
        for text, y in ((limit.standard.title, 12), (f"{limit.ug_m3:g}", 25)):
            marks.append(tag("text", text, x=px(limit.ug_m3), y=y, text_anchor="middle"))
    title = f"Mean {POLLUTANTS[pollutant]} in µg/m³, against the annual limits"
    title += "" if all(bar.is_judged for bar in bars) else ", only for comparison"
    legend = [key("background", "unclear"), key("roads", "c1"), tag("span", "├┤ the models' error")]
    picture = tag("svg", *marks, viewBox=f"0 0 {WIDE_PX} {bottom_px + 4}", role="img", aria_label=title)
    return tag("figure", tag("figcaption", tag("b", title), *legend), picture, class_="wide")


def _bars(assessments: Assessments, pollutant: str, receptors: Sequence[str]) -> Iterator[_Bar]:
    for name in receptors:
        for variant, found in assessments.items():
            if found.named and name in found.named.receptors.names:
                at, finding = (
                    found.named.receptors.names.index(name),
                    found.named.findings[HEADLINES[pollutant]],
                )
                if finding.outcome[at]:
                    values = finding.ug_m3[at], finding.low_ug_m3[at], finding.high_ug_m3[at]
                    yield _Bar(
                        f"{name}, {variant}" if variant else name,
                        finding.background_ug_m3[at],
                        *values,
                        not finding.reason[at],
                    )


def maps(assessments: Assessments) -> Iterator[Html]:
    """Of NO2, or else of the roads' NOx. All variants have one scale. Canyons alone need no map."""
    if not any(found.grid or found.prepared.own_receptors for found in assessments.values()):
        return
    every = [each for found in assessments.values() for each in (found.grid, found.named) if each]
    has_no2 = all(np.isfinite(each.means["no2"].total_ug_m3).all() for each in every)
    title = "Mean NO2" if has_no2 else "Mean NOx from the roads"

    def values_of(points: Points) -> Floats:
        return points.means["no2"].total_ug_m3 if has_no2 else points.means["nox"].road_ug_m3

    beside = np.concatenate([values_of(each)[each.road_distance_m >= 0] for each in every])
    values = beside if len(beside) else values_of(every[0])
    if not np.isfinite(values).all():
        return
    limit = HEADLINES["no2"]
    low = float(np.floor(min(values.min(), limit.ug_m3))) if has_no2 else 0.0
    width = max(values.max() - low, limit.ug_m3 * has_no2 - low, 1e-3)
    scale = low, low + (4 * np.ceil(width / 4) if width > 4 else round_up(width))  # its quarter has a label
    for variant, found in assessments.items():
        cells, dots = (
            points and Spots(np.column_stack(points.receptors[1:3]), values_of(points))
            for points in (found.grid, found.named)
        )
        yield point_map(
            f"{title}, {variant}" if variant else title,
            "µg/m³",
            lines_in(found.prepared.network),
            scale,
            cells=cells,
            side_m=found.prepared.request.grid_m or 0,
            dots=dots,
            names=_map_names(found),
            mark=(limit.ug_m3, f"2030 limit: {limit.ug_m3:g}") if has_no2 else None,
        )


def _map_names(found: Assessment) -> dict[int, str]:
    """The user's own receptors get the room first, and then each canyon's worst."""
    if not (points := found.named):
        return {}
    order, given = wording.leading(found, points), found.prepared.site.given_count
    own = {at: points.receptors.names[at] for at in [each for each in order if each < given][:LISTED]}
    return own | {at: points.canyon[at] for at in [each for each in order if each >= given][:LISTED]}


def mean_day(assessments: Assessments, receptor: str) -> Html:
    """Of what the roads add, which is known with any background or none."""
    series = []
    for variant, found in list(assessments.items())[:COLOURS]:
        if (values := _series(found, receptor, "road_nox_ug_m3")) is not None:
            is_known = np.isfinite(values)
            of_day = found.local_hours[is_known] % 24
            counts = np.bincount(of_day, minlength=24)
            means = np.bincount(of_day, values[is_known], 24) / np.where(counts, counts, np.nan)
            series.append(Series(variant, np.arange(24) + 0.5, means))
    title = "NOx from the roads over the day"
    return plot(title, "Local standard time, h", "µg/m³", series, small=True, from_zero=True)


def _series(found: Assessment, receptor: str, column: str) -> Floats | None:
    if not (found.named and receptor in found.named.receptors.names):
        return None
    at = found.named.receptors.names.index(receptor)
    for group in found.hourly:
        if at < group[column].shape[1]:
            return group[column][:, at].astype(float)
        at -= group[column].shape[1]
    return None


def wind_rose(weather: Weather) -> Html:
    blows = np.isfinite(weather.wind_from_deg) & ~weather.is_missing
    sectors = np.round(weather.wind_from_deg[blows] / 360 * _SECTORS).astype(int) % _SECTORS
    shares = np.bincount(sectors, minlength=_SECTORS) / max((~weather.is_missing).sum(), 1)
    middle, radius = np.array([180, 150]), 120

    def at(sector: float, length: float) -> str:
        angle = sector / _SECTORS * 2 * np.pi
        return "{:.1f} {:.1f}".format(*middle + length * np.array([np.sin(angle), -np.cos(angle)]))

    lengths = radius * shares / (shares.max() or 1)
    petals = (f"M{at(0, 0)}L{at(n - 0.42, each)}L{at(n + 0.42, each)}Z" for n, each in enumerate(lengths))
    marks = [tag("circle", cx=180, cy=150, r=radius, style="fill:none;stroke:var(--rule)")]
    marks.append(tag("path", d="".join(petals), class_="band c0", style="fill-opacity:.6"))
    for quarter, letter in enumerate("NESW"):
        x, y = at(quarter * _SECTORS / 4, radius + 13).split()
        marks.append(tag("text", letter, x=x, y=y, dy=4, text_anchor="middle"))
    title = "Where the wind comes from"
    caption = tag("figcaption", tag("b", title), tag("span", f"ring: {shares.max():.0%} of the hours"))
    return tag("figure", caption, tag("svg", *marks, viewBox="0 0 360 300", role="img", aria_label=title))
