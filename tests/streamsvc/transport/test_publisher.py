import pytest
import traci

import streamsvc
from streamsvc.client import sender
from tests import needs, traci_network
from tests.running import Mosquitto, Served

STEPS = 70


def test_a_traci_script_publishes_each_step(bologna, tmp_path):
    network, steps = bologna / "joined_buslanes.net.xml", []
    with Served(tmp_path) as served, traci_network.confined():
        traci.start([str(needs.sumo_folder() / "sumo"), "-c", str(bologna / "run.sumocfg"), "--no-step-log"])
        try:
            with streamsvc.Publisher(served.broker, run="traci", network=network) as publisher:
                for _ in range(STEPS):
                    traci.simulationStep()
                    ids = traci.vehicle.getIDList()
                    step = {
                        "time_s": [traci.simulation.getTime()] * len(ids),
                        "vehicle": ids,
                        "speed_m_s": [traci.vehicle.getSpeed(each) for each in ids],
                        "lane": [traci.vehicle.getLaneID(each) for each in ids],
                        "position_m": [traci.vehicle.getLanePosition(each) for each in ids],
                    }
                    publisher.send(**step)
                    steps.append(step)
        finally:
            traci.close()
        samples = {name: [value for step in steps for value in step[name]] for name in steps[0]}
        assert served.export("traci") == streamsvc.windows(samples, network=network).to_pylist() != []


def test_without_a_service_the_sender_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(sender, "FIRST_ANSWER_S", 2)
    with Mosquitto(tmp_path) as mosquitto, pytest.raises(ValueError, match="no streamsvc service answers"):
        streamsvc.Publisher(mosquitto.url, run="r")
    with pytest.raises(ValueError, match="cannot connect"):
        streamsvc.Publisher(mosquitto.url, run="r")
