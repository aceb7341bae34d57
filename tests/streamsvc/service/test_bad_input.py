import json
import math

import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from streamsvc.pipeline import class_list
from streamsvc.transport import arrow
from streamsvc_drivers.columns import CONVERSIONS
from tests.streamsvc.service.harness import END, arrow_message, expected, sample, trip
from tests.traffic import ring, traffic

fuzzing = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"", "neither JSON nor"),
        (b"\xff\xfe\x00garbage", "neither JSON nor"),
        (b"42", "neither a sample"),
        (b"[" * 200_000, "nested too deeply"),
        (arrow.MAGIC + b"\x10\0\0\0cut", "damaged Arrow"),
        (arrow.to_bytes(pa.table({"time_s": [1.0]})), "no column named speed"),
        (b" " * (2 << 20), "neither JSON nor"),
    ],
    ids=range(7),
)
def test_a_bad_message_is_refused_with_its_cause_and_the_rest_goes_on(desk, payload, cause):
    desk.send(trip(0, 30), payload, trip(31, 70), END)
    assert desk.stored() == expected(trip(0, 70))
    (refusal,) = desk.refusals
    assert cause in refusal


def test_a_compression_bomb_is_refused_unopened(desk, monkeypatch):
    monkeypatch.setattr(arrow, "MOST_UNPACKED_BYTES", 1 << 20)
    zeros = pa.repeat(0.0, 200_000)
    desk.send(arrow.to_bytes(pa.table({"time_s": zeros, "speed_m_s": zeros}), "zstd"))
    assert "unpacks to more than" in desk.refusals[0]


@pytest.mark.parametrize("speed", [None, "fast", -4, 1e9, math.nan, math.inf, [1], {"a": 1}, True, 10**400])
def test_a_bad_sample_costs_only_itself(desk, speed):
    desk.send([*trip(0, 30), sample(30, "bad", speed_m_s=speed), "text", *trip(31, 70)], END)
    assert desk.stored() == expected(trip(0, 70))
    assert desk.status()["samples"]["invalid"] == 2


def test_units_numbers_as_text_and_unknown_keys_are_understood(desk):
    plain = [{"time_s": time_s, "speed_m_s": 10, "vehicle": "7"} for time_s in range(5)]
    spelt = [
        {"Time (ms)": 1000 * time_s, "speed_km_h": "36", "vehicle": 7, "colour": {}} for time_s in range(1, 5)
    ]
    desk.send(plain[0], *spelt, END)
    assert desk.stored() == expected(plain)


def test_a_class_from_the_wire_is_never_a_path(desk, tmp_path):
    from tests.vehicles import plain_car

    (tmp_path / "car.json").write_text(plain_car().text(), encoding="utf-8")
    names = [
        str(tmp_path / "car.json"),
        "PHEMlight5/../PHEMlight5/PC_EU4_G",
        "PHEMlight5/" + "a" * 5000,
        "../" * 9 + str(tmp_path / "car"),
    ]
    desk.send([sample(0, str(index), **{"class": name}) for index, name in enumerate(names)])
    assert desk.status()["rejections"] == {"invalid: unknown class": 4}


def test_names_stay_text_in_topics_and_the_store(desk, tmp_path):
    run, segment = "..%2F..%2F'); DROP TABLE runs;--", "a/+#%\0"
    desk.send(trip(0, 5, segment=segment), END, run=run)
    assert list(desk.retained()) == [f"streamsvc/{run}/segments/a%2F%2B%23%25%00"]
    assert desk.stored("../../'); DROP TABLE runs;--")[0]["segment"] == segment


@pytest.mark.parametrize(
    ("limit", "second"),
    [("max_runs", {"run": "b"}), ("max_live_runs", {"run": "b"}), ("max_sources", {"source": "b"})],
)
def test_beyond_a_limit_the_sender_is_told_which(open_desk, limit, second):
    desk = open_desk(**{limit: 1})
    desk.send(trip(0, 3))
    (receipt,) = desk.send(arrow_message(traffic()), **second)
    assert limit in receipt.error


json_values = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.floats(0, 200) | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2),
    max_leaves=2,
)
KEYS = "time_s speed_m_s speed_mph vehicle segment lane position_m lat lon type class"
KEYS += " mass_kg grade_pct altitude_m"
json_keys = st.sampled_from(
    [*KEYS.split(), "accel_m_s2", "engine_rpm", "torque_nm", "coolant_c", "co2_g_s", "end"]
)


def assert_sound(desk):
    assert not [cause for cause in desk.refusals if "internal error" in cause]
    for run in desk.processor.store.runs():
        json.dumps(status := run.status.model_dump(), allow_nan=False)
        assert all(0 <= (status["totals"].get(name) or 0) < 1e9 for name in ("co2_g", "nox_g", "distance_km"))


@fuzzing
@given(
    st.lists(st.tuples(st.integers(0, 40), st.dictionaries(json_keys, json_values, max_size=3)), max_size=8),
    st.integers(0, 30),
)
def test_any_json_leaves_the_engine_sound(desk, changes, run):
    desk.send(*(sample(time_s) | fields for time_s, fields in changes), run=run)
    assert_sound(desk)


@fuzzing
@given(
    st.lists(st.tuples(st.floats(0, 1, exclude_max=True), st.integers(0, 255)), max_size=4),
    st.integers(0, 150),
)
def test_any_damage_to_an_arrow_frame_leaves_the_engine_sound(desk, damages, run):
    table = traffic(duration_s=20).replace_schema_metadata(
        {"streamsvc.network": arrow.to_bytes(ring().segments)}
    )
    payload = bytearray(arrow.to_bytes(table))
    for place, byte in damages:
        payload[int(place * len(payload))] = byte
    desk.send(bytes(payload), END, run=run)
    assert_sound(desk)


def test_class_names_are_bounded(desk, monkeypatch):
    monkeypatch.setattr(class_list, "MOST_CLASS_NAMES", 3)
    names = [*(f"nonsense{number}" for number in range(9)), "bus-electric"]
    desk.send([sample(0, name, **{"class": name}) for name in names])
    assert desk.status()["samples"]["accepted"] == 1
    assert sum("unknown class" in note for note in desk.status()["notes"]) == 3


@pytest.mark.parametrize("column", sorted({each.column for each in CONVERSIONS.values()}))
def test_every_sample_column_is_taken(desk, column):
    desk.send([{column: 20.0} | each for each in trip(0, 3)], END)
    assert desk.status()["samples"]["accepted"] == 4


def test_a_refused_frames_sender_is_told_why(open_desk):
    (receipt,) = open_desk(max_message_mb=1).send(arrow_message(traffic(vehicles=300, duration_s=1800)))
    assert "max_message_mb" in receipt.error
