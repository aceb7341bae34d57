"""Lanes, pieces and profiles against the exported rows, and finding and sharing a view of them."""

import io
import json
import re
from functools import partial
from urllib.parse import parse_qsl

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from streamsvc.network.network import Network
from streamsvc.store.reader import reading
from streamsvc.web import models
from streamsvc.web.figures import along, pieces
from streamsvc.web.figures.chains import chains_of
from streamsvc.web.figures.question import Question
from streamsvc.web.figures.timing import extent_for
from tests.browser import Dashboard
from tests.running import Client, Served, until
from tests.streamsvc.service.harness import trip
from tests.streamsvc.village import command
from tests.streamsvc.web import high_street
from tests.streamsvc.web.high_street import STREET

EVERYWHERE = {"west_m": -10, "south_m": -10, "east_m": 300, "north_m": 1000}
CLOSE_UP = "area=40,-30,140,30"
BOUNDS_M = np.array([0, 10, 20, 30, 40, 50, 60, 70, 80, 90, 103])  # the last 3 m join the piece before
SEARCH = "Find a street or segment"


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("high_street")
    high_street.stored(folder)
    with Served(folder) as served:
        yield served


@pytest.fixture
def visit(browser, served):
    return lambda fragment, **options: Dashboard(browser, served.url, fragment, **options)


def exported(served, run):
    text = command("export", "--data", served.data, "--run", run, "-o", "-")
    return pd.read_csv(io.StringIO(text))


def on_a11(served, run, amount="nox_g"):
    """For the right and the left lane, each piece's amount, with its share of what has no place."""
    rows = exported(served, run).query("segment == 'a11'")
    vague = rows[rows.from_m.isna()][amount].sum()
    assert vague > 0
    lanes = [rows[rows.lane == lane] for lane in ("a11_1", "a11_2")]
    own = [np.histogram(lane.from_m, BOUNDS_M, weights=lane[amount])[0] for lane in lanes]
    return np.array(own) + vague / 2 * np.diff(BOUNDS_M) / 103


def hours(served, run):
    rows = exported(served, run)
    return (rows.data_end_s.max() - rows.data_begin_s.min()) / 3600


def rates_on_a11(served, run):
    return on_a11(served, run) / (np.diff(BOUNDS_M) / 1000) / hours(served, run)


def asked(served, path, **query):
    answer = served.get(f"figures/{path}", **query)
    model = getattr(models, path.title()).model_validate(answer)
    assert set(answer) == model.model_fields_set
    return answer, pd.DataFrame(answer["columns"])


def test_each_lane_and_piece_in_three_measures(served):
    amounts = on_a11(served, "today")
    for measure, expected in {
        "total": amounts,
        "km_h": rates_on_a11(served, "today"),
        "vehicle_km": amounts / on_a11(served, "today", "distance_km"),
    }.items():
        answer, rows = asked(served, "pieces", run="today", measure=measure, **EVERYWHERE)
        a11 = rows[rows.segment == "a11"]
        assert a11.value.to_numpy() == pytest.approx(expected.ravel(), rel=1e-9)
    assert a11.lane.tolist() == ["a11_1"] * 10 + ["a11_2"] * 10  # nothing is spread to the footway
    assert a11.line_m.iloc[-1] == [90, -3.2, 103, -3.2]
    assert "back" not in set(rows.segment)
    assert answer["spread_share"] == pytest.approx(12 / exported(served, "today").vehicle_s.sum())


def test_pieces_are_bounded_to_the_rectangle_and_period(served):
    box = {"west_m": 95, "south_m": -9, "east_m": 115, "north_m": 9}
    _, rows = asked(served, "pieces", run="today", begin_s=60, end_s=120, **box)
    assert list(zip(rows.lane, rows.from_m, strict=True)) == [("a12_0", 0), ("a11_1", 90), ("a11_2", 90)]
    late = exported(served, "today").query("begin_s == 60 and lane == 'a11_1' and from_m >= 90")
    assert rows.value[1] == pytest.approx(late.nox_g.sum())
    assert asked(served, "pieces", run="today", **box | {"south_m": 8})[1].empty


def test_pieces_are_compared_only_where_both_runs_have_the_same(served):
    _, rows = asked(served, "pieces", run="plan", base="today", **EVERYWHERE)
    change = on_a11(served, "plan") - on_a11(served, "today")
    assert rows[rows.segment == "a11"].value.to_numpy() == pytest.approx(change.ravel(), abs=1e-7)

    _, rows = asked(served, "profile", run="longer", base="today", segment="a11", measure="km_h")
    for run, length_km, (value,) in [("today", 0.103, rows.before), ("longer", 0.206, rows.after)]:
        assert value == pytest.approx(
            exported(served, run).query("segment == 'a11'").nox_g.sum() / length_km / hours(served, run)
        )
    answer, rows = asked(served, "profile", run="coarse", base="today", segment="a11")
    assert (answer["piece_m"], rows.to_m.tolist()) == (None, [103])
    assert rows.value[0] == pytest.approx(0, abs=1e-7)


