"""What the pictures show, read back from their SVG."""

import base64
import re
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import pytest

import streamsvc
from streamsvc import plot
from tests.streamsvc import village

pytestmark = pytest.mark.filterwarnings("ignore::streamsvc.StreamsvcWarning")

SVG = "{http://www.w3.org/2000/svg}"
CAR = "car-petrol-euro6d"
FULL_COLOUR, FIRST_LINE, SECOND_LINE = "#5b54d6", "#0b6bcb", "#e0690b"


class Picture:
    def __init__(self, figure):
        root = ElementTree.fromstring(figure._repr_svg_())
        self.inner = root.find(f"{SVG}svg")
        self.texts = [each.text for each in root.iter(f"{SVG}text")]

    def paths(self, **attributes):
        return [each for each in self.inner.iter(f"{SVG}path") if attributes.items() <= each.attrib.items()]

    def points(self, **attributes):
        """Of one path, in the units of the axes as their labels give them."""
        (path,) = self.paths(**attributes)
        pixels = np.array(re.findall(r"[ML]([-\d.]+) ([-\d.]+)", path.get("d")), float)
        scaled = []
        for axis, anchor, shift_px in (("x", "middle", 0), ("y", "end", 4)):
            ticks = [
                (float(each.get(axis)) - shift_px, float(each.text.replace(",", "")))
                for each in self.inner.iter(f"{SVG}text")
                if each.get("text-anchor") == anchor and re.fullmatch(r"[-\d.,]+", each.text)
            ]
            scaled.append(np.polyval(np.polyfit(*np.transpose(ticks), 1), pixels[:, "xy".index(axis)]))
        return np.column_stack(scaled)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    return village.write_network(tmp_path_factory.mktemp("village"))


def test_roads_are_coloured_by_their_amount_per_km(network):
    # 280 m with 2.8 g, 100 m with 4 g, and one without data.
    rows = {"segment": ["-123#0", "007", village.FORMULA], "vehicle_s": 10, "nox_g": [2.8, 4, None]}
    picture = Picture(plot.map(rows, "nox", network=network))
    assert {"0", "10", "40", "g per km of road", "data for at least 66 % of the traffic"} <= set(
        picture.texts
    )
    (darkest,) = picture.paths(stroke=FULL_COLOUR)
    (west, level), (east, same_level) = (map(float, each.split(",")) for each in darkest.get("d")[1:].split())
    assert east > west
    assert level == same_level  # only 007 runs straight to the east
    # A quarter of the top is half its shade: 55 % of the colour, with white, as Chromium mixes them.
    assert len(picture.paths(stroke="#9ea4ed")) == 1


def test_cells_are_drawn_of_a_grid_and_of_positions(network):
    tram = {"time_s": range(11), "speed_m_s": 10, "segment": "007"}
    grid = Picture(plot.map(streamsvc.grid(tram, network=network, cell_m=50), "distance_km"))
    assert sum(each.get("d").count("z") for each in grid.paths()) == 2
    track = {"time_s": range(3), "speed_m_s": 1, "lat": 48.1, "lon": 11.5}
    cells = Picture(plot.map(streamsvc.windows(track)))
    assert len([each for each in cells.paths() if each.get("fill") != "none"]) == 1


def test_a_time_series_is_per_hour_zero_without_traffic_and_broken_without_data():
    rows = {
        "begin_s": [0, 120, 180, 240],
        "end_s": [60, 180, 240, 300],
        "data_begin_s": [30, 120, 180, 240],
        "data_end_s": [60, 180, 240, 300],
        "vehicle_s": 10,
        "nox_g": [1, 1, None, 0.5],
    }
    picture = Picture(plot.time_series(rows))
    steps = [(30, 120), (60, 120), (60, 0), (120, 0), (120, 60), (180, 60), (240, 30), (300, 30)]
    assert picture.points(stroke=FIRST_LINE) == pytest.approx(np.array(steps), abs=0.2)
    assert picture.paths(stroke=FIRST_LINE)[0].get("d").count("M") == 2


def test_rolling_windows_show_the_rate_and_not_a_multiple_of_it():
    steady = {"time_s": range(1_700_000_040, 1_700_000_340), "speed_km_h": 36}
    picture = Picture(plot.time_series(streamsvc.windows(steady, every_s=10), "distance_km"))
    assert np.median(picture.points(stroke=FIRST_LINE)[:, 1]) == pytest.approx(36, abs=0.1)
    assert "seconds since 2023-11-14 22:14:05 UTC" in picture.texts


def test_rates_have_a_line_for_each_of_the_largest_vehicles():
    rows = [{"time_s": t, "vehicle": f"v{n}", "speed_m_s": n} for t in range(3) for n in range(1, 9)]
    picture = Picture(plot.time_series(streamsvc.rates(pa.Table.from_pylist(rows)), "speed_m_s"))
    assert picture.texts[1:8] == ["v8", "v7", "v6", "v5", "v4", "v3", "the largest 6 of 8"]
    assert picture.points(stroke=SECOND_LINE) == pytest.approx(np.array([(1, 7), (2, 7)]), abs=0.01)


