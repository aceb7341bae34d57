import csv

import numpy as np
import pytest

from benchmarks import national_fleets
from streamsvc_models.fleet import turnover
from streamsvc_models.fleet.assumptions import Assumptions
from streamsvc_models.fleet.catalogue import class_names
from streamsvc_models.fleet.countries import COUNTRIES, YEARS
from streamsvc_models.fleet.designs import table
from streamsvc_models.fleet.fit.fleets import mileage_rows, register_rows
from streamsvc_models.fleet.national import NationalFleet
from streamsvc_models.fleet.registers import DIESEL, ELECTRIC, HYBRID, PETROL, PLUGIN, Register, registers
from tests import needs


@pytest.fixture
def data():
    return needs.shared("data/vehicles").parent


def cars(name, **changes):
    return NationalFleet(name, {"car": Assumptions(**changes)}).traffic["car"]


def pct(mix, word):
    return sum(share for name, share in mix.items() if word in name)


@pytest.mark.parametrize("country", COUNTRIES)
def test_every_fleet_is_whole_and_keeps_its_registers_shares(country):
    for year in YEARS:
        for kind, traffic in NationalFleet(f"{country}-{year}").traffic.items():
            assert traffic.mix.keys() <= set(class_names())
            assert sum(traffic.mix.values()) == pytest.approx(100, abs=0.2)
            assert len(traffic.mix) <= 70
            assert traffic.distance.min() >= 0
            assert year >= 2027 or not pct(traffic.mix, "euro7")
            by_drive = traffic.distance.sum(axis=0)
            assert pct(traffic.mix, "electric") == pytest.approx(100 * by_drive[ELECTRIC], abs=0.3)
            if year == traffic.register.year:
                stock = turnover.stock(kind, registers(country, kind), year, traffic.assumed)
                assert stock.sum(axis=0) == pytest.approx(traffic.register.stock_shares, abs=0.002)


def test_the_tables_are_what_the_fit_gives(data):
    assert mileage_rows(data) == list(table("mileage"))
    for ours, stored in zip(register_rows(data), table("registers"), strict=True):
        trades = (np.array(row.pop("trade").split(), float) for row in (ours, stored))
        assert next(trades) == pytest.approx(next(trades), abs=0.011)  # an optimiser's last digit
        assert ours == stored


def test_overlapping_categories_are_counted_once(data):
    """Against shares that were worked out apart from ours, from the categories without hybrids."""
    with (data / "vehicles" / "car_stock_2024_estimate.csv").open() as file:
        theirs = {row["country"]: row for row in csv.DictReader(file)}
    for country in ("AT", "DE", "ES", "IT", "NL", "PT"):
        row = {key: float(value) for key, value in theirs[country].items() if key.endswith("pct") and value}
        ours = 100 * registers(country, "car")[-1].stock_shares[[PETROL, DIESEL, HYBRID, PLUGIN, ELECTRIC]]
        diesel = row["diesel_pct"] + row["hybrid_diesel_pct"]
        expected = [row["petrol_pct"], diesel, row["hybrid_petrol_pct"], row["phev_pct"], row["bev_pct"]]
        assert ours == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize(
    ("name", "ends", "expected_pct"),
    # Eurostat's bands of 2024. Germany's end a year late.
    [("FR-2024", (2, 5, 10, 20), (8.9, 21.4, 47.5, 87.5)), ("DE-2024", (3, 6, 11, 21), (15, 30.4, 57.1, 90))],
)
def test_the_ages_are_those_reported(name, ends, expected_pct):
    younger_pct = 100 * cars(name).vehicles.sum(axis=1).cumsum()
    assert [younger_pct[end - 1] for end in ends] == pytest.approx(expected_pct, abs=0.3)


