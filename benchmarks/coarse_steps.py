"""What samples every 2 or 3 s lose: `python -m benchmarks.coarse_steps DATA_FOLDER`."""

import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import streamsvc
from benchmarks.poor_signals import MEASURED_DRIVES, left_out_drives
from tests import towns


def drives(data):
    with tempfile.TemporaryDirectory() as folder:
        town = Path(shutil.copytree(data / "bologna", Path(folder, "town"), copy_function=shutil.copyfile))
        town.chmod(0o700)
        rows = towns.trajectories(town, "-c", town / "run.sumocfg", "--end", 600)
    names = {"time": "time_s", "id": "vehicle", "speed": "speed_m_s", "pos": "position_m"}
    yield "Bologna", rows[list(names)].rename(columns=names)
    real = left_out_drives(data)
    for name in MEASURED_DRIVES:
        yield name, pd.DataFrame({"time_s": range(len(real[name])), "vehicle": name, "speed_m_s": real[name]})


def totals(rows):
    return streamsvc.trips(rows, vehicle_class="car-diesel-euro5").to_pandas()[["co2_g", "nox_g"]].sum()


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # that the steps are coarse
    for name, rows in drives(Path(sys.argv[1])):
        for every_s in (2, 3):
            co2, nox = 100 * (totals(rows[rows.time_s % every_s == 0]) / totals(rows) - 1)
            print(f"{name}, every {every_s} s: CO2 {co2:+.1f} %, NOx {nox:+.1f} %")
