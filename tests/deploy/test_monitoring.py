"""A real Prometheus scrapes the service on the shipped settings, and answers the dashboard's queries."""

import itertools
import json
import math
import re

import httpx
import pytest
import yaml

from tests import needs
from tests.deploy.shipped import DEPLOY, copy_with_secrets, output_of, rewrite
from tests.running import Client, Process, Served, is_listening, until

DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/streamsvc.json").read_text())
QUERIES = {
    f"{panel['title']} {target['refId']}": target["expr"]
    for panel in DASHBOARD["panels"]
    for target in panel["targets"]
}
RULES = {
    rule["alert"]: rule["expr"]
    for group in yaml.safe_load((DEPLOY / "prometheus/alerts.yml").read_text())["groups"]
    for rule in group["rules"]
}
VARIABLES = {"$run": "town", "$pollutant": "nox", "$__rate_interval": "1h"}


class Prometheus(Process):
    def __init__(self, deploy, served):
        self._port, self._folder = needs.free_port(), deploy / "prometheus"
        places = {"/run/secrets": deploy / "secrets", "streamsvc:8000": f"127.0.0.1:{served.http_port}"}
        rewrite(self._folder / "prometheus.yml", {"15s": "1s"} | places)

    def start(self):
        options = ["--storage.tsdb.path=data", f"--web.listen-address=127.0.0.1:{self._port}"]
        command = [needs.program("prometheus"), "--config.file=prometheus.yml", *options]
        self.launch(command, self._folder / "log", cwd=self._folder)
        until(lambda: is_listening(self._port) and self._get("-/ready").is_success, 60)
        return self

    def _get(self, path, **query):
        return httpx.get(f"http://127.0.0.1:{self._port}/{path}", params=query, trust_env=False, timeout=60)

    def ask(self, path, **query):
        return self._get(f"api/v1/{path}", **query).raise_for_status().json()["data"]

    def series(self, query):
        for variable, value in VARIABLES.items():
            query = query.replace(variable, value)
        return self.ask("query", query=query)["result"]

    def values(self, query):
        return [float(each["value"][1]) for each in self.series(query)]


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """Prometheus, and the status of a live run: one car at 36 km/h that measures its NOx."""
    folder = tmp_path_factory.mktemp("monitoring")
    deploy = copy_with_secrets(folder)
    token = (deploy / "secrets/http_token").read_text()
    settings = {"STREAMSVC_HTTP_TOKEN": token, "STREAMSVC_SILENCE_S": "3600"}
    car = {"speed_m_s": 10, "segment": "a", "class": "car-diesel-euro5", "nox_g_s": 0.01}
    with (
        Served(folder, "--config", deploy / "config/streamsvc.toml", environment=settings) as served,
        Prometheus(deploy, served) as prometheus,
        Client(served.broker) as client,
    ):
        for begin_s, end_s in itertools.pairwise((0, 200, 400)):
            samples = [car | {"time_s": time_s} for time_s in range(begin_s, end_s)]
            client.publish("streamsvc/town/samples/car", samples)
            until(lambda end_s=end_s: prometheus.values("streamsvc_run_clock_seconds") == [end_s - 1])
        yield prometheus, served.status("town")


@pytest.mark.parametrize("panel", QUERIES)
def test_every_query_of_the_dashboard_returns_numbers(watched, panel):
    values = watched[0].values(QUERIES[panel])
    assert values
    assert all(map(math.isfinite, values))


def test_the_dashboard_shows_the_services_own_figures(watched):
    prometheus, status = watched
    nox_g, distance_km = status["totals"]["nox_g"], status["totals"]["distance_km"]
    assert prometheus.values(QUERIES["Total $pollutant A"]) == pytest.approx([nox_g])
    assert prometheus.values(QUERIES["Distance A"]) == pytest.approx([1000 * distance_km])
    # The speed is steady, so the second half of the run is much like the whole.
    per_km, per_hour = (
        prometheus.values(QUERIES[f"$pollutant per {per} A"]) for per in ("vehicle-km", "hour")
    )
    assert per_km == pytest.approx([nox_g / distance_km], rel=0.1)
    assert per_hour == pytest.approx([36 * nox_g / distance_km], rel=0.1)


def test_the_dashboards_variables_have_choices(watched):
    for variable in DASHBOARD["templating"]["list"]:
        selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        choices = {each["metric"][label] for each in watched[0].series(selector)}
        assert VARIABLES[f"${variable['name']}"] in choices


def test_the_dashboard_uses_the_provisioned_source():
    provisioning = yaml.safe_load((DEPLOY / "grafana/provisioning/datasources/prometheus.yaml").read_text())
    used = {part["datasource"]["uid"] for part in DASHBOARD["panels"] + DASHBOARD["templating"]["list"]}
    assert used == {source["uid"] for source in provisioning["datasources"]}


@pytest.mark.parametrize("alert", RULES)
def test_an_alert_reads_series_that_exist(watched, alert):
    selectors = re.findall(r"\b(?:streamsvc_\w+|process_\w+|up)\b(?:\{.*?\})?", RULES[alert])
    assert selectors
    assert [selector for selector in selectors if not watched[0].series(selector)] == []


def test_a_healthy_service_raises_no_alert(watched):
    def states():
        rules = [rule for group in watched[0].ask("rules")["groups"] for rule in group["rules"]]
        return {rule["name"]: (rule["health"], rule["state"]) for rule in rules}

    until(lambda: states() == dict.fromkeys(RULES, ("ok", "inactive")), 30)


def test_the_rules_pass_their_unit_tests():
    output_of(needs.program("promtool"), "test", "rules", DEPLOY / "prometheus/alerts.test.yml")


def test_every_range_spans_four_scrapes_at_the_default_interval():
    ranges = re.findall(r"\[(\d+)([smh])\]", " ".join(RULES.values()))
    assert min(int(count) * {"s": 1, "m": 60, "h": 3600}[unit] for count, unit in ranges) >= 4 * 60


def test_every_alert_is_seen_to_fire_and_is_in_the_manual():
    cases = yaml.safe_load((DEPLOY / "prometheus/alerts.test.yml").read_text())["tests"]
    fired = {each["alertname"] for case in cases for each in case["alert_rule_test"] if "exp_alerts" in each}
    explained = re.findall(
        r"^\| `(Streamsvc\w+)`", (needs.ROOT / "docs/guides/operations.md").read_text(), re.M
    )
    assert fired == set(explained) == set(RULES)
