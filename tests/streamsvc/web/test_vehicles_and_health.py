"""The Vehicle view, Health, alerts on the page and the token, against one service behind a token."""

import re

import numpy as np
import pyarrow as pa
import pytest
from playwright.sync_api import expect

from streamsvc.service.traces import Trace
from tests import legibility
from tests.browser import Dashboard
from tests.running import Client, Served
from tests.streamsvc import village
from tests.streamsvc.service.harness import arrow_message, trip

TOKEN = "a secret"
THRESHOLDS = """alerts = [
    { segment = "007", quantity = "no2_g", per = "vehicle_km", above = 0.002, clear_below = 0.0015 },
    { segment = "school*", quantity = "co2_g", above = 5 },
]"""
DIESEL = {"class": "car-diesel-euro5", "segment": "-123#0"}
# For each tenth of a chart, right of its axis, whether anything coloured is drawn in it.
DRAWN = """canvas => {
    const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const tenths = Array(10).fill(false);
    for (let at = 0; at < data.length; at += 4) {
        const [r, g, b, alpha] = data.subarray(at, at + 4);
        const isColoured = alpha > 100 && Math.max(r, g, b) - Math.min(r, g, b) > 80;
        if (isColoured) tenths[Math.floor((10 * (((at / 4) % width) - 38)) / (width - 38))] = true;
    }
    return tenths.map((each) => (each ? "#" : " ")).join("");
}"""


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("health")
    (folder / "alerts.toml").write_text(THRESHOLDS)
    options = ("--network", village.write_network(folder), "--config", folder / "alerts.toml")
    environment = {"STREAMSVC_HTTP_TOKEN": TOKEN, "STREAMSVC_SILENCE_S": "3600"}
    with Served(folder, *options, environment=environment) as served:
        yield served


@pytest.fixture(scope="module")
def send(served):
    with Client(served.broker) as client:
        yield lambda run, *payloads: client.publish(f"streamsvc/{run}/samples/rig", *payloads)


@pytest.fixture
def dashboard(browser, served):
    with Dashboard(browser, served.url) as dashboard:
        dashboard.page.get_by_label("Token").press_sequentially(f"{TOKEN}\n")
        expect(dashboard.page.get_by_label("Token")).to_have_count(0)
        dashboard.open = lambda fragment: dashboard.page.goto(f"{served.url}/#{fragment}")
        yield dashboard
        dashboard.excuse("the server responded with a status of 40[14]")


def shown(dashboard, name):
    return dashboard.page.locator(f'[data-figure="{name}"]')


def test_lines_break_where_samples_are_missing_and_what_is_wrong_is_said(dashboard, send):
    readings = DIESEL | {"co2_g_s": 2, "torque_nm": 80}
    send("bench", trip(0, 25, **readings) + trip(75, 99, **readings))
    dashboard.open("view=vehicle&run=bench")
    main, chart = dashboard.page.locator("main"), dashboard.page.get_by_role("img", name="CO₂ over time")
    expect(shown(dashboard, "torque_nm")).to_have_text("80 N·m")
    assert chart.evaluate(DRAWN) == "###    ###"
    expect(main.locator("ul.caution")).to_have_count(0)

    send("bench", trip(100, 119, **DIESEL, torque_nm=80) + trip(120, 120, **DIESEL, torque_nm=99_999))
    expect(shown(dashboard, "torque_nm")).to_have_text("ignored")
    expect(main.locator("ul.caution li")).to_have_text(
        [
            "CO₂: no reading since 0:01:39.",
            "Torque: 1 reading ignored as implausible, the last 99,999 N·m at 0:02:00.",
        ]
    )
    expect(main.get_by_role("row", name="CO₂").first).to_contain_text("102 g42%51 s")  # of 121 s


