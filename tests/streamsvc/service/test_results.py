import pytest

from streamsvc.errors import StreamsvcError
from streamsvc.service import publishing
from tests.streamsvc.service.harness import END, expected, trip


def test_a_large_network_has_topics_only_for_its_watch_list(open_desk, monkeypatch):
    monkeypatch.setattr(publishing, "SMALL_NETWORK", 2)
    desk = open_desk(watch=["b"])
    desk.send([sample for name in "abc" for sample in trip(0, 70, name, segment=name)])
    assert list(desk.retained()) == ["streamsvc/r/segments/b"]
    assert [row["segment"] for row in desk.processor.worst_segments("r")] == ["b"]


def test_measured_values_stand_beside_the_modelled_ones(desk):
    desk.send(trip(0, 59, co2_mg_s=2000), trip(60, 70), END)
    modelled_g = expected(trip(0, 59))[0]["co2_g"]
    sums = {"measured": 118, "modelled": modelled_g, "residual": 118 - modelled_g}
    sums["error_share"] = modelled_g / 118 - 1
    assert desk.status()["residuals"] == {"co2_g": pytest.approx(sums)}


def test_corrections_change_from_the_next_sample_and_outlast_a_restart(open_desk):
    desk = open_desk(vehicle_class="car-petrol-euro4", mileage_km=20_000)
    desk.send(trip(0, 59))
    with pytest.raises(StreamsvcError, match="window_s: unknown key"):
        desk.processor.change_conditions("r", {"window_s": 1})
    desk.processor.change_conditions("r", {"mileage_km": 150_000})
    for stopping, samples in ((False, trip(60, 90)), (True, trip(91, 119))):
        desk.send(stopping=stopping)
        desk.restart()
        desk.send(samples)
    desk.send(END)
    new, worn = (
        expected(trip(0, 119), vehicle_class="car-petrol-euro4", mileage_km=km) for km in (20_000, 150_000)
    )
    assert new[1] != worn[1]
    assert desk.stored() == [new[0], worn[1]]
