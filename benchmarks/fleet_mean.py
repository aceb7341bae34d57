"""The fleet's mean against its classes run one by one, its cost, and the noise of the draw, on Bologna."""

import re
import sys
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

import streamsvc
from benchmarks.measuring import quietly, run_cases, timed
from benchmarks.offline import BOLOGNA, FOLDER, NETWORK, bologna, pipeline_cost
from streamsvc.network.files import read_network
from streamsvc_drivers.registry import open_driver
from streamsvc_models.fleet.mix import Fleet
from tests import needs

COLUMNS = ("co2_g", "nox_g", "co_g", "hc_g", "pm_g", "electricity_kwh")
FLEET = "EU-2024"


@cache
def samples():
    frames = open_driver(str(bologna() / "fcd.xml")).frames()
    table = pa.Table.from_batches(frame.replace_schema_metadata() for frame in frames)
    return table.select(["time_s", "vehicle", "type", "speed_m_s", "lane", "position_m"])


def by_street(table, **settings):
    """A row of COLUMNS for each street, and then one for the junctions."""
    network = read_network(bologna() / NETWORK).segments
    streets = network["segment"].filter(pc.invert(network["junction"]))
    rows = streamsvc.windows(table, network=bologna() / NETWORK, window_s=86_400, **settings)
    places = pc.index_in(rows["segment"], streets).fill_null(len(streets)).to_numpy()
    return np.transpose([np.bincount(places, rows[name].to_numpy(), len(streets) + 1) for name in COLUMNS])


def _against_one_by_one(fleet, **settings):
    is_bus, mixes = pc.match_substring(samples()["type"], "bus"), Fleet(Path(fleet)).shares.mixes
    true = sum(
        share / sum(mixes[kind].values()) * by_street(table, vehicle_class=name, **settings)
        for kind, table in (("car", samples().filter(pc.invert(is_bus))), ("bus", samples().filter(is_bus)))
        for name, share in mixes[kind].items()
    )
    mean = by_street(samples(), fleet=fleet, mix="mean", **settings)
    used = np.flatnonzero(true[:-1, 0])
    for name, ours, theirs in zip(COLUMNS, mean.T, true.T, strict=True):
        errors = np.abs(ours[used] / theirs[used] - 1)
        yield (
            f"{fleet} {name}: total {ours.sum() / theirs.sum() - 1:+.2%}; of {len(used)} streets the median "
            f"{np.median(errors):.2%}, the worst {errors.max():.2%}, beyond 2 %: {(errors > 0.02).sum()}"
        )


def warm():
    for fleet in (FLEET, "PL-2030"):
        yield from _against_one_by_one(fleet)


def cold():
    yield from _against_one_by_one("DE-2024", start="cold", ambient_c=0)


def cost():
    parquet.write_table(samples(), FOLDER / "samples.parquet")
    inputs = {
        "SUMO scenario": [BOLOGNA[1], "--", *BOLOGNA[2:]],
        "FCD file": ["fcd.xml", "--network", NETWORK],
        "Parquet file": [FOLDER / "samples.parquet", "--network", NETWORK],
    }
    for name, words in inputs.items():
        command = partial(quietly, *needs.STREAMSVC, "run", cwd=bologna())
        draw_s, mean_s = (timed(partial(command, "--mix", mix, *words), 2) for mix in ("draw", "mean"))
        yield f"run on the {name}: draw {draw_s:.1f} s, mean {mean_s:.1f} s, {mean_s / draw_s:.2f} times"
    driver = open_driver(str(bologna() / "fcd.xml"))
    stage = partial(pipeline_cost, list(driver.frames()), read_network(bologna() / NETWORK), driver.types)
    draw_ns, mean_ns, cold_ns = (
        min(stage(**settings)[0] for _ in range(3))
        for settings in ({}, {"mix": "mean"}, {"mix": "mean", "start": "cold"})
    )
    yield f"the pipeline alone: draw {draw_ns:.0f} ns, mean {mean_ns / draw_ns:.1f} times"
    yield f"with cold starts for all: {cold_ns / draw_ns:.1f} times"


def noise():
    def renamed(number):
        ids = pc.binary_join_element_wise(samples()["vehicle"], str(number), "-")
        return by_street(samples().set_column(1, "vehicle", ids)).sum(axis=0)

    totals = np.array([renamed(number) for number in range(60)])
    spreads = zip(COLUMNS, totals.std(axis=0, ddof=1) / totals.mean(axis=0), strict=True)
    yield "over 60 sets of ids: " + ", ".join(f"{name} {spread:.1%}" for name, spread in spreads)
    said = needs.streamsvc("run", "fcd.xml", cwd=bologna()).stdout
    yield f"the summary says: {re.search('partly chance: (.*?) [(]', said)[1]}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    run_cases([warm, cold, cost, noise], sys.argv[1:])
