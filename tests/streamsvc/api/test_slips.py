"""What users hand over by accident gives the right number, a warning or a clear error."""

import json
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamsvc
from streamsvc import testbench, vehicles
from streamsvc_drivers.frame import to_frame

pytestmark = pytest.mark.filterwarnings("ignore::streamsvc.StreamsvcWarning")

CAR, BUS = "car-diesel-euro5", "bus-diesel-euro6"
DRIVE = pd.DataFrame({"time_s": range(101), "speed_m_s": 10.0, "vehicle": "a", "segment": "main"})  # 1 km


def said(call, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **keywords)
    return "\n".join(f"{each.category.__name__}: {each.message}" for each in caught)


def said_of(samples, **keywords):
    return said(streamsvc.windows, samples, **{"vehicle_class": CAR} | keywords)


def distance_km(samples):
    return sum(streamsvc.windows(samples, vehicle_class=CAR)["distance_km"].to_pylist())


@pytest.mark.parametrize("hole", [None, "", "nan", "NA"])
def test_ids_that_only_some_rows_lack_are_warned_of(hole, tmp_path):
    holed = DRIVE.assign(vehicle=["a", hole] * 50 + ["a"])
    holed.to_csv(tmp_path / "holed.csv", index=False)
    for samples in (holed, tmp_path / "holed.csv"):
        assert "TrustWarning: some samples have no vehicle id" in said_of(samples)
    assert said_of(DRIVE.assign(vehicle=hole)) == said_of(DRIVE) == ""


def test_a_missing_id_is_warned_of_in_a_later_step_but_not_in_a_later_episode():
    stepper = streamsvc.Stepper(vehicle_class=CAR)
    stepper.step(time_s=0, vehicle=["a"], speed_m_s=[5])
    stepper.reset()
    assert said(stepper.step, time_s=0, vehicle=[None], speed_m_s=[5]) == ""
    assert "no vehicle id" in said(stepper.step, time_s=1, vehicle=["a"], speed_m_s=[5])


@pytest.mark.parametrize("index", ["vehicle", "segment", "time_s", ["vehicle", "time_s"]])
def test_a_named_index_is_a_column(index):
    expected = streamsvc.rates(DRIVE, vehicle_class=CAR)
    for keeps in (False, True):
        indexed = DRIVE.set_index(index, drop=not keeps)
        assert streamsvc.rates(indexed, vehicle_class=CAR).to_pylist() == expected.to_pylist()
        assert to_frame(indexed).to_pydict() == to_frame(DRIVE).to_pydict()


def test_an_index_of_dates_is_the_time_unless_a_column_is():
    dates = pd.date_range("2024-03-01", periods=101, freq="2s")
    assert distance_km(DRIVE.set_index(dates).drop(columns="time_s")) == pytest.approx(2)
    assert distance_km(DRIVE.set_index(dates)) == pytest.approx(1)


@pytest.mark.parametrize(
    ("columns", "keywords", "note"),
    [
        ({"mass_kg": 3000}, {"mass_kg": 1200}, "mass_kg= is not used where"),
        ({"class": BUS}, {}, "class is not used, since vehicle_class="),
        ({}, {"fleet": "DE-2030"}, "fleet is not used, since vehicle_class="),
        ({}, {"speed_unit": "km/h"}, "'speed_m_s' is read in km_h"),
        ({"time_s": DRIVE.time_s * 1000}, {"time_unit": "ms"}, "'time_s' is read in ms"),
        ({}, {"vehicle_class": BUS, "mass_kg": 18}, "mass_kg= is far from the 14,500 kg"),
        ({"mass_kg": 18}, {"vehicle_class": BUS}, "mass_kg is far from the 14,500 kg"),
        ({}, {"power_kw": 2}, "power_kw= is far from"),
    ],
)
def test_what_is_overruled_or_far_from_its_class_is_said(columns, keywords, note):
    assert note in said_of(DRIVE.assign(**columns), **keywords)


def test_settings_and_columns_that_agree_are_not_remarked_on():
    agreeing = DRIVE.assign(**{"class": CAR, "mass_kg": 2500})
    assert said_of(agreeing, mass_kg=2500, power_kw=200, speed_unit="m/s", time_unit="s") == ""
    assert said_of(DRIVE.assign(mass_kg=np.nan), mass_kg=2500) == ""


def test_a_vehicle_is_not_given_tonnes_in_silence():
    assert "far from the 14,500 kg" in said(vehicles.load(BUS).replace, mass_kg=18)
    assert said(vehicles.load(BUS).replace, mass_kg=28_000) == ""


