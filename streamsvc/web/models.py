"""What the API answers, for OpenAPI. Later releases may add fields."""

from pydantic import BaseModel, Field

from streamsvc.service.air.windows import AirWindow
from streamsvc.service.thresholds import Armed
from streamsvc.store.kept import KeptTopic
from streamsvc.store.measurements import MeasuredVehicle
from streamsvc.store.status import Amounts, Number, RunStatus


class Refusal(BaseModel):
    detail: str


class Page(BaseModel):
    next: str | None = Field(description="The `cursor` of the next page; null on the last.")


class BadMessage(BaseModel):
    at: float = Field(description="Unix time.")
    topic: str
    cause: str


class Status(BaseModel):
    time: float = Field(description="Unix time, on the clock of a run's `updated_at`.")
    ready: bool
    trouble: str = Field(description="Why samples are not accepted; empty while they are.")
    lag_s: float
    queue_depth: int
    messages: int
    bad_messages: int
    kept_messages: int = Field(description="Stored, but not processed yet; see `/kept`.")
    refusals: list[BadMessage]


class Kept(BaseModel):
    topics: list[KeptTopic]


class Messages(BaseModel):
    messages: int


class Quantity(BaseModel):
    label: str
    unit: str
    extra: str | None = Field(description="The group of `--extra` that asks for it; null if it needs none.")


class Quantities(BaseModel):
    quantities: dict[str, Quantity] = Field(description="By column, such as `nox_g`.")


class Run(RunStatus):
    name: str
    window_s: float
    every_s: float


class Runs(Page):
    runs: list[Run]


class Period(BaseModel):
    begin_s: Number
    end_s: Number
    data_begin_s: Number = Field(description="Later than `begin_s` if the run began within the period.")
    data_end_s: Number = Field(description="Earlier than `end_s` if the run ended within the period.")


class Stored(Period):
    step_s: float = Field(description="The finest step of results.")
    revision: str = Field(description="Changes whenever results do.")
    quantities: list[str]
    labels: list[str] = Field(description="The optional columns of its window rows, such as `lane`.")
    has_air: bool = Field(description="Whether it has receptors; see `/air`.")


class RunInFull(Run):
    stored: Stored


class Thresholds(BaseModel):
    thresholds: list[Armed]


class NetworkColumns(BaseModel):
    segment: list[str]
    street: list[str]
    junction: list[bool] = Field(description="The segment lies inside a junction.")
    motor_traffic: list[bool]
    length_m: list[float]
    lanes: list[int]
    line_m: list[list[float]] = Field(description="x, y, x, y, … in driving direction.")


class Network(Page):
    projection: str = Field(description="Of the lines, for PROJ; empty if they are not placed on the earth.")
    columns: NetworkColumns


class WindowRow(BaseModel, extra="allow"):
    """With a further field for each quantity."""

    __pydantic_extra__: dict[str, Number]
    segment: str
    category: str | None = Field(None, description="With `by_category`.")
    lane: str | None = Field(None, description="In a run with `by_lane`. Empty where it is not known.")
    from_m: Number = Field(None, description="In a run with `piece_m`. Null where it is not known.")
    to_m: Number = None
    fuel: str | None = Field(None, description="In a run with `by_fuel`.")
    stage: str | None = Field(None, description="In a run with `by_stage`.")
    zone: str | None = Field(None, description="In a run whose fleet has zones. Empty outside them.")
    begin_s: float
    end_s: float
    vehicle_s: float
    distance_km: float
    covered_share: float
    data_begin_s: float
    data_end_s: float


class Windows(Page):
    rows: list[WindowRow]


class AmountColumns(BaseModel, extra="allow"):
    """With a further list for each quantity."""

    __pydantic_extra__: dict[str, list[Number]]
    vehicle_s: list[float]
    distance_km: list[float]
    covered_share: list[float]


class SegmentColumns(AmountColumns):
    segment: list[str]


class Segments(Period, Page):
    columns: SegmentColumns


class HistoryColumns(AmountColumns):
    begin_s: list[float]
    end_s: list[float]
    data_begin_s: list[float]
    data_end_s: list[float]


class History(Period):
    step_s: float
    columns: HistoryColumns


class Totals(Period):
    totals: Amounts
    categories: dict[str, Amounts]
    groups: dict[str, Amounts] | None = Field(None, description="With `by`.")


class Between(BaseModel):
    begin_s: float
    end_s: float


class Extent(Between):
    step_s: float
    unlike: bool = Field(description="One run has traffic at a time that the other does not cover.")
    apart: bool = Field(description="The runs share no step.")
    whole: bool = Field(description="Each run is taken over its own time.")


class Level(BaseModel):
    value: Number = Field(description="The quantity in the measure asked for.")
    standing: bool = Field(description="There is an amount, but no distance to divide it by.")
    telling: bool = Field(description="There is enough road or driving to rank the value.")
    amount: Number
    per_h: Number
    vehicles: Number = Field(description="Their mean number. Null where samples are too sparse to tell.")
    speed_km_h: Number
    flow_per_h: Number


class Change(BaseModel):
    value: Number = Field(description="`after` less `before`.")
    before: Number
    after: Number
    change: Number = Field(description="As a share of `before`.")
    telling: bool = True


class TrustFigure(BaseModel):
    name: str
    distance: float
    co2: float
    warning: str | None


