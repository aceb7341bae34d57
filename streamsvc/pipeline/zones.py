"""Which segments are in a fleet's zones, and what drives instead of a banned vehicle that enters one."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsvc.errors import StreamsvcError
from streamsvc.network.areas import Flags, with_junctions, within
from streamsvc.network.earth import Floats, from_wgs84, to_wgs84
from streamsvc.network.names import fits
from streamsvc.network.network import Network
from streamsvc.network.own_plane import OwnPlane
from streamsvc.pipeline.classes import Classes, rows_by_kind
from streamsvc.pipeline.diagnostics import Notes
from streamsvc.pipeline.draw import Draw, lots
from streamsvc.pipeline.keys import Indices, Keys, KeyTable
from streamsvc.pipeline.places import Places
from streamsvc.pipeline.vehicles import VehicleTable
from streamsvc_drivers.frame import from_numpy
from streamsvc_models.fleet.mix import lone_share_notes
from streamsvc_models.fleet.zones import Ring, Zone, matches, names_of
from streamsvc_models.runtime.jit import Record, kernel
from streamsvc_models.runtime.records import NEW_CLASS, NO_CLASS, grown

FROM_BOUNDARY_NOTE = (
    "a banned vehicle is replaced from a zone's boundary to the end of its trip, "
    "since a live source does not tell where it will go"
)
WHOLE_TRIP_NOTE = "a banned vehicle that enters a zone is replaced for its whole trip"
NO_NETWORK_NOTE = "without a --network, a zone knows only the samples' own segment ids, and no street's name"
NO_REPLACEMENT_NOTE = (
    "{} is banned but drives on, since the fleet has no permitted class of its category; give a replacement"
)

UNENTERED = "no trip entered the zone"  # how the note begins, by which a study knows it
OVERLAP = " + "  # between the names, in the label of a segment that lies in several zones

Masks = NDArray[np.uint32]  # a bit for each zone
_TRIP = np.dtype([("number", "i8"), ("entered", "u4"), ("plain", "i4")], align=True)


class _Replacement(NamedTuple):
    mix: dict[str, float]
    compliance: float


def _fitting(names: Iterable[str], zone: Zone) -> set[str]:
    return {pattern for name in names for pattern in zone.segments if fits(name, pattern)}


def _covered(zone: Zone, network: Network) -> Flags:
    """The network's segments in the zone."""
    names = zip(*(network.segments[each].to_pylist() for each in ("segment", "street")), strict=True)
    found = [_fitting(each, zone) for each in names]
    if unknown := set(zone.segments).difference(*found):
        raise StreamsvcError(f"the network has no segment or street {min(unknown)!r}")
    inside = with_junctions(network, np.array(list(map(bool, found)), bool))

    def on_the_plane(ring: Ring) -> Floats:
        network.check_placed()
        x, y = np.transpose([corner[:2] for corner in ring])
        lon, lat = to_wgs84(zone.area_crs, x, y) if zone.area_crs else (x, y)
        return np.column_stack(from_wgs84(network.projection, lon, lat))

    polygons = [list(map(on_the_plane, polygon)) for polygon in zone.area]
    if zone.area_xy:
        polygons.append([OwnPlane(network).mapped(np.array([corner[:2] for corner in zone.area_xy]))])
    in_area = np.any([within(network, rings_m) for rings_m in polygons], axis=0)
    if polygons and not in_area.any():
        hint = "; a corner is [longitude, latitude]" if zone.area and not zone.area_crs else ""
        raise StreamsvcError(f"its area holds no segment of the network{hint}")
    return inside | in_area


