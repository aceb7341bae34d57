"""The air layer's figures, against `streamsvc.air.open_road` with the run's exported rows."""

import math
import re
import sqlite3
from contextlib import closing
from itertools import pairwise

import numpy as np
import pandas as pd
import pyproj
import pytest
from playwright.sync_api import expect

import streamsvc.air
from streamsvc.service.air import periods
from streamsvc.service.air.setup import stored_site
from streamsvc.store.reader import reading
from streamsvc.web import air as air_routes
from streamsvc.web.air_layer import AirLayer, AirSurface
from tests.browser import Dashboard
from tests.running import Served, until
from tests.streamsvc import village
from tests.streamsvc.service.air.place import BACKGROUND, SCHOOL
from tests.streamsvc.web.air_runs import HOUSE_M, UTM, write_runs

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TWO_ROADS = {"x": [(0, 0), (400, 0)], "y": [(0, 200), (400, 200)]}
VIEW = {"west_m": 100, "south_m": -60, "east_m": 300, "north_m": 60}
SECOND_MINUTE = {"begin_s": 120, "end_s": 180}
RELEASE = {"width_m": 3.5, "release_height_m": 1.3, "initial_sigma_z_m": 1.2}
WEATHER = {
    "start_utc": "2026-06-21T06:00Z",
    "lat_deg": 50,
    "lon_deg": 10,
    "wind_speed_m_s": 2,
    "wind_from_deg": 180,
    "temperature_c": 15,
    "cloud_tenths": 2.5,
}


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("air_layer")
    write_runs(folder)
    with Served(folder) as served:
        yield served


def added(served, run, roads, points_m, begin_s=120, end_s=180, column="nox_g", **weather):
    """What these roads add at the points, in µg/m³."""
    with reading(served.data) as store:
        stored = store.run(run)
        rows = [row for table in store.windows(stored, stored.grid_for()) for row in table.to_pylist()]
    legs = []
    for name, line in roads.items():
        own = [row for row in rows if row["segment"] == name and begin_s <= row["begin_s"] < end_s]
        g_s_m = sum(row[column] or 0 for row in own) / (end_s - begin_s) / sum(map(math.dist, line, line[1:]))
        legs += [(*start, *end, g_s_m * math.dist(start, end)) for start, end in pairwise(line)]
    sources = dict(zip(("x1_m", "y1_m", "x2_m", "y2_m", "g_s"), np.transpose(legs), strict=True))
    receptors = dict(zip(("x_m", "y_m"), np.transpose(points_m), strict=True))
    return streamsvc.air.open_road(sources | RELEASE, receptors, WEATHER | weather)["ug_m3"].to_numpy()


def points_of(surface):
    steps = np.array(
        [(east, north) for north in range(surface["rows"]) for east in range(surface["columns"])]
    )
    return (surface["west_m"], surface["south_m"]) + steps * surface["spacing_m"]


def figure(dashboard, name):
    text = dashboard.page.locator(f'[data-figure="{name}"]').first.inner_text()
    return float(re.match(r"[\d.,]+", text)[0].replace(",", ""))


def shows(dashboard, name, value):
    until(lambda: figure(dashboard, name) == pytest.approx(value, rel=0.005))


@pytest.mark.parametrize(
    ("pollutant", "wind"), [("nox", {}), ("pm10", {"wind_speed_m_s": 5, "wind_from_deg": 70})]
)
def test_the_surface_is_open_roads_plus_the_background(served, pollutant, wind):
    query = {"run": "plain", "pollutant": pollutant, **SECOND_MINUTE, **wind}
    surface = served.get("air/surface", **query, **VIEW)
    points_m = points_of(surface)
    assert [*points_m.min(axis=0), *points_m.max(axis=0)] == pytest.approx(list(VIEW.values()), abs=1.5)
    roads = added(served, "plain", TWO_ROADS, points_m[::97], column=f"{pollutant}_g", **wind)
    found = np.array(surface["ug_m3"][::97]) - BACKGROUND[f"{pollutant}_ug_m3"]
    assert found == pytest.approx(roads, rel=1e-3, abs=1e-6)
    assert surface["what_if"] == bool(wind)
    for model, answer in ((AirSurface, surface), (AirLayer, served.get("air/layer", **query))):
        assert set(answer) == model.model_validate(answer).model_fields_set == set(model.model_fields)


