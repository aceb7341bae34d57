"""A town made by SUMO, and SUMO's trajectories as the truth for other formats and for map matching."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests import needs

_TYPES = """<additional><vTypeDistribution id="mix">
    <vType id="car" probability="7"/>
    <vType id="van" vClass="delivery" probability="1"/>
    <vType id="lorry" vClass="truck" probability="1"/>
    <vType id="line" vClass="bus" probability="1"/>
</vTypeDistribution></additional>"""
_SCENARIO = """<configuration>
    <net-file value="town.net.xml"/>
    <route-files value="trips.xml"/>
    <additional-files value="types.xml"/>
</configuration>"""


def generate(folder, end_s):
    """`run.sumocfg` and `town.net.xml`: a grid of 16 junctions, where a trip begins each second."""
    home = Path(pytest.importorskip("sumo").SUMO_HOME)
    grid = ("--grid", "--grid.number", 4, "--grid.length", 150, "--default.lanenumber", 2, "--tls.guess")
    needs.sumo("netgenerate", *grid, "-o", "town.net.xml", cwd=folder)
    trips = ["-n", "town.net.xml", "-o", "trips.xml", "--end", str(end_s), "--seed", "1", "-t", 'type="mix"']
    (folder / "types.xml").write_text(_TYPES)
    subprocess.run(
        [sys.executable, home / "tools/randomTrips.py", *trips, "--additional-files", "types.xml"],
        cwd=folder,
        env=os.environ | {"SUMO_HOME": str(home)},
        check=True,
    )
    (folder / "run.sumocfg").write_text(_SCENARIO)
    return folder


def game(relative):
    """A file of the scenarios that come with SUMO."""
    return Path(pytest.importorskip("sumo").SUMO_HOME, "tools", "game", relative)


def trajectories(folder, *arguments):
    """A row for each vehicle and step, under SUMO's names, with each lane's `edge`."""
    output = Path(folder, "trajectories.csv")
    options = ("--output.column-header", "plain", "--precision", 3, "--precision.geo", 8, "--no-warnings")
    needs.sumo("sumo", *arguments, "--fcd-output", output, *options, cwd=folder)
    rows = pd.read_csv(output, sep=";", dtype={"id": str, "lane": str}).dropna(subset="lane")
    return rows.assign(edge=rows.lane.str.rpartition("_")[0]).reset_index(drop=True)
