"""Invented traffic on a ring road, from a seed."""

import numpy as np
import pyarrow as pa

from streamsvc.network.network import Network

RING_LENGTHS_M = (120.0, 4.0, 60.0, 0.1, 9.0, 200.0, 35.0)
RING_NAMES = ("a#0", ":j_0", "-b/1", ":k_0", "c+", "d%", "é")


def ring():
    count = len(RING_NAMES)
    return Network.of(
        [
            {
                "segment": name,
                "street": "",
                "junction": name.startswith(":"),
                "length_m": length_m,
                "successors": [(index + 1) % count],
                "lanes": [f"{name}_0"],
                "lane_lengths_m": [length_m],
                "x_m": [0.0, length_m],
                "y_m": [0.0, 0.0],
            }
            for index, (name, length_m) in enumerate(zip(RING_NAMES, RING_LENGTHS_M, strict=True))
        ]
    )


def traffic(seed=0, vehicles=6, duration_s=200, step_s=1.0):
    """A table in time order. Vehicles come and go, and each drives a random walk in speed."""
    random, trips = np.random.default_rng(seed), []
    starts_m = np.cumsum((0, *RING_LENGTHS_M))
    for number in range(vehicles):
        first, last = (
            np.sort(random.integers(0, duration_s / step_s, 2)) if number else (0, duration_s / step_s - 3)
        )
        steps = np.arange(first, last + 3)
        speed_m_s = np.clip(8 + np.cumsum(random.normal(0, 0.9 * step_s, len(steps))), 0, 30).round(2)
        along_m = np.cumsum(speed_m_s * step_s) % starts_m[-1]
        segment = np.searchsorted(starts_m, along_m, side="right") - 1
        columns = {
            "time_s": (steps * step_s).round(6),
            "vehicle": [f"v{number}"] * len(steps),
            "type": [("car", "truck", "bus")[number % 3]] * len(steps),
            "speed_m_s": speed_m_s,
            "segment": np.array(RING_NAMES)[segment],
            "position_m": along_m - starts_m[segment],
        }
        trips.append(pa.table(columns))
    return pa.concat_tables(trips).sort_by("time_s").combine_chunks()


def in_lanes(table):
    """Each vehicle changes between two lanes now and then. The ring's network knows only the first."""
    indices = (table["time_s"].to_numpy() // 17 % 2).astype(int)
    lanes = [
        f"{segment}_{index}" for segment, index in zip(table["segment"].to_pylist(), indices, strict=True)
    ]
    return table.append_column("lane", pa.array(lanes))


def small_fleet(folder, more=""):
    """For this traffic. Its mean is quick to make, unlike a national fleet's."""
    (folder / "fleet.toml").write_text(
        f'[types]\n"*" = {{ car-petrol-euro4 = 2, car-diesel-euro5 = 1 }}\n{more}'
    )
    return folder / "fleet.toml"
