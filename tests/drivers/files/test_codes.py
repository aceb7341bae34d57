"""Parquet's dictionaries go through to the pipeline. Nobody else sees them, and no result shows them."""

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

import streamsvc
from streamsvc_drivers.files import batches, ordering
from streamsvc_drivers.frame import CODED
from streamsvc_drivers.registry import open_driver

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROWS = 1200
SETTINGS = {"vehicle_class": "car-petrol-euro6d", "window_s": 50}


@pytest.fixture(autouse=True)
def large(monkeypatch):
    monkeypatch.setattr(ordering, "HELD_ROWS", 100)
    monkeypatch.setattr(batches, "FRAME_ROWS", 100)
    monkeypatch.setattr(batches, "core_count", lambda: 4)


def traffic(order=slice(None)):
    """Each row group has other names, in another order. Some rows have no vehicle or no segment."""
    rows = np.arange(ROWS)[order]
    columns = {
        "time_s": rows // 4 * 1.0,
        "speed_m_s": 5.0 + rows % 4 + rows // 4 % 2,
        "vehicle": [f"v{row % 4 + row // 200}" if row % 4 else None for row in rows],
        "segment": [("", None, "a", "é", "c")[row // 70 % 5] for row in rows],
    }
    return pa.table(columns)


def as_categories(table):
    kind = pa.dictionary(pa.int8(), pa.string())
    return table.cast(pa.schema([*list(table.schema)[:2], ("vehicle", kind), ("segment", kind)]))


def text_types(path, takes_codes):
    driver = open_driver(str(path))
    driver.takes_codes = takes_codes
    return {frame[name].type for frame in driver.frames() for name in ("vehicle", "segment")}


@pytest.mark.parametrize("stored", [as_categories, lambda table: table])
@pytest.mark.parametrize("is_sorted", [True, False])
def test_codes_give_the_windows_of_plain_texts(tmp_path, stored, is_sorted):
    table = traffic() if is_sorted else traffic(np.roll(np.arange(ROWS), 500))
    plain, coded = tmp_path / "plain.parquet", tmp_path / "coded.parquet"
    parquet.write_table(table, plain, use_dictionary=False)
    parquet.write_table(stored(table), coded, row_group_size=300)
    assert text_types(coded, takes_codes=True) == {CODED if is_sorted else pa.string()}
    assert text_types(coded, takes_codes=False) == text_types(plain, takes_codes=True) == {pa.string()}
    expected, found = (pa.table(streamsvc.windows(path, **SETTINGS)) for path in (plain, coded))
    assert found.to_pylist() == expected.to_pylist() != []


def test_rates_name_vehicles_in_plain_text(tmp_path):
    parquet.write_table(as_categories(traffic(slice(1, None, 4))), path := tmp_path / "coded.parquet")
    rates = pa.table(streamsvc.rates(path, vehicle_class=SETTINGS["vehicle_class"]))
    assert rates["vehicle"].equals(traffic(slice(1, None, 4))["vehicle"])
