"""Every figure of the Map and Compare views, against the exports and against hand calculations."""

import io
import math
import os
import random
import sqlite3
from contextlib import closing
from itertools import islice, product

import pandas as pd
import pytest
from playwright.sync_api import expect

from streamsvc.web import models
from tests.browser import Dashboard
from tests.running import Served, until
from tests.streamsvc import village
from tests.streamsvc.village import FORMULA
from tests.streamsvc.web import town
from tests.streamsvc.web.reference import PER, Place, Stop, ranking
from tests.streamsvc.web.town import MAIN, RUNS, SIDE
from tests.streamsvc.web.wandering import Moves, Reader

TOKEN = "a secret"
SEED, STOPS = int(os.environ.get("WANDER_SEED", 40)), int(os.environ.get("WANDER_STOPS", 20))
ZONES = 'base = "DE-2030"\n[zones.centre]\nsegments = ["in"]\nbanned = ["truck-*"]\n'


def car(times_s, vehicle="a", **fields):
    steady = {"vehicle": vehicle, "speed_m_s": 10, "class": "car-petrol-euro4"}
    return [{"time_s": time_s, **steady, **fields} for time_s in times_s]


def store_special_runs(folder):
    for run, cars in (("1 km", "a"), ("2 km", "ab")):  # as many cars as kilometres
        network = town.write_network(folder / "road.net.xml", [("road", "Road", 1000 * len(cars), (0, 0))])
        samples = [sample for name in cars for sample in car(range(60), name, segment="road")]
        village.stored(folder, {run: samples}, network=network)
    trams = [each | {"class": "no-data"} for name in "bc" for each in car(range(60), name, segment="road")]
    cars = car(range(60), segment="road") + car(range(60), "lost", segment="old")
    patchy = sorted([*cars, *trams], key=lambda each: each["time_s"])
    network = town.write_network(folder / "road.net.xml", [("road", "Road", 1000, (0, 0))])
    village.stored(folder, {"patchy": patchy}, network=network)
    track = [*car(range(30)), *car(range(400, 430))]
    uneven_s = [28 * n + n * n % 5 for n in range(41)]
    runs = {
        "steady": car(range(3, 600, 28), segment="x"),
        "uneven": car(uneven_s, segment="x"),
        "gps": [each | {"lat": 57.649 + each["time_s"] % 100 * 9e-5, "lon": 10.4074} for each in track],
        "days": car([*range(30), *range(60_000, 60_030)], segment="x"),
        "tomorrow": car(range(1000, 1030), segment="x"),
    }
    village.stored(folder, runs)
    (folder / "city.toml").write_text(ZONES)
    drawn = [{"time_s": n, "speed_m_s": 9, "segment": "in" if n < 10 else "out"} for n in range(30)]
    village.stored(folder, {"zoned": drawn}, fleet=folder / "city.toml", no_repair=True)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures")
    town.store(folder)
    store_special_runs(folder)
    with Served(folder, environment={"STREAMSVC_HTTP_TOKEN": TOKEN}) as served:
        yield served


@pytest.fixture(scope="module")
def exports(served):
    return {run: town.exported(served.data, run) for run in RUNS}


@pytest.fixture
def reader(served, exports):
    return Reader(exports, {run: served.status(run)["trust"] for run in RUNS})


@pytest.fixture
def visit(browser, served):
    def opened(fragment):
        dashboard = Dashboard(browser, served.url, fragment)
        dashboard.page.get_by_label("Token").fill(TOKEN)
        dashboard.page.keyboard.press("Enter")
        expect(dashboard.panel).to_be_visible()
        dashboard.excuse("the server responded with a status of 401")
        return dashboard

    return opened


def test_wandering_every_figure_is_true_and_links_and_back_show_the_same(visit, reader):
    """For a longer walk, set WANDER_SEED and WANDER_STOPS."""
    with visit("run=today&base=late") as own, visit("run=today") as colleague:
        page, stops = own.page, [Stop()]
        reader.check(page, stops[0])
        for stop in islice(Moves(own, random.Random(SEED)).walk(stops[0]), STOPS):
            seen = reader.check(page, stop)
            page.go_back()
            reader.check(page, stops[-1])
            page.go_forward()
            assert reader.check(page, stop) == seen

            colleague.page.goto("about:blank")
            colleague.page.goto(page.url)
            assert reader.check(colleague.page, stop) == seen
            stops.append(stop)
    for choice, values in zip(Stop._fields, zip(*stops, strict=True), strict=True):
        assert len(set(values)) > 1, f"the walk never changed its {choice}"