def test_a_streets_profile_is_in_driving_order_and_does_not_turn_back(served):
    answer, rows = asked(served, "profile", run="today", street=STREET, measure="km_h")
    assert [(each["length_m"], round(each["heading_deg"])) for each in answer["chains"]] == [
        (193, 90),
        (180, 270),
    ]
    starts = rows.drop_duplicates("segment")[["chain", "segment", "start_m"]]
    assert starts.to_numpy().tolist() == [[0, "a11", 0], [0, "a12", 103], [1, "back", 0]]
    assert rows.value[:10].to_numpy() == pytest.approx(rates_on_a11(served, "today").sum(axis=0))
    assert rows.to_m[rows.value.idxmax()] == high_street.STOP_LINE_M
    assert rows[rows.segment == "back"].value.tolist() == [0] * 18
    assert asked(served, "profile", run="plain", street=STREET)[1].to_m.tolist() == [103, 90, 180]


def test_a_chain_goes_straight_on_at_a_fork_and_once_round_a_ring():
    def chains(*roads):
        rows = [
            {"segment": str(row), "length_m": 1.0, "x_m": x_m, "y_m": y_m, "successors": successors}
            for row, (x_m, y_m, successors) in enumerate(roads)
        ]
        return [chain.roads for chain in chains_of(Network.of(rows), np.arange(len(rows)))]

    assert chains(([0, 1], [0, 0], [1, 2]), ([1, 2], [0, 0], []), ([1, 2], [0, 1], [])) == [[0, 1], [2]]
    square = ([0, 1], [0, 0], [2]), ([1, 0], [1, 1], [3]), ([1, 1], [0, 1], [1]), ([0, 0], [1, 0], [0])
    assert chains(*square, ([], [], [])) == [[0, 2, 1, 3], [4]]


def test_bad_questions_are_refused(served):
    for path, query, cause in [
        ("pieces", EVERYWHERE | {"west_m": 400}, "west_m must not exceed east_m"),
        ("pieces", EVERYWHERE | {"north_m": "nan"}, "north_m"),
        ("pieces", EVERYWHERE | {"segment": "a11"}, "ask for its profile"),
        ("profile", {}, "give a segment or a street"),
    ]:
        response = served.http.get(f"/api/v1/figures/{path}", params={"run": "today"} | query)
        assert (response.status_code, cause in response.json()["detail"]) == (422, True)


@pytest.mark.parametrize(
    ("limit", "remedy"), [("MOST_PIECES", "Choose less"), ("MOST_READ_BYTES", "shorter")]
)
def test_too_much_work_is_declined_with_a_remedy(served, monkeypatch, limit, remedy):
    monkeypatch.setattr(pieces, limit, 20)
    with reading(served.data) as store:
        runs = [store.run("today")]
        question = partial(Question, store, runs, extent_for(store, runs, whole=False))
        for response in along.profile(question(street=STREET)), along.piece_figures(question(), **EVERYWHERE):
            answer = json.loads(response.body)
            assert remedy in answer["trouble"]
            assert answer["columns"] == {"segment": []}


def address(dashboard):
    return dict(parse_qsl(dashboard.page.evaluate("location.hash.slice(1)")))


def entries(dashboard):
    return dashboard.page.evaluate("history.length")


def number_in(locator):
    return float(re.search(r"[\d,.]+", locator.inner_text())[0].replace(",", ""))


