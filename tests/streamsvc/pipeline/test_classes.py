import json
import re
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import streamsvc
from streamsvc.service.config import Config
from streamsvc_models.fleet.mix import Fleet
from tests import needs
from tests.streamsvc.service.harness import END, Desk, expected, trip
from tests.streamsvc.village import command
from tests.traffic import traffic


def drawn(ids, fleet):
    samples = {"time_s": np.zeros(len(ids)), "vehicle": ids, "speed_m_s": np.zeros(len(ids)), "type": "cab"}
    return dict(zip(ids, streamsvc.rates(samples, fleet=fleet)["class"].to_pylist(), strict=True))


def test_the_draw_follows_the_shares_and_depends_on_the_id_alone(tmp_path):
    fleet = tmp_path / "fleet.toml"
    fleet.write_text("[types]\ncab = { car-electric = 1, car-lpg-euro4 = 0, car-diesel-euro5 = 3 }")
    ids = [f"cab.{number}" for number in range(8000)]
    classes = drawn(ids, fleet)
    assert Counter(classes.values()) == pytest.approx(
        {"car-electric": 2000, "car-diesel-euro5": 6000}, abs=120
    )
    fleet.write_text("[types]\ncab = { car-diesel-euro5 = 75, car-electric = 25 }")
    assert drawn(ids[::-7], fleet).items() <= classes.items()


@pytest.mark.parametrize(
    ("settings", "note"),
    [
        ({}, "default fleet is EU-2024.*fleet="),
        ({"fleet": "fr-2030"}, "fleet FR-2030 is projected"),
        ({"fleet": Path("PL-2024")}, r"fleet PL-2024 is estimated.*borrowed.*\(car"),
        ({"vehicle_class": "HBEFA4/PC_BEV"}, "modelled as car-electric"),
        ({"vehicle_class": "car-petrol-euro4", "ambient_c": 40}, "nearer limit"),
        ({"vehicle_class": "car-diesel-euro6"}, "means car-diesel-euro6ab"),
    ],
)
def test_the_user_is_told(settings, note):
    with pytest.warns(UserWarning, match=note):
        streamsvc.rates({"time_s": [0, 1], "vehicle": "a", "speed_m_s": [5, 5]}, **settings)


def test_a_samples_mass_is_honoured_and_extras_reach_the_windows():
    def totals(**columns):
        samples = {"time_s": np.arange(50), "speed_m_s": np.full(50, 20), **columns}
        return streamsvc.windows(samples, vehicle_class="truck-diesel-euro6", extra="wear").to_pylist()[0]

    usual, heavy = totals(), totals(mass_kg=18_000)
    assert usual["road_pm10_g"] == pytest.approx(0.98 * 0.076 * 0.5)
    assert heavy["fuel_g"] > usual["fuel_g"]
    assert heavy["tyre_pm10_g"] > usual["tyre_pm10_g"]


def test_bologna_runs_on_the_default_fleet(bologna):
    text = needs.streamsvc("run", "run.sumocfg", "--", "--end", 200, cwd=bologna).stdout
    g_km = {
        line.split()[0]: line.split()[2].replace(",", "")
        for line in text.splitlines()
        if len(line.split()) == 4
    }
    assert 150 < float(g_km["car"]) < 400
    assert 900 < float(g_km["bus"]) < 3000
    assert "default fleet is EU-2024" in text


def test_a_files_name_does_not_decide_its_class(tmp_path):
    for name in ("us06", "copy", "trip 3", "a"):
        (path := tmp_path / f"{name}.csv").write_text("time_s,speed_km_h\n0,10\n1,12\n")
        with pytest.warns(
            UserWarning, match="default fleet is|got car-diesel-euro5.*vehicle_class="
        ) as notes:
            assert set(streamsvc.rates(path)["class"].to_pylist()) == {"car-diesel-euro5"}
        assert len(notes) == 3  # the default fleet, the commonest class and the guess


def driven(**settings):
    """The rates of a second at a steady speed, and the notes."""
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        rates = streamsvc.rates({"time_s": [0, 1], "speed_m_s": [15, 15]}, **settings).to_pylist()[1]
    return rates, [str(note.message) for note in notes]


