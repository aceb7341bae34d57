"""The pipeline inside the caller's own loop."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeAlias, TypedDict, Unpack

import pyarrow as pa
from numpy.typing import ArrayLike

from streamsvc.analysis.offline import NO_STEP_NOTE, Outcome
from streamsvc.api.boundary import public, respelt, warn_of
from streamsvc.api.keywords import CorrectionKeywords, SettingKeywords, TableLike, settings_of
from streamsvc.api.results import annotated
from streamsvc.api.step import Step, sums_by
from streamsvc.api.step_columns import samples_of
from streamsvc.errors import SettingsError, SourceError, StreamsvcError
from streamsvc.network.files import read_network
from streamsvc.pipeline.loop import Loop
from streamsvc.pipeline.screening import SAME_TIME_S
from streamsvc.pipeline.trust import Shares, shares
from streamsvc_drivers.columns import COLUMNS
from streamsvc_drivers.frame import named_columns
from streamsvc_drivers.simulators.sumo_traci import Scenario, TraciSteps
from streamsvc_models.conditions import Corrections

Numbers: TypeAlias = ArrayLike | Iterable[float | None]
Names: TypeAlias = ArrayLike | Iterable[str | int | None]

# Shares of the distance mean little at the start, and take longer to judge than a step takes.
_JUDGED_EVERY = 256  # steps
_FIGURE = re.compile(r"\d[\d,.]*")
_CHANCE_NOTE = (
    "classes are drawn by the vehicles' ids, so results are partly chance; --mix mean has no such noise"
)


class StepColumns(TypedDict, total=False):
    """The columns that a simulation may have. A table or mapping may hold any other sample column."""

    time_s: float
    vehicle: Names
    speed_m_s: Numbers
    speed_km_h: Numbers
    accel_m_s2: Numbers
    grade_pct: Numbers
    altitude_m: Numbers
    mass_kg: Numbers
    ignition: Numbers
    ambient_c: Numbers
    segment: Names
    lane: Names
    position_m: Numbers
    x_m: Numbers
    y_m: Numbers
    lat: Numbers
    lon: Numbers
    heading_deg: Numbers
    trip: Names
    type: Names
    class_: Names


class Stepper:
    """Emissions one time step after another, for a control loop. It needs no server and no thread.

    Gears, temperatures and batteries carry over, and vehicles may come and go. The rates are those that
    `rates` gives for all the samples at once. Each kind of warning comes once.

    `copy.copy`, `copy.deepcopy` and `pickle` all give an independent stepper. A pickle leaves SUMO behind.

    Parameters
    ----------
    sumo : module or connection, optional
        A SUMO that you control: `traci`, `libsumo`, or a connection from `traci.getConnection`. The stepper
        then has the scenario's network and vehicle types, and counts parking, stops and teleports as
        `streamsvc run` does. Your own subscriptions stay as they are, and `load` and `loadState` may be used.
    **settings
        Such as `vehicle_class`, `fleet` and `network`.

    References
    ----------
    docs/guides/control-loop.md

    Examples
    --------
    >>> import streamsvc
    >>> stepper = streamsvc.Stepper(vehicle_class="bus-diesel-euro6")
    >>> for time_s in range(10):
    ...     now = stepper.step(time_s=time_s, vehicle=["a", "b"], speed_m_s=[time_s, 0], segment="high")
    >>> now["co2_g_s"].round(1).tolist()
    [27.1, 1.6]
    >>> stepper.totals("segment").select(["segment", "vehicle_s"]).to_pylist()
    [{'segment': 'high', 'vehicle_s': 18.0}]

    What would the next second cost in winter?

    >>> trial = stepper.copy()
    >>> trial.change(ambient_c=-5, auxiliaries_w=3000)
    >>> trial.step(time_s=10, vehicle=["b"], speed_m_s=[0])["co2_g_s"].round(1).tolist()
    [2.6]
    >>> stepper.reset()

    With SUMO:

    >>> import pathlib, subprocess, traci
    >>> _ = subprocess.run(["netgenerate", "--grid", "--grid.number=2", "-o=net.xml"], capture_output=True)
    >>> trip = '<trip id="car" depart="0" from="A0B0" to="B0B1"/>'
    >>> _ = pathlib.Path("trips.xml").write_text(f"<routes>{trip}</routes>")
    >>> print("starting"); traci.start(["sumo", "-n", "net.xml", "-r", "trips.xml", "--no-step-log"])
    starting...
    >>> stepper = streamsvc.Stepper(sumo=traci)
    >>> while traci.simulation.getMinExpectedNumber():
    ...     _ = traci.simulationStep()
    ...     now = stepper.step()
    >>> stepper.totals("segment")["segment"].to_pylist()
    [':B0_1', 'A0B0', 'B0B1']
    >>> stepper.connect(traci.getConnection())
    >>> stepper.read()["vehicle"]
    []
    >>> traci.close()
    """

    @public()
    def __init__(self, *, sumo: object = None, **settings: Unpack[SettingKeywords]) -> None:
        checked, fleet = settings_of(settings)
        self._loop = Loop(checked, read_network(checked.network) if checked.network else None, fleet)
        self._sumo = None if sumo is None else TraciSteps(sumo)
        self._scenario_network = ""
        self._warned: set[str] = set()  # the kinds
        self._begin()

    def _begin(self) -> None:
        self._time_s: float | None = None
        self._occupied_steps = 0
        self._news: tuple[object, ...] = ()
        self._readers_notes: Sequence[str] = ()
        self._skipped: Sequence[str] = ()  # the note on steps of SUMO that were left out

    @public()
    def step(self, samples: TableLike | None = None, /, **columns: Unpack[StepColumns]) -> Step:
        """Drive the vehicles on from their last samples to these.

        Without samples or a time, it reads them from SUMO. Call it after every `simulationStep`.

        Parameters
        ----------
        samples : table or mapping, optional
            Columns by name, such as `read` gives. Keywords add to them, or replace them.
        **columns
            Sample columns, each with a value for every vehicle or one for all. `time_s` [s] must be later
            than that of the step before. `vehicle` has the ids, and `speed_m_s` the speeds [m/s]. Others,
            such as `segment`, `lane`, `position_m` and `type`, are optional. `class_` is the column `class`.

        Returns
        -------
        Step
            Arrays such as `nox_g` and `nox_g_s`, in the order of the vehicles. A vehicle's first sample emits
            0, since it has no step behind it.
        """
        if samples is None and (not columns or (self._sumo and "time_s" not in columns)):
            samples = self._connected().read()
        given: dict[str, Any] = {**_by_name(samples), **columns}
        if "class_" in given:
            given["class"] = given.pop("class_")
        doubts: list[str] = []
        plain = samples_of(given, doubts)
        time_s = self._next_time_s(plain.columns, given.get("time_s"))
        if self._sumo:
            self._follow(self._sumo.scenario, time_s)
        if doubts:
            self._loop.only_source.note(doubts)
        stepped = self._loop.advance(plain, -math.inf if time_s is None else time_s)
        self._time_s = time_s
        if len(stepped.evaluated.steps):
            self._occupied_steps += 1
            self._warn_of_news()
        return Step(self._loop, stepped)

    @public()
    def read(self) -> dict[str, Any]:
        """SUMO's vehicles after the latest `simulationStep`, to filter or change before you call `step`.

        Returns
        -------
        dict
            Plain sample columns: `time_s`, `vehicle`, `type`, `speed_m_s`, `lane` and `position_m`, and where
            they matter `grade_pct` and `ignition`. Time and decimals are those of SUMO's own outputs, so
            `time_s` is one step behind `simulation.getTime()`. What the types mean stays with this stepper
            and its copies.
        """
        return self._connected().read()

    @public()
    def connect(self, sumo: object) -> None:
        """Read another SUMO from now on, as after unpickling, or when each episode has its own connection.

        Parameters
        ----------
        sumo : module or connection
            As for `Stepper`.
        """
        self._sumo = TraciSteps(sumo)

    @public()
    def totals(self, by: str | Sequence[str] = ()) -> pa.Table:
        """What has been emitted so far. These are the sums of what `windows` gives for the same samples.

        Parameters
        ----------
        by : str or list of str
            What tells the rows apart: `segment` or `category`; with the setting that asks for it, `lane`,
            `from_m`, `to_m`, `fuel`, `stage` or `zone`. Without any there is one row.

        Returns
        -------
        pyarrow.Table
            Amounts such as `nox_g` and `distance_km`. `streamsvc.trust` and `streamsvc.notes` read it.
        """
        loop = self._loop
        table = sums_by(loop.all_subtotals(), by)
        outcome = self._outcome()
        if loop.settings.strict and outcome.diagnostics.is_doubtful:
            outcome.refuse_if_unsound(strict=True)
        self._warn(outcome, self._notes_of(outcome))
        return annotated(table, self.notes, outcome.diagnostics.tally)

    @property
    def trust(self) -> Shares:
        """The trust figures so far, as `streamsvc.trust` gives them."""
        return shares(self._loop.diagnostics().tally)

    @property
    def notes(self) -> list[str]:
        """All that there is to warn of so far, with today's counts."""
        return list(map(respelt, self._notes_of(self._outcome())))

    @public()
    def change(self, **conditions: Unpack[CorrectionKeywords]) -> None:
        """Drive the later steps under other conditions.

        Parameters
        ----------
        **conditions
            Any of `ambient_c` [°C], `humidity_g_kg`, `mileage_km`, `air_conditioning` [0 to 1], `hour_of_day`
            and `auxiliaries_w`.
        """
        if fixed := conditions.keys() - Corrections.model_fields.keys():
            raise SettingsError(f"{min(fixed)} cannot change; only {', '.join(Corrections.model_fields)} can")
        try:
            self._loop.change_conditions(dict(conditions))
        except StreamsvcError as error:
            raise SettingsError(str(error)) from error

    def reset(self) -> None:
        """Begin again at any time: without vehicles and totals, and under the first conditions."""
        self._loop = self._loop.restarted()
        self._begin()

    def copy(self) -> Self:
        """An independent stepper in the same state, as for looking ahead."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _loop=self._loop.copy(), _warned=set(self._warned))
        return twin

    __copy__ = copy

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self.copy()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sumo": None}

    def __repr__(self) -> str:
        reached = "before its first step" if self._time_s is None else f"at {self._time_s:.15g} s"
        return f"<Stepper {reached}, with {self._loop.diagnostics().trips:,} trips so far>"

    def _next_time_s(self, plain: Mapping[str, Any], given: object) -> float | None:
        times_s = plain["time_s"]
        if len(times_s) > 1 and "vehicle" not in plain:
            raise SourceError("a step of several vehicles needs their ids, as the column vehicle")
        if isinstance(given, (float, int)):
            time_s = float(given)
        elif not len(times_s):
            return self._time_s
        elif (time_s := float(times_s[0])) == time_s and (times_s != time_s).any():
            raise SourceError("a step has one time_s; `streamsvc.rates` takes the samples of several")
        if not COLUMNS["time_s"].is_plausible(time_s):
            raise SourceError(f"time_s is missing or absurd: {time_s}")
        if self._time_s is not None and time_s < self._time_s + SAME_TIME_S:
            raise SourceError(
                f"time_s is {time_s:.15g} after a step at {self._time_s:.15g}, but must rise; call reset() "
                "for a new episode, or go on with a copy() from before that time"
            )
        return time_s

    def _connected(self) -> TraciSteps:
        if not self._sumo:
            raise SourceError("this stepper has no SUMO to read: give sumo=traci, or call connect(traci)")
        return self._sumo

    def _follow(self, scenario: Scenario | None, time_s: float | None) -> None:
        """Like `streamsvc run`, take the scenario's network unless there is another."""
        if not scenario:
            raise SourceError("with SUMO, call step() without a time, or with this stepper's read()")
        loop = self._loop
        if scenario.net_file != self._scenario_network and not loop.settings.network:
            if self._occupied_steps:
                raise SourceError("SUMO has another network than in the step before; call reset() first")
            network = read_network(Path(scenario.net_file)) if scenario.net_file else None
            self._loop = Loop(loop.settings, network, loop.classes.fleet)
            if loop.classes.has_changed:
                self._loop.change_conditions(loop.changeable_conditions())
            self._scenario_network = scenario.net_file
        self._loop.only_source.types, self._readers_notes = scenario.types, scenario.notes
        if time_s is not None and self._time_s is not None:
            self._skipped = self._skipped or scenario.notes_on_pause(time_s - self._time_s)

    def _outcome(self) -> Outcome:
        found = self._loop.diagnostics()
        found.notes[:0] = self._readers_notes
        if self._loop.classes.has_drawn:
            found.notes.append(_CHANCE_NOTE)
        return Outcome(found)

    def _notes_of(self, outcome: Outcome) -> list[str]:
        """That no vehicle has made a step is a fault only once some have had the time."""
        notes = outcome.warnings() if self._occupied_steps > 1 else outcome.diagnostics.warnings()
        return [*notes, *self._skipped]

    def _warn_of_news(self) -> None:
        loop = self._loop
        notes = len(loop.counts.notes), len(loop.sources.notes), len(self._readers_notes), len(self._skipped)
        news = notes, len(loop.counts.samples), loop.classes.has_drawn
        is_judged = self._occupied_steps % _JUDGED_EVERY == 0
        if is_judged or news != self._news:
            self._news, outcome = news, self._outcome()
            early = [] if is_judged else [*outcome.diagnostics.doubts(), NO_STEP_NOTE]
            self._warn(outcome, [note for note in self._notes_of(outcome) if note not in early])

    def _warn(self, outcome: Outcome, notes: list[str]) -> None:
        found = outcome.diagnostics
        for note in notes:
            kind = note if note in found.notes else _FIGURE.sub("", note)
            if kind not in self._warned:
                self._warned.add(kind)
                warn_of(found, [note])


def _by_name(samples: Any) -> Mapping[str, Any]:
    if samples is None or isinstance(samples, dict):
        return samples or {}
    return dict(named_columns(samples))