@pytest.mark.parametrize(
    ("name", "ages", "drives", "words"),
    [
        ("DE-2024", "reported", "reported", "estimated from Eurostat's figures of 2024"),
        ("IT-2024", "estimated", "estimated", "estimated"),
        ("BG-2030", "estimated", "estimated", "projected"),
        ("PL-2024", "reported", "borrowed", "borrowed"),
        ("GR-2019", "estimated", "borrowed", "figures of 2019"),
        ("GB-2024", "estimated", "reported", "projected from Eurostat's figures of 2023"),
        ("UA-2024", "borrowed", "borrowed", "borrowed"),
    ],
)
def test_gaps_are_named(name, ages, drives, words):
    register = cars(name).register
    assert (register.ages_are, register.stock_is) == (ages, drives)
    assert words in NationalFleet(name).note


def test_drive_and_stage_are_not_independent():
    """Diesels were 47 % of France's new cars in 2017, and 9 % in 2024."""
    vehicles = cars("FR-2024").vehicles
    assert (vehicles[:, DIESEL] / vehicles.sum(axis=1))[[7, 0]] == pytest.approx([0.47, 0.09], abs=0.05)


def test_turnover_and_distance_by_hand():
    """Steady sales of 1, all on batteries from 2025: by the end of 2026 they are those of ages 0 and 1."""
    petrol = np.eye(7)[PETROL]
    steady = [Register(2024, 1, np.zeros(4), petrol, petrol, *["assumed"] * 3)]
    assumed = Assumptions(battery_sales_pct={2025: 100}, mileage_loss_pct=10, dormant_pct=100)
    left = np.exp(-((np.arange(41) / 22) ** 3))
    vehicles = turnover.stock("car", steady, 2026, assumed)
    assert vehicles[:, ELECTRIC].sum() == pytest.approx(left[:2].sum() / left.sum())
    driven = left[:20] * 0.9 ** np.arange(20)
    on_battery = turnover.distance(vehicles, assumed)[:, ELECTRIC].sum()
    assert on_battery == pytest.approx((0.5 + driven[1]) / (driven.sum() - 0.5))


@pytest.mark.parametrize(
    ("changes", "word", "sign"),
    [
        ({"battery_sales_pct": {2030: 90}}, "electric", 1),
        ({"plugin_sales_pct": {2030: 30}}, "plugin", 1),
        ({"sales_growth_pct": 10}, "euro7", 1),
        ({"scrappage_factor": 3}, "euro5", -1),
        ({"mileage_loss_pct": 0}, "euro5", 1),
        ({"mileage_by_drive": {"diesel": 1}}, "diesel", -1),
        ({"dormant_pct": 0}, "euro4", 1),
        ({"full_hybrid_pct": {2020: 0}}, "hybrid", -1),
        ({"size_pct": {"large": 100}}, "large", 1),
    ],
)
def test_each_assumption_moves_the_shares(changes, word, sign):
    assert sign * (pct(cars("DE-2030", **changes).mix, word) - pct(cars("DE-2030").mix, word)) > 1


def test_2024_from_2019(data):
    errors = {
        way: np.abs(list(by_country.values())).mean(axis=0)
        for way, by_country in national_fleets.hindcast_errors(data).items()
    }
    assert (errors["own sales"] < (1, 3)).all()
    assert (errors["EU's sales"] < 0.7 * errors["no change"]).all()


def test_ages_from_sales_alone(data):
    errors = national_fleets.age_errors(data)["from sales alone"]
    assert np.abs(list(errors.values())).mean() < 4


def test_german_stages_and_distance(data):
    ours, kba = national_fleets.german_stages_pct(), national_fleets.KBA_PCT
    assert [ours["euro5"], ours["euro6"]] == pytest.approx([kba["euro5"], kba["euro6"]], abs=2)
    assert ours["euro3"] + ours["euro4"] == pytest.approx(kba["euro3"] + kba["euro4"], abs=2)
    for ours, theirs in national_fleets.german_distance_pct(data, 2019).values():
        assert ours == pytest.approx(theirs, abs=5)
