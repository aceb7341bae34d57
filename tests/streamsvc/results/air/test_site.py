import numpy as np
import pyarrow as pa
import pyproj
import pytest

from streamsvc.errors import StreamsvcError
from streamsvc.network.network import Network
from streamsvc.results.air.layout import Canyon, Receptors
from streamsvc.results.air.loads import loads_of
from streamsvc.results.air.site import Site
from streamsvc.results.air.totals import concentrations
from streamsvc_models.air.weather import Background
from tests.models.air import cases, reference

WEATHER = cases.weather(12)
HIGH_STREET = Canyon(name="High Street", segments=("up",), height_m=18, width_m=20)
# Two blocks, northwards and back, with a junction and a side street between them.
LINES = {
    "up": ((2, 0), (2, 195)),
    ":j": ((2, 195), (2, 205)),
    "up2": ((2, 205), (2, 400)),
    "down": ((-2, 405), (-2, 5)),
    "side": ((5, 200), (105, 200), (205, 300)),
    "dot": ((50, 50), (50, 50)),
}


def network(lines=LINES, place=lambda x, y: (x, y), projection=""):
    rows = []
    for name, line in lines.items():
        x, y = place(*np.array(line, float).T)
        row = {"segment": name, "x_m": list(x), "y_m": list(y), "junction": name.startswith(":")}
        street = "High Street" if name in ("up", "up2", "down") else ""
        rows.append(row | {"length_m": np.hypot(*np.diff(line, axis=0).T).sum(), "street": street})
    return Network.of(rows, projection)


def receptors(*points):
    return Receptors([f"r{each}" for each in range(len(points))], *np.array(points, float).T)


def row(segment, nox_g, length_m=0, vehicles=0, **more):
    """An hour at 36 km/h."""
    traffic = {"distance_km": vehicles * length_m / 1000, "vehicle_s": max(1, vehicles * length_m / 10)}
    amounts = {"nox_g": nox_g, "no2_g": nox_g / 4, "pm10_g": nox_g / 10, "pm25_g": nox_g / 20}
    return {"segment": segment, "category": "car", "from_m": None, "to_m": None} | traffic | amounts | more


def loads(*rows):
    return loads_of(pa.Table.from_pylist(list(rows)), np.zeros(len(rows), int), np.array([3600.0]))


def dispersed(site, *rows, weather=WEATHER):
    return site.disperse(loads(*rows), weather, np.zeros(len(weather.z0_m), int), shares=True)


def open_air(points, *legs):
    shape = {"width_m": 7, "release_height_m": 1.3, "initial_sigma_z_m": 1.2}
    sources = [dict(zip(("x1_m", "y1_m", "x2_m", "y2_m", "g_s"), leg, strict=True)) | shape for leg in legs]
    return reference.open_road(sources, *np.array(points, float).T, cases.as_dicts(WEATHER), 0.02)


def in_canyon(ahead_m, behind_m, wake_m3_s2, heights_m=(18, 18)):
    hours = zip(WEATHER.wind_speed_m_s, WEATHER.wind_from_deg, strict=True)
    return np.array(
        [reference.canyon(*heights_m, 20, ahead_m, behind_m, 0, *hour, wake_m3_s2) for hour in hours]
    )


def test_segments_pieces_and_points_emit_where_they_are():
    points = [(20, 100, 1.5), (100, 220, 4), (55, 55, 1.5)]
    rows = (row("side", 360), row("up", 720, from_m=90.0, to_m=100.0), row("dot", 36))
    found = dispersed(Site(network(), receptors(*points)), *rows)
    first = 0.1 * 100 / (100 + 100 * 2**0.5)
    legs = ((5, 200, 105, 200, first), (105, 200, 205, 300, 0.1 - first), (2, 90, 2, 100, 0.2))
    assert found.nox_ug_m3 == pytest.approx(open_air(points, *legs, (50, 50, 51, 50, 0.01)), rel=0.02)
    assert found.pm25_ug_m3 == pytest.approx(found.nox_ug_m3 / 20, rel=1e-5)
    assert found.by_place_ug_m3[:, 2, 0] == pytest.approx(open_air(points, legs[2]).mean(axis=0), rel=0.02)
    assert not found.notes


def test_a_canyon_has_all_the_traffic_between_its_facades_and_the_other_roads_as_open_ones():
    points = [(-10, 97.5, 2), (10, 97.5, 2)]
    site = Site(network(), receptors(*points), [HIGH_STREET])
    rows = (row("up", 195, 195, 360), row("down", 800, 400, 36, category="bus"), row("dot", 36))
    found = dispersed(site, *rows)
    own = 3 / 3600 * 1e6 * in_canyon(97.5, 97.5, 0.1 * 10 * 2 + 0.01 * 10 * 16)[:, :2]
    others = open_air(points, (-2, 405, -2, 195, 420 / 3600), (50, 50, 51, 50, 0.01))
    assert found.nox_ug_m3[:, :2] == pytest.approx(own + others, rel=0.001)
    assert found.by_place_ug_m3.sum(axis=1)[:, 0] == pytest.approx(found.nox_ug_m3.mean(axis=0))


