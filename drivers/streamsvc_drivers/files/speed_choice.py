"""Which of a table's speeds is the vehicle's, and in which unit."""

import numpy as np
import pyarrow as pa

from streamsvc_drivers.columns import BY_UNIT, OURS, TARGET
from streamsvc_drivers.errors import DriverError
from streamsvc_drivers.files.batches import Batches
from streamsvc_drivers.files.candidates import Candidate
from streamsvc_drivers.files.framing import Framing
from streamsvc_drivers.files.report import listed, note
from streamsvc_drivers.files.speed_unit import top_speed, unit_by_motion
from streamsvc_drivers.files.vocabulary import meaning_of
from streamsvc_drivers.frame import floats
from streamsvc_drivers.positions import Floats

_PARTS = 20  # of the first rows, to see how much of them a column covers
_DRIVING = 10  # a speed above this is no noise, in any unit
# Our assumption: a drive that reaches a speed in this range is in km/h, since 100 mph is 161 km/h.
_ONLY_KM_H = (100, 260)
_FEWEST_CYCLES = 3


def choose_speed(
    batches: Batches, found: list[Candidate], first: pa.RecordBatch, others: Framing
) -> list[Candidate]:
    """One column, or all those in our own spelling, which fill each other's holes."""
    if len(found) > 1 and found[0].rank == BY_UNIT:
        titles = listed([each.title for each in found])
        raise DriverError(f"{batches.path}: pick the speed with --speed-column, one of {titles}")
    values = {each: floats(first[each.title]) for each in found if each.rank < BY_UNIT or len(found) == 1}
    working = [each for each in values if _works(values[each], list(values.values()))] or list(values)
    best = min(working, key=lambda each: (each.rank == TARGET, not each.unit))
    is_known = np.isfinite(values[best]) | (best.rank > OURS)
    if rivals := [
        each.title for each in values if each != best and np.isfinite(values[each][is_known]).any()
    ]:
        note(batches.report, f"the speed is '{best.title}', not {listed(rivals, 5)} (see --speed-column)")
    if best.rank == OURS:
        return [best, *(each for each in values if each.rank == OURS and each != best)]
    return [best if best.unit else best._replace(unit=_evident_unit(batches, best.title, others))]


def _works(speeds: Floats, rivals: list[Floats]) -> bool:
    """A sensor that is not connected gives nothing, or zeros, or stops early."""

    def coverage(values: Floats) -> int:
        return sum(bool(np.isfinite(part).any()) for part in np.array_split(values, _PARTS))

    is_stuck = top_speed(speeds) <= 0 and max(map(top_speed, rivals)) > _DRIVING
    return not is_stuck and 2 * coverage(speeds) > max(map(coverage, rivals))


def _evident_unit(batches: Batches, title: str, others: Framing) -> str:
    batch = next(batches.peek([*others.numeric, title], others.text))
    speeds = floats(batch[title])
    if unit := unit_by_motion(others.reader()(batch), speeds):
        reason = f"agrees with the positions in {unit}"
    elif _ONLY_KM_H[0] < max(top_speed(speeds), _top_of_cycles(batches)) < _ONLY_KM_H[1]:
        unit, reason = "km_h", "only km/h fits the file's speeds"
    else:
        raise DriverError(
            f"{batches.path}: column '{title}' has no unit; give --speed-unit m/s, km/h, mph or kn"
        )
    note(batches.report, f"'{title}' has no unit, but {reason} (see --speed-unit)")
    return unit


def _top_of_cycles(batches: Batches) -> float:
    """In a table of nothing but driving cycles side by side, all share a unit. They start at rest."""
    cycles = [each.title for each in batches.headings if not (each.unit or meaning_of(each))]
    if len(cycles) < _FEWEST_CYCLES or len(cycles) + 1 != len(batches.headings):
        return 0.0
    columns = [floats(column) for column in next(batches.peek(cycles)).columns]
    return max(map(top_speed, columns)) if all(column[0] == 0 for column in columns) else 0.0
