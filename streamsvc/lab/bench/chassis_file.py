"""The file that describes a WLTP or FTP test."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, PositiveFloat, model_validator

from streamsvc.lab.bench.bench import NamedBench, NamedTable
from streamsvc.lab.bench.joining import Join
from streamsvc_models.regulations.chassis.procedures import FTP, FUELS, WLTP, FuelName, Procedure
from streamsvc_models.regulations.chassis.readings import Ambient, Filter, Readings
from streamsvc_models.regulations.chassis.schedules import MILE_KM, Schedule
from streamsvc_models.regulations.euro6 import Category
from streamsvc_models.user_files import Section

LIMITED = ("co2", "co", "hc", "nmhc", "ch4", "nox", "hc_nox", "nmhc_nox", "pm", "pn")
# In g/km, and for PN in particles per km.
UNITS = {"g_km": 1, "mg_km": 1e-3, "g_mi": 1 / MILE_KM, "mg_mi": 1e-3 / MILE_KM}
COUNT_UNITS = {"1_km": 1, "1_mi": 1 / MILE_KM}
LIMIT_KEYS = {
    f"{species}_{unit}": (species, unit)
    for species in LIMITED
    for unit in (COUNT_UNITS if species == "pn" else UNITS)
}
_Seconds = Annotated[float, Field(ge=-1e12, le=1e12)]


def _known_limits(limits: dict[str, float]) -> dict[str, float]:
    if unknown := [key for key in limits if key not in LIMIT_KEYS]:
        raise ValueError(
            f"there is no limit '{unknown[0]}'; write one like nox_mg_km, co_g_mi or pn_1_km, "
            f"for {', '.join(LIMITED)}"
        )
    return limits


class PhaseFile(Readings):
    hc_trace: NamedTable | None = None  # of a diesel's heated FID, in place of the bag's HC

    @model_validator(mode="after")
    def _has_pairs(self) -> Self:
        if (self.sample.hc_ppm is None) == (self.hc_trace is None) or self.air.hc_ppm is None:
            raise ValueError("give hc_ppm for the air, and either hc_ppm for the sample or hc_trace")
        if single := (self.sample.ppm.keys() ^ self.air.ppm.keys()) - {"hc"}:
            raise ValueError(f"give {min(single)}_ppm for both the sample and the air")
        return self


class TraceFile(Section):
    log: NamedTable
    bench: NamedBench | None = None
    join: tuple[Join, ...] = ()
    start_s: _Seconds | None = None
    hot_start_s: _Seconds | None = None
    most_rmsse_km_h: PositiveFloat | None = None


class Euro6(Section):
    category: Category
    direct_injection: bool = True  # a spark-ignition engine without it has no limits on PM and PN


class PhasedTest(Section):
    procedure: Literal["wltp", "ftp"]
    fuel: FuelName
    density_kg_l: float | None = Field(None, gt=0.65, lt=0.95)
    methane_response: float | None = Field(None, ge=0.9, le=1.3)  # of the FID; the range is our assumption
    ambient: Ambient | None = None
    particulates: Filter | None = None
    trace: TraceFile | None = None
    euro6: Euro6 | None = None
    limits: Annotated[dict[str, PositiveFloat], AfterValidator(_known_limits)] = {}
    bags: dict[str, PhaseFile]

    @property
    def rules(self) -> Procedure:
        return WLTP if self.procedure == "wltp" else FTP

    @property
    def schedule(self) -> Schedule:
        ftp = "ftp4" if "hot_stabilised" in self.bags else "ftp"
        return Schedule.named("wltc" if self.rules is WLTP else ftp)

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        for fault in (*self._faults_of_phases(), *self._faults_of_filters(), *self._other_faults()):
            raise ValueError(fault)
        return self

    def _faults_of_phases(self) -> Iterator[str]:
        due = self.schedule.phases
        names = f"the {self.rules.title} has {', '.join(due)}"
        names += ", and may have hot_stabilised" * (self.rules is FTP and len(due) == 3)
        yield from (f"bags.{name} is no phase; {names}" for name in self.bags if name not in due)
        yield from (f"bags.{name} is missing; {names}" for name in due if name not in self.bags)
        given = {
            name: {f"{gas}_ppm" for gas in bag.air.ppm}
            | {key for key in ("particulates", "particles") if getattr(bag, key)}
            for name, bag in self.bags.items()
        }
        anywhere = set().union(*given.values())
        for name, bag in self.bags.items():
            if lacking := anywhere - given[name]:
                yield f"bags.{name} lacks {min(lacking)}, which other phases have"
            if "nox_ppm" in anywhere and not (bag.ambient or self.ambient):
                yield f"NOx needs the humidity: give ambient, for the test or in bags.{name}"
        if "ch4_ppm" in anywhere and not self.methane_response:
            yield "NMHC needs methane_response, the FID's response to methane"

    def _faults_of_filters(self) -> Iterator[str]:
        filters = {f"bags.{name}.particulates": bag.particulates for name, bag in self.bags.items()}
        if self.particulates and any(filters.values()):
            yield "give particulates either for the test or for each phase"
        for key, used in {"particulates": self.particulates, **filters}.items():
            if used is None:
                continue
            if used.exhaust_l(self.rules) < 1:
                yield f"{key}: sample_l is in litres, and must exceed secondary_air_l, which is part of it"
            if self.rules is FTP and used.background_l:
                yield f"{key}: the FTP takes off background_mg as it is, so leave out background_l"
            has_volume = used.background_l is not None and used.background_l.litres >= 1
            if self.rules is WLTP and (used.background_mg is not None) != has_volume:
                yield f"{key}: a background filter needs both background_mg and background_l, in litres"

    def _other_faults(self) -> Iterator[str]:
        fuel = FUELS[self.fuel]
        if not fuel.density and not self.density_kg_l:
            yield f"{fuel.title} needs its density_kg_l"
        if fuel.density and self.density_kg_l:
            yield f"{fuel.title} has the reference density {fuel.density}, so leave out density_kg_l"
        if self.rules is FTP and (self.euro6 or (self.trace and self.trace.most_rmsse_km_h)):
            yield "euro6 and most_rmsse_km_h are for the WLTP; give the FTP's limits under [limits]"
        if self.rules is WLTP and self.trace and self.trace.hot_start_s is not None:
            yield "trace.hot_start_s is for the FTP"
