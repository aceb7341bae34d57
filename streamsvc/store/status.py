"""How a run stands. It is stored as JSON and served by the API, so fields may only be added."""

from typing import Any, Literal

from pydantic import BaseModel, Field
from pydantic.json_schema import SkipJsonSchema

from streamsvc.pipeline.span import Span
from streamsvc.pipeline.subtotals import counts_per_unit
from streamsvc.results.totals import Totals
from streamsvc.settings import Per
from streamsvc.store.measurements import MeasuredVehicle, Measurement, Residual

Number = float | None  # null is "no data", and not zero
State = Literal["live", "silent", "stopped", "ended"]


class Source(BaseModel, json_schema_serialization_defaults_required=True):
    name: str
    stream: str = Field(description="Tells apart the feeds that share a name.")
    state: Literal["live", "silent", "ended"]
    clock_s: Number
    samples: int
    rejected: int
    health: dict[str, str] = Field(description='For each device, "ok" or what is wrong.')
    notes: list[str] = Field(default=[], description="Those of the run's notes that this source caused.")
    astray: bool = Field(default=False, description="Its clock is more than `max_lag_s` from the run's.")


class Alert(BaseModel, json_schema_serialization_defaults_required=True):
    segment: str = Field(description="For a receptor, the nearest.")
    quantity: str
    per: Per
    above: float
    clear_below: Number = Field(default=None, description="It clears at or under this value.")
    value: Number
    state: Literal["raised", "cleared"]
    since_s: float = Field(description="The begin of the window that raised it.")
    data_since_s: Number = Field(
        default=None, description="Later than `since_s` if the run began after that."
    )
    begin_s: float
    end_s: float
    receptor: str | None = None
    stale: bool = Field(default=False, description="The value rests on stale weather or background.")

    @property
    def subject(self) -> str:
        return self.receptor or self.segment


class Amounts(BaseModel, extra="allow"):
    """`vehicle_s`, `distance_km` and each quantity, such as `co2_g`."""

    __pydantic_extra__: dict[str, Number]
    covered_share: dict[str, float] = Field(description="The share of vehicle time that each one covers.")

    @property
    def by_quantity(self) -> dict[str, Number]:
        return self.__pydantic_extra__


def amounts_of(totals: Totals) -> dict[str, Any]:
    """The two fields of a status."""
    categories = {name: Amounts(**amounts) for name, amounts in totals.by_category().items()}
    return {"totals": Amounts(**totals.overall()), "categories": categories}


def totals_in(status: "RunStatus") -> Totals:
    """The other way, for a run that an earlier release stored without its counts."""
    totals = Totals()
    for category, amounts in status.categories.items():
        time = (amounts.by_quantity["vehicle_s"] or 0) * counts_per_unit("vehicle_s")
        totals.scales |= {name: counts_per_unit(name) for name in amounts.by_quantity}
        totals.counts[category] = {
            name: [round((amount or 0) * totals.scales[name]), round(time * amounts.covered_share[name])]
            for name, amount in amounts.by_quantity.items()
        }
    return totals


class Outbox(BaseModel):
    """The windows that have yet to be published, by number."""

    closing: int | None = None  # from here to the last that is closed
    flushing: int | None = None  # from here on, since the run paused or ended
    revised: list[tuple[int, int]] = []  # from each first up to its stop

    @property
    def is_empty(self) -> bool:
        return self.closing is None and self.flushing is None and not self.revised


class Judging(BaseModel):
    """How far the thresholds have followed the run."""

    window: int | None = None  # the last that was judged
    cleared: list[Alert] = []  # in the last step, in case of a crash
    fed: list[str] = []  # the keys of the thresholds that have had a value


class RunStatus(BaseModel, json_schema_serialization_defaults_required=True):
    state: State = "live"
    updated_at: float = Field(default=0, description="Unix time.")
    clock_s: Number = Field(default=None, description="The time of the newest sample that is not astray.")
    closed_until_s: Number = None
    kept_from_s: Number = Field(
        default=None, description="Retention has deleted the results before this time."
    )
    revision: int = Field(default=0, description="Counts the changes of the run.")
    vehicles: int = 0
    segments: int = 0
    samples: dict[str, int] = Field(default={}, description="By outcome.")
    held_samples: int = Field(default=0, description="After a leap in time, until a second bears it out.")
    rejections: dict[str, int] = Field(default={}, description="By reason.")
    events: dict[str, int] = {}
    trust: dict[str, dict[str, float]] = Field(
        default={}, description="For each figure, such as `repaired`, its share of `distance` and of `co2`."
    )
    tally: SkipJsonSchema[dict[str, int]] = {}  # behind the shares, which do not add up over shards
    notes: list[str] = []
    source_count: int = 0
    sources: list[Source] = Field(default=[], description="The 100 heard last.")
    conditions: dict[str, Any] = {}
    totals: Amounts = Amounts(covered_share={})
    categories: dict[str, Amounts] = {}
    residuals: dict[str, Residual] = Field(default={}, description="The `paired` masses of `measurements`.")
    measurements: dict[str, Measurement] = Field(default={}, description="By quantity, such as `co2_g`.")
    measured_vehicle_count: int = 0
    measured_vehicles: list[MeasuredVehicle] = Field(default=[], description="The 20 that began last.")
    measured_counts: SkipJsonSchema[dict[str, list[float]]] = {}  # these add up over shards
    alerts: list[Alert] = []
    judging: SkipJsonSchema[Judging] = Judging()
    span: SkipJsonSchema[Span] = Span()
    agreed_s: SkipJsonSchema[Number] = None  # the time that most sources have reached
    outbox: SkipJsonSchema[Outbox] = Outbox()
    unpublished: SkipJsonSchema[list[tuple[int, str]]] = []  # windows and their states, in case of a crash

    def shown(self) -> dict[str, Any]:
        """Without what only the service needs."""
        return self.model_dump(
            exclude={"unpublished", "outbox", "agreed_s", "span", "tally", "measured_counts", "judging"}
        )

    def model_post_init(self, _: Any) -> None:
        if "span" not in self.model_fields_set and self.clock_s is not None:
            self.span = Span.up_to(self.clock_s)._replace(promised_s=self.closed_until_s or self.clock_s)
            self.model_fields_set.discard("span")  # release 0.1.0 stored none

    @property
    def is_resting(self) -> bool:
        """Whether the run need not be in memory."""
        return self.state != "live" and not self.unpublished and self.outbox.is_empty

    def needs_settling(self, stopping: bool) -> bool:
        """Even without news, it must come to say that its windows are published, or that it stopped."""
        is_in_doubt = bool(self.unpublished or self.judging.cleared)
        return is_in_doubt or not self.outbox.is_empty or (stopping and self.state == "live")
