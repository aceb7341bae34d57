"""The HTTP API of a real service, against its own OpenAPI models and the exported rows."""

import io
import itertools

import pandas as pd
import pytest

from streamsvc.results.totals import TIMES
from streamsvc.web import models
from streamsvc_models.fleet.catalogue import named_class
from tests.running import Client, Served, until
from tests.streamsvc import village
from tests.streamsvc.village import FORMULA, LENGTHS_M, ROADS, command

RUN = "plan #2 & más?"
BENCH = [
    {"time_s": n, "speed_m_s": 9, "class": "car-petrol-euro4", "engine_rpm": 2000, "co2_g_s": 2}
    for n in range(30)
]


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("api")
    village.stored(
        folder, {RUN.replace("#", "%23"): village.traffic()}, network=village.write_network(folder)
    )
    with Served(folder) as served, Client(served.broker) as client:
        client.publish("streamsvc/bench/samples/rig", BENCH, {"time_s": 29, "end": True}, b"{")
        client.publish("streamsvc/young/samples/one", BENCH[0])
        until(lambda: served.status("young"))
        yield served


def exported(served, *options):
    text = command("export", "--data", served.data, "--run", RUN, "-o", "-", *options)
    rows = pd.read_csv(io.StringIO(text), dtype={"segment": str})
    rows = rows.astype(dict.fromkeys(rows.select_dtypes("number"), float))
    return rows.assign(segment=rows.segment.str.removeprefix("'"))


def pages(served, path, **query):
    found = [served.get(path, **query)]
    while found[-1]["next"]:
        found.append(served.get(path, **query, cursor=found[-1]["next"]))
    return found


def joined(found):
    return pd.concat([pd.DataFrame(page.get("rows") or page["columns"]) for page in found], ignore_index=True)


def assert_same(ours, theirs):
    pd.testing.assert_frame_equal(ours[theirs.columns].astype(theirs.dtypes), theirs, rtol=1e-12, atol=0)


@pytest.mark.parametrize("run", [RUN, "bench", "young"])
def test_every_answer_is_what_openapi_says(run, served):
    paths = served.get("openapi.json")["paths"]
    readable = {
        path: methods["get"] for path, methods in paths.items() if "/api/" in path and "get" in methods
    }
    del readable["/api/v1/backup"]  # the one answer that is no JSON
    needing_more = ("/api/v1/air/", "/api/v1/stud", "/api/v1/figures")
    for path in [path for path in readable if path.startswith(needing_more)]:
        del readable[path]  # they need results, receptors, weather or a study, and are checked with those
    assert len(readable) == 15
    for path, operation in readable.items():
        response = served.http.get(path, params={"run": run, "vehicle": "rig"})
        name = operation["responses"][str(response.status_code)]["content"]["application/json"]["schema"][
            "$ref"
        ]
        assert response.status_code == (404 if path.endswith("/vehicle") and run != "bench" else 200)
        answer = getattr(models, name.rpartition("/")[2]).model_validate_json(response.content, strict=True)
        assert set(response.json()) == answer.model_fields_set


def test_every_quantity_of_a_run_is_described(served):
    described = served.get("quantities")["quantities"]
    assert set(served.get("run", run=RUN)["stored"]["quantities"]) <= set(described)
    assert described["pn_count"] == {"label": "Particle number", "unit": "particles", "extra": "pn"}


@pytest.mark.parametrize("limit", [1, 7, 1000])
def test_pages_of_windows_have_every_row_once(limit, served):
    found = pages(served, "windows", run=RUN, limit=limit, window_s=60, every_s=30)
    assert {len(page["rows"]) for page in found[:-1]} <= {limit}
    assert_same(joined(found), exported(served, "--every", 30))


def test_windows_of_a_period_by_category(served):
    rows = exported(served, "--every", 10, "--by-category")
    found = pages(served, "windows", run=RUN, begin_s=55, end_s=200, by_category=True, limit=50)
    assert_same(joined(found), rows[(rows.begin_s >= 55) & (rows.end_s <= 200)].reset_index(drop=True))


def test_segments_over_a_period_are_the_window_of_that_period(served):
    rows = exported(served, "--window", 120).query("begin_s == 0").drop(columns=list(TIMES))
    found = pages(served, "segments", run=RUN, begin_s=-500, end_s=129, limit=2)
    assert (len(found), found[0]["begin_s"], found[0]["end_s"]) == (3, 0, 120)
    assert_same(joined(found), rows)
    narrow = served.get("segments", run=RUN, quantity="nox_g")["columns"]
    assert list(narrow) == ["segment", "vehicle_s", "distance_km", "nox_g", "covered_share"]
    assert narrow["nox_g"][narrow["segment"].index("007")] is None


def test_totals_of_the_whole_run_are_the_runs_own(served):
    totals, run = served.get("totals", run=RUN), served.get("run", run=RUN)
    assert list(totals["categories"]) == list(run["categories"])
    for ours, theirs in zip(
        *([each["totals"], *each["categories"].values()] for each in (totals, run)), strict=True
    ):
        assert ours.pop("covered_share") == pytest.approx(theirs.pop("covered_share"))
        assert ours == pytest.approx(theirs)
    assert run["stored"].items() >= {"begin_s": 0, "end_s": 300, "step_s": 10}.items()