def test_from_close_up_each_lane_has_the_colour_that_the_legend_gives_its_figure(visit, served):
    rates = rates_on_a11(served, "today")
    with visit(f"run=today&segment=a11&{CLOSE_UP}") as dashboard:
        page, box = dashboard.page, dashboard.map.bounding_box()
        expect(page.locator(".legend")).to_contain_text("By lane and piece of 10 m.")
        expect(page.locator(".legend")).to_contain_text("has no position, and is spread evenly")
        top, scale = float(address(dashboard)["piece_top"]), box["width"] / 100
        assert rates.max() <= top < 1.5 * rates.max()
        expect(page.locator(".legend .ticks span").last).to_have_text(f"{top:,.0f}+")
        stops = re.findall(
            r"\w{6}", page.evaluate("getComputedStyle(document.body).getPropertyValue('--levels')")
        )
        ramp = np.array([list(bytes.fromhex(stop)) for stop in stops]).T
        for lane, y_m, rate in zip(("a11_1", "a11_2"), (-4.8, -1.6), rates[:, -1], strict=True):
            pixel = {"x": (96 - 40) * scale, "y": box["height"] / 2 - y_m * scale}
            dashboard.map.hover(position=pixel)
            expect(page.locator(".tip")).to_contain_text(f"Lane {lane}, 90–103 m")
            assert number_in(page.locator(".tip b")) == pytest.approx(rate, rel=0.005)
            colour = [np.interp(np.sqrt(rate / top), np.linspace(0, 1, len(stops)), each) for each in ramp]
            read = "(canvas, { x, y }) => [...canvas.getContext('2d').getImageData(x, y, 1, 1).data]"
            painted = partial(page.locator("canvas.roads").evaluate, read, pixel)
            until(lambda painted=painted, colour=colour: painted()[:3] == pytest.approx(colour, abs=8))

        expect(page.locator("[data-figure=profile-place]")).to_have_text("90–103 m, end of a11")
        peak = number_in(page.locator("[data-figure=profile-value]"))
        assert peak == pytest.approx(rates[:, -1].sum(), rel=0.005)
        dashboard.press("Show everything")
        expect(page.locator(".legend")).not_to_contain_text("By lane")

        page.go_back()
        page.get_by_label("Run").select_option("plain")
        expect(page.locator(".legend")).to_contain_text("start the service with --by-lane --piece 10")
        expect(dashboard.panel).to_contain_text("For the peak at a stop line, start the service with --piece")


def test_back_undoes_one_step_or_one_whole_gesture(visit):
    with visit("run=today&span=all") as dashboard:
        page, output = dashboard.page, dashboard.page.locator("output")
        until(dashboard.coloured)

        def drag(locator, from_share, to_share):
            box = locator.bounding_box()
            page.mouse.move(box["x"] + from_share * box["width"], box["y"] + box["height"] / 2)
            page.mouse.down()
            page.mouse.move(box["x"] + to_share * box["width"], box["y"] + box["height"] / 2, steps=5)
            page.mouse.up()

        def zoom():  # in one task, so that a busy machine puts no pause between the turns
            turn = "new WheelEvent('wheel', { deltaY: -60, clientX: 400, clientY: 500 })"
            dashboard.map.evaluate(f"map => [1, 2, 3, 4].forEach(() => map.dispatchEvent({turn}))")

        def replay():
            dashboard.press("Replay")
            until(lambda: "at" not in address(dashboard))

        def chosen():
            return {name: value for name, value in address(dashboard).items() if "top" not in name}

        page.get_by_label(SEARCH).fill("a12")
        stops = []
        for step in (
            lambda: page.get_by_label(SEARCH).press("Enter"),
            lambda: dashboard.press("Total"),
            lambda: drag(dashboard.map, 0.5, 0.52),
            zoom,
            lambda: drag(page.get_by_role("slider"), 0.6, 0.75),
            replay,
            lambda: dashboard.go_to("Health"),
        ):
            stops.append(chosen())
            count = entries(dashboard)
            step()
            page.wait_for_function(
                "new Promise((done) => setTimeout(done, 110, true))"
            )  # the address's delay
            assert (entries(dashboard), chosen() != stops[-1]) == (count + 1, True), len(stops)
        for stop in reversed(stops):
            page.go_back()
            assert chosen() == stop
            if "at" in stop:
                expect(output).to_have_text("0:00:00 – 0:01:40")
        expect(dashboard.panel).to_contain_text("Worst segments")
        expect(page.get_by_role("button", name="g/km/h", exact=True)).to_have_attribute(
            "aria-pressed", "true"
        )


