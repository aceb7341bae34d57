"""Each view and state of the dashboard, on runs whose numbers are known."""

import re
from itertools import pairwise

import numpy as np
import pytest
from playwright.sync_api import expect

from streamsvc.web.server import FOLDER
from tests.browser import Dashboard
from tests.running import Client, Served, until
from tests.streamsvc import village
from tests.streamsvc.service.harness import trip
from tests.streamsvc.village import FORMULA, LENGTHS_M, MARKUP

ALERTS = '[[alerts]]\nsegment = "watched"\nquantity = "co2_g"\nabove = 5\n'
BENCH = trip(0, 40, MARKUP, segment="", engine_rpm=2000, co2_g_s=2, **{"class": "car-petrol-euro4"})


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dashboard")
    runs = {"today": village.traffic(), "plan": village.traffic(7)}
    village.stored(folder, runs, network=village.write_network(folder), extra="wear")
    (folder / "alerts.toml").write_text(ALERTS)
    environment = {"STREAMSVC_SILENCE_S": "3600"}
    with Served(folder, "--config", folder / "alerts.toml", environment=environment) as served:
        yield served


@pytest.fixture(scope="module")
def client(served):
    with Client(served.broker, "streamsvc/+/alerts/#") as client:
        yield client


@pytest.fixture
def visit(browser, served):
    return lambda fragment, **options: Dashboard(browser, served.url, fragment, **options)


def test_the_three_measures_of_a_segment(visit, served):
    sums = served.get("totals", run="today", segment=MARKUP)["totals"]
    with visit("run=today&quantity=co2_g") as dashboard:
        dashboard.click_map(until(dashboard.coloured)[0])  # the road farthest north
        expect(dashboard.panel.locator("h2.title")).to_have_text(f"Via {MARKUP}")
        for measure, unit, value in [
            ("g/km/h", "kg/km/h", sums["co2_g"] / LENGTHS_M[MARKUP] / (300 / 3600)),
            ("g/veh-km", "g/veh-km", sums["co2_g"] / sums["distance_km"]),
            ("Total", "g", sums["co2_g"]),
        ]:
            dashboard.press(measure)
            expect(dashboard.panel.locator(".hero")).to_contain_text(f" {unit} CO₂")
            assert dashboard.hero() == pytest.approx(value, rel=0.005)
        for text in (
            "By vehicle category",
            "Bus",
            "Brakes",
            f"{3600 * sums['distance_km'] / sums['vehicle_s']:.1f} km/h",
        ):
            expect(dashboard.panel).to_contain_text(text)
        expect(dashboard.page.locator(".tip")).to_contain_text(MARKUP)
        expect(dashboard.page.locator("img")).to_have_count(1)  # the logo


def test_what_is_missing_is_said(visit):
    with visit("run=today") as dashboard:
        expect(dashboard.panel).to_contain_text("NOx is known for 91% of this traffic")
        expect(dashboard.panel).to_contain_text("could not be placed on a segment")
        expect(dashboard.page.locator(".legend")).to_contain_text("no data")
        dashboard.page.get_by_label("Find a street or segment").press_sequentially("007\n")
        expect(dashboard.panel.locator(".hero")).to_contain_text("no data")
    with visit("run=gone") as dashboard:
        dashboard.press("Show the newest run")
        expect(dashboard.panel).to_be_visible()
        dashboard.excuse("the server responded with a status of 404")


def test_the_keyboard_moves_through_time_and_space(visit, served):
    with visit("run=today&quantity=co2_g") as dashboard:
        page = dashboard.page
        page.get_by_role("slider").press("ArrowLeft")
        page.keyboard.press("ArrowLeft")
        expect(page.locator("output")).to_have_text("0:03:40 – 0:04:40")
        kg_h = served.get("totals", run="today", begin_s=220, end_s=280)["totals"]["co2_g"] * 60 / 1000
        road_km = sum(LENGTHS_M.values()) / 1000
        until(lambda: dashboard.hero() == pytest.approx(kg_h / road_km, rel=0.005))

        whole = until(dashboard.coloured)
        for key in ("+", "ArrowRight", "ArrowUp"):
            before = dashboard.coloured()
            dashboard.map.press(key)
            until(lambda before=before: dashboard.coloured() != before)
        dashboard.map.press("0")
        until(lambda: dashboard.coloured() == whole)
        dashboard.map.press("Enter")
        expect(dashboard.panel.locator("h2.title")).to_have_text(f"Via {FORMULA}")
        page.keyboard.press("Escape")
        expect(dashboard.panel).to_contain_text("Worst segments")

        page.get_by_role("button", name="Replay").press("Enter")
        expect(page.locator("output")).to_contain_text("– 0:05:00")