class RunFigures(Period, Level):
    run: str
    length_m: Number
    has_traffic: bool
    covered_share: float
    trust: list[TrustFigure] | None = Field(description="Of the whole run; those that are not zero.")
    fleet: list[str] = Field(description="Where the run's classes come from.")


class Total(BaseModel):
    amount: Number
    per_vehicle_km: Number


class Share(BaseModel):
    name: str
    amount: Number
    share: Number


class NamedChange(Change):
    name: str


class Figures(Between):
    known: bool = Field(description="False for a place that no network has and no run has had traffic on.")
    segments: int | None = Field(description="How many the place has; null for the whole network.")
    sides: list[RunFigures] = Field(description="The baseline first.")
    totals: dict[str, Total] | dict[str, Change] = Field(description="By quantity.")
    traffic: dict[str, Change] | None = Field(description="With `base`: distance, time and speed.")
    splits: dict[str, list[Share] | list[NamedChange]] = Field(
        description="By category and the runs' labels. With wear, `pm10` and `pm25` are by source."
    )
    notes: list[str]


Column = list[Number] | list[bool] | list[str]


class SegmentFigures(Between, Page):
    ranked: int = Field(description="How many rows are `telling`. They come first.")
    unplaced_share: float = Field(description="Of the vehicle time.")
    notes: list[str]
    columns: dict[str, Column] = Field(description="`segment`, and the fields of a `Level` or a `Change`.")


class Along(Between):
    piece_m: float | None = Field(description="Null without pieces, or if two runs have unlike ones.")
    spread_share: float = Field(description="Of the vehicle time, which had no lane or position.")
    spread_along_share: float = Field(description="The part of that time which had no position.")
    trouble: str = Field(description="Why there are no rows, if they would take too much work.")


class Pieces(Along):
    by_lane: bool
    columns: dict[str, Column | list[list[float]]] = Field(
        description="`segment`, `lane`, `lane_index` (-1 is all lanes), `from_m`, `to_m`, `line_m`, "
        "and the fields of a `Level` or a `Change`."
    )


class Chain(BaseModel):
    length_m: float
    heading_deg: float | None = Field(description="From its start to its end, clockwise from north.")


class Profile(Along):
    chains: list[Chain] = Field(description="Segments that follow one another. The longest comes first.")
    columns: dict[str, Column] = Field(
        description="`chain`, the segment's `start_m` on it, `segment`, `from_m`, `to_m`, "
        "and the fields of a `Level` or a `Change`."
    )


class FiguresHistory(Between):
    sides: list[dict[str, Column]] = Field(description="`begin_s`, `end_s`, and the fields of a `Level`.")


class Receptor(BaseModel):
    name: str
    x_m: float = Field(description="On the plane of the network's lines.")
    y_m: float
    z_m: float = Field(description="Above the ground.")
    canyon: str = Field(description="Empty in the open.")
    nearest_segment: str


class Air(BaseModel):
    trouble: str = Field(description="Why the run has no concentrations; empty if it has.")
    receptors: list[Receptor]
    window: AirWindow | None = Field(description="Null until the first is over.")


class AirHistory(Page):
    windows: list[AirWindow]


class ShareColumns(BaseModel):
    segment: list[str]
    road_nox_ug_m3: list[Number]
    road_primary_no2_ug_m3: list[Number] = Field(description="As it left the vehicles.")
    road_pm10_ug_m3: list[Number]
    road_pm25_ug_m3: list[Number]
    nox_share: list[Number] = Field(description="Of what all roads add.")
    pm10_share: list[Number]
    pm25_share: list[Number]


class AirShares(Period):
    stale: bool
    notes: list[str]
    columns: ShareColumns


class Vehicles(BaseModel):
    vehicles: list[str]


class Measurements(Page):
    vehicles: list[MeasuredVehicle]


class Curve(BaseModel):
    engine_rpm: list[float]
    power_kw: list[float]


class EngineMap(Curve):
    g_s: dict[str, list[list[float]]] = Field(description="By pollutant, a row for each engine speed.")


class EngineLimits(BaseModel):
    idle_rpm: float
    rated_rpm: float
    rated_power_kw: float
    full_load: Curve
    drag: Curve
    map: EngineMap


class IgnoredReading(BaseModel):
    value: Number
    time_s: float
    readings: int = Field(description="How many of this channel were ignored.")


class Spikes(BaseModel):
    readings: int
    channel: str
    value: float = Field(description="Of the largest, in the channel's unit.")
    time_s: float
    total_without: float = Field(description="The measured total, had they been like their neighbours.")


class Vehicle(BaseModel):
    columns: dict[str, list[Number] | list[str | None]] = Field(
        description="Those of per-sample rows, with the instruments' own channels and `measured_…` rates."
    )
    engine: EngineLimits | None = Field(description="Null for a class without an engine map.")
    trace: str = Field(description="If it changes, the samples have begun anew, and `after_s` with them.")
    sources: list[str]
    is_behind: bool = Field(description="The run has gone on without this vehicle.")
    gaps_s: list[tuple[float, float]] = Field(description="The times of the samples around each gap.")
    lapses_s: dict[str, float] = Field(description="The last reading of each channel that has stopped.")
    ignored: dict[str, IgnoredReading] = Field(description="The latest of each channel, such as `torque_nm`.")
    spikes: dict[str, Spikes] = Field(description="Lone readings that move a measured sum, by quantity.")
