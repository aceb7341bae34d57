"""Calibration from Python."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Literal, Unpack

import pyarrow as pa
from pydantic import ValidationError

from streamsvc.analysis.reports import page
from streamsvc.api.boundary import public, respelt, warn
from streamsvc.api.keywords import FilePath, ReadingKeywords, TableLike, options_of
from streamsvc.api.vehicle import Vehicle, file_of
from streamsvc.errors import SettingsError
from streamsvc.lab.calibrating import EngineTables, Given, Made, log_names, make_vehicle
from streamsvc.lab.tables import table_source
from streamsvc.results.air.inputs.columns import as_batch
from streamsvc.results.files import refuse_overwriting
from streamsvc_drivers.driver import Driver, Options
from streamsvc_drivers.memory import InMemory
from streamsvc_drivers.registry import open_driver
from streamsvc_models.errors import causes

_KEYWORDS = (*Given.model_fields, *EngineTables._fields, "like")
_SPELLINGS = {f"--{name.replace('_', '-')}": f"{name}=" for name in _KEYWORDS}
_SPELLINGS |= {"--delay": "delay_s=", "--wltp-co2": "wltp_co2_g_km="}
_SCORES = pa.schema(
    dict.fromkeys(("quantity", "span"), pa.string())
    | dict.fromkeys(("r2", "nmse", "bias_pct"), pa.float64())
    | {"values": pa.int64(), "class_r2": pa.float64(), "class_bias_pct": pa.float64()}
)
_LAGS = pa.schema(
    dict.fromkeys(("log", "quantity"), pa.string())
    | dict.fromkeys(("delay_s", "transport_s", "smoothing_s", "correlation"), pa.float64())
)


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """A calibrated vehicle, and how far to trust it.

    Attributes
    ----------
    vehicle
        The result. Its file's `provenance` says what was fitted, given and assumed.
    scores
        On data that was left out of the fit, for each `quantity` and `span` (1 s, 60 s and trip): `r2`,
        `nmse`, `bias_pct` and the number of `values`; and the starting class's `class_r2` and
        `class_bias_pct`. Null where the values are too few. Without logs it has no rows.
    lags
        What was removed from each `log` and `quantity`: `delay_s`, `transport_s` at the mean flow and
        `smoothing_s`, with the `correlation` that is left.
    notes
        How the input was read, and what was set aside or assumed.
    warnings
        The doubts about the result. Each was also given as a warning.

    Examples
    --------
    >>> import streamsvc
    >>> result = streamsvc.vehicles.calibrate(like="truck-diesel-euro6", name="lorry", mass_kg=15_000)
    >>> result.vehicle.mass_kg, result.warnings
    (15000.0, ())
    >>> result.save("lorry.json")
    """

    vehicle: Vehicle
    scores: pa.Table
    lags: pa.Table
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _made: Made = field(repr=False)
    _inputs: Sequence[Path] = field(repr=False)

    @public()
    def save(self, path: FilePath, *, report: FilePath | None = None) -> None:
        """Write the vehicle file and the HTML report with its plots, as `streamsvc calibrate -o` does.

        Parameters
        ----------
        path
            Ends in `.json`. The vehicle keeps its `name`.
        report
            By default the same name with `.html`. An engine map without logs has no report.
        """
        report = Path(report) if report else Path(path).with_suffix(".html")
        refuse_overwriting([Path(path), report], self._inputs)
        self.vehicle.save(path)
        if self._made.write_report:
            self._made.write_report(report)

    def __repr__(self) -> str:
        return Made(self._made.vehicle, self._made.blocks, list(self.notes), list(self.warnings)).summary()

    def _repr_html_(self) -> str:
        return page.tag("pre", repr(self))


@public(_SPELLINGS)
def calibrate(
    *logs: FilePath | TableLike,
    like: FilePath | Vehicle,
    name: str = "calibrated",
    model: Literal["phem", "empa"] = "phem",
    mass_kg: float | None = None,
    power_kw: float | None = None,
    road_load: Sequence[float] | None = None,
    start: Literal["hot", "cold"] = "hot",
    delay_s: float | None = None,
    fuel_factor: float | None = None,
    static: bool = False,
    engine_out: bool = False,
    model_year: int | None = None,
    displacement_l: float | None = None,
    gears: int | Sequence[float] | None = None,
    axle_ratio: float | None = None,
    turbo: bool | None = None,
    start_stop: bool | None = None,
    electric_share: float | None = None,
    wltp_co2_g_km: float | None = None,
    engine_map: FilePath | TableLike | None = None,
    full_load: FilePath | TableLike | None = None,
    motoring: FilePath | TableLike | None = None,
    **reading: Unpack[ReadingKeywords],
) -> Calibration:
    """Make a vehicle from measured drives, a data sheet or an engine map, as `streamsvc calibrate` does.

    With logs, the data sheet and the engine map set the vehicle from which the fit starts.

    Parameters
    ----------
    *logs
        Tables or paths: drives of one vehicle with time, speed and a rate such as `fuel_g_s` or `nox_mg_s`;
        or runs of its engine, with `engine_rpm` and `torque_nm` in place of the speed.
    like
        The class, file or `Vehicle` to start from. It supplies whatever is neither given nor measured.
    name
        Of the new vehicle.
    model
        Its own model, which is also the one that is scored.
    mass_kg, power_kw
        With the load, and rated. What is given is not fitted.
    road_load
        F0, F1 and F2 in N, N/(km/h) and N/(km/h)².
    start
        The engine at the start of each log.
    delay_s
        Of all analysers. By default each one's is found.
    fuel_factor
        On the logs' fuel and CO2. By default 1, if that is plausible.
    static
        An EMPA matrix without the axis of manifold pressure.
    engine_out
        The gases were sampled ahead of the three-way catalyst, which the EMPA model then adds.
    model_year, displacement_l, turbo, start_stop
        From the data sheet, as are the next four. These need a built-in class as `like`.
    gears, axle_ratio
        Their number, or their ratios from first to top, which the axle's may accompany.
    electric_share
        Of a plug-in hybrid's distance, from 0 to 1. Not with logs or an engine map.
    wltp_co2_g_km
        The declared value, to which the engine's fuel is scaled. Not with logs or an engine map.
    engine_map, full_load, motoring
        Tables or paths with `engine_rpm`, and `torque_nm` or `power_kw`. The map also has steady rates, such
        as `fuel_g_h`, and needs the full-load curve.
    **reading
        How to read the logs.

    Returns
    -------
    Calibration

    References
    ----------
    docs/methods/calibration.md, docs/guides/calibration.md

    Examples
    --------
    Five minutes of a heavy car, with the model standing in for the fuel meter:

    >>> import streamsvc
    >>> drive = streamsvc.testbench.cycle("udds")[:300]
    >>> measured = streamsvc.rates(drive, vehicle_class="car-diesel-euro6d", mass_kg=2000)
    >>> log = drive.append_column("fuel_g_s", measured["fuel_g_s"])
    >>> result = streamsvc.vehicles.calibrate(log, like="car-diesel-euro6d", mass_kg=2000)
    >>> first = result.scores.to_pylist()[0]
    >>> first["quantity"], first["span"], first["r2"] > 0.95
    ('fuel', '1 s', True)
    """
    stated = {key: value for key, value in locals().items() if key in Given.model_fields}
    options, unknown = options_of(reading)
    if unknown:
        raise SettingsError(f"{min(unknown)}: unknown key")
    if not (isinstance(name, str) and name):
        raise SettingsError("name must be a text that is not empty")
    curves = zip(EngineTables._fields, (engine_map, full_load, motoring), strict=True)
    engine = EngineTables(*(None if each is None else table_source(each, key) for key, each in curves))
    file, drivers = file_of(like), _drivers(logs, options)
    notes: list[str] = []
    doubts: list[str] = []

    def started(first_notes: list[str], first_doubts: list[str]) -> None:
        notes.extend(first_notes)
        doubts.extend(first_doubts)

    made = make_vehicle(name, file, file.name, _given(stated), engine, drivers, options, started)
    warned = warn(each.replace("--turbo yes or no", "turbo=True or False") for each in doubts + made.warnings)
    return Calibration(
        Vehicle(file_of(made.vehicle.model_dump())),
        *_tables(made),
        tuple(map(respelt, notes + made.notes)),
        tuple(warned),
        made,
        [Path(each).absolute() for each in (*logs, like, *engine) if isinstance(each, str | os.PathLike)],
    )


def _given(stated: dict[str, object]) -> Given:
    gears = stated["gears"]
    try:
        return Given.model_validate(stated | {"gears": [gears] if isinstance(gears, Real) else gears})
    except ValidationError as error:
        raise SettingsError(causes(error)) from error


def _drivers(logs: Sequence[object], options: Options) -> dict[str, Driver]:
    if len(logs) == 1 and isinstance(logs[0], list | tuple):
        raise SettingsError("give each log as an argument of its own, as in calibrate(*logs, like=...)")
    paths = {place: os.fspath(log) for place, log in enumerate(logs) if isinstance(log, str | os.PathLike)}
    names = dict(zip(paths, log_names(list(paths.values())), strict=True))
    drivers: dict[str, Driver] = {}
    for place, log in enumerate(logs):
        if place in paths:
            drivers[names[place]] = open_driver(paths[place], options)
        else:
            name = f"log {place + 1}"
            drivers[name] = InMemory(as_batch(log, name), options)
            drivers[name].source = name
    return drivers


def _tables(made: Made) -> tuple[pa.Table, pa.Table]:
    """The scores and the lags."""
    scores, lags = [], []
    if made.fit:
        result, findings = made.fit
        for quantity, by_span in findings.held_out.items():
            for span, score in by_span.items():
                before = findings.before[quantity][span]
                scores.append((quantity, span, *score, before.r2, before.bias_pct))
        for log, found in result.prepared.lags.items():
            for quantity, lag in found.items():
                lags.append((log, quantity, lag.delay_s, lag.transport_s, lag.smoothing_s, lag.correlation))
    return _table(scores, _SCORES), _table(lags, _LAGS)


def _table(rows: Sequence[Sequence[object]], schema: pa.Schema) -> pa.Table:
    columns = [[row[place] for row in rows] for place in range(len(schema))]
    arrays = [
        pa.array(each, kind, from_pandas=True) for each, kind in zip(columns, schema.types, strict=True)
    ]
    return pa.Table.from_arrays(arrays, schema=schema)