def test_lone_readings_that_carry_a_sum_are_named_beside_it(dashboard, send):
    samples = trip(0, 99, co2_g_s=2, nox_g_s=0.002, co_g_s=0.01, **DIESEL)
    samples[30]["co2_g_s"], samples[60]["nox_g_s"], samples[61]["nox_g_s"] = 700, -0.14, 0.14
    for each in samples[40:50]:  # an enrichment is no spike
        each["co_g_s"] = 1
    send("spiky", samples)
    dashboard.open("view=vehicle&run=spiky")
    expect(dashboard.page.get_by_role("row", name="CO₂").first).to_contain_text("898 g")
    expect(dashboard.page.locator("p.caution")).to_have_text(
        [
            "CO₂ includes one lone reading, 700 g/s at 0:00:30. Without it, the total is about 200 g.",
            re.compile("NOx includes 2 lone readings, the largest .* the total is about 200 mg."),
            "The measured CO₂ and NOx may be far off: lone readings count here too.",
        ]
    )


def test_a_spike_is_remembered_beyond_the_samples_held_and_a_blip_in_a_fuel_cut_is_none():
    trace, rates = Trace(), np.where(np.arange(9000) % 100 < 20, 0.0, 2.0)
    rates[[10, 50, 8050]] = 3, 702, 502
    for rows in np.split(np.arange(9000), 9):
        trace.add(
            pa.record_batch({"time_s": rows / 10, "class": ["a"] * 1000, "measured_co2_g_s": rates[rows]})
        )
    assert trace.spikes() == {"co2_g_s": pytest.approx((2, 120, 120, 702, 5))}


def test_a_feed_that_dies_keeps_its_period_and_an_alert_opens_its_own_window(dashboard, send):
    page, told = dashboard.page, {}

    def retell(route):
        """The alert is of an earlier window, as after a feed's death, and a junction has a worse one."""
        answer = route.fetch().json()
        for alert in answer.get("alerts", [])[:1]:
            own = alert | {"begin_s": 10, "end_s": 70}
            answer["alerts"] = [own | {"segment": ":j", "value": 9}, own]
        route.fulfill(json=answer | told)

    send("dying", trip(0, 95, **DIESEL | {"segment": "007"}))
    page.route("**/api/v1/run?*", retell)
    dashboard.open("run=dying")
    expect(page.locator(".alerts .name")).to_have_text(["Via 007007", ":j"])
    period = page.locator("output").inner_text()
    told["state"] = "silent"
    expect(dashboard.panel).to_contain_text("Alerts when the run fell silent")
    expect(page.locator("output")).to_have_text(period)
    page.locator(".alerts button").first.click()
    expect(page.locator("output")).to_have_text("0:00:10 – 0:01:10")
    expect(page.locator(".lead .alerts")).to_contain_text("In 0:00:10 – 0:01:10.")
    page.unroute_all(behavior="ignoreErrors")


def test_each_of_two_vehicles_goes_on_to_its_own_newest_sample(dashboard, send):
    send("two", trip(0, 9, "a", co2_g_s=1, **DIESEL) + trip(0, 9, "b", co2_g_s=3, **DIESEL))
    dashboard.open("view=vehicle&run=two&vehicle=b")
    expect(shown(dashboard, "newest")).to_contain_text("0:00:09")
    send("two", trip(10, 39, "b", **DIESEL))  # no message has a reading any more
    expect(shown(dashboard, "newest")).to_contain_text("0:00:39")
    expect(dashboard.page.get_by_role("row", name="CO₂").first).to_contain_text("30 g25%10 s")
    dashboard.page.get_by_label("Vehicle", exact=True).select_option("a")
    expect(shown(dashboard, "newest")).to_contain_text("0:00:09")
    expect(dashboard.page.get_by_role("row", name="CO₂").first).to_contain_text("10 g100%10 s")
    expect(dashboard.page.locator("ul.caution")).to_contain_text("The run has gone on to 0:00:39")


