"""A few roads with awkward names and some minutes of traffic on them, for the tests of results."""

import csv
import math
from xml.sax.saxutils import quoteattr

from typer.testing import CliRunner

from streamsvc.cli import app
from streamsvc.errors import INPUT_ERRORS
from tests.streamsvc.service.harness import END, Desk

FORMULA, MARKUP = "=SUM(A1)", '<img src=x onerror="alert(1)">&'
OFFSET = (-683_000, -4_928_000)  # of UTM zone 32, in Bologna
ROADS = {
    "-123#0": [(10, 20), (130, 20), (130, 180)],
    FORMULA: [(130, 180), (330, 330)],
    MARKUP: [(330, 330), (330, 510)],
    "007": [(0, 300), (100, 300)],
}
LENGTHS_M = {name: sum(map(math.dist, line, line[1:])) for name, line in ROADS.items()}


def write_network(folder):
    edges = "".join(
        f'<edge id={quoteattr(name)} name={quoteattr("Via " + name)}><lane id="lane{number}" '
        f'length="{LENGTHS_M[name]}" shape="{" ".join(f"{x},{y}" for x, y in line)}"/></edge>'
        for number, (name, line) in enumerate(ROADS.items())
    )
    location = (
        f'<location netOffset="{OFFSET[0]},{OFFSET[1]}" projParameter="+proj=utm +zone=32 +datum=WGS84"/>'
    )
    (folder / "village.net.xml").write_text(f"<net>{location}{edges}</net>")
    return folder / "village.net.xml"


def traffic(speed_m_s=10, until_s=300, bus="bus-diesel-euro5"):
    """Cars and a bus go round the first three roads. One car is lost, and `007` has a class without data."""
    classes = {"car": "car-petrol-euro4", "van": "van-diesel-euro5", "bus": bus}
    rounds = list(ROADS)[:3]
    samples = []
    for time_s in range(until_s):
        places = {
            name: (kind, rounds[(time_s // 20 + n) % 3]) for n, (name, kind) in enumerate(classes.items())
        }
        if time_s < 100:
            places |= {"lost": (classes["car"], "nowhere"), "tram": ("no-data", "007")}
        samples += [
            {
                "time_s": time_s,
                "vehicle": name,
                "speed_m_s": speed_m_s + time_s % 4 / 2,
                "class": kind,
                "segment": road,
            }
            for name, (kind, road) in places.items()
        ]
    return samples


def write_samples(path, samples):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(samples[0]))
        writer.writeheader()
        writer.writerows(samples)
    return path


def stored(folder, runs, ended=True, **settings):
    """A store with these runs' samples. Returns its folder."""
    desk = Desk(folder, **settings)
    desk.restart(every_s=None)  # the default of `serve`
    for name, samples in runs.items():
        desk.send(samples, *([END | {"time_s": samples[-1]["time_s"]}] if ended else []), run=name)
    desk.processor.store.close()
    return desk.config.data


def command(*arguments):
    """What the command prints. It runs in this process, which saves a second each time."""
    return (
        CliRunner()
        .invoke(app, list(map(str, arguments)), catch_exceptions=False, standalone_mode=False)
        .stdout
    )


def refusal(*arguments):
    try:
        command(*arguments)
    except INPUT_ERRORS as error:
        return str(error)
    raise AssertionError("the command did not refuse")
