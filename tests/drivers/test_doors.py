"""Titles and times mean the same in a file, in memory and in a message."""

import json
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsvc.transport import wire
from streamsvc_drivers.columns import CONVERSIONS
from streamsvc_drivers.driver import Options
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.frame import UNCLEAR_DATE, UNCLEAR_TIME, joined, numbers, to_frame
from streamsvc_drivers.memory import InMemory
from tests.drivers.files.tables import read_file

START_S = 1_706_696_100  # 2024-01-31T10:15:00Z, by `date -u -d @1706696100`
MOMENTS = [datetime(2024, 1, 31, 10, 15, tzinfo=UTC) + timedelta(seconds=n) for n in range(12)]
DRIVE = {"time_s": list(range(12)), "speed_m_s": [10.0] * 12}


def values(frame):
    return {
        name: frame[name].to_pylist()
        if kind == pa.string()
        else np.nan_to_num(numbers(frame, name), nan=-1).tolist()
        for name, kind in zip(frame.schema.names, frame.schema.types, strict=True)
    }


def as_csv(columns, folder, **options):
    pd.DataFrame(columns).to_csv(folder / "vehicle.csv", index=False)
    read = read_file(folder / "vehicle.csv", **options)
    return values(joined(read.frames)), read.notes


def in_memory(columns, **options):
    driver = InMemory(columns, Options(**options))
    return values(joined(list(driver.frames()))), "\n".join(driver.notes)


def as_arrow(columns):
    message = wire.sample_message(pa.table(columns))
    return values(message.frame), "\n".join(message.envelope.notes)


def as_json(*samples):
    (message,) = wire.json_messages(
        [wire.json_samples(json.dumps(each, default=str).encode()) for each in samples]
    )
    return values(message.frame), "\n".join(message.envelope.notes)


