"""Runs in three acts. The release stopped after the first, and was killed after the second.

So the first act is in its store's snapshots, and the second in its journals. Any later release must play
the third, and end as the release did without the interruptions.
"""

import subprocess
from contextlib import ExitStack, contextmanager

import streamsvc
from tests import needs
from tests.release import inputs, pins
from tests.running import Client, Dask, is_listening, until

SETTINGS = ("--start", "cold", "--extra", "wear,nh3", "--window", 100, "--every", 50)
PATIENT = {"STREAMSVC_SILENCE_S": "3600"}  # or a slow machine would count silences
ACTS_S = ((0, 200), (200, 240), (240, 400))  # the second closes no window, so all of it is played again
RUNS = ("town", "fields")  # with a network, and without
LATE_S = (190, 230)  # the probe's samples that come in the third act
AHEAD_S = 300  # of a sample that comes in the first

# The id of a file's stream depends on every option that it is read with.
EVERY_OPTION = (
    *("--time-column", "When", "--time-unit", "s", "--date-order", "dmy", "--decimal", "point"),
    *("--speed-column", "Pace", "--speed-unit", "mph", "--column", "coolant_c=Water", "--sheet", "One"),
    *("--sort", "--replication", 1, "--types", "types.xml", "--dbc", "none.dbc"),
    *("--class", "van-diesel-euro5", "--", "--seed", 1),
)


class Play:
    def __init__(self, folder):
        self._folder = inputs.write_town(folder, ACTS_S[-1][1])
        (folder / "none.dbc").write_text('VERSION ""\n')
        log = [{"When": time_s, "Pace": 20 + time_s % 5, "Water": 80} for time_s in range(40)]
        inputs.write_csv(folder / "log.csv", log)

    def feed_town(self, served, until_s=None):
        """The feeder is killed once it has come to `until_s`."""
        command = ("fcd.xml", "--run", "town", "--network", "block.net.xml", "--types", "types.xml")
        command = ("feed", *command, "--broker", served.broker)
        if until_s is None:
            return needs.streamsvc(*command, cwd=self._folder)
        with subprocess.Popen([*needs.STREAMSVC, *command, "--pace", "20"], cwd=self._folder) as feeder:
            try:
                until(lambda: (_source(served, "town", "fcd").get("clock_s") or 0) >= until_s)
            finally:
                feeder.kill()

    def feed_log(self, served):
        served.feed("log.csv", "fields", *EVERY_OPTION, cwd=self._folder)

    def first_act(self, served):
        self.feed_log(served)
        with streamsvc.Publisher(served.broker, run="town", source="script") as publisher:
            publisher.send(**inputs.drive(60), vehicle="scripted", type="bus", segment="north")
        _send_act(served, 0)
        _change_conditions(served, "fields", ambient_c=5)

    def second_act(self, served):
        _send_act(served, 1)
        _change_conditions(served, "fields", auxiliaries_w=400)

    def third_act(self, served):
        """A change of conditions ends the history that late samples need, so only `town` has those."""
        probe = _sources()["probe"]
        with Client(served.broker) as client:
            for time_s in LATE_S:
                _send(served, client, "town", "probe", [probe[time_s]])
        _send_act(served, 2)
        self.feed_town(served)
        self.feed_log(served)
        with Client(served.broker) as client:
            for run in RUNS:
                for source in _sources():
                    client.publish(f"streamsvc/{run}/samples/{source}", {"end": True})
        for run in RUNS:
            served.wait_for(run)


def counts(served):
    """Each cause of rejection has a count of its own, so that its sentence is free to change."""
    statuses = {run: served.status(run) for run in RUNS}
    return {
        run: {
            **{key: status[key] for key in ("samples", "held_samples", "events", "conditions", "residuals")},
            **{key: status[key] for key in ("clock_s", "source_count", "totals", "categories")},
            "rejections": sorted(
                (why.partition(":")[0], count) for why, count in status["rejections"].items()
            ),
            "sources": {each["name"]: [each["samples"], each["rejected"]] for each in status["sources"]},
        }
        for run, status in statuses.items()
    }


