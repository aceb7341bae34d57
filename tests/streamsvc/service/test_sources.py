"""What each source has of its own, and the ids that all share."""

from contextlib import closing

import pyarrow as pa
import pytest

from streamsvc.pipeline.diagnostics import MOST_NOTES
from tests.streamsvc.service.harness import END, Desk, Shards, arrow_message, expected, sample, trip

CLASS = "car-petrol-euro4"


def faster(samples, later_s=0):
    return [each | {"speed_m_s": 20, "time_s": each["time_s"] + later_s, "segment": "y"} for each in samples]


def hears_of_shared_ids(desk):
    return any("--separate-sources" in note for note in desk.status()["notes"])


def in_turns(desk, first, second):
    for one, other in zip([*first, END], [*second, END], strict=True):
        desk.send(one)
        desk.send(other, source="other")


@pytest.mark.parametrize("later_s", [0, 0.5, -20])
def test_one_id_for_two_vehicles_is_reported(desk, later_s):
    in_turns(desk, trip(0, 50), faster(trip(0, 50), later_s))
    assert hears_of_shared_ids(desk)


def test_one_id_for_two_vehicles_is_reported_after_the_first_has_left(desk):
    desk.send(trip(0, 50) + trip(0, 500, "b"), END)
    desk.send(faster(trip(0, 50)), END, source="other")
    assert hears_of_shared_ids(desk)


def test_a_vehicle_handed_on_or_heard_twice_is_one_vehicle(desk):
    in_turns(desk, trip(0, 50), trip(0, 50))
    desk.send(trip(51, 100), END, source="third")
    assert desk.stored() == expected(trip(0, 100))
    assert not hears_of_shared_ids(desk)


@pytest.mark.parametrize("shards", [0, 2])
def test_separate_sources_give_what_two_files_give(tmp_path, shards):
    first, second = trip(0, 70), faster(trip(0, 70))
    rows = sorted(expected(first) + expected(second), key=lambda row: (row["begin_s"], row["segment"]))
    first[10], first[12] = first[12], first[10]
    settings = {"separate_sources": True}
    with closing(Shards(tmp_path, shards, **settings) if shards else Desk(tmp_path, **settings)) as desk:
        in_turns(desk, first, second)
        assert desk.stored() == rows
        assert not hears_of_shared_ids(desk)


def test_each_source_has_its_own_types_also_after_a_restart(desk):
    def send(source, first_s, last_s, **envelope):
        table = pa.Table.from_pylist(trip(first_s, last_s, f"{source}{first_s}", type="t"))
        desk.send(arrow_message(table, first_s, **envelope), source=source)

    send("buses", 0, 9, types={"t": ("bus", "")})
    send("lorries", 0, 9, types={"t": ("truck", "")})
    desk.send(stopping=True)
    desk.restart()
    send("buses", 10, 29, end=True)
    send("lorries", 10, 19, end=True)
    assert {name: sums["vehicle_s"] for name, sums in desk.status()["categories"].items()} == {
        "bus": 28,
        "truck": 18,
    }


def test_a_late_sample_from_another_source_keeps_the_vehicles_class(desk):
    samples = trip(0, 30, type="t")
    desk.send(
        arrow_message(pa.Table.from_pylist(samples[:9] + samples[10:]), types={"t": ("bus", "")}, end=True)
    )
    desk.send(samples[8:10], END, source="other")
    assert desk.stored() == expected([each | {"type": "bus"} for each in samples])


def test_one_sources_notes_leave_room_for_anothers(desk):
    desk.send(
        [sample(number, **{"class": f"odd{number}"}) for number in range(2 * MOST_NOTES)], source="noisy"
    )
    desk.send(sample(0, **{"class": "zeppelin"}), source="quiet")
    status = desk.status()
    (note,) = next(source["notes"] for source in status["sources"] if source["name"] == "quiet")
    assert "zeppelin" in note
    assert note in status["notes"]


def test_a_source_hears_how_its_titles_were_read(desk):
    desk.send({"time_s": 0, "speed": 5})
    assert any("'speed'" in note for note in desk.status()["sources"][0]["notes"])