def test_totals_warn_where_a_frame_cannot_show_an_overlap():
    rolling = streamsvc.windows(DRIVE, vehicle_class=CAR, every_s=20).to_pandas()
    amounts = ["segment", "vehicle_s", "co2_g"]
    for columns in (amounts, [*amounts, "begin_s"]):
        assert "begin_s and end_s" in said(streamsvc.totals, rolling[columns])
    assert said(streamsvc.totals, rolling) == ""
    assert said(streamsvc.totals, rolling[[*amounts, "begin_s"]], by="begin_s") == ""
    assert said(streamsvc.totals, streamsvc.totals(rolling, by="segment").to_pandas()) == ""
    assert said(streamsvc.totals, streamsvc.windows(DRIVE, vehicle_class=CAR).select(amounts)) == ""


def test_a_dict_as_a_column_gives_its_values():
    assert distance_km(DRIVE.to_dict()) == pytest.approx(1)
    assert said_of(DRIVE.to_dict()) == ""


def test_series_in_different_orders_are_not_paired_in_silence():
    mixed = {"time_s": DRIVE.time_s, "speed_m_s": DRIVE.speed_m_s[::-1]}
    assert "paired by position" in said_of(mixed)
    to_frame(mixed, notes := [])
    assert "paired by position" in notes[0]
    assert said_of({"time_s": DRIVE.time_s[1:], "speed_m_s": DRIVE.speed_m_s[:-1]}) == ""
    with pytest.raises(streamsvc.StreamsvcError, match="another order"):
        streamsvc.totals({"vehicle_s": DRIVE.time_s, "co2_g": DRIVE.speed_m_s[::-1]})
    with pytest.raises(streamsvc.StreamsvcError, match="another order"):
        testbench.trip(mixed)


@pytest.mark.parametrize(
    ("measured", "cause"),
    [(pd.DataFrame([[170, 171]], columns=[1, 2]), "a list"), ({170, 171}, "a list"), ([np.nan], "not NaN")],
)
def test_results_of_tests_are_a_list_of_numbers(measured, cause):
    with pytest.raises(streamsvc.SettingsError, match=cause):
        testbench.declared(measured, declared_g_km=150)


def test_an_evaluation_is_true_only_if_it_passed():
    assert not testbench.declared([190] * 3, declared_g_km=150)
    assert testbench.declared([140], declared_g_km=150)


def test_categories_of_numbers_are_numbers(tmp_path):
    categories = DRIVE.assign(vehicle=7).astype("category")
    categories.to_feather(tmp_path / "drive.arrow")
    assert distance_km(categories) == distance_km(tmp_path / "drive.arrow") == pytest.approx(1)


def test_a_switch_is_true_or_false():
    assert "category" not in streamsvc.windows(DRIVE, by_category=None).column_names
    assert "category" in streamsvc.windows(DRIVE, by_category=np.True_).column_names
    assert "category" not in streamsvc.windows(DRIVE, by_category="no").column_names
    with pytest.warns(streamsvc.StreamsvcWarning, match="'fuel' was taken for True") as caught:
        streamsvc.windows(DRIVE, by_category="fuel", vehicle_class=CAR)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "call",
    [
        lambda: streamsvc.with_geometry(DRIVE, 5),
        lambda: streamsvc.plot.map(DRIVE, network=5),
        lambda: streamsvc.compare(DRIVE, DRIVE, network=5),
        lambda: streamsvc.compare(DRIVE, DRIVE, store=5),
        lambda: streamsvc.open_store(None),
        lambda: streamsvc.Publisher(run="a", network=5),
        lambda: vehicles.load(CAR).save(5),
        lambda: testbench.example("pems", 5),
    ],
)
def test_only_a_path_is_taken_for_one(call):
    with pytest.raises(streamsvc.SettingsError, match="is a path"):
        call()


def test_a_fleet_takes_numbered_types():
    fleet = vehicles.fleet({"types": {1: BUS, np.int64(2): CAR}}).replace(types={2: None})
    assert fleet.table().filter(pa.compute.field("by") == "type")["name"].to_pylist() == ["1"]
    assert streamsvc.trips(DRIVE.assign(type=1), fleet=fleet)["class"].to_pylist() == [BUS]


def test_a_vehicle_file_may_come_from_a_tool_that_writes_all_numbers_with_a_point(tmp_path):
    path, fields = tmp_path / "car.json", vehicles.load(CAR).to_dict()
    path.write_text(json.dumps(fields | {"format_version": 1.0}))
    assert vehicles.load(path) == vehicles.load(CAR)
    path.write_text(json.dumps(fields | {"format_version": "1"}))
    with pytest.raises(streamsvc.VehicleError, match="format_version must be a number"):
        vehicles.load(path)
