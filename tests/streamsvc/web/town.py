"""Small runs of unlike length, on networks with roads of unlike length."""

import random
from itertools import accumulate
from xml.sax.saxutils import quoteattr

import pandas as pd

from tests.streamsvc import village
from tests.streamsvc.village import FORMULA

MAIN, SIDE, JUNCTION = "Main Street", "=Side Street", ":j_0"
_ROADS = [  # each straight to the east from its point
    ("main1", MAIN, 300, (0, 0)),
    (JUNCTION, "", 25, (300, 0)),
    ("main2", MAIN, 200, (325, 0)),
    ("stub", "", 15, (0, 100)),
    (FORMULA, SIDE, 150, (0, 200)),
    ("closed", MAIN, 120, (0, 300)),
    ("tramway", "Rails", 100, (0, 400)),
]
_ROUND = ["main1", JUNCTION, "main2", "stub", FORMULA]
_CLASSES = ["car-petrol-euro4", "car-diesel-euro5", "van-diesel-euro5", "bus-diesel-euro5"]
PIECE_M = 50
_DETAILED = {"by_fuel": True, "by_stage": True, "by_lane": True, "piece_m": PIECE_M, "extra": "wear"}
# The first and last sample, the speed in m/s, the length of main2, and settings.
RUNS = {
    "today": (0, 299, 11, 200, _DETAILED),
    "rebuilt": (0, 184, 7, 400, _DETAILED),
    "late": (45, 259, 9, 200, {}),
}


def roads_of(run):
    roads = pd.DataFrame(_ROADS, columns=["segment", "street", "length_m", "start"]).set_index("segment")
    roads.loc["main2", "length_m"] = RUNS[run][3]
    return roads


def write_network(path, roads):
    def edge(name, street, length_m, start):
        x, y = start
        kind = 'function="internal"' if name.startswith(":") else f"name={quoteattr(street)}"
        lane = f'id={quoteattr(name + "_0")} length="{length_m}" shape="{x},{y} {x + length_m},{y}"'
        return f"<edge id={quoteattr(name)} {kind}><lane {lane}/></edge>"

    path.write_text(f"<net>{''.join(edge(*road) for road in roads)}</net>")
    return path


def _traffic(run):
    """Four vehicles go round. For a while one more is off the network, and a tram has no data."""
    first_s, last_s, speed_m_s, _, _ = RUNS[run]
    chance, lengths_m = random.Random(run), roads_of(run).length_m[_ROUND]
    starts_m = dict(zip(_ROUND, accumulate([0, *lengths_m]), strict=False))
    driven_m, samples = [170.0 * number for number in range(len(_CLASSES))], []
    for time_s in range(first_s, last_s + 1):
        for number, name in enumerate(_CLASSES):
            speed = speed_m_s + number / 2 + chance.uniform(0, 0.8)
            driven_m[number] = (driven_m[number] + speed) % lengths_m.sum()
            road = [road for road, start_m in starts_m.items() if start_m <= driven_m[number]][-1]
            place = {"segment": road, "lane": f"{road}_0", "position_m": driven_m[number] - starts_m[road]}
            samples.append({"time_s": time_s, "vehicle": name, "class": name, "speed_m_s": speed, **place})
        if time_s < 100:
            extras = {"lost": (_CLASSES[0], "nowhere"), "tram": ("no-data", "tramway")}
            for vehicle, (name, road) in extras.items():
                own = {"vehicle": vehicle, "class": name, "segment": road, "lane": "", "position_m": None}
                samples.append({"time_s": time_s, "speed_m_s": 5, **own})
    return samples


def store(folder):
    for run, (*_, settings) in RUNS.items():
        network = write_network(folder / f"{run}.net.xml", roads_of(run).itertuples())
        village.stored(folder, {run: _traffic(run)}, network=network, **settings)


def exported(data, run):
    """Its rows for each step of 10 s."""
    path = data.parent / f"{run}.parquet"
    village.command("export", "--data", data, "--run", run, "--window", 10, "--by-category", "-o", path)
    return pd.read_parquet(path)
