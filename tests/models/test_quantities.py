from streamsvc_models import quantities
from streamsvc_models.quantities import BY_COLUMN, EMISSIONS, extras_of, quantity_of

STORED_COUNTS_PER_UNIT = {
    "vehicle_s": 1e7, "distance_km": 1e9, "fuel_g": 1e8, "co2_g": 1e8, "nox_g": 1e10, "no2_g": 1e10,
    "co_g": 1e10, "hc_g": 1e11, "pm_g": 1e12, "electricity_kwh": 1e11, "pn_count": 1e-4, "nh3_g": 1e12,
    "brake_pm10_g": 1e12,
}  # fmt: skip


def test_the_integer_sums_count_as_in_the_stores_of_the_first_release():
    assert {
        name: BY_COLUMN[name].counts_per_unit for name in STORED_COUNTS_PER_UNIT
    } == STORED_COUNTS_PER_UNIT


def test_the_rates_keep_the_places_that_snapshots_give_them():
    assert list(quantities.INDEX)[:8] == ["fuel", "co2", "nox", "no2", "co", "hc", "pm", "electricity"]


def test_no_name_or_label_is_taken_twice():
    assert len({each.name for each in EMISSIONS}) == len({each.label for each in EMISSIONS}) == len(EMISSIONS)


def test_only_a_mass_that_is_always_computed_has_a_map():
    assert all(each.unit == "g" and not each.group for each in EMISSIONS if each.mapped)


def test_extras_come_in_one_order_however_they_are_asked_for():
    assert [each.column for each in extras_of(["nh3", "pn"])] == ["pn_count", "nh3_g"]


def test_a_column_that_is_not_registered_is_described_by_its_name():
    unknown = quantity_of("black_smoke_kwh")
    assert (unknown.label, unknown.shown_unit) == ("Black smoke", "kWh")