def test_the_wanderer_notices_a_spoilt_figure_and_an_unknown_one(visit, reader):
    def spoilt(route):
        answer = route.fetch().json()
        answer["sides"][0]["speed_km_h"] *= 1.01
        route.fulfill(json=answer)

    with visit("run=today") as dashboard:
        page = dashboard.page
        page.route("**/figures?*", spoilt)
        dashboard.press("Total")
        expect(page.locator("[data-figure=hero]")).not_to_contain_text("/km")
        page.evaluate("document.body.dataset.figure = 'extra'")
        faults = reader.faults_now(page, Stop(measure="total"))
        assert [fault.split()[0] for fault in faults] == ["extra", "speed"]


def close_to(values):
    return [None if math.isnan(value) else pytest.approx(value, rel=1e-9) for value in values]


@pytest.mark.parametrize(("measure", "base"), list(product(PER, [None, "today"])))
def test_each_segment_of_the_map_and_each_step_of_the_curves(measure, base, served, exports):
    stop = Stop("rebuilt", base, bool(base), measure=measure)
    query = {"run": stop.run, "measure": measure} | ({"base": base} if base else {})
    first = served.get("figures/segments", **query, limit=3)
    rest = served.get("figures/segments", **query, cursor=first["next"])
    columns = {name: values + rest["columns"][name] for name, values in first["columns"].items()}
    assert columns["segment"][: first["ranked"]] == [name for name, _, _ in ranking(exports, stop)]
    assert sorted(columns["segment"]) == sorted(set(exports[stop.run].segment))
    for run, column in zip(stop.runs, ["before", "after"] if base else ["value"], strict=True):
        places = [Place.of(exports, run, stop.period_s, name) for name in columns["segment"]]
        assert columns[column] == close_to(place.value("nox_g", measure) for place in places)

    sides = served.get("figures/history", **query, street=SIDE, points=10)["sides"]
    for run, side in zip(stop.runs, sides, strict=True):
        begins_s = range(0, stop.period_s[1], 20)
        steps = [Place.of(exports, run, (begin_s, begin_s + 20), street=SIDE) for begin_s in begins_s]
        assert side["begin_s"] == list(begins_s)
        assert side["value"] == close_to(step.value("nox_g", measure) for step in steps)
        assert side["per_h"] == close_to(step.amount("nox_g") / step.hours for step in steps)
        assert side["flow_per_h"] == close_to(step.value("distance_km", "km_h") for step in steps)
        assert side["speed_km_h"] == close_to(step.speed_km_h for step in steps)
        assert side["vehicles"] == close_to(step.vehicles for step in steps)


@pytest.mark.parametrize("runs", [{"run": "today"}, {"run": "today", "base": "gps"}])
@pytest.mark.parametrize("place", [{}, {"street": MAIN}, {"segment": "closed"}, {"street": "Nowhere"}])
def test_the_answers_are_what_openapi_says(runs, place, served):
    routes = {
        "": models.Figures,
        "/extent": models.Extent,
        "/segments": models.SegmentFigures,
        "/history": models.FiguresHistory,
    }
    for route, model in routes.items():
        response = served.http.get(f"/api/v1/figures{route}", params=runs | place).raise_for_status()
        assert (
            set(response.json()) == model.model_validate_json(response.content, strict=True).model_fields_set
        )


@pytest.mark.parametrize("place", [{}, {"street": "Road"}, {"segment": "road"}])
def test_a_road_twice_as_long_with_twice_the_traffic_has_not_changed_per_km(place, served):
    query = {"base": "1 km", "run": "2 km", **place}
    for measure, share in (("km_h", 0), ("vehicle_km", 0), ("total", 1)):
        figures = served.get("figures", **query, measure=measure)
        on_the_map = served.get("figures/segments", **query, measure=measure)["columns"]["change"]
        assert [figures["totals"]["nox_g"]["change"], *on_the_map] == pytest.approx([share, share], abs=1e-6)
    what = "road" if place else "network"
    distance = ["The distance driven differs by +100.0%. Compare per vehicle-km too."] * bool(place)
    assert figures["notes"] == [f"The {what} is 2,000 m long, against the baseline's 1,000 m.", *distance]


def test_a_streets_figure_has_its_warnings_under_it_and_a_clean_one_has_none(visit):
    with visit("view=compare&base=1 km&run=patchy&segment=road&measure=vehicle_km") as dashboard:
        warnings = dashboard.panel.locator(".lead .caution")
        expect(warnings).to_have_text(
            [
                "NOx is known for 33% of this traffic in “patchy”, so that run's figure is too low: "
                "the distance of the rest still counts.",
                "The distance driven differs by +200.0%. Compare per vehicle-km too.",
                "The share of the traffic with data goes from 100.0% to 33.3%, "
                "so a part of the change is only that.",
                "25% of the network's traffic could not be placed on a segment, so some may be missing here.",
                "In “patchy”, 25% of the distance (50% of the CO2) is on no segment.",
            ]
        )
        dashboard.go_to("Map")
        expect(warnings).to_contain_text(["the figure is too low", "may be missing here", "In this run, 25%"])
        dashboard.page.get_by_role("combobox", name="Run").select_option("1 km")
        expect(dashboard.page.locator("[data-figure=flow]")).to_have_text("35.4 veh/h")  # 590 m in a minute
        expect(warnings).to_have_count(0)


