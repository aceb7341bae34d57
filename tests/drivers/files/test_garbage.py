"""Whatever a file holds, it gives samples or a DriverError."""

import json
from contextlib import suppress

from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from streamsvc_drivers.driver import Options
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.sheet import Sheet

TITLES = [
    "time_s", "Time", "Date", "speed_km_h", "Speed", "GPS speed (mph)", "vehicle", "id", "lat", "Latitude",
    "Longitude", "N/S", "RPM", "grade", "PID", "VALUE", "UNITS", "position_m", "Gas measurement active", "",
]  # fmt: skip
CELLS = [
    "0", "1", "2.5", "1,234", "1.234", "-", "", "1e999", "nan", "10:00:00", "59:59.9", "01/02/2024",
    "km/h", "s", "²", "٣", "9" * 30,
    "2024-01-31T10:00:00Z", "9999-99-99 1:1", '"', '"a\nb"', "Total", "#", "45°N", "(1)", "5 %",
]  # fmt: skip
cells = st.sampled_from(CELLS + TITLES[:5]) | st.text(max_size=6)
tables = st.builds(
    lambda titles, rows, separator: "\n".join(
        separator.join(row) for row in [titles, *(row[: len(titles) + odd] for row, odd in rows)]
    ),
    st.builds(
        list.__add__,
        st.sampled_from([[], ["time_s", "speed_m_s"], ["Time", "Speed"], ["t", "PID", "VALUE"]]),
        st.lists(st.sampled_from(TITLES), max_size=4),
    ),
    st.lists(
        st.tuples(st.lists(cells, min_size=8, max_size=8), st.sampled_from([0, 0, 0, 0, 1, -1])), max_size=7
    ),
    st.sampled_from(",;\t |"),
)
documents = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | cells,
    lambda inner: (
        st.lists(inner, max_size=4)
        | st.dictionaries(st.sampled_from([*TITLES[:8], "columns", "data", "0"]), inner, max_size=4)
    ),
).map(json.dumps)
points = st.lists(st.tuples(cells, cells, cells), max_size=4).map(
    lambda rows: (
        "<gpx><trk>"
        + "".join(
            '<trkpt lat="{}" lon="1"><time>{}</time><speed>{}</speed></trkpt>'.format(*row) for row in rows
        )
    )
)


@settings(max_examples=200, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
@given(st.one_of(tables, tables, documents, points, st.binary(max_size=100)))
def test_no_content_crashes_a_reader(table, tmp_path, content):
    with suppress(DriverError):
        for frame in table(content).frames:
            frame.validate(full=True)
    with suppress(DriverError):
        sheet = Sheet(tmp_path / "drive.csv", Options())
        for heading in sheet.headings:
            assert len(sheet.numbers(heading)) == len(sheet)
        assert len(sheet.seconds(sheet.headings[0])) == len(sheet)
