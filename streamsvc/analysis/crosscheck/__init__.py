"""An aggregate model beside the instantaneous result, on the same traffic."""

from functools import partial

from streamsvc.analysis.crosscheck import models
from streamsvc.analysis.crosscheck.comparison import CrossCheck
from streamsvc.analysis.crosscheck.segments import SegmentCheck
from streamsvc.analysis.crosscheck.trips import TripCheck
from streamsvc.errors import StreamsvcError
from streamsvc_models.factors import hot, kinematic, traffic
from streamsvc_models.factors.estimate import cars_of, unknown

MODELS = (
    "average-speed", "average-speed-1", "patterns", "situation:NAME", "tunnel",
    "kinematic-1", "kinematic-2", "cold-start",
)  # fmt: skip


def open_cross_check(model: str | None, class_name: str | None = None) -> CrossCheck | None:
    """With a class name, the aggregate model takes every vehicle for that class."""
    if model is None:
        if class_name is not None:
            raise StreamsvcError("a class for the cross-check needs a cross-check model too")
        return None
    per_segment, per_trip = partial(SegmentCheck, model, class_name), partial(TripCheck, model, class_name)
    match str(model).split(":", 1):
        case ["average-speed" | "average-speed-1"]:
            function_set = 1 if model.endswith("1") else 2
            return per_segment(hot.class_names(function_set), partial(models.by_speed, function_set))
        case ["patterns"]:
            return per_segment(cars_of("pattern_factors"), models.by_nearest_pattern)
        case ["situation", name]:
            in_situation = partial(models.by_weights, hot.weights_of(name))
            return per_segment(cars_of("pattern_factors"), in_situation)
        case ["tunnel"]:
            return per_segment(traffic.traffic_classes(), models.by_tunnel_factors)
        case ["kinematic-1" | "kinematic-2"]:
            return per_trip(kinematic.CLASSES, partial(models.by_kinematics, int(model[-1])))
        case ["cold-start"]:
            return per_trip(cars_of("cold_start"), models.with_cold_start)
    raise unknown("cross-check", model, MODELS)


def open_window_check(model: str | None, class_name: str | None = None) -> CrossCheck | None:
    """For a caller that sees only the window rows."""
    check = open_cross_check(model, class_name)
    if isinstance(check, TripCheck):
        raise StreamsvcError(f"{model} works per trip and adds nothing to windows; see streamsvc.factors")
    return check