class Zones:
    def __init__(self, classes: Classes, network: Network | None, places: Places, notes: Notes) -> None:
        self._zones, self._classes = classes.fleet.file.zones, classes
        self._places, self._notes = places, notes
        self._of_segment: Masks = np.zeros(1 + len(network or ()), np.uint32)
        for bit, (name, zone) in enumerate(self._zones.items()):
            try:
                if network:
                    self._of_segment[1:][_covered(zone, network)] |= 1 << bit
                elif zone.area or zone.area_xy:
                    raise StreamsvcError("an area needs a --network")
            except StreamsvcError as error:
                raise StreamsvcError(f"the fleet's zones.{name}: {error}") from error
            for note in lone_share_notes(zone.replacement) if zone.replacement else ():
                notes.add(note)
        if not network:
            notes.add(NO_NETWORK_NOTE)
        self._replacements: dict[tuple[str, int], _Replacement | None] = {}
        self._of_trip: Masks = np.zeros(0, np.uint32)  # in the order of their starts
        self._trips, self._records, self._foresees = 0, False, False

    def record_trips(self) -> None:
        """Only find out which zones each trip enters, for another pass over the same samples."""
        self._records = True

    def foresee(self, recorded: "Zones") -> None:
        self._of_trip, self._foresees = recorded._of_trip[: recorded._trips], True

    def labels(self, segments: NDArray[np.integer]) -> pa.Array:
        masks, places = np.unique(self._masks()[segments], return_inverse=True)
        names = [OVERLAP.join(self._named(mask)) for mask in masks.tolist()]
        return pa.array(names, pa.string()).take(from_numpy(places))

    def segments(self) -> dict[str, list[str]]:
        """By zone."""
        names, masks = np.array(self._places.names), self._masks()
        return {name: names[masks >> bit & 1 == 1].tolist() for bit, name in enumerate(self._zones)}

    def _named(self, mask: int) -> dict[str, Zone]:
        return {name: zone for bit, (name, zone) in enumerate(self._zones.items()) if mask >> bit & 1}

    def _masks(self) -> Masks:
        """Without a network, segments come as the samples name them."""
        if names := self._places.names[len(self._of_segment) :]:
            zones = list(enumerate(self._zones.values()))
            masks = [sum(1 << bit for bit, zone in zones if _fitting([name], zone)) for name in names]
            self._of_segment = np.append(self._of_segment, np.array(masks, np.uint32))
        return self._of_segment

    def replace(self, steps: Record, segments: Indices, ids: Keys, vehicles: VehicleTable) -> None:
        """Give the steps of banned vehicles their replacements' classes."""
        trips = vehicles.column("zone_trips", _TRIP)
        if self._records:
            self._of_trip = grown(self._of_trip, self._trips + len(steps))
        masks, self._trips = _entered(steps, self._masks()[segments], trips, self._of_trip, self._trips)
        if self._records:
            return
        self._notes.add(WHOLE_TRIP_NOTE if self._foresees else FROM_BOUNDARY_NOTE)
        rows = np.flatnonzero(masks)
        masks, indices = masks[rows] & ~self._classes.exemptions[rows], steps["class_index"]
        kinds, firsts = KeyTable().add(indices[rows].astype(np.uint64) << np.uint64(32) | masks)
        for first, alike in zip(firsts, rows_by_kind(kinds), strict=False):
            self._replace(int(indices[rows[first]]), int(masks[first]), rows[alike], ids, indices)
        _mark_changes(steps, trips, self._classes.plain)

    def _replace(self, index: int, mask: int, rows: NDArray[np.int64], ids: Keys, into: Indices) -> None:
        classes, plain = self._classes, int(self._classes.plain[index])
        mix = classes.mixes.get(plain, {classes.names[plain]: 1.0})
        banned = {name: found for name in mix if (found := self._replacement(name, mask))}
        if banned and classes.gives_means:
            shares = defaultdict(float, mix)
            for name, (instead, compliance) in banned.items():
                shares[name] *= 1 - compliance
                for other, share in instead.items():
                    shares[other] += mix[name] * compliance * share
            into[rows] = classes.given(classes.instead_of(index, classes.mean(shares)))
        elif banned:
            ((instead, compliance),) = banned.values()
            rows = rows[lots(ids[rows], "compliance") < compliance]
            draw = Draw(instead, purpose="replacement")
            picks = draw.picks(ids[rows])
            for pick in np.unique(picks):
                drawn = classes.instead_of(index, classes.known_index(draw.names[pick]))
                into[rows[picks == pick]] = classes.given(drawn)

    def _replacement(self, name: str, mask: int) -> _Replacement | None:
        if (name, mask) not in self._replacements:
            zones, vehicle = list(self._named(mask).values()), self._classes.load(name)
            rates = [zone.compliance for zone in zones if zone.bans(name, vehicle)]
            mix = self._classes.fleet.replacement(name, vehicle, zones) if rates else {}
            if rates and not mix:
                self._notes.add(NO_REPLACEMENT_NOTE.format(name))
            self._replacements[name, mask] = _Replacement(mix, max(rates)) if mix else None
        return self._replacements[name, mask]

    def remarks(self) -> Iterator[str]:
        """At the end of a run whose trips were foreseen."""
        classes = self._classes
        vehicles = [(name, classes.load(name)) for name in classes.assigned]
        names = {each for name, vehicle in vehicles for each in (*names_of(name, vehicle), vehicle.category)}
        for bit, (name, zone) in enumerate(self._zones.items()):
            if entered := np.count_nonzero(self._of_trip >> bit & 1):
                yield f"{entered:,} of {len(self._of_trip):,} trips entered the zone {name}"
            else:
                yield f"{UNENTERED} {name}, so it changes nothing; check where it is"
            for pattern in zone.exempt:
                if not matches(names | classes.exempted, [pattern]):
                    yield f"the zone {name} exempts {pattern!r}, but no type, category or class was so named"


@kernel
def _entered(steps: Record, here: Masks, trips: Record, of_trip: Masks, count: int) -> tuple[Masks, int]:
    """For each step, the zones that its trip is known to enter. Also returns the number of trips so far."""
    masks = np.zeros(len(steps), np.uint32)
    for row in range(len(steps)):
        if steps[row].class_index == NO_CLASS:
            continue
        trip = trips[steps[row].slot]
        if steps[row].duration_s == 0:
            trip.number, trip.entered, count = count, 0, count + 1
        trip.entered |= here[row]
        if trip.number < len(of_trip):
            trip.entered = of_trip[trip.number] = of_trip[trip.number] | trip.entered
        masks[row] = trip.entered
    return masks, count


@kernel
def _mark_changes(steps: Record, trips: Record, plain: Indices) -> None:
    for step in steps:
        if step.class_index != NO_CLASS:
            trip = trips[step.slot]
            if step.duration_s > 0 and trip.plain != plain[step.class_index]:
                step.parked_s = NEW_CLASS
            trip.plain = plain[step.class_index]