def test_one_segments_history_and_totals(served):
    rows = exported(served, "--window", 40)
    rows = rows[rows.segment == FORMULA].reset_index(drop=True)
    history = served.get("history", run=RUN, segment=FORMULA, points=8)
    assert history["step_s"] == 40
    assert_same(joined([history]), rows.drop(columns="segment").assign(end_s=rows.end_s.clip(upper=300)))
    assert served.get("totals", run=RUN, segment=FORMULA)["totals"]["co2_g"] == pytest.approx(
        rows.co2_g.sum()
    )
    assert served.get("history", run=RUN, segment="elsewhere")["columns"]["co2_g"] == []


def test_a_run_has_no_results_before_its_first_step(served):
    assert served.get("run", run="young")["stored"]["end_s"] is None
    assert served.get("segments", run="young", quantity="co2_g")["columns"]["segment"] == []


def test_network_and_runs_come_in_pages(served):
    network = joined(pages(served, "network", run=RUN, limit=3))
    assert dict(zip(network.segment, network.length_m, strict=True)) == LENGTHS_M
    assert network.line_m[0] == [
        value - offset
        for point in ROADS["-123#0"]
        for value, offset in zip(point, village.OFFSET, strict=True)
    ]
    assert served.get("network", run="bench")["columns"]["segment"] == []
    names = [
        [run["name"] for run in page["runs"]] for page in pages(served, "runs", limit=2, newest_first=True)
    ]
    assert names == [["young", "bench"], [RUN]]


def test_a_vehicle_has_its_samples_and_engine(served):
    assert served.get("vehicles", run="bench") == {"vehicles": ["rig"]}
    vehicle = served.get("vehicle", run="bench", vehicle="rig", after_s=26)
    assert vehicle["columns"]["time_s"] == [27, 28, 29]
    assert vehicle["columns"]["measured_co2_g_s"] == [2, 2, 2]
    engine, own = vehicle["engine"], named_class("car-petrol-euro4").engine
    assert max(engine["full_load"]["power_kw"]) == pytest.approx(own.rated_power_kw, rel=0.02)
    fuel = pd.DataFrame(engine["map"]["g_s"]["fuel"], engine["map"]["engine_rpm"], engine["map"]["power_kw"])
    at_rpm = fuel.reindex(fuel.index.union([2000])).interpolate("index").loc[2000]
    power_kw = vehicle["columns"]["power_kw"][-1]
    at_point = at_rpm.reindex(at_rpm.index.union([power_kw])).interpolate("index")[power_kw]
    assert at_point == pytest.approx(vehicle["columns"]["fuel_g_s"][-1], rel=0.02)


def test_every_measured_vehicle_has_its_sums_though_the_run_lists_only_some(served):
    fleet = [each | {"vehicle": f"v{n:02}", "co2_g_s": n} for n in range(25) for each in BENCH[: 3 + n]]
    with Client(served.broker) as client:
        client.publish("streamsvc/fleet/samples/depot", fleet, {"end": True})
    run = served.wait_for("fleet")
    assert (run["measured_vehicle_count"], len(run["measured_vehicles"])) == (25, 20)
    found = [
        each for page in pages(served, "measurements", run="fleet", limit=9) for each in page["vehicles"]
    ]
    totals = [(each["vehicle"], each["measurements"]["co2_g"]["total"]) for each in found]
    assert totals == [(f"v{n:02}", n * (3 + n)) for n in range(25)]
    assert served.get("measurements", run="fleet", vehicle="v24")["vehicles"] == found[-1:]
    assert served.get("measurements", run="fleet", vehicle="nobody")["vehicles"] == []
    own = {"run": "fleet", "vehicle": "v05", "pollutant": "co2"}
    names = ("measured_total_grams", "measured_seconds", "measured_grams", "paired_seconds", "paired_ratio")
    assert [served.metric(f"streamsvc_vehicle_{name}", **own) for name in names] == [40, 8, 35, 7, 7 / 8]


@pytest.mark.parametrize(
    ("path", "query", "status", "cause"),
    [
        ("run", {"run": "nope"}, 404, "no run named 'nope'"),
        ("segments", {"run": RUN, "quantity": "so2_g"}, 422, "no quantity 'so2_g'"),
        ("segments", {}, 422, "run: Field required"),
        ("totals", {"run": RUN, "begin_s": 60, "end_s": 60}, 422, "later than begin_s"),
        ("windows", {"run": RUN, "window_s": 15}, 422, "multiples of 10 s"),
        ("windows", {"run": RUN, "cursor": "7"}, 422, "cursor"),
    ],
)
def test_a_refusal_names_its_cause(path, query, status, cause, served):
    response = served.http.get(f"/api/v1/{path}", params=query)
    assert response.status_code == status
    assert cause in response.json()["detail"]


def test_no_odd_parameter_is_a_server_error(served):
    odd = ["", "-1", "0", "1e-9", "1e12", "-1e12", "nan", "9" * 15, f"-{'9' * 16}_{'9' * 9}", "\0"]
    for path, methods in served.get("openapi.json")["paths"].items():
        names = [parameter["name"] for parameter in methods.get("get", {}).get("parameters", ())]
        for name, value in itertools.product(names, odd):
            response = served.http.get(path, params={"run": RUN, "vehicle": "car", name: value})
            assert response.status_code in (200, 404, 422), (path, name, value)