def test_a_street_has_facades_all_along_and_its_junction_counts_once():
    lines = LINES | {"down": ((-2, 195), (-2, 0))}
    street = Canyon(name="High", segments=("up", "High Street"), height_m=18, width_m=20, left_height_m=9)
    site = Site(network(lines), receptors((-6, 190, 2)), [street])
    assert site.receptors.names[1::2] == [f"High, part {each}, west side" for each in (1, 2, 3, 4)]
    assert site.receptors.x_m[1:] == pytest.approx([-10, 10, -10, 10, -8, 12, -8, 12])
    assert site.receptors.y_m[1::2] == pytest.approx([48.75, 146.25, 253.75, 351.25])
    found = dispersed(site, row("up", 195), row(":j", 10), row("up2", 195))
    left, _, residence_s = in_canyon(210, 190, 0, (9, 18)).T
    assert found.nox_ug_m3[:, 0] == pytest.approx(1e6 / 3600 * left, rel=1e-5)
    assert found.age_s[:, 0] == pytest.approx(residence_s)


def test_a_canyon_takes_the_pieces_of_the_hundred_metres_before_a_receptor():
    site = Site(network(), receptors((10, 180, 2), (10, 100, 2)), [HIGH_STREET])
    found = dispersed(site, row("up", 360, from_m=185.0, to_m=195.0))
    assert found.nox_ug_m3[:, 0] == pytest.approx(0.1e6 / 65 * in_canyon(15, 180, 0)[:, 1], rel=1e-5)
    assert (found.nox_ug_m3[:, 1] < found.nox_ug_m3[:, 0]).all()


@pytest.mark.parametrize("length_m", [15, 100, 104, 260])
def test_a_canyons_own_receptors_see_a_stop_line_at_either_end(length_m):
    lines = {"up": ((2, 0), (2, length_m)), "down": ((-2, length_m), (-2, 0))}
    site = Site(network(lines), None, [HIGH_STREET.replaced(segments=("High Street",))])
    assert len(site.receptors.names) == 2 * np.ceil(length_m / 100)
    for segment in lines:
        found = dispersed(site, row(segment, 36, from_m=length_m - 5.0, to_m=float(length_m)))
        assert found.nox_ug_m3.any(axis=1).all()


def test_canyons_that_overlap_or_cross_each_have_all_their_traffic():
    rows, school = (
        (row("up", 195, 195, 360), row("down", 800, 400, 36), row("side", 50)),
        receptors((10, 150, 2)),
    )
    alone = dispersed(Site(network(), school, [HIGH_STREET]), *rows).nox_ug_m3
    others = [HIGH_STREET.replaced(name=name, segments=(name,)) for name in ("down", "side")]
    site = Site(network(), school, [HIGH_STREET, *others])
    assert site.canyon_of[:6] == ["High Street"] * 5 + ["down"]
    assert dispersed(site, *rows).nox_ug_m3[:, :5] == pytest.approx(alone, rel=0.002)


@pytest.mark.parametrize("rest", [((2, 300), (2, 400)), ((300, 0), (300, 400)), ((2, 195), (300, 195))])
def test_a_canyon_ends_where_it_breaks_off_or_bends(rest):
    canyon = HIGH_STREET.replaced(segments=("up", "up2"))
    site = Site(network({"up": LINES["up"], "up2": rest}), receptors((12, 180, 2)), [canyon])
    expected = 1e6 / 3600 * in_canyon(15, 180, 0)[:, 1]
    assert dispersed(site, row("up", 195)).nox_ug_m3[:, 0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("line", "height_m", "doubt"),
    [(LINES["up"], 3, "7 times as wide as high"), (((2, 0), (2, 12)), 18, "a stretch of only 12 m")],
)
def test_a_canyon_that_the_model_is_not_made_for_is_named(line, height_m, doubt):
    (note,) = Site(network({"up": line}), None, [HIGH_STREET.replaced(height_m=height_m)]).notes
    assert doubt in note


def test_receptors_that_a_canyon_may_not_fit_are_named():
    points = ((11, 50, 2), (15, 50, 2), (9, 50, 10), (9, 50, 25), (9, 230, 2), (1, 50, 2), (21, 50, 2))
    site = Site(network(), receptors(*points), [HIGH_STREET])
    assert [bool(each) for each in site.canyon_of[:7]] == [True, True, True, False, False, True, False]
    assert ["'r1'" in site.notes[0], "'r2'" in site.notes[1]] == [True, True]
    assert site.road_distance_m[[0, 5]] == pytest.approx([5.5, -2.5])
    assert site.nearest_segment[0] == "up"