def test_an_operating_point_lies_in_the_band_of_its_modelled_rate(tmp_path):
    vehicle = streamsvc.vehicles.load(CAR).replace(name="mine", power_kw=80)
    rates = streamsvc.rates({"time_s": range(60), "speed_km_h": 120}, vehicle_class=vehicle).slice(59)
    (last,) = rates.to_pylist()
    figure = plot.engine_map(vehicle, rates=rates)
    picture = Picture(figure)
    ((rpm, power_kw),) = picture.points(stroke=SECOND_LINE)
    assert (rpm, power_kw) == pytest.approx((last["engine_rpm"], last["power_kw"]), rel=0.01)
    assert picture.points(stroke=FIRST_LINE)[:, 1].max() == pytest.approx(80, rel=0.02)

    x, y = map(float, re.findall(r"[\d.]+", picture.paths(stroke=SECOND_LINE)[0].get("d"))[:2])
    boxes = (re.findall(r"M(\S+) (\S+?)H(\S+?)V(\S+?)H", each.get("d")) for each in picture.paths())
    bands = [np.array(each, float) for each in boxes if each]
    band = next(
        n for n, b in enumerate(bands) if ((b[:, [0, 3]] <= (x, y)) & ((x, y) < b[:, [2, 1]])).all(1).any()
    )
    levels = [0, *(float(text[3:].replace(",", "")) for text in picture.texts if text.startswith("to "))]
    assert levels[band] < 3600 * last["fuel_g_s"] < levels[band + 1]

    vehicle.save(tmp_path / "mine.json")
    assert plot.engine_map(tmp_path / "mine.json", rates=rates)._repr_svg_() == figure._repr_svg_()


def test_a_figure_stands_alone_and_keeps_text_as_text(tmp_path):
    title = f"{village.MARKUP}\x00"
    figure = plot.time_series(streamsvc.windows({"time_s": range(3), "speed_m_s": 1}), title=title)
    svg = figure._repr_svg_()
    assert Picture(figure).texts[0] == f"{village.MARKUP}\ufffd"
    assert not re.search(r"<style|<script|<img| id=| class=| style=|var\(|color-mix|href", svg)
    (source,) = re.fullmatch(
        r'<img src="data:image/svg\+xml;base64,([^"]*)"[^<>]*>', figure._repr_html_()
    ).groups()
    assert base64.b64decode(source).decode() == svg
    for name in ("figure.svg", "figure.html"):
        figure.save(tmp_path / name)
        assert svg in (text := (tmp_path / name).read_text(encoding="utf-8"))
        assert "<img" not in text
    with pytest.raises(streamsvc.StreamsvcError, match=r"use \.svg or \.html"):
        figure.save(tmp_path / "figure.png")


DRIVE = {"time_s": range(3), "speed_m_s": 1}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.map(streamsvc.windows(DRIVE)), "give network=, or positions"),
        (lambda: plot.map(streamsvc.rates(DRIVE)), "needs a result of windows or grid"),
        (lambda: plot.map(streamsvc.windows(DRIVE), "so2"), "none of the table's 'vehicle_s'"),
        (lambda: plot.time_series(streamsvc.windows(DRIVE, vehicle_class="no-data")), "no data for nox_g"),
        (lambda: plot.time_series(streamsvc.trips(DRIVE)), "needs a result of windows, grid or rates"),
        (lambda: plot.time_series(streamsvc.rates(DRIVE), by="class"), "a line for each vehicle"),
        (lambda: plot.time_series(streamsvc.rates(DRIVE).slice(0, 1)), "no data"),
        (lambda: plot.time_series(streamsvc.windows(DRIVE).slice(0, 0)), "no data"),
        (lambda: plot.engine_map("car-electric"), "no combustion engine"),
        (lambda: plot.engine_map(CAR, "co2"), "only of 'fuel_g'"),
        (lambda: plot.engine_map(CAR, rates=streamsvc.rates(DRIVE)), "only of 'car-diesel-euro5'"),
    ],
)
def test_what_cannot_be_drawn_is_refused(call, message):
    with pytest.raises(streamsvc.StreamsvcError, match=message):
        call()


def test_a_pollutant_is_not_blamed_for_what_another_may_lack(network):
    rows = {"segment": ["007"], "vehicle_s": 10, "co2_g": 4, "covered_share": 0.9}
    assert (
        "10 % of the traffic lacks this or another pollutant"
        in Picture(plot.map(rows, "co2", network=network)).texts
    )


def test_zero_is_the_palest_colour_of_a_map(network):
    rows = {"segment": ["-123#0", "007"], "vehicle_s": 10, "nox_g": [0, 4]}
    strokes = {each.get("stroke") for each in Picture(plot.map(rows, network=network)).paths()}
    assert any(min(bytes.fromhex(each[1:])) > 0xE8 for each in strokes if each and each.startswith("#"))


def test_rates_are_titled_as_amounts_are():
    rates = streamsvc.rates({"time_s": range(5), "speed_m_s": 5}, vehicle_class=CAR)
    assert "CO₂: g/s against" in repr(plot.time_series(rates, "co2"))
