"""The year against a plain loop over its hours, with a direct run at each month's temperature."""

import csv
import shutil
from collections import Counter
from datetime import date, datetime, timedelta
from functools import cache
from statistics import fmean

import numpy as np
import pandas as pd
import pytest

from streamsvc import factors
from streamsvc.analysis.study import conducting
from streamsvc.analysis.study.opened import opened_study
from streamsvc.analysis.study.year import files
from streamsvc.analysis.study.year.keys import PROFILE_SOURCES, built_in_profiles
from tests import needs, towns
from tests.streamsvc.analysis.study.studies import SMALL, conduct, direct, edit

AIR_C = [5, 5, 5, 8, 15, 15, 15, 15, 15, 15, 5, 5]  # April's lies between two that the study computes
HOURS = [1, 1, 1, 1, 1, 2, 4, 9, 10, 7, 6, 6, 6, 6, 7, 8, 10, 9, 7, 5, 4, 3, 2, 2]
SUNDAY_HOURS = [2] * 8 + [5] * 16
WEEKDAYS, MONTHS = [10, 10, 11, 11, 12, 8, 6], [8, 9, 10, 10, 11, 11, 9, 7, 11, 11, 10, 9]
LORRY_WEEKDAYS = [5, 5, 5, 5, 4, 1, 0]
PERIODS = {"peak": 1, "night": 0.2, "day": 0.6}  # their scales
STUDY = f"""{SMALL}
warm_up_s = 60
sumo = ["--end", "150"]
[periods.peak]
hours = ["7-9", "16:00-18:00"]
days = "mon-fri"
simulated_hour = 8
[periods.day]
sumo = ["--scale", 0.6]
[periods.night]
hours = "22-6"
sumo = ["--scale", 0.2]
[variants.electric]
class = "car-electric"
[year]
calendar = 2024
temperatures_c = {AIR_C}
holidays = [2024-05-01]
hourly = ["nox_g", "pm10_g", "evaporation_g"]
profile = {{ hours = {HOURS}, sunday_hours = {SUNDAY_HOURS}, weekdays = {WEEKDAYS}, months = {MONTHS} }}
lorry_profile = {{ hours = {[1] * 24}, weekdays = {LORRY_WEEKDAYS} }}
"""
TIMES = [datetime(2024, 1, 1) + timedelta(hours=hour) for hour in range(366 * 24)]
AMOUNTS = ["distance_km", "nox_g", "pm10_g"]
SIMULATED_H = 90 / 3600
ONE_HOUR = f"""{SMALL.replace("seeds = 2", "seeds = 1")}
sumo = ["--end", "600"]
[year]
calendar = 2023
temperatures_c = {[10] * 12}
simulated_hour = 17
"""


def weekday_of(time):
    return 6 if time.date() == date(2024, 5, 1) else time.weekday()


def period_of(time):
    if time.hour in (7, 8, 16, 17) and weekday_of(time) < 5:
        return "peak"
    return "night" if time.hour >= 22 or time.hour < 6 else "day"


def level(weekday, hour, is_lorry):
    if is_lorry:
        return LORRY_WEEKDAYS[weekday]
    shape = SUNDAY_HOURS if weekday == 6 else HOURS
    return WEEKDAYS[weekday] * shape[hour] / sum(shape)


@cache
def scales(is_lorry):
    """A simulation has the traffic of its hours on the year's mean working day."""
    hours = {"peak": [8], "night": [22, 23, *range(6)], "day": [6, *range(9, 16), *range(18, 22)]}
    simulated = {
        name: fmean(level(day, at, is_lorry) for day in range(5) for at in hours[name]) for name in hours
    }
    months = np.array([1 if is_lorry else MONTHS[time.month - 1] for time in TIMES])
    in_week = [level(weekday_of(time), time.hour, is_lorry) / simulated[period_of(time)] for time in TIMES]
    return in_week * months / months.mean()


