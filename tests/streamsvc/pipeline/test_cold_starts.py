"""`--cold-share`."""

import numpy as np
import pytest
import sumolib

import streamsvc
from streamsvc.network.areas import entries
from streamsvc.network.files import read_network
from tests import needs
from tests.streamsvc.village import command

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PETROL = "car-petrol-euro4"
TIMES_S = np.arange(60)
FROM_REST = 7 - 7 * np.cos(TIMES_S / 6)


def hc_g(vehicles=1, speeds_m_s=FROM_REST, **settings):
    """Of each vehicle."""
    samples = {
        "time_s": TIMES_S.repeat(vehicles),
        "vehicle": np.tile(np.arange(vehicles), 60).astype(str),
        "speed_m_s": speeds_m_s.repeat(vehicles),
    }
    return (
        streamsvc.rates(samples, vehicle_class=PETROL, **settings)["hc_g_s"].to_numpy().reshape(60, -1).sum(0)
    )


def after_parking_g(hours):
    """The second trip of one vehicle, whose first has only warmed it."""
    samples = {"time_s": [-3600 * hours, *TIMES_S], "speed_m_s": [0, *FROM_REST]}
    return streamsvc.rates(samples, vehicle_class=PETROL)["hc_g_s"].to_numpy().sum()


def test_the_share_and_the_parking_times_are_drawn():
    drawn = hc_g(4000, cold_share=0.4)
    kinds = {hc_g()[0]: 0.6, after_parking_g(1): 0.1, after_parking_g(4): 0.1, after_parking_g(12): 0.2}
    for grams, share in kinds.items():
        assert np.isclose(drawn, grams, rtol=1e-4).mean() == pytest.approx(share, abs=0.02)
    assert (hc_g(4000, cold_share=0.6) >= drawn).all()


def test_the_mean_weighs_them():
    true = 0.6 * hc_g()[0] + 0.4 * (after_parking_g(0.5) + after_parking_g(8)) / 2
    assert hc_g(cold_share="0.4", parked_h="0.5, 8", mix="mean")[0] == pytest.approx(true, rel=1e-5)
    assert true > 2 * hc_g()[0]


@pytest.mark.parametrize(("ambient_c", "beta"), [(10, 0.28216), (-5, 0.35665)])
def test_the_guidebooks_share_follows_the_air(ambient_c, beta):
    settings = {"mix": "mean", "ambient_c": ambient_c}
    assert hc_g(cold_share="guidebook", **settings) == pytest.approx(hc_g(cold_share=beta, **settings))


def test_traffic_that_enters_stays_warm(tmp_path):
    assert hc_g(speeds_m_s=FROM_REST + 5, cold_share=1) == hc_g(speeds_m_s=FROM_REST + 5)
    grid = ("--grid", "--grid.number", 3, "--grid.attach-length", 100)
    needs.sumo("netgenerate", *grid, "-o", "grid.net.xml", cwd=tmp_path)
    rows = (
        f"{t},{edge},{v},{edge}\n" for t, v in enumerate(FROM_REST) for edge in ("left0A0", "A0B0", "B1B2")
    )
    (tmp_path / "trips.csv").write_text("time_s,vehicle,speed_m_s,segment\n" + "".join(rows))
    settings = {
        "network": tmp_path / "grid.net.xml",
        "vehicle_class": PETROL,
        "cold_share": 1,
        "parked_h": 12,
    }
    found = {
        row["segment"]: row["hc_g"]
        for row in streamsvc.windows(tmp_path / "trips.csv", **settings).to_pylist()
    }
    assert found == pytest.approx(
        {"left0A0": hc_g()[0], "A0B0": after_parking_g(12), "B1B2": after_parking_g(12)}
    )
    said = command("run", tmp_path / "trips.csv", "--network", settings["network"], "--cold-share", 0.3)
    assert "30% of the 2 first trips that begin inside the network start cold; the 1 that enter" in said


def test_the_entries_are_sumos_fringe(bologna):
    path = bologna / "joined_buslanes.net.xml"
    network, edges = read_network(path), sumolib.net.readNet(str(path)).getEdges()
    fringe = {edge.getID() for edge in edges if edge.is_fringe(edge.getIncoming())}
    assert set(network.segments["segment"].filter(entries(network)).to_pylist()) == fringe
    assert len(fringe) > 10


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"cold_share": 30}, "cold_share: must be a share from 0 to 1"),
        ({"cold_share": 0.3, "start": "cold"}, "give one of them"),
        ({"parked_h": "8"}, "needs a cold_share"),
        ({"cold_share": 0.3, "parked_h": "0"}, "parked_h"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        hc_g(**settings)
