"""From the chosen columns of a table to frames."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsvc_drivers.columns import MEASURED_SPECIES, OURS, TEXT_COLUMNS
from streamsvc_drivers.files.batches import Batches
from streamsvc_drivers.files.candidates import Candidate
from streamsvc_drivers.files.times import Times
from streamsvc_drivers.files.vocabulary import meaning_of
from streamsvc_drivers.frame import Frame, flags, floats, from_numpy, to_frame
from streamsvc_drivers.positions import Floats
from streamsvc_drivers.units import convert, convertible, plain_name

_HEMISPHERES = {
    "lat": "n_s|ns|lat(itude)?_(dir|ref|hemisphere)",
    "lon": "e_w|w_e|ew|lon(gitude)?_(dir|ref|hemisphere)",
}
_ANALYSED = (*(species for species in MEASURED_SPECIES if species != "fuel"), "pn")


class Framing:
    """`numeric` and `text` are the titles of the columns to read."""

    def __init__(self, batches: Batches, times: Times, chosen: list[Candidate]) -> None:
        self.times, self._chosen = times, chosen
        roles = {each.role for each in chosen}
        self.has_speed = "speed" in roles
        # One of several cycles side by side, which ends before the longest does.
        self.is_cycle = any(each.role == "speed" and not meaning_of(each.heading) for each in chosen)
        self.numeric = [*times.numeric, *(each.title for each in chosen if each.role not in TEXT_COLUMNS)]
        self.text = [*times.text, *(each.title for each in chosen if each.role in TEXT_COLUMNS)]
        others = [each for each in batches.headings if each.title not in self.numeric + self.text]
        self._hemispheres = {
            role: each.title
            for role in roles & set(_HEMISPHERES)
            for each in others
            if each.holds == "text" and re.fullmatch(_HEMISPHERES[role], plain_name(each.title))
        }
        self._gas_flag = [
            each.title for each in others if each.name == "gas_measurement_active" and each.holds
        ]
        self.numeric += self._gas_flag
        self.text = list(dict.fromkeys([*self.text, *self._hemispheres.values()]))

    def reader(self) -> Callable[[pa.RecordBatch], Frame]:
        """For one pass over the file. Without a speed column, the speed is null."""
        seconds = self.times.reader()

        def read(batch: pa.RecordBatch) -> Frame:
            columns = [("time_s", from_numpy(seconds(batch)))]
            columns += [self._column(each, batch) for each in self._chosen]
            if not self.has_speed:
                columns.insert(1, ("speed_m_s", pa.nulls(len(batch), pa.float64())))
            names, arrays = zip(*columns, strict=True)
            return to_frame(pa.RecordBatch.from_arrays(list(arrays), list(names)))

        return read

    def _column(self, each: Candidate, batch: pa.RecordBatch) -> tuple[str, pa.Array]:
        cells = batch[each.title]
        if each.role == "grade" and convertible(each.unit, "rad"):
            with np.errstate(invalid="ignore"):
                return "grade_pct", from_numpy(np.tan(convert(floats(cells), each.unit, "rad")) * 100)
        if each.role in _HEMISPHERES and (each.rank > OURS or self._hemispheres):
            return each.name, from_numpy(self._degrees(each, batch))
        if self._gas_flag and each.quantity in _ANALYSED:  # 1 while the analysers sample the exhaust
            flag = floats(batch[self._gas_flag[0]])
            return each.name, from_numpy(np.where((flag == 1) | np.isnan(flag), floats(cells), np.nan))
        return each.name, cells

    def _degrees(self, each: Candidate, batch: pa.RecordBatch) -> Floats:
        """Apps write 0, 0 until they have a fix."""
        degrees = floats(batch[each.title])
        if each.role in self._hemispheres:
            is_negative = flags(pc.match_substring_regex(batch[self._hemispheres[each.role]], "^[SWsw]"))
            degrees = np.where(is_negative, -np.abs(degrees), degrees)
        both = [floats(batch[other.title]) for other in self._chosen if other.role in _HEMISPHERES]
        return np.where(np.any(both, axis=0), degrees, np.nan)
