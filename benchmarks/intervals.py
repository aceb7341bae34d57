"""Whether intervals and marks keep their promise on SUMO: `python -m benchmarks.intervals DATA_FOLDER`.

One scenario is run with many seeds, which are then dealt again and again into two sets without a seed in
common. Any change that is found between them is false.
"""

import itertools
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from streamsvc.analysis.compare.dossier import FALSE_DISCOVERY_RATE
from streamsvc.analysis.compare.paired import Paired
from streamsvc.analysis.compare.sides import read_side
from streamsvc.analysis.compare.sources import file_source
from tests import needs
from tests.streamsvc.village import command

QUANTITIES = ("co2_g", "nox_g")
PLANTED = 1.25  # the factor on a fifth of the segments, in the trials that have true changes


def thin_town(folder, end_s):
    """Vehicles depart at random, on some routes so seldom that their streets are empty in most seeds."""
    grid = ("--grid", "--grid.number", 4, "--grid.length", 120, "--tls.set", "B1,C2")
    needs.sumo("netgenerate", *grid, "-o", "town.net.xml", cwd=folder)
    pairs = list(itertools.permutations(["A0A1", "B0B1", "C3C2", "D2C2", "A2B2", "D0C0"], 2))
    flows = "".join(
        f'<flow id="{start}-{end}" from="{start}" to="{end}" end="{end_s}" probability="{each:.4f}"/>'
        for (start, end), each in zip(pairs, np.geomspace(0.05, 0.001, len(pairs)), strict=True)
    )
    (folder / "town.rou.xml").write_text(f"<routes>{flows}</routes>")
    (folder / "run.sumocfg").write_text(
        '<configuration><net-file value="town.net.xml"/><route-files value="town.rou.xml"/></configuration>'
    )
    return folder


def simulated(folder, seeds, *arguments):
    """The files of window rows."""
    paths = [folder / f"seed-{seed}.parquet" for seed in range(1, seeds + 1)]
    for seed, path in enumerate(paths, 1):
        command("run", folder / "run.sumocfg", "--mix", "mean", "-o", path, "--", "--seed", seed, *arguments)
    return paths


def trials(paths, seeds, count):
    """A row of shares for each deal and quantity, with `seeds` a side."""
    side, random = read_side("", list(map(file_source, paths)), None), np.random.default_rng(0)
    rows = []
    for _, quantity in itertools.product(range(count), QUANTITIES):
        sets = random.permutation(len(paths))[: 2 * seeds].reshape(2, seeds)
        before, after = (side.segments.values[quantity][:, each] for each in sets)
        is_used = before.any(axis=1) | after.any(axis=1)
        before, after = before[is_used], after[is_used]
        is_sparse = ~(before.all(axis=1) & after.all(axis=1))
        factors = np.where(random.random(len(before)) < 0.2, PLANTED, 1)
        same, planted = (Paired(before, after * each, FALSE_DISCOVERY_RATE) for each in (1, factors[:, None]))
        rows.append(
            {
                "network": _holds(Paired(*(side.total.values[quantity][:, each] for each in sets)), 0).mean(),
                "segments": _holds(same, 0).mean(),
                "sparse segments": _holds(same, 0)[is_sparse].mean(),
                "any false mark": same.changed.any(),
                "planted held": _holds(planted, 100 * (PLANTED - 1))[factors > 1].mean(),
                "planted marked": planted.changed[factors > 1].mean(),
                "false among marks": planted.changed[factors == 1].sum() / max(planted.changed.sum(), 1),
            }
        )
    return pd.DataFrame(rows, dtype=float)


def _holds(paired, true_pct):
    """NaN where the baseline is zero, and so has no percentage."""
    low_pct, high_pct = paired.interval_pct
    return pd.Series((low_pct <= true_pct) & (true_pct <= high_pct), dtype=float).mask(np.isnan(low_pct))


def report(data):
    with tempfile.TemporaryDirectory() as name:
        bologna = Path(
            shutil.copytree(data / "bologna", Path(name, "bologna"), copy_function=shutil.copyfile)
        )
        bologna.chmod(0o700)
        for title, paths in (
            ("A thin town", simulated(thin_town(Path(name), 300), 100)),
            ("Bologna to 900 s", simulated(bologna, 40, "--end", 900)),
        ):
            means = {seeds: trials(paths, seeds, 1000).mean() for seeds in (3, 5, 10, 20)}
            print(f"\n{title}, in %, by seeds a side\n{(100 * pd.DataFrame(means)).round(1)}", flush=True)


if __name__ == "__main__":
    report(Path(sys.argv[1]))
