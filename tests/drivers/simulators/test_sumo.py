"""SUMO's output files keep the drivers' contract."""

import gzip

import pyarrow.csv
import pyarrow.parquet
import pytest

from tests.drivers.contract import Case, DriverContract

ROWS = [(time, name, time * gain) for time in range(20) for name, gain in (("a", 0.5), ("b", 0.7))]


def fcd_xml():
    steps = (
        f'<timestep time="{step}.00">'
        + "".join(
            f'<vehicle id="{name}" type="car" speed="{speed:.2f}" pos="5.10" lane="e_0" slope="0.00"/>'
            for time, name, speed in ROWS
            if time == step
        )
        + "</timestep>\n"
        for step in range(20)
    )
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<fcd-export>\n{"".join(steps)}</fcd-export>\n'


def fcd_csv():
    rows = (f"{time}.00;{name};car;{speed:.2f};5.10;e_0\n" for time, name, speed in ROWS)
    return "timestep_time;vehicle_id;vehicle_type;vehicle_speed;vehicle_pos;vehicle_lane\n" + "".join(rows)


class TestSumoFiles(DriverContract):
    @pytest.fixture(params=["fcd.xml", "fcd.xml.gz", "fcd.csv", "fcd.parquet"])
    def case(self, request, tmp_path):
        path, is_xml = tmp_path / request.param, ".xml" in request.param
        content = (fcd_xml() if is_xml else fcd_csv()).encode()
        path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
        if path.suffix == ".parquet":
            table = pyarrow.csv.read_csv(
                pyarrow.BufferReader(content), parse_options=pyarrow.csv.ParseOptions(delimiter=";")
            )
            pyarrow.parquet.write_table(table, path)
        return Case(path, "sumo-fcd" if is_xml else "sumo-fcd-table", samples=40, top_speed_m_s=13.3)
