"""Studies in this process, and direct runs to hold them against."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from streamsvc.analysis.offline import Sinks, process
from streamsvc.analysis.study.conducting import Handed, Study
from streamsvc.settings import Settings
from streamsvc_drivers.driver import Options
from streamsvc_drivers.registry import open_driver

SMALL = 'scenario = "run.sumocfg"\nfleet = "fleet.toml"\nseeds = 2\n'
FLEET = """default = { car-petrol-euro2 = 1, car-diesel-euro5 = 3 }
[types]
lorry = "truck-diesel-euro5"
line = "bus-diesel-euro6"
"""


class Done(NamedTuple):
    out: Path
    handed: Handed
    simulated: list[str]
    evaluated: list[str]

    @property
    def text(self):
        return self.handed.text

    def table(self, name):
        return pd.read_csv(self.out / name, dtype={"variant": str, "segment": str, "period": str})

    def rows(self, name):
        return parquet.read_table(self.out / "runs" / f"{name}.parquet").to_pandas()


def planned(folder, text):
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return Study(folder / "study.toml", folder / "out")


def conduct(folder, text):
    study, jobs = planned(folder, text), {"Traffic": [], "Emissions": []}
    with study.claimed(), ThreadPoolExecutor(1) as executor:
        study.run(executor, lambda title, _: nullcontext(jobs[title].append))
        return Done(folder / "out", study.hand_over(), *map(sorted, jobs.values()))


def direct(source, *words, **settings):
    """The window rows of `streamsvc run --mix mean --by-category`."""
    tables, driver = [], open_driver(str(source), Options(simulator_arguments=tuple(map(str, words))))
    process(driver, Settings.of({"mix": "mean"}, settings), Sinks(windows=tables.append, by_category=True))
    return pa.concat_tables(tables).to_pandas()


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
