"""Each aggregate model as a cross-check calls it. All give g/km."""

import math

import numpy as np

from streamsvc.analysis.crosscheck.segments import Stream
from streamsvc.analysis.crosscheck.trips import Trip
from streamsvc_models.factors import hot, kinematic, traffic
from streamsvc_models.factors.cold_start import cold_start
from streamsvc_models.factors.estimate import Estimate
from streamsvc_models.runtime.records import Floats

COLD_KM = 5.2  # the mean cold distance at 20 °C (Artemis report, section 3.12.2)


def by_speed(function_set: int, stream: Stream) -> Estimate:
    feels_grade = hot.has_gradient_factors(stream.class_name)
    estimate = hot.average_speed(
        stream.class_name,
        stream.speed_km_h,
        function_set=function_set,
        grade_pct=stream.grade_pct if feels_grade else 0,
        load_pct=stream.load_pct,
    )
    if not feels_grade and stream.grade_pct.any():
        estimate.note("vans and hybrids have no gradient factors, and are taken as on the level")
    return estimate


def by_weights(weights: Floats, stream: Stream) -> Estimate:
    return hot.weighted(stream.class_name, weights, stream.grade_pct)


def by_nearest_pattern(stream: Stream) -> Estimate:
    return by_weights(hot.nearest_pattern_weights(stream.speed_km_h, stream.running_km_h), stream)


def by_tunnel_factors(stream: Stream) -> Estimate:
    estimate = traffic.unit_factors(stream.class_name, stream.speed_km_h)
    if stream.grade_pct.any():
        estimate.note("the tunnel factors hold on the level, and ignore the grade")
    return estimate


def by_kinematics(model: int, trip: Trip) -> Estimate:
    time_s, speed_km_h, _ = trip.trace()
    if not kinematic.has_motion(kinematic.each_second(time_s, speed_km_h)):
        return Estimate(notes=["a trip without a whole second of motion was left out"])
    return kinematic.kinematic(time_s, speed_km_h, model)


def with_cold_start(trip: Trip) -> Estimate:
    """The second set of average-speed functions, plus the start's excess spread over the trip."""
    time_s, _, driven_km = trip.trace()

    def speed_km_h(last: int) -> float:
        return float(3600 * driven_km[last] / (time_s[last] - time_s[0]))

    estimate = hot.second_set(trip.class_name, speed_km_h(-1))
    first_trip = math.isnan(trip.parked_s)
    if first_trip and trip.conditions.start == "hot":
        estimate.note("a vehicle's first trip starts hot, and so has no excess, unless --start cold is given")
        return estimate
    excess = cold_start(
        trip.class_name,
        trip.conditions.ambient_c,
        speed_km_h(min(int(np.searchsorted(driven_km, COLD_KM)), len(time_s) - 1)),
        driven_km[-1],
        None if first_trip else trip.parked_s / 60,
    )
    for pollutant in estimate.amounts.keys() & excess.amounts.keys():
        estimate.amounts[pollutant] += excess.amounts[pollutant] / driven_km[-1]
    estimate.note(*excess.notes, "PM has no cold start excess")
    return estimate