def test_a_drive_without_a_name_gets_the_commonest_drive():
    rates, notes = driven(fleet="DE-2030")
    assert rates["class"] == "car-petrol-euro6d"
    assert any("one vehicle is not the fleet's mean" in note for note in notes)


@pytest.mark.parametrize(
    ("name", "group"),
    [("bus-diesel-euro6", "heavy"), ("motorcycle-petrol-euro4", "motorcycle"), ("car-lpg-euro5", "gas")],
)
def test_weather_that_changes_nothing_is_said(name, group):
    usual, no_notes = driven(vehicle_class=name)
    rates, notes = driven(vehicle_class=name, ambient_c=-30, humidity_g_kg=1)
    assert (rates["co2_g_s"], no_notes) == (pytest.approx(usual["co2_g_s"]), [])
    assert notes == [
        f"warm {group} engines take no correction for {what}" for what in ("air temperature", "humidity")
    ]


@pytest.mark.parametrize(
    ("name", "column", "is_limited"),
    [("car-electric", "electricity_kw", False), ("car-petrol-euro5", "fuel_g_s", True)],
)
def test_the_note_on_deep_frost_agrees_with_the_number(name, column, is_limited):
    at_limit, _ = driven(vehicle_class=name, ambient_c=-20)
    beyond, (note,) = driven(vehicle_class=name, ambient_c=-30)
    assert (beyond[column] == pytest.approx(at_limit[column])) == is_limited
    assert ("nearer limit" if is_limited else "go on rising") in note
    assert driven(vehicle_class=name, ambient_c=-7)[1] == []


def test_an_edit_to_a_fleet_leaves_the_other_vehicles_their_classes(tmp_path):
    mix, ids = Fleet().shares.mixes["car"], [f"cab.{number}" for number in range(4000)]
    moved = {"car-diesel-euro3": 0, "car-diesel-euro4": 0, "car-electric": 2 * mix["car-electric"]}
    (tmp_path / "before.json").write_text(json.dumps({"default": mix}))
    (tmp_path / "after.json").write_text(json.dumps({"default": mix | moved}))
    before, after = drawn(ids, tmp_path / "before.json"), drawn(ids, tmp_path / "after.json")
    others = [name for name in ids if before[name] not in moved]
    assert {after[name] for name in others if after[name] != before[name]} == {"car-electric"}
    assert np.mean([after[name] == before[name] for name in others]) > 0.95


def test_the_summary_says_how_far_other_ids_move_the_totals(tmp_path):
    (tmp_path / "fleet.toml").write_text('[types]\nbus = "bus-diesel-euro6"')
    table = traffic(vehicles=90).to_pandas()
    table.to_parquet(tmp_path / "ring.parquet")
    said = command("run", tmp_path / "ring.parquet", "--fleet", tmp_path / "fleet.toml")
    with warnings.catch_warnings(action="ignore"):
        renamed = (table.assign(vehicle=table.vehicle + f"-{number}") for number in range(40))
        runs = [streamsvc.windows(each, fleet=tmp_path / "fleet.toml").to_pandas() for each in renamed]
    for symbol in ("CO2", "NOx"):
        totals = np.array([run[f"{symbol.lower()}_g"].sum() for run in runs])
        stated_pct = float(re.search(rf"±([\d.]+)% {symbol}", said)[1])
        assert stated_pct == pytest.approx(100 * totals.std() / totals.mean(), rel=0.4)
    for flags in (["--class", "car-electric"], ["--mix", "mean"]):
        assert "partly chance" not in command("run", tmp_path / "ring.parquet", *flags)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_run_of_an_earlier_release_keeps_its_draw(tmp_path, monkeypatch):
    samples = [each for number in range(20) for each in trip(0, 5, f"v{number}")]
    settings = Config.for_new_run
    monkeypatch.setattr(
        Config, "for_new_run", lambda self: {k: v for k, v in settings(self).items() if k != "mix"}
    )
    desk = Desk(tmp_path)
    desk.send(sorted(samples, key=lambda each: each["time_s"]), END | {"time_s": 5})
    assert desk.stored() != expected(samples)
    monkeypatch.setattr(Fleet, "races", False)
    assert desk.stored() == expected(samples)
    desk.close()
