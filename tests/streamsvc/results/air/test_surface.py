"""A surface's work is bounded, and what it saves on far roads does not show."""

import numpy as np
import pyarrow as pa
import pytest

from streamsvc import air
from streamsvc.errors import StreamsvcError
from streamsvc.network.network import Network
from streamsvc.results.air import surface as surfaces
from streamsvc.results.air.loads import loads_of
from streamsvc.results.air.site import Site
from streamsvc_models.air import open_road
from streamsvc_models.air.turbulence import complete

COUNT, VIEW = 3000, (-40, -40, 40, 40)
WIND = {"wind_speed_m_s": 3, "wind_from_deg": 250, "u_star_m_s": 0.3, "obukhov_length_m": 100}


@pytest.fixture(scope="module")
def town():
    """Roads of 20 m in all directions, most of them in a district 2 km upwind."""
    random = np.random.default_rng(1)
    starts_m = np.vstack([random.normal(0, 100, (50, 2)), random.normal((-2000, -700), 200, (COUNT - 50, 2))])
    angles = random.uniform(0, 2 * np.pi, COUNT)
    ends_m = starts_m + 20 * np.column_stack([np.cos(angles), np.sin(angles)])
    names, g_s = list(map(str, range(COUNT))), random.exponential(1e-3, COUNT)
    network = Network.of(
        [
            {"segment": name, "length_m": 20, "x_m": [start[0], end[0]], "y_m": [start[1], end[1]]}
            for name, start, end in zip(names, starts_m, ends_m, strict=True)
        ]
    )
    rows = pa.table({"segment": names, "nox_g": g_s, "vehicle_s": np.ones(COUNT)})
    sources = dict(zip(("x1_m", "y1_m", "x2_m", "y2_m"), [*starts_m.T, *ends_m.T], strict=True))
    sources |= {"g_s": g_s, "width_m": 7, "release_height_m": 1.3, "initial_sigma_z_m": 1.2}
    return Site(network, None), loads_of(rows, np.zeros(COUNT, int), np.ones(1)), sources


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_far_roads_are_merged_to_keep_to_the_budget(town, monkeypatch):
    site, loads, sources = town
    monkeypatch.setattr(surfaces, "MOST_PAIRS", 400_000)
    sizes, disperse = [], open_road.disperse

    def counting(legs, rates, points, *rest, **more):
        sizes.append((len(legs), len(points)))
        return disperse(legs, rates, points, *rest, **more)

    monkeypatch.setattr(open_road, "disperse", counting)
    lattice, increments = surfaces.surface(
        site, loads, complete(**WIND, lat_deg=50, lon_deg=0, time_s=0), VIEW
    )
    ((legs, points),) = sizes
    assert legs < COUNT / 5
    assert surfaces.FEWEST_POINTS / 2 < points <= 400_000 / legs
    x_m, y_m = lattice.points_m.T
    assert (x_m.min(), y_m.min(), x_m.max(), y_m.max()) == VIEW
    exact = air.open_road(sources, {"x_m": x_m, "y_m": y_m}, WIND)["ug_m3"].to_numpy()
    assert increments.nox_ug_m3[0] == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(
    ("view", "cause"),
    [((-3000, -2000, 500, 500), "zoom in"), ((5000, 0, 6000, 100), "no road is within 1 km")],
)
def test_views_without_a_surface(town, view, cause, monkeypatch):
    monkeypatch.setattr(surfaces, "MOST_PAIRS", 400_000)
    with pytest.raises(StreamsvcError, match=cause):
        surfaces.surface(*town[:2], complete(**WIND, lat_deg=50, lon_deg=0, time_s=0), view)
