"""The vehicle file: everything that a model needs to know of one vehicle, as versioned JSON."""

import math
import re
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, NonNegativeFloat, PositiveFloat, model_validator

from streamsvc_models.conditions import REFERENCE_C, ModelName
from streamsvc_models.errors import ModelError
from streamsvc_models.quantities import Pollutant, SpeciesName
from streamsvc_models.user_files import Section, read_json, validated
from streamsvc_models.vehicle.fuels import DriveName
from streamsvc_models.vehicle.specification import Specification, usual_drag_coefficient

AIR_DENSITY_KG_M3 = 1.182  # PHEMlight's; about 20 °C at 170 m above the sea
GRAVITY_M_S2 = 9.81
COLD_AMBIENTS_C = (-20, -7, 5, 20)
FORMAT_VERSION = 1
HEATING_BELOW_C = 20  # our assumption
MAX_KNOTS = 32
MAX_MATRIX_KNOTS = 16
MAX_GEARS = 16

_NUMBER_LIST = re.compile(r"\[\n([-+\d.eE,\s]*)\]")

Category = Literal["car", "van", "truck", "bus", "coach", "motorcycle", "other"]
TransientTerm = Literal[
    "power_change_2s",
    "power_amplitude_3s",
    "load_changes_3s",
    "positive_power_3s",
    "negative_power_3s",
    "power_above_mean_40s",
    "speed_change_2s",
    "power_speed_10s",
    "speed",
    "specific_power",
    "specific_power_change_1s",
    "power_change_1s",
    "accel_change_1s",
]


def _increasing(values: list[float]) -> list[float]:
    if any(later <= earlier for earlier, later in pairwise(values)):
        raise ValueError("must increase")
    return values


Axis = Annotated[list[float], Field(min_length=2, max_length=MAX_KNOTS), AfterValidator(_increasing)]
MatrixAxis = Annotated[Axis, Field(max_length=MAX_MATRIX_KNOTS)]
Share = Annotated[float, Field(ge=0, le=1)]


class Curve(Section):
    """Linear between the points, level beyond them."""

    x: Axis
    y: list[float]

    @model_validator(mode="after")
    def _same_length(self) -> Self:
        if len(self.x) != len(self.y):
            raise ValueError(f"x has {len(self.x)} values and y has {len(self.y)}")
        return self


class Body(Section):
    mass_kg: PositiveFloat
    load_kg: NonNegativeFloat = 0
    wheels_equivalent_kg: NonNegativeFloat
    drag_area_m2: NonNegativeFloat
    # f0 + f1·v + ... + f4·v⁴ with v in m/s
    rolling_resistance: Annotated[list[float], Field(min_length=1, max_length=5)]
    wheel_diameter_m: PositiveFloat

    @staticmethod
    def resistances(
        f0_n: float, f1_n_km_h: float, f2_n_km_h2: float, mass_kg: float
    ) -> tuple[float, list[float]]:
        """The drag area and the rolling resistance that give the road load of a coast-down test."""
        weight_n = mass_kg * GRAVITY_M_S2
        return 2 * 3.6**2 * f2_n_km_h2 / AIR_DENSITY_KG_M3, [f0_n / weight_n, 3.6 * f1_n_km_h / weight_n]


class Shifting(Section):
    """The driver keeps normalised engine speed above `lowest + per_load · normalised power`.

    The defaults are our assumption.
    """

    lowest: float = 0.13
    per_load: NonNegativeFloat = 0.6
    hysteresis: NonNegativeFloat = 0.04
    hold_s: NonNegativeFloat = 2
    declutch_m_s: NonNegativeFloat = 0  # below this speed the engine idles instead of braking


class Driveline(Section):
    axle_ratio: PositiveFloat
    gear_ratios: Annotated[list[PositiveFloat], Field(min_length=1, max_length=MAX_GEARS)]
    loss_factor: NonNegativeFloat
    low_gear_loss: NonNegativeFloat = 0  # a further share of the wheels' power, when pulling at low speed
    shifting: Shifting = Shifting()

    @model_validator(mode="after")
    def _first_gear_first(self) -> Self:
        if any(higher >= lower for lower, higher in pairwise(self.gear_ratios)):
            raise ValueError("gear_ratios must fall from first gear to top gear")
        return self

    def rpm_per_km_h(self, wheel_diameter_m: float) -> list[float]:
        return [
            60 / 3.6 / (math.pi * wheel_diameter_m) * self.axle_ratio * ratio for ratio in self.gear_ratios
        ]