def windows(served):
    query = {"window_s": 100, "by_category": True, "limit": 10_000}
    return {run: pins.columns(served.get("windows", run=run, **query)["rows"]) for run in RUNS}


def _sources():
    """The samples of the JSON sources, in the order in which they are sent."""
    end_s = ACTS_S[-1][1]
    probe = inputs.rows(inputs.with_fixes(inputs.drive(end_s, phase=1, top_m_s=14)))
    for sample in probe[200:203]:  # only what is remembered of the vehicle can place these
        del sample["lat"], sample["lon"]
    pems = inputs.rows(inputs.with_measurements(inputs.drive(end_s, phase=2)))
    depot = []
    for sample in inputs.rows(inputs.drive(end_s, phase=3, top_m_s=14)):
        time_s, sample = sample["time_s"], sample | {"segment": "west", "class": "car-petrol-euro4"}
        present = {"steady": True, "parked": not 10 < time_s < 330, "ahead": time_s > AHEAD_S}
        depot += [sample | {"vehicle": name} for name, is_here in present.items() if is_here]
    return {
        "probe": probe,
        "tracker": probe,  # with no late samples, which would restore it from the history instead
        "pems": [sample | {"segment": "south", "class": "car-diesel-euro5"} for sample in pems],
        "depot": depot,
    }


def _faults(time_s):
    """Messages of 1, 2, 3, 4 and 5 samples that are rejected, each for another cause."""
    sample = {"time_s": time_s, "speed_m_s": 5, "vehicle": "steady", "class": "car-petrol-euro4"}
    faults = ({}, {"time_s": time_s - 150}, {"speed_m_s": 900}, {"class": "cart"}, {"time_s": 1e15})
    return [
        [sample | {"vehicle": f"faulty{index}" if fault else "steady"} | fault for index in range(count)]
        for count, fault in enumerate(faults, 1)
    ]


def _send_act(served, act):
    begin_s, end_s = ACTS_S[act]
    message_s = 20 if act < 2 else 80  # a history of many entries, and then few waits
    with Client(served.broker) as client:
        for run in RUNS:
            for source, samples in _sources().items():
                late_s = LATE_S if (run, source) == ("town", "probe") else ()
                for from_s in range(begin_s, end_s, message_s):
                    due = [each for each in samples if from_s <= each["time_s"] < from_s + message_s]
                    _send(served, client, run, source, [each for each in due if each["time_s"] not in late_s])
            if act < 2:
                for message in _faults(end_s - 1):
                    _send(served, client, run, "depot", message)
            if act == 0:
                ahead = {"time_s": AHEAD_S, "speed_m_s": 9, "vehicle": "ahead", "class": "car-petrol-euro4"}
                _send(served, client, run, "depot", [ahead | {"segment": "west"}])


def _send(served, client, run, source, samples):
    """Waits until the service has them, since it would join messages that arrive together."""
    expected = _source(served, run, source).get("samples", 0) + len(samples)
    client.publish(f"streamsvc/{run}/samples/{source}", samples)
    until(lambda: _source(served, run, source).get("samples", 0) >= expected, 60)


def _source(served, run, name):
    return next((each for each in served.status(run).get("sources", ()) if each["name"] == name), {})


def _change_conditions(served, run, **changes):
    served.http.patch("/api/v1/conditions", params={"run": run}, json=changes).raise_for_status()
    until(lambda: changes.items() <= served.status(run)["conditions"].items())


@contextmanager
def cluster(folder):
    """The flags of `serve` for two shards on one worker, which is killed at the end."""
    port = needs.free_port()
    url = f"tcp://127.0.0.1:{port}"
    with ExitStack() as stack:
        stack.enter_context(Dask(folder, "scheduler", "--port", port))
        stack.enter_context(Dask(folder, "worker", url, "--no-nanny", "--local-directory", folder))
        until(lambda: is_listening(port))
        yield "--scheduler", url, "--shards", 2
