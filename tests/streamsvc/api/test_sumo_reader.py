"""A TraCI loop, with a run of the same scenario as the reference."""

import importlib.util
import pickle
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import traci
from traci import constants

import streamsvc
from streamsvc.client.sender import packed_network
from streamsvc_drivers.simulators.sumo import sumo_program
from tests import needs, traci_network
from tests.streamsvc.test_sumo_stops import PLACES, ROUTE, TYPES, some_stops

pytestmark = pytest.mark.filterwarnings("ignore::streamsvc.StreamsvcWarning")
END_S = 1000
# A saved state does not repeat the dawdling of SUMO's usual drivers.
STEADY = ("--default.carfollowmodel", "IDM", "--save-state.precision", "12")
RIDE = """<vType id="coach" vClass="bus"/><vType id="cab" refId="plain" personCapacity="9"/>
    <vehicle id="cab" type="cab" line="L" route="r" depart="0">
    <stop lane="A0B0_0" endPos="100" triggered="person"/>
    <stop lane="B0C0_0" endPos="60" duration="5"/></vehicle>
    <person id="p" depart="30" departPos="95">
    <ride from="A0B0" to="B0C0" arrivalPos="55" lines="L"/></person>"""


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """With hills, stops, parking, a rider, engines that shut off, and teleports."""
    folder, random = tmp_path_factory.mktemp("traci"), np.random.default_rng(2)
    kinds = ("plain", "thrifty", "coach", "laden", "heir", "DEFAULT_VEHTYPE", "idler")
    vehicles = "".join(
        f'<vehicle id="v{number}" type="{kinds[number % 7]}" route="r" depart="{40 + 20 * number}">'
        f"{''.join(some_stops(random, 40 + 20 * number))}</vehicle>"
        for number in range(21)
    )
    route = f'<route id="r" edges="{" ".join(ROUTE)}"/>'
    (folder / "routes.xml").write_text(f"<routes>{TYPES}{route}{RIDE}{vehicles}</routes>")
    (folder / "places.xml").write_text(PLACES)
    (folder / "hill.xml").write_text('<nodes><node id="C1" x="800" y="400" z="12"/></nodes>')
    grid = ("--grid", "--grid.number", 3, "--grid.length", 400, "--tls.set", "B0,C1,B1,B2")
    needs.sumo("netgenerate", *grid, "-o", "flat.xml", cwd=folder)
    needs.sumo("netconvert", "-s", "flat.xml", "-n", "hill.xml", "-o", "net.xml", cwd=folder)
    files = ("-n", "net.xml", "-r", "routes.xml", "-a", "places.xml")
    options = ("--end", END_S, "--time-to-teleport", 60, "--no-step-log", "--no-warnings")
    needs.sumo("sumo", *files, *options, "-C", "town.sumocfg", cwd=folder)
    return folder / "town.sumocfg"


@contextmanager
def started(scenario, *words):
    """`traci.start` would wait a whole second for SUMO to listen."""
    port, (program, environment) = needs.free_port(), sumo_program()
    command = [program, "-c", scenario, "--remote-port", str(port), *words]
    with traci_network.confined() as popen, popen(command, env=environment) as process:
        sumo = traci.connect(port, 500, "127.0.0.1", process, waitBetweenRetries=0.02, label="own")
        try:
            yield sumo
        finally:
            sumo.close()


def read(sumo, stepper, count):
    return [(sumo.simulationStep(), stepper.read())[1] for _ in range(count)]


def driven(sumo, stepper, count):
    return [(sumo.simulationStep(), stepper.step())[1] for _ in range(count)]


def assert_as_a_run(stepper, steps, scenario, *words):
    results = [stepper.step(**each) for each in steps]
    ours = {
        (step["time_s"], vehicle): rate
        for step, now in zip(steps, results, strict=True)
        for vehicle, rate in zip(step["vehicle"], now["co2_g_s"], strict=True)
    }
    rows = streamsvc.rates(scenario, simulator_arguments=words).to_pydict()
    assert ours == dict(zip(zip(rows["time_s"], rows["vehicle"], strict=True), rows["co2_g_s"], strict=True))
    windows = streamsvc.windows(scenario, simulator_arguments=words, window_s=1e6)
    totals = stepper.totals("segment")
    assert totals.equals(windows.select(totals.column_names))
    return streamsvc.notes(windows)