def test_a_segment_in_two_runs(visit, served):
    before, after = (
        served.get("totals", run=run, segment=FORMULA)["totals"]["nox_g"] for run in ("today", "plan")
    )
    with visit("view=compare&run=plan&list=1") as dashboard:
        dashboard.page.locator(".listing").get_by_role("button", name=FORMULA).click()
        expect(dashboard.panel.get_by_role("img", name="NOx over time")).to_be_visible()
        assert dashboard.hero() == pytest.approx(100 * (after / before - 1), abs=0.051)
        dashboard.press("Swap baseline and scenario")
        until(lambda: dashboard.hero() == pytest.approx(100 * (before / after - 1), abs=0.051))


def test_without_geometry_a_list_takes_the_maps_place_and_alerts_come_and_go(visit, client):
    client.publish(
        "streamsvc/plain/samples/s", trip(0, 70, segment="watched") + trip(0, 70, "b", segment=MARKUP)
    )
    with visit("run=plain") as dashboard:
        expect(dashboard.page.locator(".listing .name")).to_have_count(2)
        expect(dashboard.page.get_by_role("button", name="g/km/h", exact=True)).to_be_disabled()
        expect(dashboard.panel.locator(".alerts")).to_contain_text("CO₂ above 5 g")
        client.publish("streamsvc/plain/samples/s", trip(71, 140, segment="elsewhere"))
        expect(dashboard.panel.locator(".alerts")).to_have_count(0)
    until(lambda: len(client.heard("plain/alerts/watched/co2_g")) == 2)


def test_behind_a_token_an_alert_is_marked_on_the_map(browser, tmp_path):
    network = village.write_network(tmp_path)
    (tmp_path / "alerts.toml").write_text(ALERTS.replace("watched", FORMULA))
    options = ("--network", network, "--config", tmp_path / "alerts.toml")
    reds = """canvas => canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data
        .filter((value, at, all) => at % 4 === 0 && value > 200 && all[at + 1] < 60).length"""
    environment = {"STREAMSVC_HTTP_TOKEN": "a secret"}
    with (
        Served(tmp_path, *options, environment=environment) as served,
        Dashboard(browser, served.url) as dashboard,
    ):
        with Client(served.broker) as client:
            client.publish("streamsvc/r/samples/s", village.traffic())
        page = dashboard.page
        page.get_by_label("Token").press_sequentially("wrong\n")
        expect(page.get_by_text("did not accept that token")).to_be_visible()
        page.get_by_label("Token").press_sequentially("a secret\n")
        until(lambda: page.locator("canvas.marks").evaluate(reds) > 100)
        page.get_by_role("slider").press("ArrowLeft")  # alerts belong to the present
        until(lambda: page.locator("canvas.marks").evaluate(reds) == 0)
        dashboard.excuse("the server responded with a status of 401")


def test_positions_without_a_network_are_cells(visit, client):
    samples = [{"time_s": n, "speed_m_s": 11, "lat": 57.649 + n / 1e4, "lon": 10.4074} for n in range(45)]
    client.publish("streamsvc/gps/samples/car", [*samples, {"time_s": 44, "end": True}])
    with visit("run=gps") as dashboard:
        dashboard.click_map(until(dashboard.coloured)[-1])
        expect(dashboard.panel.locator("h2.title")).to_have_text("geohash:u4pruyd")


def test_a_bench_and_its_health(visit, client, served):
    client.publish(
        "streamsvc/bench/samples/rig", BENCH[:30], [BENCH[29], BENCH[29] | {"speed_m_s": -9}], b"<b>{"
    )
    with visit("view=vehicle&run=bench") as dashboard:
        main = dashboard.page.locator("main")
        expect(main.locator("h2.title")).to_have_text(MARKUP)
        client.publish("streamsvc/bench/samples/rig", [each | {"engine_rpm": 2500} for each in BENCH[30:]])
        expect(main.get_by_role("img", name=re.compile("Engine map, now .* kW at 2,500 rpm"))).to_be_visible()
        expect(main.get_by_role("row", name="CO₂")).to_contain_text(
            ["82 g100%41 s", "80 g"]
        )  # all, and paired
        dashboard.go_to("Health")
        expect(main.get_by_role("row", name="Duplicate: same vehicle and time")).to_contain_text("1")
        expect(main.get_by_role("row", name="Invalid: speed")).to_contain_text("1")
        expect(main.get_by_role("row", name="Unplaced")).to_contain_text("100.0 %")
        expect(main).to_contain_text(served.get("status")["refusals"][0]["cause"])


