"""`rates`, `windows`, `trips` and `grid` beside `streamsvc run`, and what they take and say."""

import dataclasses
import threading
import typing
import warnings

import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import streamsvc
from streamsvc.api.boundary import respelt
from streamsvc.api.keywords import CorrectionKeywords, ReadingKeywords, SettingKeywords
from streamsvc.settings import Settings
from streamsvc_drivers.driver import Options
from streamsvc_drivers.errors import DriverError
from streamsvc_models.conditions import Corrections
from streamsvc_models.errors import ModelError
from tests import towns
from tests.streamsvc import village

pytestmark = pytest.mark.filterwarnings("ignore::streamsvc.StreamsvcWarning")

CAR = "car-petrol-euro6d"
DRIVE = {"time_s": [0, 1, 2], "speed_km_h": [10, 20, 30]}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("village")
    return village.write_samples(folder / "in.csv", village.traffic()), village.write_network(folder)


@pytest.mark.parametrize(
    ("function", "keywords", "flags"),
    [
        ("rates", {}, ["--per-sample"]),
        ("trips", {}, ["--per-trip"]),
        ("windows", {"by_fuel": True, "window_s": 100}, ["--by-fuel", "--window", 100, "-o"]),
        ("grid", {"cell_m": 50, "by_category": True}, ["--grid", 50, "--by-category", "-o"]),
    ],
)
def test_the_table_and_the_summary_are_the_commands(function, keywords, flags, files, tmp_path):
    samples, network = files
    printed = village.command("run", samples, "--network", network, *flags, tmp_path / "out.parquet")
    result = getattr(streamsvc, function)(samples, network=network, **keywords)
    assert result.to_pylist() == parquet.read_table(tmp_path / "out.parquet").to_pylist()
    assert f"{streamsvc.summary(result)}\n" == respelt(printed)
    assert "1,100 samples, 5 trips" in printed


def test_the_summary_in_a_notebook_has_the_same_words_and_keeps_names_as_text(files):
    summary = streamsvc.summary(streamsvc.windows(files[0]))
    page = summary._repr_html_()
    assert village.MARKUP in str(summary)
    assert "&lt;img src=x" in page
    assert "<img" not in page
    assert "<style" not in page
    for figure in str(summary).partition("co2_g")[2].split()[:2]:
        assert f">{figure}</td>" in page


def test_several_inputs_have_their_own_vehicles(tmp_path):
    steady = {"time_s": range(11), "vehicle": "a", "speed_m_s": 10}
    (path := tmp_path / "slow.csv").write_text("time_s,vehicle,speed_m_s\n0,a,5\n1,a,5\n2,a,5\n")
    result = streamsvc.windows([steady, path], vehicle_class=CAR)
    assert result["distance_km"].to_pylist() == pytest.approx([0.11])
    for function in (streamsvc.rates, streamsvc.trips):
        with pytest.raises(streamsvc.SettingsError, match=r"^rates, trips and cross_check= take one input"):
            function([steady, path])


def test_a_scenario_takes_sumos_options_and_brings_its_network():
    scenario = towns.game("cross.sumocfg")
    result = streamsvc.grid(scenario, cell_m=100, vehicle_class=CAR, simulator_arguments=["--end", 20])
    assert set(result["data_end_s"].to_pylist()) == {20}
    assert len(set(result["x_m"].to_pylist())) > 1


@pytest.mark.parametrize(
    ("samples", "keywords", "kinds", "message"),
    [
        ({"time_s": [0, 1], "speed": [1, 2]}, {}, (streamsvc.SourceError, DriverError), "give speed_unit="),
        ({"time_s": [], "speed_m_s": []}, {}, (streamsvc.SourceError,), "no samples"),
        ("absent.csv", {}, (streamsvc.SourceError,), "absent.csv"),
        ([], {}, (streamsvc.SourceError,), "empty"),
        ([{"time_s": 0}, {"time_s": 1}], {}, (streamsvc.SourceError,), "from_pylist"),
        (pl.Series([1]), {}, (streamsvc.SourceError,), "not Series"),
        (DRIVE, {"vehicle_class": "cart"}, (streamsvc.VehicleError, ModelError), "cart"),
        (DRIVE, {"windw_s": 5}, (streamsvc.SettingsError,), "windw_s: unknown key"),
        (DRIVE, {"sort": "perhaps"}, (streamsvc.SettingsError,), "sort"),
        (DRIVE, {"simulator_arguments": "--end 5"}, (streamsvc.SettingsError,), 'such as ."--end", "600"'),
        (DRIVE, {"scheduler": "tcp://127.0.0.1:1"}, (streamsvc.SettingsError,), "scheduler= takes files"),
        (DRIVE, {"strict": True}, (streamsvc.TrustError,), "strict=True.*give vehicle_class="),
    ],
)
def test_bad_input_has_a_class_and_names_keywords(samples, keywords, kinds, message):
    with pytest.raises(streamsvc.StreamsvcError, match=message) as caught:
        streamsvc.windows(samples, **keywords)
    assert all(isinstance(caught.value, kind) for kind in (*kinds, ValueError))


@pytest.mark.parametrize(("call", "rows"), [("rates", 2), ("windows", 0), ("trips", 0)])
def test_input_without_a_usable_sample_is_a_warning_as_released(call, rows):
    with pytest.warns(streamsvc.TrustWarning, match="speed is missing, negative or absurd"):
        result = getattr(streamsvc, call)({"time_s": [0, 1], "speed_m_s": [-9, -9]})
    assert len(result) == rows
    assert "0 samples, 0 trips" in str(streamsvc.summary(result))