@pytest.fixture(scope="module")
def year(generated_town, tmp_path_factory):
    town = shutil.copytree(generated_town, tmp_path_factory.mktemp("year") / "town")
    naming = '<edges><edge id="A0A1" name="=Main"/><edge id="A1A2" name="=Main"/></edges>'
    (town / "names.xml").write_text(naming)
    needs.sumo("netconvert", "-s", "town.net.xml", "-e", "names.xml", "-o", "town.net.xml", cwd=town)
    return conduct(town, STUDY)


@pytest.fixture(scope="module")
def runs(year):
    """Gives a direct run's rows after the warm-up."""
    town = year.out.parent

    @cache
    def rows(period, seed, air_c, cold_share="guidebook"):
        words = ("--end", 150, "--seed", seed, "--scale", PERIODS[period])
        settings = {
            "fleet": town / "fleet.toml",
            "ambient_c": air_c,
            "extra": "wear",
            "cold_share": cold_share,
        }
        return direct(town / "run.sumocfg", *words, **settings).query("begin_s >= 60")

    return rows


def plain_hours(runs, seed, segments, **settings):
    """By hour, segment and amount."""

    @cache
    def rates(period, air_c, is_lorry):
        rows = runs(period, seed, air_c, **settings)
        sums = rows[(rows.category == "truck") == is_lorry].groupby("segment")[AMOUNTS].sum()
        return sums.reindex(segments, fill_value=0).to_numpy() / SIMULATED_H

    return np.array(
        [
            sum(
                scales(each)[hour] * rates(period_of(time), AIR_C[time.month - 1], each)
                for each in (False, True)
            )
            for hour, time in enumerate(TIMES)
        ]
    )


def annual(year, variant="baseline"):
    return year.table("year/segments.csv").query("variant == @variant").set_index("segment")