def test_each_vehicle_has_its_own_sums_and_coverage(visit, client):
    whole, broken = trip(0, 39, "whole", co2_g_s=2), trip(0, 9, "broken", co2_g_s=1)
    broken += trip(10, 39, "broken")
    client.publish(
        "streamsvc/two/samples/rig", whole + broken + trip(0, 9, "no speed", co2_g_s=5, speed_m_s=None)
    )
    with visit("view=vehicle&run=two") as dashboard:
        rows = dashboard.page.get_by_role("row", name="CO₂")
        for name, own in [
            ("whole", ["80 g100%40 s", re.compile("78 g.*98%39 s")]),
            ("broken", ["10 g25%10 s", re.compile("9 g.*23%9 s")]),
            ("no speed", ["50 g100%10 s"]),
        ]:
            dashboard.page.get_by_label("Vehicle", exact=True).select_option(name)
            expect(rows).to_contain_text([*own, "140 g67%1 min", "87 g"])  # the run's follow


def test_a_narrow_screen_in_both_themes(visit):
    with visit("run=plan", viewport={"width": 360, "height": 700}, color_scheme="dark") as dashboard:
        for view, part in [
            ("Map", ".ranking"),
            ("Compare", ".fall"),
            ("Vehicle", ".notice h2"),
            ("Health", "table"),
        ]:
            dashboard.go_to(view)
            expect(dashboard.page.locator(part).first).to_be_visible()
            assert dashboard.page.evaluate("document.documentElement.scrollWidth") == 360, view
        dashboard.press("Switch to light")
        dashboard.page.reload()
        expect(dashboard.page.locator("body")).to_have_css("background-color", "rgb(243, 244, 247)")


# Machado, Oliveira and Fernandes (2009), doi:10.1109/TVCG.2009.113, at full severity.
VISION = {
    "normal": np.eye(3),
    "protanopia": [
        [0.152286, 1.052583, -0.204868],
        [0.114503, 0.786281, 0.099216],
        [-0.003882, -0.048116, 1.051998],
    ],
    "deuteranopia": [
        [0.367322, 0.860646, -0.227968],
        [0.280085, 0.672501, 0.047413],
        [-0.011820, 0.042940, 0.968881],
    ],
}


def linear_colours(name):
    """For each theme, the token's colours as linear RGB."""
    for colours in re.findall(rf"--{name}: ([^;]*);", (FOLDER / "css/theme.css").read_text()):
        rgb = np.array([list(bytes.fromhex(colour[1:])) for colour in colours.split()]) / 255
        yield np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)


LUMINANCE = (0.2126, 0.7152, 0.0722)


@pytest.mark.parametrize("vision", VISION)
def test_the_scales_need_no_sense_of_red_and_green(vision):
    for levels, changes in zip(linear_colours("levels"), linear_colours("changes"), strict=True):
        steps = np.diff(levels @ np.transpose(VISION[vision]) @ LUMINANCE)
        assert all(earlier * later > 0 for earlier, later in pairwise(steps))
        red, _, blue = (changes @ np.transpose(VISION[vision])).T
        assert (blue > 2 * red)[:2].all()
        assert (red > 2 * blue)[-2:].all()


@pytest.mark.parametrize("name", ["ink", "soft", "accent", "good", "warn", "bad", "fall", "rise"])
def test_text_has_the_contrast_of_wcag_aa(name):
    for ground in ("ground", "panel", "raised"):
        for pair in zip(linear_colours(name), linear_colours(ground), strict=True):
            darker, lighter = sorted(np.concatenate(pair) @ LUMINANCE + 0.05)
            assert lighter / darker >= 4.5


def test_the_mark_of_an_alert_has_that_contrast_too():
    for red in linear_colours("alert"):
        assert 1.05 / (red[0] @ LUMINANCE + 0.05) >= 4.5  # under white