def test_a_loop_gives_what_a_run_does_and_leaves_subscriptions_alone(town):
    with started(town) as sumo:
        stepper = streamsvc.Stepper(sumo=sumo)
        assert stepper.read()["vehicle"] == []
        sumo.simulation.subscribeContext("", constants.CMD_GET_VEHICLE_VARIABLE, 1e6, [constants.VAR_ANGLE])
        steps = read(sumo, stepper, 5)
        sumo.vehicle.subscribe("cab", [constants.VAR_ANGLE])
        steps += read(sumo, stepper, 5)
        own = {"cab": {constants.VAR_ANGLE: 90}}
        assert sumo.simulation.getAllContextSubscriptionResults() == {"": own}
        assert sumo.vehicle.getAllSubscriptionResults() == own
        sumo.simulationStep()
        assert list(sumo.simulation.getAllContextSubscriptionResults()) == [""]
        steps += [stepper.read(), *read(sumo, stepper, END_S - 11)]
    assert "as in a teleport" in str(assert_as_a_run(stepper, steps, town))
    assert any("cab|70" in each["type"] for each in steps)
    assert sum(np.count_nonzero(each.get("ignition", 1) == 0) for each in steps) > 1000
    assert max(np.max(each.get("grade_pct", 0), initial=0) for each in steps) > 2


def test_also_through_libsumo_in_half_seconds(town):
    """In a process of its own, since libsumo sets SUMO_HOME. Its SUMO need not be the program's version."""
    if not importlib.util.find_spec("libsumo"):
        pytest.skip("needs the package libsumo")
    words = ("--step-length", "0.5", "--end", "300", "--fcd-output", str(town.parent / "fcd.xml"))
    words += ("--fcd-output.attributes", "x,y,type,speed,pos,lane,slope,fuel,waiting,personNumber")
    code = f"""if True:
        import libsumo, pickle, streamsvc
        libsumo.start(["sumo", "-c", {str(town)!r}, *{words}])
        stepper = streamsvc.Stepper(sumo=libsumo)
        for _ in range(600):
            libsumo.simulationStep()
            stepper.step()
        libsumo.close()
        pickle.dump(stepper, open("stepper.pickle", "wb"))"""
    subprocess.run([sys.executable, "-c", code], cwd=town.parent, check=True)
    totals = pickle.loads((town.parent / "stepper.pickle").read_bytes()).totals("segment")
    windows = streamsvc.windows(town.parent / "fcd.xml", network=town.parent / "net.xml", window_s=1e6)
    assert totals.equals(windows.select(totals.column_names))


def test_it_looks_ahead_with_a_saved_state_and_begins_again_after_a_load(town, tmp_path):
    def co2_g(stepper, count):
        driven(sumo, stepper, count)
        return stepper.totals()["co2_g"][0].as_py()

    def write_routes(emission_class):
        flow = f'<flow id="f" type="own" end="99" period="9"><route edges="{" ".join(ROUTE)}"/></flow>'
        routes.write_text(f'<routes><vType id="own" emissionClass="{emission_class}"/>{flow}</routes>')

    routes, state = tmp_path / "routes.xml", str(tmp_path / "state.xml")
    words = ["-r", str(routes), *STEADY]
    write_routes("PHEMlight5/PC_EU4_G")
    with started(town, *words) as sumo:
        stepper = streamsvc.Stepper(sumo=sumo)
        first_g = co2_g(stepper, 120)
        sumo.simulation.saveState(state)
        ahead_g = co2_g(stepper.copy(), 20) - first_g
        sumo.simulation.loadState(state)
        assert co2_g(stepper, 20) - first_g == pytest.approx(ahead_g, rel=1e-3)
        sumo.load(["-c", str(town), *words])
        with pytest.raises(streamsvc.SourceError, match="call reset"):
            co2_g(stepper, 1)
        sumo.load(["-c", str(town), *words])
        stepper.reset()
        assert co2_g(stepper, 120) == first_g
        write_routes("Zero")
        sumo.load(["-c", str(town), *words])
        stepper.reset()
        assert co2_g(stepper, 20) == 0


