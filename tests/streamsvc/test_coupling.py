"""The manual's scripts for Vissim and Aimsun, run against stand-ins for the simulators and a real service."""

import re
import sys
from types import SimpleNamespace

import pytest

from tests import needs
from tests.running import Served

MODEL = """<network><links><link no="7"><linkPolyPts>
<linkPolyPoint x="0" y="0"/><linkPolyPoint x="900" y="0"/></linkPolyPts></link></links></network>"""


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with Served(tmp_path_factory.mktemp("coupling")) as service:
        yield service


def script(index, served):
    manual = (needs.ROOT / "docs/guides/vissim-aimsun.md").read_text()
    return re.findall(r"```python\n(.*?)```", manual, re.DOTALL)[index].replace(
        "mqtt://127.0.0.1:1883", served.broker
    )


def distances_km(served, run):
    rows = served.export(run, "--by-category")
    return {(row["segment"], row["category"]): row["distance_km"] for row in rows}


def test_the_vissim_script(served, tmp_path, monkeypatch):
    steps = []

    def attributes(names):
        """A car and a lorry at 10 m/s, from the third second on."""
        shared = {r"Lane\Link\No": 7, "Pos": len(steps), "Speed": 36.0}
        vehicles = [shared | {"No": no, r"VehType\Name": name} for no, name in ((1, "Car"), (2, "HGV"))]
        return tuple(tuple(each[name] for name in names) for each in vehicles if len(steps) >= 30)

    simulation = SimpleNamespace(
        AttValue={"SimRes": 10, "SimPeriod": 14}.get, RunSingleStep=lambda: steps.append(1)
    )
    net = SimpleNamespace(Vehicles=SimpleNamespace(GetMultipleAttributes=attributes))
    client = SimpleNamespace(
        Dispatch=lambda name: SimpleNamespace(LoadNet=len, Simulation=simulation, Net=net)
    )
    monkeypatch.setitem(sys.modules, "win32com", SimpleNamespace(client=client))
    monkeypatch.setitem(sys.modules, "win32com.client", client)
    (tmp_path / "model.inpx").write_text(MODEL)
    exec(script(0, served).replace("C:\\models\\", f"{tmp_path}/"), {})
    assert distances_km(served, "vissim") == pytest.approx({("7", "car"): 0.1, ("7", "truck"): 0.1})


def test_the_aimsun_script(served, monkeypatch):
    api = SimpleNamespace(
        boolp=object,
        AKIVehGetNbVehTypes=lambda: 2,
        AKIVehGetVehTypeName={1: b"Car", 2: b"Bus"}.get,
        AKIConvertToAsciiString=lambda name, *_: name.decode(),
        AKIInfNetNbSectionsANG=lambda: 1,
        AKIInfNetGetSectionANGId=lambda index: 330,
        AKIVehStateGetNbVehiclesSection=lambda section, whole: 1,
        AKIVehStateGetVehicleInfSection=lambda *_: SimpleNamespace(idVeh=1, type=1, CurrentSpeed=36.0),
        AKIInfNetNbJunctions=lambda: 1,
        AKIInfNetGetJunctionId=lambda index: 440,
        AKIVehStateGetNbVehiclesJunction=lambda junction: 1,
        AKIVehStateGetVehicleInfJunction=lambda *_: SimpleNamespace(idVeh=2, type=2, CurrentSpeed=18.0),
    )
    monkeypatch.setitem(sys.modules, "AAPI", api)
    exec(script(1, served), callbacks := {})
    callbacks["AAPIInit"]()
    for step in range(11):
        callbacks["AAPIPostManage"](step * 0.8, 28_800 + step * 0.8, 0, 0.8)
    callbacks["AAPIFinish"]()
    assert distances_km(served, "aimsun") == pytest.approx({("330", "car"): 0.08, ("440", "bus"): 0.04})


def test_a_growing_record_is_fed_with_its_types(served, tmp_path):
    rows = [f"{time_s};1;100;Car;7;36" for time_s in range(11)] + ["11;2;9;Lkw;7;36", "12;2;9;Lkw;7;36"]
    head = "* SPEED: Speed [km/h]\n$VEHICLE:SIMSEC;NO;VEHTYPE;VEHTYPE\\NAME;LANE\\LINK;SPEED\n"
    (tmp_path / "model_001.fzp").write_text(head + "\n".join(rows) + "\n")
    (tmp_path / "model.inpx").write_text(MODEL)
    served.feed(f"vissim://{tmp_path}/model_001.fzp?idle_s=0.2", "record")
    assert distances_km(served, "record") == pytest.approx({("7", "car"): 0.1, ("7", "truck"): 0.01})