def test_nothing_stays_green_under_a_device_or_a_feed_that_has_died(dashboard, send, served):
    page, samples = dashboard.page, pa.Table.from_pylist(trip(0, 9, co2_g_s=1, **DIESEL))
    send("rig", arrow_message(samples, health={"dyno": "ok", "analyser": "no answer"}))
    dashboard.open("view=vehicle&run=rig")
    expect(page.locator("ul.caution")).to_contain_text("“analyser” of “rig” is down: no answer")
    dashboard.go_to("Health")
    source, state = page.get_by_role("row", name="dyno"), page.locator("header.top .pill")

    # The test tells how long nothing was heard, and when the service calls that silence.
    told = {"quiet_s": 0, "state": "live", "source": "live"}

    def retell(route):
        answer = route.fetch().json()
        if "/status" in route.request.url:
            answer["time"] = served.status("rig")["updated_at"] + told["quiet_s"]
        else:
            answer["state"], answer["sources"][0]["state"] = told["state"], told["source"]
        route.fulfill(json=answer)

    page.route(re.compile(r"/api/v1/(status|run)\?"), retell)
    for changes, pill, dyno in [
        ({}, "live, 1 device down", "ok"),
        ({"quiet_s": 20.5}, "quiet for 20 s", "unknown"),
        ({"quiet_s": 0, "source": "silent"}, "live, 1 feed silent", "unknown"),
        ({"state": "silent"}, "silent", "unknown"),
    ]:
        told |= changes
        expect(state).to_have_text(pill)
        expect(state).to_have_class("pill warn")
        expect(source).to_contain_text(f"dyno: {dyno}")
    page.unroute_all(behavior="ignoreErrors")


def test_health_lists_what_is_armed_and_an_alert_opens_what_was_judged(dashboard, send):
    send("town", trip(0, 70, **DIESEL | {"segment": "007"}))
    dashboard.open("view=health&run=town&quantity=nox_g&measure=total")
    page = dashboard.page
    expect(page.locator(".thresholds li")).to_contain_text(
        ["0071 segmentarmedNO₂ above 2 mg/veh-km. Clears at 1.5 mg/veh-km.", "not armed"]
    )
    expect(page.locator(".thresholds .caution")).to_contain_text("no segment of the run's results")
    expect(page.locator(".alerts")).to_contain_text("since 0:00:00. Clears at 1.5 mg/veh-km.")
    value = shown(dashboard, "alert").inner_text()
    page.locator(".alerts button").click()
    expect(dashboard.panel.locator("h2.title")).to_contain_text("007")
    expect(dashboard.panel.locator(".hero")).to_contain_text(f"{value} NO₂")


def test_all_text_has_its_contrast_in_both_themes(dashboard, send):
    samples = pa.Table.from_pylist(trip(0, 70, torque_nm=99_999, co2_g_s=1, **DIESEL | {"segment": "007"}))
    send("faulty", arrow_message(samples, health={"analyser": "no answer"}), b"no JSON")
    for view, part in [("map", ".alerts"), ("vehicle", "ul.caution"), ("health", ".thresholds")]:
        dashboard.open(f"view={view}&run=faulty")
        expect(dashboard.page.locator(part)).to_be_visible()
        for theme in ("dark", "light"):
            dashboard.press(f"Switch to {theme}")
            assert legibility.faint(dashboard.page) == [], (view, theme)


def test_another_token_finds_nothing_of_the_old_one_and_keeps_the_focus(dashboard, send):
    send("private", trip(0, 70, **DIESEL))
    dashboard.open("view=health&run=private")
    page, token = dashboard.page, dashboard.page.get_by_label("Token")
    expect(page.locator("main")).to_contain_text("private")
    page.evaluate("sessionStorage.setItem('token', 'no longer right')")
    expect(token).to_be_focused()
    page.evaluate("""() => new MutationObserver(() => {
        window.leaked ||= document.documentElement.textContent.includes("private")
    }).observe(document, { subtree: true, childList: true, characterData: true })""")
    with page.expect_response(lambda response: response.status == 401):
        page.keyboard.type("wrong\n")
    expect(page.get_by_text("did not accept that token")).to_be_visible()
    assert page.evaluate("window.leaked") is False
    page.keyboard.type(f"{TOKEN}\n")  # in place of the wrong one
    expect(page.locator("main")).to_contain_text("private")