def rows_of(columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


@pytest.mark.parametrize("title", ["timestamp", "time_s", "Time (ms)"])
@pytest.mark.parametrize(
    "times",
    [
        MOMENTS,
        [each.replace(tzinfo=None) for each in MOMENTS],
        [each.strftime("%Y-%m-%dT%H:%M:%SZ") for each in MOMENTS],
        [each.strftime("%Y-%m-%d %H:%M:%S.000") for each in MOMENTS],
        [each.astimezone(timezone(timedelta(hours=-5))).isoformat() for each in MOMENTS],
        [each.isoformat()[: 19 if each.second % 2 else None] for each in MOMENTS],
    ],
)
def test_every_door_reads_dates_and_usual_titles_as_a_file_does(tmp_path, title, times):
    columns = {title: times, "Vehicle Speed (km/h)": [36] * 12, "slope_pct": [2.5] * 12, "VIN": ["a"] * 12}
    expected = as_csv(columns, tmp_path)
    assert expected[0] == {
        "time_s": [START_S + n for n in range(12)],
        "speed_m_s": [10] * 12,
        "grade_pct": [2.5] * 12,
        "vehicle": ["a"] * 12,
    }
    assert in_memory(columns) == in_memory(pd.DataFrame(columns)) == expected
    assert as_arrow(columns) == as_json(*rows_of(columns)) == expected


@pytest.mark.parametrize(
    "others",
    [
        {"Slope (deg)": [3.0] * 12, "alt": [100] * 12, "RPM": [900] * 12},
        {"Latitude": [0, 0] + [45.0] * 10, "Longitude": [0, 0] + [9.0] * 10},
        {"Fuel rate (l/h)": [2.0] * 12, "fuel_g_s": [0.5] * 12, "edge": ["e"] * 12},
    ],
)
def test_every_door_reads_other_columns_as_a_file_does(tmp_path, others):
    expected = as_csv(DRIVE | others, tmp_path)
    assert len(expected[0]) == 2 + len(others)
    assert (
        in_memory(DRIVE | others) == as_arrow(DRIVE | others) == as_json(rows_of(DRIVE | others)) == expected
    )


@pytest.mark.parametrize("per_s", [1, 10**3, 10**6, 10**9])
def test_unix_time_needs_no_unit(per_s):
    columns = {"timestamp": [(START_S + n) * per_s for n in range(12)], "speed_m_s": [10.0] * 12}
    for read in (in_memory(columns), as_arrow(columns), as_json(rows_of(columns))):
        assert read[0]["time_s"] == [START_S + n for n in range(12)]


def test_exact_names_win_and_other_keys_change_nothing():
    exact = DRIVE | {"vehicle": ["v"] * 12, "altitude_m": [None] + [5.0] * 11}
    others = {"id": list(range(12)), "time": ["noon"] * 12, "alt": [900] * 12, "speed": [3] * 12}
    assert as_arrow(exact | others) == as_json(rows_of(exact | others)) == as_arrow(exact)
    assert in_memory(exact | others)[0] == as_arrow(exact)[0]


def test_an_alias_that_holds_no_number_does_not_cost_the_sample():
    read, _ = as_json({"time_s": 0, "speed_m_s": 1, "alt": "a picture", "car": {"make": "x"}})
    assert read == {"time_s": [0], "speed_m_s": [1], "altitude_m": [-1]}


_VALUES = st.sampled_from(
    [None, 7, 1.5, "", "x", START_S, "2024-01-31T10:15:00.1Z", "2024-01-31 10:15:00.1", [1]]
)
_KEYS = [
    "time_s", "time_ms", "timestamp", "t", "speed_m_s", "speed_kph", "vss_mph", "gps_speed_kmh", "speed",
    "alt", "altitude_m", "slope_deg", "grade_pct", "id", "vin", "vehicle",
]  # fmt: skip


@given(st.lists(st.dictionaries(st.sampled_from(_KEYS), _VALUES), min_size=1))
def test_a_json_sample_means_the_same_alone_and_among_others(samples):
    together, _ = as_json(*samples)
    for row, sample in enumerate(samples):
        own = {name: column[row] for name, column in together.items() if column[row] not in (None, -1)}
        alone = {
            name: column[0] for name, column in as_json(sample)[0].items() if column[0] not in (None, -1)
        }
        assert own == alone


@pytest.mark.parametrize(
    ("sample", "cause", "is_refused"),
    [
        ({"time_s": 1, "speed": 30}, "left out 'speed', which has no unit", True),
        ({"time_s": 1, "target_speed_kmh": 30}, "which may be something else", True),
        ({"time": 1, "speed_m_s": 3}, UNCLEAR_TIME, True),
        ({"timestamp": "01/02/2024 10:15:00", "speed_m_s": 3}, UNCLEAR_DATE, False),
        ({"time_s": 1, "speed_m_s": 3, "grade": 4}, "left out 'grade', which has no unit", False),
        ({"time_s": 1, "speed_m_s": 3, "id": 4}, "left out 'id'", False),
    ],
)
def test_what_a_stream_cannot_know_is_named(sample, cause, is_refused):
    read, notes = as_json(sample)
    assert cause in notes
    assert read.keys() == {"time_s", "speed_m_s"}
    if is_refused:
        assert not 0 < read["time_s"][0] * read["speed_m_s"][0] < 1000
        with pytest.raises(DriverError, match=cause):
            to_frame(sample)
    else:
        assert cause in as_arrow({key: [value] for key, value in sample.items()})[1]


def test_a_sample_with_an_alias_for_its_speed_may_end_the_source():
    (message,) = wire.json_messages([[{"time_s": 0, "Vehicle Speed (km/h)": 36, "end": True}]])
    assert message.envelope.end
    assert values(message.frame)["speed_m_s"] == [10]


def test_notes_on_many_odd_keys_still_fit_into_a_message():
    samples = [{"time_s": 0, "speed_m_s": 1, "grade" + "!" * n: 1} for n in range(60)]
    (message,) = wire.json_messages([samples])
    again = wire.sample_message(pa.ipc.open_stream(message.to_bytes()).read_all())
    assert len(again.envelope.notes) == wire.MOST_NOTES


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"t": range(12), "v": [20] * 12}, {"speed_unit": "mph"}),
        ({"t": range(12), "A": [20] * 12, "B": [30] * 12}, {"speed_column": "B", "speed_unit": "km/h"}),
        ({"time_s": [*range(30)] * 2, "speed_m_s": [5] * 30 + [15] * 30}, {}),
        ({"time_s": [2, 0, 1], "speed_m_s": [3, 1, 2], "vehicle": ["Bus", "bus", "Bus"]}, {}),
        ({"time_s": range(40), "speed_m_s": [n if n % 2 == 0 else None for n in range(40)]}, {}),
        ({"time_s": range(12), "speed_m_s": [0] * 12, "GPS speed (km/h)": [50] * 12}, {}),
        ({"time_s": [f"31.01.2024 10:15:{n:02}" for n in range(12)], "speed_m_s": [1] * 12}, {}),
        ({"time_s": range(12), "lat": [45 + n / 1e4 for n in range(12)], "lon": [9] * 12}, {}),
        (
            {
                "time": range(12),
                "PID": ["Vehicle speed", "RPM"] * 6,
                "value": range(12),
                "unit": ["km/h", "rpm"] * 6,
            },
            {},
        ),
    ],
)
def test_a_table_in_memory_gets_a_files_choices(tmp_path, columns, options):
    assert in_memory(pd.DataFrame(columns), **options) == as_csv(columns, tmp_path, **options)


def test_a_table_with_exact_names_is_not_stopped_by_a_grade_without_a_unit():
    read, notes = in_memory(DRIVE | {"grade": [4] * 12, "notes": object()})
    assert read.keys() == DRIVE.keys()
    assert "left out 'grade'" in notes


def test_a_table_in_memory_keeps_its_blank_rows():
    read, _ = in_memory({"Time (s)": [0, None, 2], "Vehicle speed (m/s)": [1, None, 3]})
    assert read["speed_m_s"] == [1, -1, 3]


def test_exact_names_mean_the_same_whether_or_not_a_table_leaves_a_choice():
    for name, conversion in CONVERSIONS.items():
        others = {each: column for each, column in DRIVE.items() if each != conversion.column}
        columns = others | {"lat": 45, "lon": 9, name: np.arange(1.0, 13)}
        plain, chosen = in_memory(columns)[0], in_memory(columns, sort=True)[0]
        assert chosen[conversion.column] == pytest.approx(plain[conversion.column]), name
