"""How far a result can be trusted: the shares of it that rest on something other than the input."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias


class Figure(NamedTuple):
    name: str  # stored, so it must never change
    most_share: float  # of the distance or the CO2, without a warning; our assumption
    cause: str
    remedy: str


MOST_LOST = 0.02
FIGURES = (
    Figure(
        "repaired", 0.05, "rests on repaired signals",
        "the notes say which; record them better, or take them as they are with --no-repair",
    ),
    Figure(
        "reconstructed", 0.10, "lies in steps of over 3 s, whose stops and accelerations were not recorded",
        "a town's totals can be a quarter off, and single streets more; record every second to do better",
    ),
    Figure(
        "unplaced", 0.05, "is on no segment",
        "give the --network that the samples belong to, and check their positions",
    ),
    Figure(
        "capped", 0.20, "asks for more than the engine's full load, and counts only up to it",
        "check the class, its mass and the speed's unit, or a simulation's accelerations",
    ),
    Figure(
        "guessed_class", 0.10, "comes from vehicles of unknown kind, which were taken for cars",
        "give --class, --fleet, or a class or type column",
    ),
    Figure(
        "lost", MOST_LOST, "is missing, since the vehicles moved on during gaps or dropouts of the speed",
        "a larger --max-gap bridges gaps",
    ),
)  # fmt: skip
# A step's marks. What is lost has no step.
REPAIRED, RECONSTRUCTED, UNPLACED, CAPPED, GUESSED_CLASS = (1 << bit for bit in range(len(FIGURES) - 1))

# The tally that the figures come from is kept in whole millimetres and micrograms, so it adds up in any
# order. Its keys are a figure's name or `counted`, and then the unit.
UNITS = {"distance": "mm", "co2": "ug"}
_MARKED = (*(figure.name for figure in FIGURES[:-1]), "counted")
# The sums that the figures are made of.
TALLIED = (
    *(f"{name}_{unit}" for name in _MARKED for unit in UNITS.values()),
    *("lost_mm", "placeable_mm", "moving_samples"),
)
Shares: TypeAlias = dict[str, dict[str, float]]  # by figure, and then by `distance` and `co2`


def shares(tally: Mapping[str, int]) -> Shares:
    """Of what was counted. What was lost is a share of both together, and is taken to emit like the rest."""

    def share(name: str, unit: str) -> float:
        return min(tally.get(f"{name}_{unit}", 0) / max(tally.get(f"counted_{unit}", 0), 1), 1.0)

    lost_mm = tally.get("lost_mm", 0)
    lost = lost_mm / max(lost_mm + tally.get("counted_mm", 0), 1)
    counted = {each.name: {of: share(each.name, unit) for of, unit in UNITS.items()} for each in FIGURES}
    return counted | {"lost": dict.fromkeys(UNITS, lost)}


def warnings(tally: Mapping[str, int]) -> dict[str, str]:
    """By figure."""
    found = {}
    for figure, (distance, co2) in zip(FIGURES, map(dict.values, shares(tally).values()), strict=True):
        # A drive that nobody tried to place is no worse for it.
        is_meant = figure.name != "unplaced" or max(distance, co2) < 1 or tally.get("placeable_mm")
        if max(distance, co2) > figure.most_share and is_meant:
            extent = f"{distance:.0%} of the distance ({co2:.0%} of the CO2)"
            found[figure.name] = f"{extent} {figure.cause}: {figure.remedy}"
    return found