class Engine(Section):
    rated_power_kw: PositiveFloat
    rated_rpm: PositiveFloat
    idle_rpm: PositiveFloat
    displacement_l: PositiveFloat
    inertia_kg_m2: NonNegativeFloat
    full_load: Curve  # normalised power over normalised speed
    drag: Curve  # the same, negative
    start_stop: bool = False
    fuel_cut_off: bool = True  # false: the maps hold on the drag curve too
    # With another rated power, the displacement grows with this power of it.
    displacement_exponent: Annotated[float, Field(ge=0, le=1)] = 1

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.rated_rpm <= self.idle_rpm:
            raise ValueError("rated_rpm must exceed idle_rpm")
        if min(self.full_load.y) <= 0 or max(self.drag.y) > 0:
            raise ValueError("full_load must be positive and drag must not be")
        return self


class Maps(Section):
    """g/h per kW of rated power, a row for each engine speed. A pollutant left out has no data."""

    speed_norm: Axis
    power_norm: Axis
    g_h_per_kw: dict[Pollutant, list[list[NonNegativeFloat]]]
    # g/h per kW of rated power for each unit of the term
    transients: dict[Pollutant, dict[TransientTerm, float]] = {}

    @model_validator(mode="after")
    def _shaped_like_the_axes(self) -> Self:
        for pollutant, rows in self.g_h_per_kw.items():
            if [len(row) for row in rows] != [len(self.power_norm)] * len(self.speed_norm):
                raise ValueError(f"{pollutant} needs {len(self.speed_norm)} rows of {len(self.power_norm)}")
        return self

    def uprated(self, ratio: float) -> Self:
        """The same grams at each speed and power in kW, for a rated power that is `ratio` times as high."""
        *powers, last = (power / ratio for power in self.power_norm)
        beyond = max(self.power_norm[-1] - last, 0) / (last - powers[-1])  # the last interval is continued

        def row(values: list[float]) -> list[float]:
            end = values[-1] + beyond * max(values[-1] - values[-2], 0)
            return [value / ratio for value in (*values[:-1], end)]

        tables = {name: [row(values) for values in rows] for name, rows in self.g_h_per_kw.items()}
        return self.replaced(power_norm=[*powers, max(last, self.power_norm[-1])], g_h_per_kw=tables)


class Manifold(Section):
    """The pressure in the intake manifold where it is not measured, linear in load and speed."""

    base_kpa: float
    kpa_per_bar: float
    kpa_per_speed_norm: float = 0


class OxygenStorage(Section):
    """A three-way catalyst behind an engine-out matrix. The model and its defaults are ours."""

    capacity_g_per_l: PositiveFloat = 0.3  # of oxygen, per litre of displacement
    lambda_per_kpa_s: NonNegativeFloat = 0.0015  # a filling manifold leans the mixture
    control_lambda: NonNegativeFloat = 0.02  # the controller's offset when the store is full or empty
    conversion: dict[Literal["nox", "co", "hc"], Share] = {"nox": 0.99, "co": 0.97, "hc": 0.98}


Layers = list[list[list[NonNegativeFloat]]]


class Matrix(Section):
    """EMPA's matrix in g/h per kW of rated power.

    It has a layer for each rate of manifold pressure, and in it a row for each engine speed.
    """

    speed_norm: MatrixAxis
    bmep_bar: MatrixAxis
    manifold_kpa_s: MatrixAxis | None = None  # None: static, with a single layer
    g_h_per_kw: dict[Pollutant, Layers]
    measured_s: Layers | None = None  # the time behind each cell
    step_s: Annotated[float, Field(ge=0.1, le=1)] = 0.1  # of the measurements; faster input is gathered to it
    manifold: Manifold
    oxygen_storage: OxygenStorage | None = None

    @model_validator(mode="after")
    def _shaped_like_the_axes(self) -> Self:
        count, speeds, loads = len(self.manifold_kpa_s or [0]), len(self.speed_norm), len(self.bmep_bar)
        for name, layers in (*self.g_h_per_kw.items(), ("measured_s", self.measured_s)):
            shape = [[len(row) for row in rows] for rows in layers or []]
            if layers is not None and shape != [[loads] * speeds] * count:
                raise ValueError(f"{name} needs {count} layers of {speeds} rows of {loads}")
        return self


