"""Street canyons from a table with a row for each."""

import re
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
from pydantic import ValidationError

from streamsvc.results.air.inputs.columns import Columns, Quantity
from streamsvc.results.air.layout import Canyon
from streamsvc_models.errors import causes

_DIMENSIONS = (
    Quantity("height_m", aliases="(building_)?height|höhe"),
    Quantity("width_m", aliases="(street_|canyon_)?width|breite"),
    Quantity("left_height_m", aliases="left_height|height_left"),
    Quantity("right_height_m", aliases="right_height|height_right"),
    Quantity("distance_to_street_end_m", aliases="distance_to_street_end"),
    Quantity("mast_factor"),
)


def read_canyons(rows: Path | pa.RecordBatch) -> list[Canyon]:
    table = Columns(rows, "canyons")
    name = table.titled("name|canyon|id", "streets?(_name)?")
    roads = table.titled("(segment|edge)s?(_ids?)?", "streets?(_name)?") or name
    if not roads:
        raise table.lacks("a column segments, with the segments or streets of each canyon")
    # -inf stands for an empty cell, which leaves the canyon's default.
    given = {each.title: table.required(each, -np.inf) for each in _DIMENSIONS}
    sides_m = (given["left_height_m"] + given["right_height_m"]) / 2
    given["height_m"] = np.where(np.isinf(given["height_m"]), sides_m, given["height_m"])
    canyons = []
    for row, (title, listed) in enumerate(zip(table.texts(name), table.texts(roads), strict=True)):
        fields = {key: values[row].item() for key, values in given.items() if np.isfinite(values[row])}
        try:
            canyons.append(Canyon(name=title or listed, segments=_segments(listed), **fields))
        except ValidationError as error:
            raise table.error(f"row {row + 1}: {causes(error)}") from error
    if (commonest := Counter(each.name for each in canyons).most_common(1)[0])[1] > 1:
        raise table.error(f"{commonest[1]} canyons are called '{commonest[0]}'; give each a name of its own")
    if table.unread:
        raise table.error(f"a canyon may be lost ({table.unread[0]}); complete or remove such lines")
    return canyons


def _segments(cell: str) -> tuple[str, ...]:
    """Blanks part them too where every word has a digit, as SUMO's ids do and a street's name does not."""
    parts = [part.strip() for part in re.split("[;,|]", cell) if part.strip()]
    are_ids = [all(re.search(r"\d", word) for word in part.split()) for part in parts]
    return tuple(
        each for part, ids in zip(parts, are_ids, strict=True) for each in (part.split() if ids else [part])
    )
