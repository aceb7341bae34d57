"""Clean inputs, from formulas. A change to any of them needs the fixtures written again."""

import csv
import os

import numpy as np
from pyproj import Transformer

ORIGIN_M = (683_000, 4_928_000)  # in UTM zone 32
SIDE_M = 400
CORNERS = np.array([(0, 0), (SIDE_M, 0), (SIDE_M, SIDE_M), (0, SIDE_M), (0, 0)])
ROADS = ("south", "-123#0", "north", "west")  # round a block, anticlockwise
TYPES = {"t1": "passenger", "t2": "bus", "t3": "truck", "t4": "delivery"}
_FCD_VEHICLE = '<vehicle id="{vehicle}" type="{type}" speed="{speed_m_s}" pos="{position_m}" lane="{lane}"/>'


def drive(duration_s=240, step_s=1.0, phase=0.0, top_m_s=24):
    """Stops, town and open road."""
    time_s = np.arange(round(duration_s / step_s)) * step_s
    wave = 0.4 - 0.45 * np.cos(time_s / 19 + phase) + 0.12 * np.sin(time_s / 5.3 + phase)
    return {"time_s": time_s, "speed_m_s": (top_m_s * wave).clip(0).round(3)}


def travelled_m(samples):
    speed_m_s = samples["speed_m_s"]
    return np.append(0, np.cumsum((speed_m_s[1:] + speed_m_s[:-1]) / 2 * np.diff(samples["time_s"])))


def with_fixes(samples):
    """Round the block."""
    along_m, corners_m = (travelled_m(samples) + 20) % (4 * SIDE_M), np.arange(5) * SIDE_M
    x_m, y_m = (np.interp(along_m, corners_m, CORNERS[:, axis]) + ORIGIN_M[axis] for axis in (0, 1))
    lon, lat = Transformer.from_crs(32632, 4326, always_xy=True).transform(x_m, y_m)
    return samples | {"lon": lon.round(7), "lat": lat.round(7)}


def with_measurements(samples):
    """An invented diesel car's engine speed and exhaust."""
    speed_m_s = samples["speed_m_s"]
    accel_m_s2 = np.diff(speed_m_s, prepend=speed_m_s[0]) / np.diff(samples["time_s"][:2])
    power_kw = speed_m_s * (1600 * accel_m_s2 + 160 + 0.42 * speed_m_s**2) / 920
    rpm_per_m_s = np.array([430, 240, 155, 112, 85, 68])[np.searchsorted([5.6, 8.7, 12, 16, 20], speed_m_s)]
    engine_rpm = np.maximum(speed_m_s * rpm_per_m_s, 850)
    fuel_g_s = 0.05 * (power_kw + 0.003 * engine_rpm).clip(0)
    return samples | {
        "engine_rpm": engine_rpm.round(),
        "co2_g_s": (3.137 * fuel_g_s).round(5),
        "nox_g_s": (fuel_g_s * (0.005 + 0.01 * fuel_g_s)).round(7),
    }


def traffic(duration_s=120, vehicles=8):
    """Vehicles of four types round the block, on two lanes, in time order."""
    samples = []
    for number in range(vehicles):
        motion = drive(duration_s - 5 * number, phase=number, top_m_s=15)
        along_m = travelled_m(motion) + 170 * number
        for (time_s, speed_m_s), distance_m in zip(zip(*motion.values(), strict=True), along_m, strict=True):
            road, position_m = divmod(float(distance_m) % (4 * SIDE_M), SIDE_M)
            samples.append(
                {
                    "time_s": float(time_s) + 5 * number,
                    "vehicle": f"v{number}",
                    "type": list(TYPES)[number % 4],
                    "speed_m_s": float(speed_m_s),
                    "lane": f"{ROADS[int(road)]}_{number % 2}",
                    "position_m": round(position_m, 2),
                }
            )
    return sorted(samples, key=lambda sample: sample["time_s"])