def test_no2_on_the_surface_is_that_of_a_receptor_in_the_open(served):
    view = {"west_m": 190, "south_m": 20, "east_m": 200, "north_m": 30}
    surface = served.get("air/surface", run="plain", **SECOND_MINUTE, **view)
    school = served.get("air", run="plain", end_s=180)["window"]["receptors"][0]
    assert surface["ug_m3"][surface["columns"] - 1] == pytest.approx(school["no2_ug_m3"], rel=1e-4)
    assert (surface["limit"]["name"], surface["limit"]["ug_m3"]) == ("eu-2030-hour", 200)


def test_a_wind_is_held_against_true_north_on_a_placed_network(served):
    layer = served.get("air/layer", run="placed", **SECOND_MINUTE)
    (house,) = layer["receptors"]
    assert (house["x_m"], house["y_m"]) == pytest.approx(HOUSE_M, abs=0.01)
    lon, lat = UTM.transform(*HOUSE_M)
    convergence_deg = pyproj.Proj("EPSG:32632").get_factors(lon, lat).meridian_convergence
    assert layer["north_deg"] == pytest.approx(-convergence_deg, abs=0.01)
    assert (layer["column"], layer["limit"], layer["limits"]) == ("road_nox_ug_m3", None, [])

    true = pyproj.Transformer.from_crs("EPSG:32632", f"+proj=aeqd +lat_0={lat} +lon_0={lon} +datum=WGS84")
    roads = {
        name: [true.transform(*np.subtract(point, village.OFFSET)) for point in line]
        for name, line in village.ROADS.items()
    }
    x_m, y_m = HOUSE_M
    view = {"west_m": x_m - 20, "south_m": y_m - 20, "east_m": x_m + 20, "north_m": y_m + 20}
    surface = served.get("air/surface", run="placed", **SECOND_MINUTE, **view)
    points_m = [(0, 0), *(true.transform(*point) for point in points_of(surface)[::50])]
    expected = added(served, "placed", roads, points_m, lat_deg=lat, lon_deg=lon)
    assert [house["ug_m3"], *surface["ug_m3"][::50]] == pytest.approx(expected, rel=2e-3)


def test_what_cannot_be_given_is_refused_or_said(served):
    def refusal(**query):
        response = served.http.get("/api/v1/air/surface", params={"run": "plain", **VIEW, **query})
        assert response.status_code == 422
        return response.json()["detail"]

    assert "no weather" in refusal(begin_s=0, end_s=60)
    assert "no results in this period" in refusal(begin_s=900)
    assert "both wind_speed_m_s and wind_from_deg" in refusal(wind_speed_m_s=2)
    assert "wind_speed_m_s" in refusal(wind_speed_m_s="nan", wind_from_deg=0)
    assert "give --network" in refusal(run="nowhere")
    assert "east_m must exceed" in refusal(east_m=0)


def test_a_period_in_which_the_wind_turns_is_the_mean_of_its_parts(served):
    def mean(points_m, roads=TWO_ROADS):
        """Two minutes of south wind, and one of north wind, whose sun is a minute earlier."""
        south = added(served, "plain", roads, points_m, 60, 180)
        return (2 * south + added(served, "plain", roads, points_m, 180, 240, wind_from_deg=0)) / 3

    query = {"run": "plain", "pollutant": "nox", "begin_s": 60, "end_s": 240}
    layer, surface = served.get("air/layer", **query), served.get("air/surface", **query, **VIEW)
    found = {each["name"]: each["ug_m3"] - BACKGROUND["nox_ug_m3"] for each in layer["receptors"]}
    assert [found[SCHOOL], found["south"]] == pytest.approx(mean([(200, 20), (200, -20)]), rel=0.01)
    roads = np.array(surface["ug_m3"][::97]) - BACKGROUND["nox_ug_m3"]
    assert roads == pytest.approx(mean(points_of(surface)[::97]), rel=0.01, abs=1e-5)
    shares = served.get("air/shares", **query, receptor=SCHOOL)["columns"]
    by_road = {name: mean([(200, 20)], {name: line}).item() for name, line in TWO_ROADS.items()}
    assert shares["road_nox_ug_m3"] == pytest.approx([by_road[name] for name in shares["segment"]], rel=0.01)
    assert (layer["parts"], layer["wind_changes"], layer["warnings"]) == (2, True, [])

    longer = served.get("air/layer", **query | {"begin_s": 0})  # whose first minute has no weather
    assert longer["receptors"] == layer["receptors"]
    assert "are known for 75% of this period" in longer["warnings"][0]


