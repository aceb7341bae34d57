"""What a year loses by interpolating between a few temperatures: `python -m benchmarks.year DATA_FOLDER`."""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import quietly
from tests import needs, towns

END_S, WARM_UP_S = 480, 120
CLIMATES = {  # invented monthly means
    "temperate": [1, 2, 5, 9, 14, 17, 19, 18, 14, 10, 5, 2],
    "continental": [-14, -11, -4, 4, 12, 19, 25, 22, 14, 5, -4, -11],
}
AMOUNTS = ["co2_g", "nox_g", "no2_g", "co_g", "hc_g", "pm10_g", "electricity_kwh"]
STUDY = """scenario = "run.sumocfg"
fleet = "DE-2024"
seeds = 1
warm_up_s = {warm_up_s}
sumo = ["--end", "{end_s}"]
merge_junctions = true
[year]
calendar = 2023
simulated_hour = 8
temperatures_c = {months_c}
profile = {{ hours = {hours}, weekdays = {weekdays} }}
hourly = {amounts}
"""


def by_month(town, months_c):
    """An hour's amounts by month and segment: the study's, and those of a run at the month's temperature."""
    flat = {"hours": [1] * 24, "weekdays": [1] * 7}
    study = STUDY.format(warm_up_s=WARM_UP_S, end_s=END_S, months_c=months_c, amounts=AMOUNTS, **flat)
    (town / "study.toml").write_text(study)
    quietly(*needs.STREAMSVC, "study", "study.toml", "-o", "out", "--workers", 1, cwd=town)
    hourly = pd.read_parquet(town / "out/year/hourly-baseline.parquet")
    firsts = hourly[(hourly.time.dt.day == 1) & (hourly.time.dt.hour == 0)]
    ours = firsts.set_index([firsts.time.dt.month, "segment"])[AMOUNTS]
    exact = {air_c: direct(town, air_c) for air_c in set(months_c)}
    return ours, pd.concat({month: exact[air_c] for month, air_c in enumerate(months_c, 1)}).reindex(
        ours.index
    )


def direct(town, air_c):
    settings = ("--fleet", "DE-2024", "--mix", "mean", "--extra", "wear", "--merge-junctions")
    weather = ("--cold-share", "guidebook", "--ambient-c", air_c)
    words = ("run.sumocfg", *settings, *weather, "-o", "rows.parquet", "--", "--seed", 1, "--end", END_S)
    quietly(*needs.STREAMSVC, "run", *words, cwd=town)
    rows = pd.read_parquet(town / "rows.parquet").query("begin_s >= @WARM_UP_S")
    return rows.groupby("segment")[AMOUNTS].sum() * 3600 / (END_S - WARM_UP_S)


def errors_pct(ours, exact):
    def error(summed):
        return 100 * (summed(ours) / summed(exact) - 1)

    return pd.DataFrame(
        {
            "network, year": error(pd.DataFrame.sum),
            "network, worst month": np.abs(error(lambda rows: rows.groupby(level=0).sum())).max(),
            "worst street, year": np.abs(error(lambda rows: rows.groupby(level=1).sum())).max(),
        }
    ).T.round(2)


def main(data):
    with tempfile.TemporaryDirectory() as folder:
        bologna = shutil.copytree(data / "bologna", Path(folder, "bologna"), copy_function=shutil.copyfile)
        bologna.chmod(0o755)
        Path(folder, "grid").mkdir()
        for town in (bologna, towns.generate(Path(folder, "grid"), END_S)):
            for climate, months_c in CLIMATES.items():
                print(
                    f"{town.name}, {climate}: error in %\n{errors_pct(*by_month(town, months_c))}", flush=True
                )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
