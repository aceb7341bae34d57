"""The service's settings, topics, routes and metrics."""

import json
import os

import pyarrow as pa
import pytest
from prometheus_client.parser import text_string_to_metric_families

import streamsvc
from tests import needs
from tests.release import inputs, pins
from tests.running import Client, Served, until

# The environment beats the file, and a flag both. The file has keys spelt like flags, and a relative path.
FILE = """
network = "block.net.xml"
class = "car-diesel-euro5"
window = 60
max-gap = 20
ambient_c = 1
humidity_g_kg = 2
extra = ["nh3"]
watch = ["-123#0"]
alerts = [{ segment = "-123*", quantity = "co2_g", per = "vehicle_km", above = 1, clear_below = 0.5 }]
"""
ENVIRONMENT = {"STREAMSVC_AMBIENT_C": "10", "STREAMSVC_HUMIDITY_G_KG": "3", "STREAMSVC_SILENCE_S": "3600"}
FLAGS = ("--humidity-g-kg", 4)

# Of the wall clock, of chance, or of how the messages happened to be batched.
UNSTEADY = ("updated_at", "revision", "stream", "next", "notes", "unpublished", "sources")


def metrics(served):
    families = text_string_to_metric_families(served.http.get("/metrics").text)
    return [(family, sample) for family in families for sample in family.samples]


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    """The run `city` has ended, after a source of each kind. The run `open` is live."""
    folder = inputs.write_town(tmp_path_factory.mktemp("service"))
    (folder / "streamsvc.toml").write_text(FILE)
    with (
        Served(folder, "--config", folder / "streamsvc.toml", *FLAGS, environment=ENVIRONMENT) as served,
        Client(served.broker, "streamsvc/#") as client,
    ):
        pems = inputs.rows(inputs.with_measurements(inputs.with_fixes(inputs.drive(120))))
        client.publish("streamsvc/city/samples/pems", pems[0], pems[1:3])
        client.publish("streamsvc/city/samples/arrow", arrow_stream(inputs.traffic()))
        with streamsvc.Publisher(served.broker, run="city") as publisher:
            publisher.send(time_s=0, vehicle=["a", "b"], speed_km_h=[30, 40], segment="west", until_s=1)
            publisher.send({"time_s": [1, 1], "vehicle": ["a", "b"], "speed_km_h": 35, "segment": "west"})
        client.publish("streamsvc/city/samples/arrow", {"end": True})
        client.publish("streamsvc/city/samples/pems", [*pems[3:], {"end": True}])
        served.wait_for("city")
        leap = [{"time_s": time_s, "speed_m_s": time_s % 2 * 30} for time_s in range(5)]  # beyond any engine
        client.publish("streamsvc/open/samples/car", b"no JSON", leap)
        served.wait_for("open", "live")
        yield served, client


def arrow_stream(samples):
    table, sink = pa.Table.from_pylist(samples), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def test_topics_and_payloads(played):
    served, client = played
    rows = served.get("windows", run="city")["rows"]
    until(lambda: client.latest_rows() == rows, 60)
    pins.check("published-windows", pins.columns(rows))
    assert client.windows()[0].schema.metadata[b"state"] == b"closed"
    assert client.heard("streamsvc/city/windows")
    assert client.heard("streamsvc/city/receipts/python")

    with Client(served.broker, "streamsvc/status", "streamsvc/city/#") as newcomer:
        until(lambda: len(newcomer.messages) >= 2 + len(inputs.ROADS), 60)
        assert all(message.retain for message in newcomer.messages)
        pins.check("retained", {message.topic: json.loads(message.payload) for message in newcomer.messages})


def test_routes_and_their_parameters(played):
    routes = {}
    for path, methods in played[0].get("openapi.json")["paths"].items():
        for method, route in methods.items():
            parameters = route.get("parameters", ())
            routes[f"{method.upper()} {path}"] = {
                "required": sorted(each["name"] for each in parameters if each["required"]),
                "defaults": {each["name"]: each["schema"].get("default") for each in parameters},
            }
    pins.check("routes", routes)


PERIOD = {"run": "city", "begin_s": 10, "end_s": 95}
REQUESTS = {
    "run": {"run": "city"},
    "windows": {"run": "city", "window_s": 40, "every_s": 20, "by_category": True, "limit": 3},
    "segments": PERIOD,
    "totals": PERIOD | {"segment": "north"},
    "history": PERIOD | {"quantity": "nox_g", "points": 5},
    "network": {"run": "city"},
    "vehicles": {"run": "city"},
    "vehicle": {"run": "city", "vehicle": "pems", "after_s": 116},
}