@pytest.mark.parametrize("projection", ["EPSG:3857", "EPSG:32633"])
def test_a_planes_scale_and_north_change_nothing(projection):
    """At the edge of its zone, UTM's north is 2.6° off."""
    true = "+proj=aeqd +lat_0=60 +lon_0=12 +datum=WGS84"
    place, point = pyproj.Transformer.from_crs(true, projection, always_xy=True).transform, (60, 120)
    rows = (row("up", 195, 195, 360), row("side", 100))
    expected = dispersed(Site(network(), receptors((*point, 2)), [HIGH_STREET]), *rows)
    site = Site(network(LINES, place, projection), receptors((*place(*point), 2)), [HIGH_STREET])
    assert dispersed(site, *rows).nox_ug_m3 == pytest.approx(expected.nox_ug_m3, rel=0.005)


def test_hours_mix_their_periods_and_empty_places_change_nothing():
    site, weather = Site(network(), receptors((60, 120, 2)), [HIGH_STREET]), cases.weather(200)
    weather.wind_speed_m_s[5] = np.nan
    table = pa.Table.from_pylist([row("up", 195, 195, 360), row("side", 50), row("down", 0)])
    both = loads_of(table, np.array([0, 1, 1]), np.array([3600.0, 1800.0]))
    found = site.disperse(both, weather, np.tile([2.0, 0.5], (200, 1))).nox_ug_m3
    expected = dispersed(site, row("up", 390, 195, 720), row("side", 50), weather=weather).nox_ug_m3
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert np.flatnonzero(np.isnan(found).any(axis=1)).tolist() == [5]


def test_exhaust_ages_on_its_way():
    weather = WEATHER._replace(wind_from_deg=np.full(12, 270.0))
    found = dispersed(Site(network(), receptors((250, 50, 2))), row("dot", 36), weather=weather)
    winds_m_s = [
        reference.spread_at(hour, np.array([199.5]), 1.3, 1.2)[0][0] for hour in cases.as_dicts(weather)
    ]
    assert found.age_s[:, 0] == pytest.approx(199.5 / np.array(winds_m_s), rel=0.01)


def test_what_is_missing_or_has_no_place_is_said():
    rows = (row("up", 60, no2_g=None, pm10_g=None, pm25_g=None), row("unassigned", 40, pm25_g=None))
    site = Site(network(), receptors((20, 50, 2)))
    found, notes = dispersed(site, *rows), loads(*rows).notes
    assert "40% of the NOx is unassigned" in found.notes[0]
    assert "up to 50% of the vehicle time is of classes without data for PM10" in notes[0]
    assert "20% of the NOx is taken to be NO2" in notes[1]
    assert found.primary_no2_ug_m3 == pytest.approx(0.2 * found.nox_ug_m3, rel=1e-5)
    assert np.isnan(found.pm25_ug_m3).all()


def test_totals_need_their_background():
    found = dispersed(Site(network(), receptors((20, 50, 2))), row("up", 600))
    alone = concentrations(found, WEATHER, None)
    assert [name for name, values in alone.items() if np.isfinite(values).any()] == [
        f"road_{name}_ug_m3" for name in ("nox", "pm10", "pm25")
    ]
    totals = concentrations(found, WEATHER, Background(*np.tile([[18.0], [25], [50], [14], [np.nan]], 12)))
    assert totals["pm10_ug_m3"] == pytest.approx(14 + found.nox_ug_m3 / 10)
    assert totals["no2_ug_m3"] == pytest.approx(18 + totals["road_no2_ug_m3"])
    assert (totals["road_no2_ug_m3"] > found.primary_no2_ug_m3 * 0.9).all()
    assert np.isnan(totals["pm25_ug_m3"]).all()


def test_a_window_without_rows_adds_nothing():
    empty = pa.Table.from_pylist([row("up", 1)]).slice(0, 0)
    site = Site(network(), receptors((60, 120, 2)), [HIGH_STREET])
    found = site.disperse(loads_of(empty, np.zeros(0, int), np.array([60.0])), WEATHER.take(slice(1)))
    assert found.nox_ug_m3.tolist() == found.pm10_ug_m3.tolist() == [[0] * 5]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"segments": ("High Stret",)}, "no segment or street 'High Stret'; did you mean 'High Street'"),
        ({"width_m": 4}, "its traffic alone takes 7 m"),
        ({"segments": (":j",)}, "no motor road outside a junction"),
        ({"segments": ("High Street",), "left_height_m": 5}, "runs both ways"),
    ],
)
def test_a_canyon_that_cannot_be_placed_is_refused(change, cause):
    with pytest.raises(StreamsvcError, match=cause):
        Site(network(), None, [HIGH_STREET.replaced(**change)])


def test_nox_is_not_blamed_for_what_another_pollutant_may_lack():
    (note, *_) = loads(row("up", 60, covered_share=0.9)).notes
    assert "10% of the vehicle time is of classes without data for NOx or for another pollutant" in note