def test_search_is_forgiving_and_the_open_street_and_the_focus_stay(visit):
    with visit("view=compare&run=plan&base=today&at=60&area=0,600,200,1300") as dashboard:
        page, title = dashboard.page, dashboard.panel.locator("h2.title")
        search, first = page.get_by_label(SEARCH), page.get_by_role("listbox").get_by_role("option").first
        for typed, found in {
            "A11": "a11",
            "a11 ": "a11",
            ":a11_0": ":a11_0",
            "chaussee STRASSE": STREET,
            "eglise": "Rue de l'Église",
            "carl muller": "Carl-Müller-Weg",
            "Mueller": "Carl-Müller-Weg",
        }.items():
            search.fill(typed)
            assert first.evaluate("option => option.firstChild.data") == found
        search.fill("Nowhere")
        expect(page.get_by_text("No street or segment matches “Nowhere”")).to_be_visible()
        search.fill("Chausseestrasse")
        search.press("Enter")
        expect(dashboard.panel).to_contain_text("3 segments")
        marked = """canvas => { const { data, width } = canvas.getContext("2d").getImageData(0, 0, 930, 600);
            const xs = []; data.forEach((alpha, at) => at % 4 === 3 && alpha && xs.push((at >> 2) % width));
            return xs.reduce((a, b) => Math.max(a, b), 0) - xs.reduce((a, b) => Math.min(a, b), width); }"""
        west, _, east, _ = map(float, address(dashboard)["area"].split(","))
        until(lambda: page.locator("canvas.marks").evaluate(marked) > 200 * 930 / (east - west))

        page.get_by_label("Scenario", exact=True).select_option("coarse")
        expect(dashboard.panel).to_contain_text("These runs' pieces differ in length")
        expect(title).to_have_text(STREET)
        for button, heir in [
            ("To the end", page.get_by_role("slider")),
            ("Show as a ranked list", page.get_by_role("button", name="Show as a map")),
            ("Show as a map", page.get_by_role("button", name="Show as a ranked list")),
            ("Back to the whole network", dashboard.panel),
        ]:
            page.get_by_role("button", name=button).press("Enter")
            expect(heir).to_be_focused()
        page.goto(re.sub("run=coarse", "run=gone", page.url))
        page.get_by_role("button", name="Show the newest run").press("Enter")  # which names no heir
        expect(page.locator("main:focus-within")).to_have_count(1)
        dashboard.excuse("the server responded with a status of 404")


def test_on_a_phone_in_another_zone(visit):
    phone = {"viewport": {"width": 390, "height": 700}, "timezone_id": "Asia/Kolkata"}
    with visit(f"view=compare&run=plan&base=today&street={STREET}", **phone) as dashboard:
        page = dashboard.page
        expect(dashboard.panel.locator(".hero")).to_be_in_viewport(ratio=1)
        for label in ("Baseline", "Scenario"):
            expect(page.locator(".runs").get_by_text(label)).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") == 390

        page.goto(re.sub("#.*", "#run=days&span=all", page.url))
        expect(page.locator("output")).to_have_text("30 Dec 2026 14:30:00 – 2 Jan 2027 14:29:58 GMT+5:30")
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        ticks = """async ([low, high, px]) => {
            const { linear, timeTicks } = await import("./static/parts/axes.js");
            return timeTicks(linear(low, high, 0, px)); }"""
        begin_s = high_street.NEW_YEARS_EVE_S
        found = dict(page.evaluate(ticks, [begin_s, begin_s + high_street.DAYS_S, 500]))
        assert list(found.values()) == ["31 Dec 2026", "12:00", "1 Jan 2027", "12:00", "2 Jan", "12:00"]
        assert min(found) == begin_s + 9.5 * 3600  # midnight there


def test_a_link_shows_the_same_while_a_wall_display_moves_on(visit, served):
    """It adds a run, so it comes last."""
    with visit("quantity=co2_g&top=1e-9") as wall:
        ticks, run = wall.page.locator(".legend .ticks"), wall.page.get_by_label("Run")
        until(wall.coloured)
        fitting = float(address(wall)["top"])
        wall.page.goto(re.sub("#.*", f"#quantity=co2_g&top={1.25 * fitting:.0f}", wall.page.url))
        for key in ("+", "ArrowDown", "ArrowDown", "ArrowDown", "ArrowDown"):
            wall.map.press(key)
        until(lambda: "piece_top" in address(wall))
        assert float(address(wall)["top"]) == 1.25 * fitting  # as if it were kept from an earlier moment
        shown, link = ticks.inner_text(), wall.page.url.partition("#")[2]
        marks = wall.page.locator(".ruler").inner_text()
        wall.page.reload()
        expect(run).to_have_value("today")

        with Client(served.broker) as client:
            client.publish("streamsvc/newer/samples/s", trip(0, 30))
        expect(run).to_have_value("newer")
        with visit(link) as copy:
            expect(copy.page.locator(".legend")).to_contain_text("By lane")
            assert copy.page.locator(".legend .ticks").inner_text() == shown
            expect(copy.page.locator(".ruler")).to_have_text(marks)
            assert address(copy) == dict(parse_qsl(link))
            copy.page.get_by_label("Run").select_option(label="Always the newest")
            expect(copy.page).to_have_title("newer · streamsvc")
            assert "run" not in address(copy)