class SpeedFactors(Section):
    """Factors on the maps and the matrix, for what follows road speed at one and the same operating point."""

    speed_m_s: Axis
    factors: dict[Pollutant, list[NonNegativeFloat]]

    @model_validator(mode="after")
    def _one_for_each_speed(self) -> Self:
        for pollutant, values in self.factors.items():
            if len(values) != len(self.speed_m_s):
                raise ValueError(f"{pollutant} needs {len(self.speed_m_s)} factors")
        return self


class Thermal(Section):
    """Heat balance of the engine and the catalyst. The defaults are our assumption."""

    engine_kj_k_per_kw: PositiveFloat = 0.85
    fuel_heat_share: Share = 0.33
    engine_cooling_h: PositiveFloat = 3.5
    exhaust_idle_c: float = 260
    exhaust_full_load_c: float = 850
    catalyst_lag_s: PositiveFloat = 25  # at rated engine speed; longer in proportion below it
    catalyst_cooling_h: PositiveFloat = 0.4
    light_off_c: float = 240


class ColdExcess(Section):
    """Extra grams per gram of fuel in an engine at 20 °C, and further ones while its catalyst is unlit."""

    engine: float = 0
    catalyst: float = 0


class Cabin(Section):
    """What the battery gives for each kelvin by which the air is colder or hotter than is comfortable."""

    heating_kw_per_k: NonNegativeFloat
    cooling_kw_per_k: NonNegativeFloat

    def power_kw(self, ambient_c: float) -> float:
        colder_k, hotter_k = max(HEATING_BELOW_C - ambient_c, 0), max(ambient_c - REFERENCE_C, 0)
        return self.heating_kw_per_k * colder_k + self.cooling_kw_per_k * hotter_k


class ElectricDrive(Section):
    """The only drive of a battery vehicle, or the second one of a hybrid."""

    motor_kw: PositiveFloat  # a hybrid stops its engine below this demand
    regeneration_kw: NonNegativeFloat
    efficiency: Annotated[float, Field(gt=0, le=1)]  # between battery and wheels, each way
    buffer_kwh: NonNegativeFloat = 0  # a hybrid's usable battery
    plug_in_share: Share = 0  # of a plug-in hybrid's distance that it drives on charge from the grid
    cabin: Cabin | None = None


class Species(Section):
    """A pollutant that follows a modelled one."""

    of: Literal["fuel", "hc", "pm"]
    # Grams or particles for each gram of that: in urban, rural and motorway driving, or one for all.
    per_g: Annotated[list[NonNegativeFloat], Field(min_length=3, max_length=3)] | NonNegativeFloat


class Chassis(Section):
    """The vehicle to which the published wear factors are taken to apply."""

    empty_kg: PositiveFloat
    payload_kg: PositiveFloat  # the most that it carries
    axles: int = Field(2, ge=2, le=12)


class Traits(Section):
    """What the corrections and the pollutants beyond the maps need to know of a vehicle."""

    stage: str | None = None  # as in class names, such as euro4
    chassis: Chassis | None = None
    species: dict[SpeciesName, Species] = {}
    # By pollutant, the factor on `cold_excess` at each of COLD_AMBIENTS_C.
    cold_by_ambient: dict[Pollutant, Annotated[list[float], Field(min_length=4, max_length=4)]] = {}

    @property
    def euro(self) -> int | None:
        """The number of a Euro stage."""
        digit = (self.stage or "").removeprefix("euro")[:1]
        return int(digit) if digit and digit in "01234567" else None