def test_more_readings_than_parts_are_sampled_with_a_warning(served, monkeypatch):
    monkeypatch.setattr(periods, "MOST_PARTS", 2)
    with reading(served.data) as store:
        run = store.run("plain")
        period = periods.AirPeriod(store, run, stored_site(store, run.id), range(30), None)
        assert [part.times["begin_s"] for part in period.parts] == [0, 150]
        assert "change too often" in period.warnings("nox")[0]


def test_traffic_on_no_road_is_a_warning(served, monkeypatch):
    monkeypatch.setattr("streamsvc.results.air.site.NOTED_SHARE", 0)  # the lost car emits little
    with reading(served.data) as store:
        run = store.run("placed")
        period = periods.AirPeriod(store, run, stored_site(store, run.id), range(6, 12), None)
        assert "reaches no receptor" in period.warnings("nox")[0]


def test_of_a_long_period_the_last_hour_is_taken(served, monkeypatch):
    monkeypatch.setattr(air_routes, "_HOUR_US", 100_000_000)
    with reading(served.data) as store:
        panes = air_routes.last_hour_of(store, store.run("plain"), 0, 250)
    assert panes == range(15, 25)  # of 10 s


def test_the_page_follows_the_time_and_a_what_if_wind(browser, served):
    def school(roads=TWO_ROADS, **given):
        return added(served, "plain", roads, [(200, 20)], **given).item()

    before = served.get("air/history", run="plain", window_s=60)
    with Dashboard(browser, served.url, "run=plain&span=60&at=180") as dashboard:
        page, panel = dashboard.page, dashboard.panel
        panel.get_by_role("button", name=SCHOOL).click()
        for text in ("EU 2030 hourly limit of 200 µg/m³ is for the mean of one hour", "This is no verdict"):
            expect(panel).to_contain_text(text)
        expect(page.locator(".legend")).to_contain_text("With background")
        expect(panel).to_contain_text("The surface is for open ground")
        page.get_by_label("Limit").select_option("eu-now-year")
        no2_ug_m3 = before["windows"][2]["receptors"][0]["no2_ug_m3"]
        expect(page.locator('[data-figure="air_limit"]')).to_have_text(f"{no2_ug_m3 / 40:.0%}")
        expect(panel.get_by_role("img", name="NO₂ over time")).to_be_visible()

        dashboard.press("NOx")
        shows(dashboard, "air", 16 + school())
        page.get_by_role("slider", name="From").fill("20")
        shows(dashboard, "air_roads", school(wind_from_deg=20))
        expect(page.locator(".wind")).to_contain_text("What-if wind")
        share = school({"y": TWO_ROADS["y"]}, wind_from_deg=20) / school(wind_from_deg=20)
        expect(panel.locator(".ranking button", has_text="y")).to_contain_text(f"{100 * share:.1f} %")
        until(lambda: "wind=2,20" in page.url)
        with Dashboard(browser, served.url, page.url.partition("#")[2]) as copy:
            shows(copy, "air_roads", school(wind_from_deg=20))
        assert served.get("air/history", run="plain", window_s=60) == before

        dashboard.press("Reset")
        page.get_by_role("slider", name="Time").fill("300")
        shows(dashboard, "air_roads", school(begin_s=240, end_s=300, wind_from_deg=0))
        expect(page.locator(".wind")).to_have_text("Wind2 m/s from 0°")
        page.get_by_role("slider", name="Time").fill("60")
        expect(panel).to_contain_text("The air is not known, which is not to say clean")
        expect(page.locator("canvas.under")).to_be_attached()
        until(lambda: not page.locator("canvas.under").evaluate(_PAINTED))


_PAINTED = (
    "canvas => canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height).data.some(Boolean)"
)