@pytest.mark.parametrize(("cell_m", "message"), [(0, "cell_m= is the side"), (50, "lines of a network")])
def test_a_grid_needs_a_size_and_a_network(cell_m, message):
    with pytest.raises(streamsvc.StreamsvcError, match=message):
        streamsvc.grid(DRIVE, cell_m=cell_m)


def test_warnings_have_classes_point_at_the_caller_and_stay_with_the_result():
    samples = {"time_s": [0, 1, 2, 2], "vehicle": "a", "type": "passenger", "speed_m_s": 5}
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = streamsvc.trips(samples, fleet="DE-2030")
    assert {each.filename for each in caught} == {__file__}
    assert [str(each.message) for each in caught] == streamsvc.notes(result)
    fleet, skipped, chance = caught
    assert (fleet.category, skipped.category) == (streamsvc.StreamsvcWarning, streamsvc.TrustWarning)
    assert "duplicate" in str(skipped.message)
    assert str(chance.message).endswith("; mix='mean' has no such noise")


def test_notes_survive_a_filter_and_parquet_but_not_a_data_frame(tmp_path):
    result = streamsvc.rates(DRIVE)
    parquet.write_table(result.slice(1), tmp_path / "rates.parquet")
    again = parquet.read_table(tmp_path / "rates.parquet")
    assert streamsvc.notes(again) == streamsvc.notes(result) != []
    assert streamsvc.trust(again)["guessed_class"]["distance"] == 1
    with pytest.raises(streamsvc.StreamsvcError, match="before it goes to pandas"):
        streamsvc.trust(result.to_pandas())


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("see --class.", "see vehicle_class=."),
        ("compute them with --piece 20", "compute them with piece_m=20"),
        ("give --column 'grade_pct=G'", "give columns='grade_pct=G'"),
        ("--sort keeps them", "sort=True keeps them"),
        ("add type to SUMO's --fcd-output.attributes", None),
        ("no column '--class'", None),
        ("with `streamsvc serve --network`", None),
    ],
)
def test_only_our_own_flags_become_keywords(message, expected):
    assert respelt(message) == (expected or message)


def test_every_setting_and_option_is_a_typed_keyword():
    assert typing.get_type_hints(CorrectionKeywords).keys() == Corrections.model_fields.keys()
    assert SettingKeywords.__annotations__.keys() == Settings.model_fields.keys()
    assert ReadingKeywords.__annotations__.keys() == {each.name for each in dataclasses.fields(Options)}


def test_columns_may_be_a_dict_or_one_text():
    hill = DRIVE | {"G": 8}
    expected = streamsvc.rates(DRIVE | {"grade_pct": 8}, vehicle_class=CAR)
    for keywords in ({"columns": {"grade_pct": "G"}}, {"column": "grade_pct=G"}):
        assert streamsvc.rates(hill, vehicle_class=CAR, **keywords).equals(expected)


TWO = {
    "time_s": [0, 1, 2] * 2,
    "vehicle": list("aaabbb"),
    "speed_km_h": [10, 20, 30, 5, 6, None],
    "segment": ["x", "x", "y", "x", None, "y"],
    "class": [CAR] * 3 + ["bus-diesel-euro6"] * 3,
}
CODED = pl.DataFrame(TWO).cast({"vehicle": pl.Categorical, "class": pl.Enum(sorted(set(TWO["class"])))})
POLARS = {
    "frame": pl.DataFrame(TWO),
    "lazy": CODED.lazy().filter(pl.col("time_s") >= 0),
    "chunks": pl.concat([CODED[:2], CODED[2:]], rechunk=False),
    "series": CODED.to_dict(),
    "through Arrow": pa.table(CODED),
    "titles": CODED.rename({"speed_km_h": "Speed (km/h)", "vehicle": "id"}),
    "dates": CODED.with_columns(time=pl.from_epoch("time_s")).drop("time_s"),
    "odd types": CODED.with_columns(wide=pl.lit(1, pl.Int128), nested=pl.struct("time_s")),
}


@pytest.mark.parametrize("form", POLARS)
def test_polars_gives_what_plain_lists_give(form):
    assert streamsvc.rates(POLARS[form]).to_pylist() == streamsvc.rates(TWO).to_pylist()


def test_the_files_that_polars_writes_are_read(tmp_path):
    CODED.write_ipc(tmp_path / "two.arrow")
    CODED.write_parquet(tmp_path / "two.parquet")
    for path in tmp_path.iterdir():
        assert streamsvc.rates(path).to_pylist() == streamsvc.rates(TWO).to_pylist()


def test_a_changed_file_is_noticed(tmp_path):
    fleet, vehicle = tmp_path / "fleet.toml", tmp_path / "car.json"
    fleet.write_text('default = "car.json"')
    powers_kw = []
    for mass_kg in (1000, 2000):
        streamsvc.vehicles.load(CAR).replace(mass_kg=mass_kg).save(vehicle)
        results = [streamsvc.rates(DRIVE, fleet=fleet), streamsvc.rates(DRIVE, vehicle_class=vehicle)]
        powers_kw.append([each["power_kw"][1].as_py() for each in results])
    assert all(heavy > 1.5 * light for light, heavy in zip(*powers_kw, strict=True))


@pytest.mark.parametrize("fails", [False, True])
def test_no_thread_is_left(fails):
    """So many samples get a second core. The error's traceback holds on to the pipeline."""
    before = set(threading.enumerate())
    many = {"time_s": range(9000), "speed_m_s": 5, "segment": "a"}
    if fails:
        with pytest.raises(streamsvc.StreamsvcError, match="whole segments") as _held:
            streamsvc.windows(many, vehicle_class=CAR, by_fuel=True, cross_check="average-speed")
    else:
        streamsvc.windows(many, vehicle_class=CAR)
    assert set(threading.enumerate()) <= before
