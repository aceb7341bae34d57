"""What a national fleet assumes beyond the registers, and a user's changes to it."""

import math
from functools import cache
from itertools import pairwise
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from streamsvc_models.errors import ModelError
from streamsvc_models.fleet.designs import DATA, table
from streamsvc_models.fleet.registers import ELECTRIC, PLUGIN, Register
from streamsvc_models.user_files import Section, read_toml

LEAD_KEPT = 0.75  # our assumption: of a country's lead or lag on the EU in battery sales, in log odds
# These act only in the years after the last register.
OF_TURNOVER = frozenset({"battery_sales_pct", "plugin_sales_pct", "sales_growth_pct", "scrappage_factor"})
# Our assumptions: up to these, a figure in per cent is taken for a fraction. Half a per cent a year is not.
_FRACTION_UP_TO = {"mileage_loss_pct": 0.25, "sales_growth_pct": 0.25, "dormant_pct": 1}
_ROUNDING_PCT = 2  # by which shares may miss 100; our assumption


def _with_years(value: Any) -> Any:
    if isinstance(value, int | float):
        raise ValueError(f"needs the year of each figure, such as {{ 2030 = {value} }}")
    return value


Percent = Annotated[float, Field(ge=0, le=100)]
# Linear between the years, then level.
ByYear = Annotated[dict[Annotated[int, Field(ge=1950, le=2100)], Percent], BeforeValidator(_with_years)]


class Assumptions(Section):
    """Of one kind of traffic. An empty table does not apply to the kind."""

    battery_sales_pct: ByYear = Field({}, description="battery vehicles among those sold, by year")
    plugin_sales_pct: ByYear = Field({}, description="plug-in hybrids among those sold, by year")
    sales_growth_pct: float = Field(0, ge=-50, le=50, description="yearly, in projected years")
    scrappage_factor: float = Field(1, ge=0, le=10, description="on the rate of scrapping in projected years")
    mileage_loss_pct: float = Field(0, ge=0, le=50, description="less distance for each year of age")
    mileage_by_drive: dict[str, Annotated[float, Field(ge=0.01, le=100)]] = Field(
        {}, description="relative distance at the same age"
    )
    dormant_pct: Percent = Field(50, description="of those aged 20 or more: registered, but not driven")
    full_hybrid_pct: ByYear = Field({}, description="of the hybrids sold in a year; the rest are mild")
    stage_from: dict[str, Annotated[float, Field(ge=1950, le=2100)]] = Field(
        {}, description="when new vehicles begin to meet each stage"
    )
    size_pct: dict[str, Percent] = Field({}, description="shares of the distance")


@cache
def _stated() -> dict[str, Any]:
    return read_toml(DATA / "assumptions.toml")


@cache
def _mileage() -> dict[str, dict[str, str]]:
    return {row["kind"]: row for row in table("mileage")}


def kinds() -> list[Any]:
    """The kinds of traffic that a national fleet has."""
    return list(_stated())


def years_sold(kind: str) -> dict[str, tuple[float, float]]:
    """For each stage, from when until when new vehicles met it. 2020.5 is the middle of 2020."""
    starts = {"euro0": -math.inf, **_stated()[kind]["stage_from"]}
    return dict(zip(starts, pairwise([*starts.values(), math.inf]), strict=True))


def usual(kind: str, last: Register, of_eu: Register) -> Assumptions:
    """For a country, from its last register and the EU's of the same year."""
    stated, mileage = dict(_stated()[kind]), _mileage()[kind]
    drives = stated.pop("drives")
    stated["battery_sales_pct"] = {
        year: national_pct(pct, last.sales_shares[ELECTRIC], of_eu.sales_shares[ELECTRIC])
        for year, pct in stated.get("battery_sales_pct", {}).items()
    }
    if "plugin" in drives:  # our assumption: they keep their share of the cars with an engine
        share = last.sales_shares[PLUGIN] / (1 - last.sales_shares[ELECTRIC])
        battery_pct = stated["battery_sales_pct"]
        stated["plugin_sales_pct"] = {
            year: round(share * (100 - pct), 1) for year, pct in battery_pct.items()
        }
    stated["mileage_by_drive"] = {drive: mileage[drive] for drive in drives}
    return Assumptions.model_validate(stated | {"mileage_loss_pct": mileage["loss_pct"]})


def national_pct(eu_pct: float, share_now: float, eu_share_now: float) -> float:
    """A country's battery sales when the EU's have reached `eu_pct`."""

    def odds(share: float) -> float:
        share = min(max(share, 0.005), 0.995)  # a handful of vehicles shows no lead or lag
        return share / (1 - share)

    later = odds(eu_pct / 100) * (odds(share_now) / odds(eu_share_now)) ** LEAD_KEPT
    return round(100 * max(later / (1 + later), share_now), 1)


def changed(kind: str, usual: Assumptions, changes: Assumptions, last_year: int) -> Assumptions:
    """Stages and drives change one by one. Any other table is replaced."""
    given = changes.model_dump(exclude_unset=True)

    def fault(key: str, cause: str) -> ModelError:
        return ModelError(f"assumptions.{kind}.{key}: {cause}")

    for key, value in given.items():
        if key in _FRACTION_UP_TO and 0 < abs(value) <= _FRACTION_UP_TO[key]:
            raise fault(
                key, f"is in per cent, such as {100 * value:g} and not {value:g}; give 0 for next to none"
            )
        if not isinstance(value, dict):
            continue
        known = getattr(usual, key)
        if not known:
            raise fault(key, "does not apply to this kind")
        if not value:
            raise fault(key, "is empty")
        if key in ("mileage_by_drive", "stage_from", "size_pct") and (unknown := value.keys() - known.keys()):
            raise fault(key, f"{min(unknown)!r} is none of {', '.join(known)}")
        if key.endswith("sales_pct") and min(value) <= last_year:
            raise fault(key, f"the years must come after {last_year}, up to which the sales are fixed")
        if (
            key.endswith("_pct")
            and key != "size_pct"
            and 0 < max(value.values()) <= 1 < max(known.values()) / 3
        ):
            raise fault(key, "is in per cent, such as 40 and not 0.4; give 0 for next to none")
        if key in ("mileage_by_drive", "stage_from"):
            given[key] = known | value
    new = usual.replaced(**given)
    if list(new.stage_from.values()) != sorted(new.stage_from.values()):
        raise fault("stage_from", "a stage cannot start before the one that it follows")
    if not sum(new.size_pct.values()):
        raise fault("size_pct", "needs a size with a share above 0")
    if abs((total := sum(new.size_pct.values())) - 100) > _ROUNDING_PCT:
        raise fault("size_pct", f"adds up to {total:g}, not 100; give each of {', '.join(usual.size_pct)}")
    for year, pct in given.get("plugin_sales_pct", {}).items():
        if pct + new.battery_sales_pct.get(year, 0) > 100:
            raise fault("plugin_sales_pct", f"with battery_sales_pct, it is above 100 in {year}")
    return new
