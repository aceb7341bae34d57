"""Stored runs for the tests of the air layer."""

import pyproj

from tests.streamsvc import village
from tests.streamsvc.service.air import place
from tests.streamsvc.service.harness import END, Desk

# Each reading's date puts the middle of its second minute at half past eight.
DATE = "2026-06-21T08:28:30+02:00"
UTM = pyproj.Transformer.from_crs("EPSG:32632", "EPSG:4326", always_xy=True)
HOUSE_M = (100 - village.OFFSET[0], 50 - village.OFFSET[1])  # 30 m from both legs of the village's first road


def write_runs(folder):
    """`plain` has no weather for a minute, then two of south wind and two of north wind.

    `placed` is on the earth, `bare` began without receptors, and `nowhere` has no network.
    """
    two_roads = place.write_network(folder)
    desk = Desk(folder, network=two_roads, air=place.AIR)
    desk.restart(every_s=None)
    winds = [
        place.SOUTH_WIND | {"time_s": 60, "date": DATE},
        place.NORTH_WIND | {"time_s": 180, "date": DATE},
    ]
    desk.tell("plain/weather", winds)
    desk.tell("plain/background", place.BACKGROUND)
    desk.send(place.traffic(0, 299), END | {"time_s": 300}, run="plain")

    lon, lat = UTM.transform(*HOUSE_M)
    house = {"name": "house", "lon": lon, "lat": lat}
    desk.restart(network=village.write_network(folder), air={"receptors": [house]})
    desk.tell("placed/weather", place.SOUTH_WIND | {"time_s": 60, "date": DATE})
    desk.send(village.traffic(until_s=180), END | {"time_s": 180}, run="placed")

    desk.restart(network=two_roads, air=None, extra=())
    desk.send(place.traffic(0, 119), END | {"time_s": 120}, run="bare")
    desk.restart(network=None)
    desk.send(place.traffic(0, 19), END | {"time_s": 20}, run="nowhere")
    desk.close()
    assert not desk.refusals
