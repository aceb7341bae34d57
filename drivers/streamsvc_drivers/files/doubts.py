"""Signs that a table was readable, and still does not say what its author meant."""

import unicodedata
from collections.abc import Iterator

import numpy as np

from streamsvc_drivers.frame import Frame, numbers, vehicle_codes
from streamsvc_drivers.positions import top_speed

_HARDEST_M_S2 = 10.0
_DOUBTFUL_M_S = (70, 300)  # beyond that, the pipeline rejects the samples
_FEW_ROWS = 5
_MOST_NAMES = 2000


def doubts(frame: Frame) -> Iterator[str]:
    if _jumps(frame):
        yield "the speed jumps as no vehicle's can; check the units, and what tells the vehicles apart"
    elif len(frame) > 100 and _DOUBTFUL_M_S[0] < top_speed(numbers(frame, "speed_m_s")) < _DOUBTFUL_M_S[1]:
        yield "the speed often exceeds 250 km/h; check its unit"
    for column in ("vehicle", "segment", "type"):
        if column in frame.schema.names and (
            alike := _alike(frame[column].unique()[:_MOST_NAMES].to_pylist())
        ):
            yield f"the {column}s '{alike[0]}' and '{alike[1]}' are spelt almost alike, and are kept apart"


def _jumps(frame: Frame) -> bool:
    vehicles = vehicle_codes(frame)
    order = np.argsort(vehicles, kind="stable")
    is_step = np.diff(vehicles[order]) == 0
    with np.errstate(all="ignore"):
        step_s, gain_m_s = (np.diff(numbers(frame, name)[order])[is_step] for name in ("time_s", "speed_m_s"))
        is_jump = np.abs(gain_m_s) > _HARDEST_M_S2 * np.maximum(step_s, 0.5)
    return bool(is_jump.sum() > max(0.1 * len(is_jump), _FEW_ROWS))


def _alike(names: list[str | None]) -> tuple[str, str] | None:
    seen: dict[str, str] = {}
    for name in filter(None, names):
        first = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if first != name:
            return first, name
    return None