def test_a_download_says_what_its_figures_rest_on(served):
    def row(**runs):
        table = served.http.get("/api/v1/figures/download", params=runs | {"segment": "road"}).content
        return pd.read_csv(io.BytesIO(table), keep_default_na=False).iloc[0]

    one, two = row(run="patchy"), row(run="patchy", base="1 km")
    assert [one.covered_share, one.distance_km] == pytest.approx([1 / 3, 3 * 0.59])
    assert [two.baseline_covered_share, two.variant_covered_share] == pytest.approx([1, 1 / 3])
    assert [two.baseline_distance_km, two.variant_distance_km] == pytest.approx([0.59, 3 * 0.59])
    assert (two.baseline_trust_warnings, two.variant_trust_warnings) == ("", "unplaced")


def test_a_long_runs_history_covers_the_period_or_says_that_it_is_a_part(visit):
    with visit("run=days&segment=x") as dashboard:
        expect(dashboard.panel).to_contain_text("only 13.9 h around the slider")  # 5,000 steps
        with dashboard.page.expect_request(lambda r: "history" in r.url and "begin_s=0&" in r.url):
            dashboard.press("All")
        expect(dashboard.panel.get_by_role("heading", name="History")).to_have_text("History")


@pytest.mark.parametrize(
    ("query", "periods_s", "note"),
    [
        ({"run": "rebuilt"}, [(0, 180), (0, 180)], "cut to the time that they share"),
        ({"run": "late"}, [(50, 260), (50, 260)], "cut to the time that they share"),
        ({"run": "rebuilt", "whole": True}, [(0, 300), (0, 185)], "over its own time"),
        ({"run": "tomorrow"}, [(0, 300), (1000, 1030)], "share no time"),
    ],
)
def test_runs_of_unlike_length(query, periods_s, note, served):
    figures = served.get("figures", base="today", **query)
    assert [(side["data_begin_s"], side["data_end_s"]) for side in figures["sides"]] == periods_s
    assert note in figures["notes"][-1]


def test_runs_that_were_worked_out_otherwise_say_so(served):
    notes = served.get("figures", base="tomorrow", run="zoned")["notes"]
    assert "The runs differ in --no-repair (on against off), so a part of the change is only that." in notes


def test_one_car_with_a_sample_every_28_s_is_one_vehicle(served):
    def count(run, begin_s, length_s):
        figures = served.get("figures", run=run, begin_s=begin_s, end_s=begin_s + length_s)
        assert any("s apart, and a step counts" in note for note in figures["notes"]) == (length_s < 560)
        return figures["sides"][0]["vehicles"]

    for length_s in (10, 60, 600):
        assert count("steady", 30, length_s) == pytest.approx(1)
    assert count("steady", 40, 10) is None  # no sample falls in it
    (curve,) = served.get("figures/history", run="steady")["sides"]
    assert curve["vehicles"] == pytest.approx([1] * 15)
    assert count("uneven", 30, 10) is count("uneven", 30, 60) is None
    assert count("uneven", 0, 1200) == pytest.approx(1, abs=0.05)


def test_a_fleets_origin_and_its_zones(served):
    (named,) = served.get("figures", run="today")["sides"]
    assert named["fleet"] == ["the samples or their vehicle types name their own classes"]
    zoned = served.get("figures", run="zoned", quantity="co2_g")
    file, source = zoned["sides"][0]["fleet"]
    assert (file, "DE-2030" in source) == ("the fleet file is city.toml", True)
    by_zone = town.exported(served.data, "zoned").groupby("zone").co2_g.sum()
    assert {row["name"]: row["amount"] for row in zoned["splits"]["zone"]} == pytest.approx(dict(by_zone))


@pytest.mark.parametrize(
    ("query", "status", "cause"),
    [
        ({"base": "gone"}, 404, "no run named 'gone'"),
        ({"quantity": "brake_pm10_g", "base": "late"}, 422, "there is no quantity 'brake_pm10_g', only"),
        ({"begin_s": 400}, 422, "those are from 0 to 300 s"),
        ({"segment": "main1", "street": MAIN}, 422, "not both"),
        ({"base": "tomorrow", "end_s": 100}, 422, "each taken whole"),
        ({"measure": "mean"}, 422, "measure"),
    ],
)
def test_wrong_questions_are_refused(query, status, cause, served):
    response = served.http.get("/api/v1/figures", params={"run": "today"} | query)
    assert (response.status_code, cause in response.json()["detail"]) == (status, True)