def test_what_traci_adds_and_changes_counts(town):
    with started(town) as sumo:
        stepper = streamsvc.Stepper(sumo=sumo)
        sumo.vehicletype.copy("coach", "added")
        sumo.route.add("other", ["A2A1", "A1A0"])
        for name, kind in (("bus", "added"), ("clean", "plain"), ("slow", "laden")):
            sumo.vehicle.add(name, "other", kind)
        sumo.vehicle.setEmissionClass("clean", "Energy/unknown")
        sumo.vehicle.setMaxSpeed("slow", 9)
        sumo.vehicle.setStop("bus", "A2A1", 60, duration=30, flags=constants.STOP_PARKING)
        with pytest.warns(streamsvc.StreamsvcWarning, match="TraCI has added or changed, such as 'added'"):
            rows = pa.concat_tables(each.table() for each in driven(sumo, stepper, 60)).to_pandas()
    classes = rows.groupby("vehicle")["class"].first()
    assert (classes["bus"][:4], classes["clean"][:12]) == ("bus-", "car-electric")
    assert classes["slow"] == "PHEMlight5/PC_EU4_G"
    assert (rows[rows.vehicle == "bus"]["mode"] == "engine-off").sum() in (29, 30)


def test_no_copy_of_the_columns_loses_the_scenario(town):
    with started(town) as sumo:
        stepper = streamsvc.Stepper(sumo=sumo)
        others = {"frame": stepper.copy(), "lists": stepper.copy()}
        with pytest.raises(streamsvc.SourceError, match="this stepper's read"):
            stepper.step(time_s=0, speed_m_s=9)
        for step in range(200):
            sumo.simulationStep()
            if step == 100:
                stepper = pickle.loads(pickle.dumps(stepper))
                stepper.connect(sumo)
            rows = others["frame"].read()
            others["frame"].step(pd.DataFrame(rows))
            others["lists"].step(type=list(rows["type"]))  # the step's second reading
            stepper.step()
    windows = streamsvc.windows(town, simulator_arguments=["--end", "200"], window_s=1e6)
    for each in (stepper, *others.values()):
        assert (totals := each.totals("segment")).equals(windows.select(totals.column_names))


@pytest.mark.parametrize(("step_s", "every_s"), [("1", 2), ("0.5", 1.5)])
def test_leaving_out_steps_warns_at_once(town, step_s, every_s):
    with started(town, "--step-length", step_s) as sumo:
        stepper = streamsvc.Stepper(sumo=sumo)
        sumo.simulationStep(50.0)
        driven(sumo, stepper, 3)
        assert "left out" not in str(stepper.notes)
        sumo.simulationStep(sumo.simulation.getTime() + every_s)
        with pytest.warns(streamsvc.TrustWarning, match="steps were left out"):
            stepper.step()


def test_a_publisher_hands_the_scenario_to_its_sender_as_feed_does(town):
    with mock.patch("streamsvc.api.publisher.Sender") as kind, started(town) as sumo:
        sender = kind.return_value
        sender.times_forgotten = 0
        publisher = streamsvc.Publisher(run="traci", sumo=sumo)
        sumo.simulationStep()
        publisher.send()
        sumo.simulationStep(3.0)
        with pytest.warns(streamsvc.StreamsvcWarning, match="steps were left out"):
            publisher.send()
    assert sender.send.call_args.args[0]["type"].to_pylist() == ["cab"]
    assert sender.types["coach"].vehicle_class == "bus"
    assert sender.network == packed_network(town.parent / "net.xml")


def test_the_tests_server_is_not_on_the_machines_network(town):
    with started(town) as sumo:
        assert Path(f"/proc/{sumo._process.pid}/ns/net").readlink() != Path("/proc/self/ns/net").readlink()


def test_what_is_no_connection_is_refused():
    with pytest.raises(streamsvc.SourceError, match="traci or libsumo"):
        streamsvc.Stepper(sumo="town.sumocfg")
    with pytest.raises(streamsvc.SourceError, match="give sumo=traci"):
        streamsvc.Stepper().step()