@pytest.mark.parametrize("route", REQUESTS)
def test_an_answer(route, played):
    pins.check(f"answers/{route}", pins.without_values(played[0].get(route, **REQUESTS[route]), *UNSTEADY))


def test_the_fields_of_the_status_and_of_the_runs(played):
    served, _ = played
    status, runs = served.get("status"), served.get("runs", limit=1)
    (source,) = served.status("open")["sources"]
    objects = {"status": status, "runs": runs, "run": runs["runs"][0], "source": source}
    objects |= {
        f"status {name}": value[0] for name, value in status.items() if isinstance(value, list) and value
    }
    pins.check("answers/fields", {name: dict.fromkeys(each, pins.ANYTHING) for name, each in objects.items()})
    assert served.get("runs", cursor=runs["next"])["runs"][0]["name"] == "open"


def test_status_codes(played):
    http = played[0].http
    assert [http.get(path).status_code for path in ("/", "/healthz", "/readyz")] == [200] * 3
    assert http.patch("/api/v1/conditions?run=open", json={"ambient_c": 0}).status_code == 204
    for path, code in (("run?run=none", 404), ("totals?run=city&begin_s=soon", 422)):
        answer = http.get(f"/api/v1/{path}")
        assert answer.status_code == code
        assert isinstance(answer.json()["detail"], str)


def test_metrics_and_their_labels(played):
    series = [pair for pair in metrics(played[0]) if pair[0].name.startswith("streamsvc_")]
    pins.check(
        "metrics",
        {sample.name: dict.fromkeys(sample.labels, "label") | {"type": each.type} for each, sample in series},
    )
    of_city = {
        " ".join([sample.name, *(value for _, value in sorted(sample.labels.items()))]): sample.value
        for _, sample in series
        if sample.labels.get("run") == "city"
    }
    pins.check("metric-values", of_city)


SETTINGS = {
    **{"network": "block.net.xml", "vehicle_class": "car-petrol-euro4", "fleet": "fleet.toml"},
    **{"model": "empa", "start": "cold", "driver": "sporty", "correct_slope": True, "extra": "pn"},
    **{"data": "data", "host": "127.0.0.1", "mqtt_port": 0, "http_port": 0, "insecure": False},
    **{"mass_kg": 1500, "power_kw": 80, "air_conditioning": 1},
    **dict.fromkeys(("ambient_c", "humidity_g_kg", "mileage_km", "hour_of_day", "auxiliaries_w"), 5),
    **dict.fromkeys(("window_s", "every_s", "max_gap_s", "allowed_delay_s", "silence_s", "retention_s"), 5),
    **dict.fromkeys(("max_vehicles", "max_segments", "max_runs", "max_live_runs", "max_sources"), 5),
    **dict.fromkeys(("max_message_mb", "shards"), 5),
    **dict.fromkeys(("tls_cert", "tls_key", "tls_client_ca"), "absent.pem"),
}


def test_every_setting_is_known_in_the_file_and_in_the_environment(tmp_path):
    """An unknown key is an error and an unknown variable a warning, before the certificate is missed."""
    nowhere = f"127.0.0.1:{needs.free_port()}"
    settings = SETTINGS | {"broker": f"mqtt://{nowhere}", "scheduler": f"tcp://{nowhere}"}
    inputs.write_town(tmp_path)
    (tmp_path / "fleet.toml").write_text('default = "car-petrol-euro4"')
    lines = [f"{key} = {json.dumps(value)}\n" for key, value in settings.items()]
    variables = {
        f"STREAMSVC_{key.upper()}": str(value) for key, value in (settings | {"watch": "a,b"}).items()
    }
    variables |= {f"STREAMSVC_{key}": "secret" for key in ("HTTP_TOKEN", "MQTT_USER", "MQTT_PASSWORD")}

    def complaint(*more_lines):
        (tmp_path / "all.toml").write_text("".join([*lines, *more_lines]))
        environment = os.environ | variables | {"STREAMSVC_COLOUR": "red"}
        return needs.streamsvc(
            "serve", "--config", "all.toml", cwd=tmp_path, env=environment, code=1, timeout=120
        ).stderr

    said = complaint()
    assert "No such file" in said
    assert "STREAMSVC_COLOUR" in said
    assert not [name for name in variables if f"{name} " in said]
    assert "flavour" in complaint("flavour = 1\n")