@pytest.mark.parametrize("fault", ["refused", "hanging"])
def test_without_an_answer_no_old_figure_stands_under_a_new_choice(fault, visit, reader):
    with visit(f"run=today&street={MAIN}") as dashboard:
        page, held = dashboard.page, []
        reader.check(page, Stop(street=MAIN))
        page.route("**/api/**", held.append if fault == "hanging" else lambda route: route.abort())
        page.get_by_role("slider").press("ArrowLeft")
        old = "[data-figure], figure.chart, .legend"
        shown = page.evaluate(f"[document.querySelector('{old}'), document.querySelector('output').value]")
        assert shown[0] is None or shown[1] == "0:00:00 – 0:05:00"
        expect(page.locator(old)).to_have_count(0)
        expect(page.locator("output")).to_have_text("0:03:50 – 0:04:50")

        page.go_back()  # what is at hand is true of this choice
        expect(page.locator("[data-figure=hero]")).to_be_visible()
        page.get_by_role("combobox", name="Run").select_option("late")
        expect(page.locator(old)).to_have_count(0)
        for route in list(held):
            route.abort()
        page.unroute_all(behavior="ignoreErrors")
        reader.check(page, Stop("late", street=MAIN))
        dashboard.excuse("net::ERR_")


def test_what_is_unknown_or_quiet_or_lacking_is_called_so(visit, served):
    with visit("run=late&segment=closed") as dashboard:

        def go(fragment):
            dashboard.page.evaluate("fragment => location.hash = fragment", fragment)

        expect(dashboard.panel).to_contain_text("No traffic in this period")
        go("run=late&segment=clsed")
        expect(dashboard.panel).to_contain_text("This run has no segment with this id")
        go("run=late&street=Nowhere")
        expect(dashboard.panel).to_contain_text("This run has no street of this name")
        go("run=late")
        expect(dashboard.panel).to_contain_text("start the service with --by-fuel --by-stage")
        expect(dashboard.panel).to_contain_text("name their own classes")

        cell = served.get("segments", run="gps")["columns"]["segment"][0]
        go(f"run=gps&at=200&segment={cell}")
        expect(dashboard.panel).to_contain_text("No traffic in this period")
        expect(dashboard.map).to_be_visible()

        go("run=tomorrow&quantity=co2_g&measure=total")
        total_g = served.status("tomorrow")["totals"]["co2_g"]
        expect(dashboard.panel.locator(".hero")).to_have_text(f"{total_g:.1f} g")

        page, asked = dashboard.page, []
        page.get_by_role("link", name="Map", exact=True).focus()
        page.on("request", lambda request: asked.append(request.url))
        go("view=vehicle&run=gone")
        expect(page.get_by_text("There is no run named")).to_be_visible()
        expect(page.get_by_role("link", name="Vehicle", exact=True)).to_be_focused()
        page.wait_for_timeout(500)  # longer than the page's pause between questions
        assert sum("run?run=gone" in url for url in asked) == 1
        dashboard.excuse("the server responded with a status of 404")


def test_what_is_on_screen_can_be_saved_as_a_table_and_as_a_layer(visit, exports):
    def saved(button):
        with dashboard.page.expect_download() as download:
            dashboard.press(button)
        return download.value.path()

    with visit("view=compare&base=today&run=rebuilt&span=60&at=120") as dashboard:
        table = pd.read_csv(io.BytesIO(saved("Table (CSV)").read_bytes())).set_index("segment")
        assert table.street["'" + FORMULA] == "'" + SIDE
        before, after = (Place.of(exports, run, (60, 120), "main2") for run in ("today", "rebuilt"))
        rates = [place.value("nox_g", "km_h") for place in (before, after)]
        row = table.loc["main2"]
        assert [row.baseline_nox_g_km_h, row.variant_nox_g_km_h] == pytest.approx(rates)
        assert row.nox_change_pct == pytest.approx(100 * (rates[1] / rates[0] - 1))
        assert [row.baseline_length_m, row.variant_length_m, row.variant_data_begin_s] == [200, 400, 60]

        dashboard.page.evaluate("street => location.hash = `run=today&measure=total&street=${street}`", MAIN)
        until(lambda: dashboard.page.locator("[data-figure=hero]").count())
        with closing(sqlite3.connect(saved("Layer (GeoPackage)"))) as layers:
            found = dict(layers.execute("SELECT segment, nox_g FROM nox_g WHERE geom IS NOT NULL"))
        sums = exports["today"].groupby("segment").nox_g.sum()
        assert found == pytest.approx(dict(sums[["main1", "main2"]]))
