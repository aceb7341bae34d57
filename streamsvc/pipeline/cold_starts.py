"""Which first trips start cold, and after how long a parking time."""

import numpy as np

from streamsvc.network.areas import Flags, entries
from streamsvc.network.network import Network
from streamsvc.pipeline.draw import lots
from streamsvc.pipeline.keys import Indices, Keys
from streamsvc.pipeline.places import UNASSIGNED
from streamsvc.pipeline.samples import Rows
from streamsvc.pipeline.tally import MOVING_M_S
from streamsvc.settings import Settings
from streamsvc_models.factors.evaporation import TRIP_KM
from streamsvc_models.runtime.jit import Record
from streamsvc_models.runtime.records import NO_CLASS


def cold_share(given: str | float, ambient_c: float) -> float:
    """The guidebook's is β of 1.A.3.b, table 3-39. That it is a share of starts is our assumption."""
    if not isinstance(given, str):
        return given
    return min(max(0.6474 - 0.02545 * TRIP_KM - (0.00974 - 0.000385 * TRIP_KM) * ambient_c, 0), 1)


class ColdStarts:
    def __init__(self, settings: Settings, network: Network | None) -> None:
        self._settings = settings
        self._is_entry = np.append(False, network.derived(entries)) if network else None

    def first_steps(self, steps: Record, segments: Indices) -> tuple[Rows, Flags]:
        """Of first trips, and whether each begins inside. Off a network, it does if it begins at rest."""
        rows = np.flatnonzero((steps["duration_s"] == 0) & (steps["class_index"] != NO_CLASS))
        rows = rows[np.isnan(steps["parked_s"][rows])]
        is_inside = steps["speed_m_s"][rows] <= MOVING_M_S
        if self._is_entry is not None:
            is_inside = np.where(segments[rows] == UNASSIGNED, is_inside, ~self._is_entry[segments[rows]])
        return rows, is_inside

    def set_soaks(self, steps: Record, segments: Indices, ids: Keys, ambient_c: float) -> dict[str, int]:
        """Returns the events."""
        rows, is_inside = self.first_steps(steps, segments)
        inside, share = rows[is_inside], cold_share(self._settings.cold_share or 0, ambient_c)
        if self._settings.mix == "mean":
            steps["soak_s"][inside] = -share
        else:  # two lots, so that a larger share keeps the cold starts of a smaller one
            cold, soaks_s = inside[lots(ids[inside], "cold") < share], self._settings.soaks_s
            picks = np.searchsorted(np.cumsum(list(soaks_s.values()))[:-1], lots(ids[cold], "parked"))
            steps["soak_s"][cold] = np.array(list(soaks_s))[picks]
        return {"starts_inside": len(inside), "starts_outside": len(rows) - len(inside)}