def test_every_hour_and_total_is_the_plain_calculations(year, runs):
    segments, hourly = annual(year).index, pd.read_parquet(year.out / "year/hourly-baseline.parquet")
    seeds = [plain_hours(runs, seed, segments) for seed in (1, 2)]
    expected, ours = np.mean(seeds, axis=0), hourly[AMOUNTS].to_numpy().reshape(seeds[0].shape)
    assert list(hourly.segment) == list(segments) * len(TIMES)
    assert list(hourly.time[:: len(segments)]) == TIMES
    assert list(hourly.begin_s[:: len(segments)]) == list(range(0, 3600 * len(TIMES), 3600))

    in_april = np.array([time.month == 4 for time in TIMES])
    np.testing.assert_allclose(ours[~in_april], expected[~in_april], rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(ours[in_april].sum(axis=1), expected[in_april].sum(axis=1), rtol=0.005)
    np.testing.assert_allclose(annual(year)[AMOUNTS], ours.sum(axis=0, dtype=float), rtol=1e-6)

    # Each seed has a year of its own, from which the interval comes. With two, t is 12.706.
    totals = year.table("totals.csv").query("period == 'year' and quantity == 'distance_km'")
    network = totals[totals.segment.isna() & (totals.variant == "baseline")].iloc[0]
    first_km, second_km = (each[..., 0].sum() for each in seeds)
    assert network["high"] - network["mean"] == pytest.approx(
        12.706 * abs(first_km - second_km) / 2, rel=1e-4
    )


def test_a_street_is_the_sum_of_its_segments_and_stays_text(year):
    streets = year.table("year/streets.csv").query("variant == 'baseline'").set_index("street")
    assert streets.nox_g["'=Main"] == pytest.approx(annual(year).nox_g[["A0A1", "A1A2"]].sum())
    assert streets.nox_g.sum() == pytest.approx(annual(year).nox_g.sum())


def test_evaporation_is_the_guidebooks_for_each_start_and_kilometre(year, runs):
    town, expected_g = year.out.parent, Counter()
    for period, scale in PERIODS.items():
        hours = [(hour, time) for hour, time in enumerate(TIMES) if period_of(time) == period]
        per_trip_g = Counter()
        for air_c in set(AIR_C):
            weight = sum(scales(False)[hour] for hour, time in hours if AIR_C[time.month - 1] == air_c)
            day = factors.evaporation("car-petrol-euro2", min_c=air_c - 7.5, max_c=air_c + 7.5)
            per_trip_g["parked"] += weight * (day["diurnal_g_day"] + day["soak_g_day"]) / 3
            per_trip_g["running"] += weight * day["running_g_day"] / 3
        for seed in (1, 2):
            steps = towns.trajectories(
                town, "-c", "run.sumocfg", "--end", 150, "--seed", seed, "--scale", scale
            )
            starts = steps.drop_duplicates("id").query("time >= 60").edge.value_counts()
            rows = runs(period, seed, 5)
            all_km = rows.groupby("segment").distance_km.sum()
            petrol_km = rows[rows.category == "car"].groupby("segment").distance_km.sum() / 4
            for segment, km in petrol_km[petrol_km > 0].items():
                parked_g = starts.get(segment, 0) * km / all_km[segment] * per_trip_g["parked"]
                expected_g[segment] += (parked_g + km / 12.4 * per_trip_g["running"]) / SIMULATED_H / 2
    assert annual(year).evaporation_g[list(expected_g)].to_dict() == pytest.approx(expected_g, rel=1e-4)
    assert annual(year).evaporation_g.sum() == pytest.approx(expected_g.total(), rel=0.02)
    assert annual(year, "electric").evaporation_g.sum() == 0


def test_through_traffic_parks_elsewhere(town):
    (town / "cut.txt").write_text("edge:B0A0\nedge:A1A0\n")  # then nothing leads to A0A1
    cutting = ("-s", "town.net.xml", "--remove-edges.input-file", "cut.txt", "-o", "town.net.xml")
    needs.sumo("netconvert", *cutting, cwd=town)
    (town / "trips.xml").write_text(
        '<routes><trip id="a" depart="0" from="A0A1" to="A1A2"/>'
        '<trip id="b" depart="0" from="D0D1" to="D1D2"/></routes>'
    )
    totals = annual(conduct(town, ONE_HOUR + "hourly = []"))
    g_km = totals.evaporation_g / totals.distance_km
    assert g_km["A0A1"] == pytest.approx(g_km["D1D2"], rel=1e-4)
    assert g_km["D0D1"] > 100 * g_km["D1D2"]


def test_the_causes_add_up_and_cold_starts_are_what_a_warm_year_lacks(town, monkeypatch):
    handed = []
    monkeypatch.setattr(conducting, "hand_over", lambda findings, _: handed.append(findings) or "")
    edit(town / "fleet.toml", "car-diesel-euro5", "car-petrol-euro5")
    done = conduct(town, ONE_HOUR.replace("600", "100") + "hourly = []\n[variants.warm]\ncold_share = 0")
    causes, cold, warm = pd.DataFrame(handed[0].baseline.year.causes), annual(done), annual(done, "warm")
    assert causes["Cold starts"]["co_g"] == pytest.approx(cold.co_g.sum() - warm.co_g.sum())
    share = 1 - warm.nox_g.sum() / cold.nox_g.sum()
    (caution,) = (each for each in handed[0].warnings if "cold starts make" in each)
    assert caution.startswith(f"baseline: cold starts make {share:.0%} of the year's NOx")
    assert any(each.startswith("warm: evaporation counts a parking") for each in handed[0].warnings)
    assert causes["Warm engines"]["co_g"] < causes["Cold starts"]["co_g"]
    assert causes["Warm engines"]["pm10_g"] == pytest.approx(warm.pm_g.sum(), rel=1e-3)
    assert causes.sum(axis=1).to_dict() == pytest.approx(cold[causes.index].sum().to_dict())


def test_a_year_of_periods_reuses_their_traffic_and_has_intervals(year):
    assert len(year.simulated) == 6
    changes = year.table("changes.csv").query("period == 'year' and quantity == 'pm10_g'")
    network = changes[changes.segment.isna()].iloc[0]
    ratio = annual(year, "electric").pm10_g.sum() / annual(year).pm10_g.sum()
    assert network.low_pct < network.change_pct == pytest.approx(100 * (ratio - 1))
    assert "scaled from one simulation" not in year.text


def test_the_dashboards_file_has_each_periods_changes_with_the_years_first(year):
    changes = year.table("changes.csv").fillna({"segment": ""}).query("quantity == 'nox_g'")
    with opened_study(year.out) as archive:
        listed = archive.index.comparisons
        assert listed[0].period == "year"
        assert len(listed) == len(changes.groupby(["variant", "period"]))
        for each in listed:
            ours = archive.changes(each).to_pandas().query("quantity == 'nox_g' and measure == 'total'")
            theirs = changes[(changes.variant == each.variant) & (changes.period == each.period)]
            assert list(ours.segment) == list(theirs.segment)
            for own, other in (("before", "baseline_mean"), ("pct", "change_pct"), ("low_pct", "low_pct")):
                assert list(ours[own]) == pytest.approx(list(theirs[other]), nan_ok=True)


def test_one_scaled_hour_is_warned_of_and_missing_is_not_zero(town, monkeypatch):
    edit(town / "fleet.toml", "bus-diesel-euro6", "no-data")
    (town / "trips.xml").write_text(
        '<routes><trip id="a" type="car" depart="0" from="A0A1" to="A1A2"/>'
        '<trip id="b" type="line" depart="0" from="D0D1" to="D1D2"/></routes>'
    )
    done = conduct(town, ONE_HOUR + 'hourly_format = "csv"\nhourly_segments = ["A0A1", "D0*"]')
    assert "spreads its congestion over the whole day" in done.text
    assert "the traffic is not steady: its first third has 300% and its last 0%" in done.text
    hourly = done.table("year/hourly-baseline.csv").set_index("segment")
    assert len(hourly) == 2 * 8760
    assert hourly.nox_g["D0D1"].isna().all()
    assert (hourly.nox_g["A0A1"] > 0).all()
    assert np.isnan(annual(done).nox_g["D0D1"])
    # TNO's factors are 2.08 at 17:00 and 1.08 on the mean working day, and 1 in the mean of the year.
    simulated_km_h = 6 * done.rows("baseline/seed-1").distance_km.sum()
    assert annual(done).distance_km.sum() == pytest.approx(simulated_km_h / 2.08 / 1.08 * 8760, rel=0.002)

    monkeypatch.setattr(files, "MOST_HOURLY_ROWS", 2 * 8760)
    done = conduct(town, ONE_HOUR)
    assert "no hourly table was written" in done.text
    assert [path.name for path in (done.out / "year").iterdir()] == ["segments.csv"]


def test_a_period_in_which_lorries_are_banned_has_none(town):
    (town / "trips.xml").write_text(
        '<routes><trip id="a" type="car" depart="0" from="A0A1" to="A1A2"/>'
        '<trip id="b" type="lorry" depart="0" from="D0D1" to="D1D2"/></routes>'
    )
    ban = f"lorry_profile = {{ hours = {[1] * 24}, weekdays = [1, 1, 1, 1, 1, 0, 0] }}\n"
    periods = '[periods.week]\nsimulated_hour = 8\n[periods.end]\ndays = "sat-sun"\nsimulated_hour = 8'
    done = conduct(town, ONE_HOUR.replace("simulated_hour = 17", ban + periods))
    hourly = pd.read_parquet(done.out / "year/hourly-baseline.parquet")
    km = hourly.groupby(["segment", hourly.time.dt.day_of_week >= 5]).distance_km.sum()
    assert km["D0D1", True] == 0 < min(km["D0D1", False], km["A0A1", True])


def test_the_built_in_profiles_are_their_sources():
    with needs.shared("data/vehicles/time_profiles.csv").open() as file:
        rows = list(csv.DictReader(file))
    ours = [
        factor
        for profile in built_in_profiles().values()
        for factors_of in profile.model_dump(exclude_none=True).values()
        for factor in factors_of
    ]
    assert ours == [float(row["factor_mean_1"]) for row in rows]
    assert built_in_profiles().keys() == PROFILE_SOURCES.keys()
