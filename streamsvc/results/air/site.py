"""A network with its receptors and canyons, and what its traffic adds to their air."""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamsvc.errors import StreamsvcError
from streamsvc.network.earth import Floats
from streamsvc.network.network import Network
from streamsvc.results.air.canyons import Canyons
from streamsvc.results.air.layout import Canyon, Receptors, Release
from streamsvc.results.air.loads import NOTED_SHARE, NOX, POLLUTANTS, WAKE, Loads
from streamsvc.results.air.roads import Ground, Roads, nearest, roads_of, whole_segments
from streamsvc.results.totals import Numbers
from streamsvc_drivers.cores import core_count
from streamsvc_models.air import open_road
from streamsvc_models.air.canyon import MIXED_M
from streamsvc_models.air.weather import Weather

_WORK_PER_THREAD = 1_000_000  # legs times receptors times hours: a few milliseconds


class Increments(NamedTuple):
    """What the roads add, by hour and receptor. NaN without weather, or for an unknown pollutant."""

    nox_ug_m3: Floats
    primary_no2_ug_m3: Floats  # as it left the vehicles
    pm10_ug_m3: Floats
    pm25_ug_m3: Floats
    age_s: Floats  # the NOx's mean time in the air
    by_place_ug_m3: Floats | None  # the first four's means over the hours, by receptor, place and pollutant
    notes: list[str]

    @classmethod
    def of(cls, sums: Floats, by_place_ug_m3: Floats | None, notes: list[str]) -> "Increments":
        """From the columns of `open_road.disperse`, each by hour and receptor."""
        nox, no2, pm10, pm25, aged = sums
        return cls(nox, no2, pm10, pm25, np.divide(aged, nox, nox * 0, where=nox > 0), by_place_ug_m3, notes)


class Site:
    """A receptor in a canyon gets that street by OSPM. All else comes by R-LINE, as over open ground."""

    def __init__(
        self,
        network: Network,
        receptors: Receptors | None,
        canyons: Sequence[Canyon] = (),
        release: Release = Release(),  # noqa: B008
    ) -> None:
        self._network, self._release = network, release
        roads = self.roads(whole_segments(network))
        if not len(roads.place):
            raise StreamsvcError("the network has no lines of motor roads, and concentrations need them")
        ends_m = np.vstack([roads.starts_m, roads.ends_m])
        self.box_m = (*ends_m.min(axis=0).tolist(), *ends_m.max(axis=0).tolist())  # on the network's plane
        self.release_m = (release.release_height_m, release.initial_sigma_z_m)
        self.ground = Ground.of(network)
        self._all_roads = self.ground.under(roads)
        self._canyons = Canyons(canyons, network, self._all_roads)
        given = receptors or Receptors([], *np.zeros((3, 0)))
        self.receptors = self._with_facades(given)
        self._points_m = self.ground.from_plane(np.column_stack(self.receptors[1:3]))
        self._inside, self.notes = self._canyons.find(self.receptors, self._points_m)
        self.canyon_of = [canyons[each].name if each >= 0 else "" for each in self._inside.canyon_of]
        self.given_count = len(given.names)  # the canyons' own receptors follow

    def _with_facades(self, given: Receptors) -> Receptors:
        names, points_m = self._canyons.facade_names, self._canyons.facades_m
        added = (*self.ground.to_plane(points_m).T, np.full(len(names), MIXED_M))
        if twice := [name for name, count in Counter([*given.names, *names]).items() if count > 1]:
            raise StreamsvcError(f"two receptors or canyons are named '{twice[0]}'")
        return Receptors([*given.names, *names], *map(np.append, given[1:], added))

    @cached_property
    def _nearest(self) -> tuple[Numbers, Floats]:
        return nearest(self._points_m, self._all_roads, to_edge=True)

    @property
    def road_distance_m(self) -> Floats:
        """To the nearest carriageway's edge, and negative on it. A canyon's façade is never on it."""
        return np.where(self._inside.is_at_facade, self._nearest[1].clip(0), self._nearest[1])

    @cached_property
    def nearest_segment(self) -> list[str]:
        return self._network.segments["segment"].take(self._all_roads.segment[self._nearest[0]]).to_pylist()

    def roads(self, places: pa.Table) -> Roads:
        """On the network's plane."""
        return roads_of(self._network, places, self._release)

    def disperse(
        self, loads: Loads, weather: Weather, weights: Floats | Numbers | None = None, shares: bool = False
    ) -> Increments:
        """`weights` mixes the loads' periods for each hour, or names one. By default they are the hours."""
        hour_count, receptor_count = len(weather.is_missing), len(self.receptors.names)
        weights = np.arange(hour_count) if weights is None else weights
        roads, holds = self._canyons.sort(self.ground.under(self.roads(loads.places)))
        legs = open_road.pack_legs(roads.sources, roads.place, roads.share)
        x_m, y_m = self._points_m.T
        points = open_road.pack_points(x_m, y_m, self.receptors.z_m, self._inside.canyon_of)
        stretches = self._inside.stretches(roads, holds)

        sums = np.full((len(POLLUTANTS) + 1, hour_count, receptor_count), np.nan)
        by_place = np.zeros((receptor_count, len(loads.places), len(POLLUTANTS))) if shares else None
        known, nox_g_s = np.flatnonzero(~weather.is_missing), np.zeros(len(loads.places))
        chunks = _chunks(receptor_count, len(legs) * len(known))
        with ThreadPoolExecutor(len(chunks)) as pool:
            for first in range(0, len(known), open_road.HOURS_AT_ONCE):
                hours = known[first : first + open_road.HOURS_AT_ONCE]
                rates, now = _mixed(loads.rates, weights[hours]), weather.take(hours)
                work = partial(open_road.disperse, legs, rates[:, :, :WAKE], is_covered=holds)
                jobs = [
                    pool.submit(work, points[at], now, self.release_m, _part(by_place, at)) for at in chunks
                ]
                block = np.concatenate([job.result() for job in jobs], axis=1)
                self._inside.add(block, stretches, rates, now, by_place)
                sums[:, hours] = block.transpose(2, 0, 1)
                nox_g_s += rates[:, :, NOX].sum(axis=0)

        if by_place is not None:
            by_place *= 1 / len(known) if len(known) else np.nan
        return Increments.of(sums, by_place, unplaced(nox_g_s, roads))


def _part(by_place: Floats | None, chunk: slice) -> Floats | None:
    return None if by_place is None else by_place[chunk]


def _mixed(rates: Floats, weights: Floats | Numbers) -> Floats:
    return rates[weights.astype(np.int64)] if weights.ndim == 1 else np.tensordot(weights, rates, 1)


def _chunks(receptor_count: int, work_each: int) -> list[slice]:
    """Of receptors, one for each thread."""
    count = max(1, min(core_count(), receptor_count, receptor_count * work_each // _WORK_PER_THREAD))
    return [
        slice(*bounds) for bounds in pairwise(receptor_count * each // count for each in range(count + 1))
    ]


def unplaced(nox_g_s: Floats, roads: Roads) -> list[str]:
    lost_g_s, all_g_s = np.delete(nox_g_s, roads.place).sum(), nox_g_s.sum()
    if not lost_g_s > NOTED_SHARE * all_g_s:
        return []
    return [
        f"{lost_g_s / all_g_s:.0%} of the NOx is unassigned or on segments that the network has no line for; "
        "it reaches no receptor, so the concentrations are too low"
    ]
