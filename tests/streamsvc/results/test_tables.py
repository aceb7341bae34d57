import csv
import gzip
import json
import re

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet

from streamsvc.errors import StreamsvcError
from streamsvc.results.files import refuse_overwriting
from streamsvc.results.tables import FORMATS, as_spreadsheet_text, from_spreadsheet_text, table_writer

ROWS = [{"segment": 'a,"b"\nß', "co2_g": 0.1 + 0.2}, {"segment": "-123#0", "co2_g": None}]


def _from_csv(text):
    rows = csv.DictReader(text.splitlines(keepends=True))
    return [row | {"co2_g": float(row["co2_g"]) if row["co2_g"] else None} for row in rows]


READERS = {
    ".csv": lambda path: _from_csv(path.read_text("utf-8")),
    ".csv.gz": lambda path: _from_csv(gzip.decompress(path.read_bytes()).decode()),
    ".parquet": lambda path: parquet.read_table(path).to_pylist(),
    ".arrow": lambda path: pa.ipc.open_file(path).read_all().to_pylist(),
    ".json": lambda path: json.loads(path.read_bytes()),
    ".jsonl": lambda path: list(map(json.loads, path.read_bytes().splitlines())),
}


@pytest.mark.parametrize("extension", FORMATS)
@pytest.mark.parametrize("tables", [[0], [0, 1, 0, 2]])
def test_rows_come_back_as_they_were(extension, tables, tmp_path):
    path = tmp_path / f"rows{extension.upper()}"
    with table_writer(path) as write:
        for count in tables:
            write(pa.Table.from_pylist(ROWS)[:count])
    assert READERS[extension](path) == [row for count in tables for row in ROWS[:count]]


@pytest.mark.parametrize(
    "text", ["=1+1", "+1", "@SUM(A1)", "-2+3", "-cmd|' /C calc'!A0", " =1", "\t1", "\r1"]
)
def test_a_formula_becomes_text(text, tmp_path):
    with table_writer(tmp_path / "rows.csv") as write:
        write(pa.table({"segment": [text]}))
    with (tmp_path / "rows.csv").open(newline="") as file:
        assert list(csv.reader(file))[1] == [f"'{text}"]


@pytest.mark.parametrize(
    "text", ["-123#0", "-gneE3", "--4.50", "-12#1-AddedOnRampEdge", ":J1_0", "'s-Gravenweg"]
)
def test_an_ordinary_id_is_left_alone(text):
    assert as_spreadsheet_text(pa.array([text])).to_pylist() == [text]


@given(st.lists(st.text("'=+-@\t\r #1a(|", max_size=6), min_size=1))
def test_no_text_can_call_anything_and_each_comes_back(texts):
    written = as_spreadsheet_text(pa.array(texts))
    assert not any(
        re.match(r"\s*[=+@]|\s*-.*[(|=+@]|[\t\r]", text, re.DOTALL) for text in written.to_pylist()
    )
    assert from_spreadsheet_text(written).to_pylist() == texts


def test_a_failure_leaves_the_earlier_file_and_no_draft(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("earlier")

    def fail_halfway():
        with table_writer(path) as write:
            write(pa.Table.from_pylist(ROWS))
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail_halfway()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_an_input_is_not_overwritten_through_a_link(tmp_path):
    (tmp_path / "in.csv").touch()
    (tmp_path / "out.csv").symlink_to("in.csv")
    with pytest.raises(StreamsvcError, match="already an input"):
        refuse_overwriting([tmp_path / "out.csv"], [tmp_path / "in.csv"])