def rows(samples):
    lists = [np.asarray(values).tolist() for values in samples.values()]
    return [dict(zip(samples, values, strict=True)) for values in zip(*lists, strict=True)]


def write_csv(path, samples):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(samples[0]))
        writer.writeheader()
        writer.writerows(samples)
    return path


def write_town(folder, duration_s=120):
    """SUMO's `block.net.xml`, `types.xml` and `fcd.xml` of the traffic."""
    edges = []
    for number, road in enumerate(ROADS):
        shape = " ".join(f"{x},{y}" for x, y in CORNERS[number : number + 2])
        lanes = [
            f'<lane id="{road}_{index}" index="{index}" speed="13.9" length="{SIDE_M}" shape="{shape}"/>'
            for index in (0, 1)
        ]
        ends = f'from="j{number}" to="j{(number + 1) % 4}"'
        edges.append(f'<edge id="{road}" name="Street {number}" {ends}>{"".join(lanes)}</edge>')
    turns = [
        f'<connection from="{road}" to="{ROADS[(number + 1) % 4]}" fromLane="0" toLane="0"/>'
        for number, road in enumerate(ROADS)
    ]
    projection = "+proj=utm +zone=32 +datum=WGS84"
    location = f'<location netOffset="{-ORIGIN_M[0]},{-ORIGIN_M[1]}" projParameter="{projection}"/>'
    _write_xml(folder / "block.net.xml", "net", [location, *edges, *turns])
    _write_xml(
        folder / "types.xml",
        "routes",
        [f'<vType id="{name}" vClass="{kind}"/>' for name, kind in TYPES.items()],
    )
    steps = {}
    for sample in traffic(duration_s):
        steps.setdefault(sample["time_s"], []).append(_FCD_VEHICLE.format(**sample))
    lines = [f'<timestep time="{time_s}">{"".join(each)}</timestep>' for time_s, each in steps.items()]
    _write_xml(folder / "fcd.xml", "fcd-export", lines)
    return folder


def _write_xml(path, root, lines):
    path.write_bytes("\n".join([f"<{root}>", *lines, f"</{root}>\n"]).encode())


STEADY = '''
from streamsvc_drivers.driver import Driver
from streamsvc_drivers.entry import Entry, content, scheme
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.frame import to_frame

ENTRY = Entry("steady", "steady:Steady", "steady://50", scheme("steady"))
DEVICE = Entry("tacho", "steady:Tacho", "tacho://60", scheme("tacho"))
FILE = Entry("steady-file", "steady:SteadyFile", "drive.steady", content("^STEADY"))


class Steady(Driver):
    def frames(self):
        speed_km_h = self.source.removeprefix("steady://")
        if not speed_km_h.isdigit():
            raise DriverError(f"{self.source} needs a speed in km/h")
        self.notes.append("the road is taken as level")
        self.skipped["a remark"] += 7
        yield to_frame({"time_s": list(range(60)), "speed_km_h": int(speed_km_h)})


class SteadyFile(Driver):
    def frames(self):
        yield to_frame({"time_s": list(range(11)), f"speed_{self.options.speed_unit}": 10})


class Tacho(Driver):
    """Half a minute from the time in its address."""

    live = True

    def frames(self):
        begin_s = int(self.source.removeprefix("tacho://"))
        self.health["tacho"] = "ok"
        for time_s in range(begin_s, begin_s + 30):
            yield to_frame({"time_s": time_s, "speed_km_h": 30 + time_s / 2, "segment": "lane"})
'''


def install_drivers(folder):
    """Another package's drivers, as pip would leave them. Returns the environment that finds them."""
    (folder / "steady.py").write_text(STEADY)
    metadata = folder / "steady-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: steady\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text(
        "[streamsvc.drivers]\nsteady = steady:ENTRY\ntacho = steady:DEVICE\nsteady-file = steady:FILE\n"
    )
    paths = filter(None, [os.environ.get("PYTHONPATH"), str(folder)])
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