class Vehicle(Section):
    format_version: Literal[1] = 1
    name: Annotated[str, Field(min_length=1)]
    description: str = ""
    model: ModelName = "phem"
    category: Category
    fuel: DriveName
    body: Body
    auxiliary_kw: NonNegativeFloat
    engine: Engine | None = None
    driveline: Driveline | None = None
    maps: Maps | None = None
    matrix: Matrix | None = None  # without one, the EMPA model derives it from the maps
    speed_factors: SpeedFactors | None = None
    electric: ElectricDrive | None = None
    thermal: Thermal = Thermal()
    cold_excess: dict[Pollutant, ColdExcess] = {}
    scr_efficiency: Curve | None = None  # over catalyst temperature in °C; the NOx map is then engine-out
    no2_share: Share | None = None
    # Our assumption: satellite altitude wanders by metres, so a grade needs this much road to show.
    altitude_smoothing_m: NonNegativeFloat = 60
    traits: Traits = Traits()
    provenance: dict[str, Any] = {}  # sources and fit errors, for people to read

    @model_validator(mode="after")
    def _has_a_drive(self) -> Self:
        needed = ["electric"] if self.fuel == "electric" else ["engine", "driveline", "maps"]
        if absent := [section for section in needed if getattr(self, section) is None]:
            raise ValueError(f"a vehicle with fuel '{self.fuel}' needs {' and '.join(absent)}")
        if self.scr_efficiency and max(self.scr_efficiency.y) > 1:
            raise ValueError("scr_efficiency cannot exceed 1")
        return self

    @property
    def file(self) -> Self:
        """Classes of other kinds give None: they have no maps to correct, explain, calibrate or save."""
        return self

    @property
    def laden_kg(self) -> float:
        return self.body.mass_kg + self.body.load_kg

    @property
    def power_kw(self) -> float:
        """The engine's rated power, or else the motor's."""
        if self.engine:
            return self.engine.rated_power_kw
        assert self.electric
        return self.electric.motor_kw

    @property
    def technology(self) -> str | None:
        drive = ("plugin" if self.electric.plug_in_share else "hybrid") if self.electric else self.fuel
        return f"{self.category}-{drive}-{self.traits.stage}" if self.traits.stage else None

    def resized(self, mass_kg: float | None, power_kw: float | None) -> Self:
        """The same technology with another mass on the road or rated power."""
        vehicle = (
            self if mass_kg is None else self.replaced(body=self.body.replaced(mass_kg=mass_kg, load_kg=0))
        )
        if power_kw is not None and self.engine:
            return vehicle._with_engine_of(power_kw)
        if power_kw is not None and self.electric:
            return vehicle.replaced(electric=self.electric.replaced(motor_kw=power_kw))
        return vehicle

    def specified(self, stated: Specification) -> Self:
        """The wheels keep their size, to which the gears are matched."""
        body, rolling = self.body, stated.rolling_resistance
        body = body.replaced(
            mass_kg=stated.figure("mass_kg", body.mass_kg),
            load_kg=stated.carried_kg(body.load_kg),
            wheels_equivalent_kg=stated.figure("rotating_kg", body.wheels_equivalent_kg),
            drag_area_m2=stated.drag_area_m2(body.drag_area_m2, usual_drag_coefficient(self.category)),
            rolling_resistance=body.rolling_resistance if rolling is None else [rolling],
        )
        vehicle = self.replaced(body=body, auxiliary_kw=stated.figure("auxiliary_kw", self.auxiliary_kw))
        return vehicle.resized(None, stated.power_kw)

    def _with_engine_of(self, power_kw: float) -> Self:
        """Friction and idle fuel grow with the displacement. The rest of the power comes from each litre."""
        assert self.engine
        growth = power_kw / self.engine.rated_power_kw
        size = growth if self.matrix else growth**self.engine.displacement_exponent
        engine = self.engine.replaced(
            rated_power_kw=power_kw, displacement_l=self.engine.displacement_l * size
        )
        if size == growth or not self.maps:
            return self.replaced(engine=engine)
        drag = engine.drag.replaced(y=[value * size / growth for value in engine.drag.y])
        return self.replaced(engine=engine.replaced(drag=drag), maps=self.maps.uprated(growth / size))

    def text(self) -> str:
        """The vehicle file, with each list of numbers on one line."""
        indented = self.model_dump_json(indent=1, exclude_none=True)
        return _NUMBER_LIST.sub(lambda found: f"[{' '.join(found[1].split())}]", indented) + "\n"


def read_vehicle(path: Path) -> Vehicle:
    fields = read_json(path)
    version = fields.get("format_version") if isinstance(fields, dict) else None
    if version is None:
        raise ModelError(f"{path} is not a vehicle file: it has no format_version")
    if not isinstance(version, int | float):
        raise ModelError(f"{path}: format_version must be a number, without quotes")
    if version > FORMAT_VERSION:
        raise ModelError(f"{path} has format version {version}; this streamsvc reads up to {FORMAT_VERSION}")
    return validated(Vehicle, fields, path)
