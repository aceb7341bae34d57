"""The file that describes an engine test. docs/reference/engine-tests.md explains its keys."""

from typing import Annotated, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from streamsvc.errors import StreamsvcError
from streamsvc.lab.bench.bench import Channels, NamedBench, NamedTable
from streamsvc.lab.bench.joining import Join
from streamsvc.lab.bench.log import read_curve
from streamsvc.lab.tables import TableSource
from streamsvc_drivers.driver import Options
from streamsvc_models.regulations.cycles import Cycle, CycleName, MappedEngine
from streamsvc_models.regulations.equations import Aspiration, Drift, Fuel, Ignition
from streamsvc_models.regulations.filters import Filter
from streamsvc_models.regulations.procedure import rounded
from streamsvc_models.user_files import Section


class CycleFiles(Section):
    name: CycleName
    full_load: NamedTable
    idle_rpm: float = Field(gt=0)
    motoring: NamedTable | None = None
    accessories_nm: float = 0

    @property
    def paths(self) -> list[TableSource]:
        return [path for path in (self.full_load, self.motoring) if path]

    @classmethod
    def of(cls, name: str, full_load: TableSource | None, idle_rpm: float | None, **others: object) -> Self:
        if full_load is None or idle_rpm is None:
            raise StreamsvcError(f"the {name.upper()} needs --full-load and --idle-rpm")
        return cls.model_validate({"name": name, "full_load": full_load, "idle_rpm": idle_rpm, **others})

    def read(self, options: Options) -> Cycle:
        engine = MappedEngine.of(read_curve(self.full_load, options), self.idle_rpm)
        motoring = read_curve(self.motoring, options) if self.motoring else None
        return Cycle.of(self.name, engine, motoring, self.accessories_nm)


class RunFile(Section):
    log: NamedTable
    join: tuple[Join, ...] = ()
    start_s: float | None = None
    channels: Channels = {}  # for this run alone, such as the readings of its bags
    particulates: Filter | None = None


class Regeneration(Section):
    multiply: dict[str, PositiveFloat] = {}
    add_g_kwh: dict[str, float] = {}


class Setting(Section):
    measured: PositiveFloat
    specified: PositiveFloat  # the manufacturer's maximum


class Rated(Section):
    """The cell's settings at rated speed and full load, a point that neither cycle holds."""

    charge_air_c: Setting | None = None
    cooler_coolant_c: float | None = None
    intake_restriction_kpa: Setting | None = None
    back_pressure_kpa: Setting | None = None


class EngineTest(Section):
    bench: NamedBench | None = None
    fuel: Fuel | None = None
    ignition: Ignition | None = None
    aspiration: Aspiration | None = None
    atmospheric_factor: tuple[PositiveFloat, PositiveFloat] | None = None  # if the country imposes a range
    rated: Rated = Rated()
    cycle: CycleFiles | None = None
    omissions: bool = True
    cold: RunFile | None = None
    hot: RunFile | None = None
    cold_weight: float | None = Field(None, gt=0, lt=1)
    soak_min: NonNegativeFloat | None = None
    prescribed_soak_min: PositiveFloat | None = None
    preconditioning_min: NonNegativeFloat | None = None
    drift: dict[str, Drift] = {}
    regeneration: Regeneration = Regeneration()
    limits_g_kwh: dict[str, PositiveFloat] = {}
    limit_decimals: dict[str, Annotated[int, Field(ge=-15, le=9)]] = {}

    @model_validator(mode="after")
    def _has_runs(self) -> Self:
        if not self.cold and not self.hot:
            raise ValueError("a test needs a run: [hot], [cold] or both")
        if self.cold and self.hot and self.cold_weight is None:
            raise ValueError("two runs need cold_weight: 0.14 or 0.10, as the country has chosen")
        if self.cold and self.cycle and self.cycle.name == "whsc":
            raise ValueError("the WHSC has only a [hot] run")
        return self

    @model_validator(mode="after")
    def _decimals_suit_limits(self) -> Self:
        for name, decimals in self.limit_decimals.items():
            if name not in self.limits_g_kwh:
                raise ValueError(f"limit_decimals.{name} needs its limit under limits_g_kwh")
            if rounded(limit := self.limits_g_kwh[name], decimals) != limit:
                raise ValueError(f"limit_decimals.{name} is {decimals}, but the limit {limit:g} has more")
        return self
