"""Write reference/columns.md from the catalogue of sample columns: `python docs/make_columns.py`."""

import math
from pathlib import Path

from streamsvc_drivers.columns import COLUMNS, Column

PAGE = Path(__file__).parent / "reference" / "columns.md"
TEXT = """# Sample columns

<!-- docs/make_columns.py writes this page. Edit that, or the catalogue in streamsvc_drivers/columns.py. -->

These names hold in files, data frames and messages. Only time and speed are required. A name ends in its
unit, and any unit of its row will do: `speed_mph`, `nox_mg_s`, `coolant_k`. Case and punctuation do not
matter, so `Speed (km/h)` is `speed_km_h`.

{table}

A sample whose time, speed, acceleration, grade, altitude or mass is outside its range is invalid. An engine
speed, torque, manifold pressure or coolant temperature outside its range is ignored, and the sample counts.
The ranges are our assumptions. Measured rates, flows and concentrations do not enter the modelled rates.
An [air temperature](../methods/corrections.md#measured-air-temperature) does, within its range.

## Other titles

The usual titles of apps, loggers and laboratories are read too, such as `timestamp`, `Vehicle Speed (km/h)`,
`slope_pct`, `Slope (deg)`, `Engine RPM` and `vehicle_id`. An exact name wins over them, and a note says how
each was read. A time may be a date: ISO 8601 text, a `datetime` or an Arrow timestamp. One without a zone is
taken as UTC.

A data frame, an Arrow table or a mapping given to `streamsvc.rates` or `streamsvc.windows` is read as a
Parquet file of it would be, with the same [choices and options](tables.md). There are two exceptions. Blank
rows are kept, and count as invalid. Beside an exact time and speed, a grade without a unit is left out with
a note, where a file's run would stop.

The named levels of a pandas index are columns, also in `Publisher.send`. An unnamed index of dates or
durations is the time if no column is. A mapping's columns are paired by position, and a dict as a column
gives its values. Series or dicts with the same labels in different orders are warned of.

## What a message cannot know

In a JSON or Arrow message, in `Publisher.send` and in a driver's `to_frame`, a sample's meaning depends only
on its own keys and values. What a file settles by looking at all its rows is not guessed:

| A sample has | A file | A message |
|---|---|---|
| A speed without a unit | Takes the unit from the positions or the top speed | Has no speed |
| Only a target speed, or only positions | Reads it, or derives the speed | Has no speed |
| A time without a unit | Takes the unit from the step | Reads only Unix time of 1990 to 2099, in s to ns |
| A date that is not ISO 8601, or a time of day | Finds the order of day and month | Has no time |
| A grade without a unit | Stops | Leaves it out |
| `id` or `trip`, and no `vehicle` | Takes it as the vehicle, unless it numbers the rows | Leaves it out |
| Several speeds | Passes over one that is stuck or empty | Reads the best title |

A sample without a time or a speed counts as invalid, and a note names the cause. `Publisher.send` and
`to_frame` raise an error instead if no title gives a time or a speed, or if a time without a unit is nowhere
Unix time. The service refuses such an Arrow message.
"""


def _row(column: Column) -> str:
    others = [unit for unit in column.units if unit != column.unit]
    units = "text" if column.is_text else ", ".join(f"`{unit}`" for unit in others)
    if others and (first := next(each for each in COLUMNS.values() if each.units is column.units)) != column:
        units = f"as `{first.name}`"
    limits = f"{column.lowest:,g} to {column.highest:,g}" if math.isfinite(column.highest) else ""
    return f"| `{column.name}` | {units} | {limits} | {column.about} |"


def page() -> str:
    header = ["| Column | Other units | Range | Meaning |", "|---|---|---|---|"]
    return TEXT.format(table="\n".join([*header, *map(_row, COLUMNS.values())]))


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