def test_a_receptor_lies_at_its_place_on_the_map(browser, served):
    with Dashboard(browser, served.url, "run=placed&air=nox&span=60") as dashboard:
        expect(dashboard.panel).to_contain_text("They lack the background")
        # The village spans 330 by 490 m from (0, 20), and fills the map's height but for a 24th each side.
        box = dashboard.map.bounding_box()
        px_per_m = box["height"] * 11 / 12 / 490
        house = {"x": box["width"] / 2 + (100 - 165) * px_per_m, "y": box["height"] / 2 + 215 * px_per_m}
        dashboard.click_map(house)
        expect(dashboard.panel.locator("h2.title")).to_have_text("house")
        until(dashboard.coloured)  # the roads, by their shares
        expect(dashboard.panel.locator(".lead .caution")).to_have_count(0)
        dashboard.page.get_by_role("slider", name="Time").fill("120")  # with the tram
        expect(dashboard.panel.locator(".lead .caution")).to_contain_text(["classes without data for NOx"])


def test_a_run_without_receptors_gets_a_surface_from_the_viewers_wind(browser, served):
    with Dashboard(browser, served.url, "run=bare&span=60") as dashboard:
        dashboard.press("Air")
        expect(dashboard.panel).to_contain_text("No weather")
        expect(dashboard.page.get_by_role("button", name="PM10")).to_be_disabled()
        with dashboard.page.expect_response(re.compile("air/surface")) as answered:
            dashboard.page.locator(".wind svg").click(position={"x": 60, "y": 33})  # towards the east
        expect(dashboard.page.locator(".wind")).to_contain_text("3 m/s from 270°")
        surface = answered.value.json()
        noon = {"start_utc": "2026-03-20T11:30Z", "lon_deg": 0, "cloud_tenths": 5}
        wind = {"wind_speed_m_s": 3, "wind_from_deg": 270}
        highest = points_of(surface)[[np.argmax(surface["ug_m3"])]]
        shows(dashboard, "air", added(served, "bare", TWO_ROADS, highest, 60, 120, **noon, **wind).item())
        expect(dashboard.page.locator(".legend")).to_contain_text("Without background")
        until(lambda: dashboard.page.locator("canvas.under").evaluate(_PAINTED))


def test_the_layer_as_files(served, tmp_path):
    x_m, y_m = HOUSE_M
    view = {"west_m": x_m - 5, "south_m": y_m - 5, "east_m": x_m + 5, "north_m": y_m + 5}
    query = {"run": "placed", "wind_speed_m_s": 4, "wind_from_deg": 90, **SECOND_MINUTE, **view}

    def saved(name, **more):
        response = served.http.get("/api/v1/air/download", params=query | more | {"format": name[4:]})
        (tmp_path / name).write_bytes(response.raise_for_status().content)
        return tmp_path / name

    rows = pd.read_csv(saved("air.csv"))
    values = [
        served.get("air/layer", **query)["receptors"][0]["ug_m3"],
        *served.get("air/surface", **query)["ug_m3"],
    ]
    assert list(rows.road_nox_ug_m3) == pytest.approx(values, abs=1e-6)
    assert (rows.receptor[0], rows.lon[0], rows.lat[0]) == (
        "house",
        *map(pytest.approx, UTM.transform(*HOUSE_M)),
    )
    assert rows.what_if.all()
    assert not rows.stale.any()
    assert "classes without data" in pd.read_csv(saved("air.csv", begin_s=60)).warnings[0]
    assert set(rows.wind_from_deg) == {90}

    def extents(path):
        with closing(sqlite3.connect(path)) as layers:
            found = layers.execute("SELECT table_name, min_x, min_y FROM gpkg_contents WHERE srs_id = 4326")
            return {name: UTM.transform(*corner, direction="INVERSE") for name, *corner in found}

    assert extents(saved("air.gpkg")) == {
        "receptors": pytest.approx(HOUSE_M, abs=0.01),
        "surface": pytest.approx((x_m - 5.5, y_m - 5.5), abs=0.5),
    }
    points_m = np.subtract([point for line in village.ROADS.values() for point in line][:-2], village.OFFSET)
    corner_m = UTM.transform(*np.min(UTM.transform(*points_m.T), axis=1), direction="INVERSE")
    assert extents(saved("air.gpkg", receptor="house")) == {"shares": pytest.approx(corner_m, abs=0.01)}
    assert pd.read_csv(saved("air.csv", receptor="house")).road_nox_ug_m3.sum() == pytest.approx(values[0])
