"""A log's masses, and tests on the road."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, Unpack

import pyarrow as pa

from streamsvc.api.bench.inputs import LogKeywords, Table, checked, evaluation, read_log
from streamsvc.api.bench.result import Evaluation, result_of
from streamsvc.api.boundary import warn
from streamsvc.api.keywords import FilePath
from streamsvc.api.results import annotated
from streamsvc.lab.bench.examples import write_example
from streamsvc.lab.bench.trip import evaluate_trip
from streamsvc.lab.tables import arrow_table
from streamsvc_models.regulations.euro6 import Category
from streamsvc_models.regulations.rde.declared import Declared, Propulsion, Standard

Example = Literal["chassis", "engine", "pems"]


class RdeKeywords(LogKeywords, total=False):
    """How to read a log, and the keys of a bench file's `[rde]`."""

    standard: Standard
    category: Category
    ignition: Literal["spark", "compression"]
    direct_injection: bool
    propulsion: Propulsion
    wltp_co2_g_km: Sequence[float] | Mapping[str, float]
    drift: Mapping[str, Mapping[str, object]]
    ki_factor: Mapping[str, float]
    ki_offset_mg_km: Mapping[str, float]
    soak_c: float
    reference_km: float
    idle_exhaust_kg_h: float
    low_power: bool
    early_temperatures: bool
    early_result_factor: bool


@evaluation
def example(kind: Example, folder: FilePath) -> list[Path]:
    """Write an example bench with invented logs, to try the evaluations on.

    Parameters
    ----------
    kind
        A chassis dynamometer, an engine's test bed, or a PEMS on the road.
    folder
        It is made if need be. No file in it is replaced.

    Returns
    -------
    list of pathlib.Path
        The files.

    References
    ----------
    docs/guides/testbench.md

    Examples
    --------
    >>> import streamsvc
    >>> [path.name for path in streamsvc.testbench.example("pems", "road")]
    ['bench.toml', 'log.csv', 'rde.csv', 'rde.toml']
    """
    return write_example(checked("kind", Example, kind), Path(folder))


@evaluation
def masses(log: Table, **reading: Unpack[LogKeywords]) -> pa.Table:
    """A log's channels, screened and aligned, with the mass rates that its concentrations and flow give.

    Parameters
    ----------
    log
        A table or a path. Its titles carry names and units, such as `co2_pct` or `Exhaust flow (kg/h)`.
    **reading
        `bench`: a bench file or a dict of its keys, for other titles, units, dry bases and delays.
        `fuel`: its name, in place of the bench's.
        `join`: one or a list of further logs of the test, on their own clocks. The offset is found, unless an
        entry states it, as in `{"log": obd, "offset_s": 137.4}`.
        `decimal` and `sheet`: what a file leaves unclear.

    Returns
    -------
    pyarrow.Table
        `time_s`, the channels, and rates such as `nox_g_s`, as `vehicles.calibrate` takes them. A reading
        that is missing or false is null. Each note is a warning.

    References
    ----------
    docs/reference/testbench.md

    Examples
    --------
    >>> import streamsvc
    >>> log = {"time_s": [0, 1, 2], "co2_pct": [10, 11, 12], "exhaust_kg_h": [36, 37, 38]}
    >>> round(streamsvc.testbench.masses(log, fuel="diesel")["co2_g_s"][0].as_py(), 2)
    1.52
    """
    read, _ = read_log(log, reading)
    table = arrow_table(read.as_recorded())
    return annotated(table, warn(read.notes))


@evaluation
def trip(log: Table, **reading: Unpack[LogKeywords]) -> Evaluation:
    """The sums of a recording as it was measured, and of its urban, rural and motorway parts.

    Parameters
    ----------
    log
        A table or a path, with time, speed, and mass rates or what gives them.
    **reading
        As for `masses`.

    Returns
    -------
    Evaluation
        It passes if the readings cover the trip.

    References
    ----------
    docs/reference/evaluations.md

    Examples
    --------
    >>> import streamsvc
    >>> log = {"time_s": range(4), "speed_km_h": [35, 37, 35, 37], "co2_g_s": [1, 2, 1, 2]}
    >>> round(streamsvc.testbench.trip(log).to_dict()["co2_g_km"])
    150
    """
    read, inputs = read_log(log, reading)
    return result_of(evaluate_trip(read), *inputs)


@evaluation
def rde(log: Table, **keys: Unpack[RdeKeywords]) -> Evaluation:
    """A trip judged as an RDE test: first its validity, then its emissions against the limits.

    Parameters
    ----------
    log
        A table or a path. Give an exchange file by its path, since a table lacks what its header declares.
    **keys
        Those of `masses`, and the keys of a bench file's `[rde]`, which go before the file's. The limits need
        `wltp_co2_g_km`, the CO2 of the WLTP's four phases in g/km.

    Returns
    -------
    Evaluation
        That of `trip`, with the final results under `rde`.

    References
    ----------
    Regulation (EU) 2017/1151, Annex IIIA; docs/reference/rde.md

    Examples
    --------
    >>> import streamsvc
    >>> files = streamsvc.testbench.example("pems", "road")
    >>> streamsvc.testbench.rde("road/rde.csv", bench="road/rde.toml", standard="6d").verdict
    'valid, and within the limits'
    """
    declared = {key: value for key, value in keys.items() if key in Declared.model_fields}
    reading = {key: value for key, value in keys.items() if key not in declared}
    read, inputs = read_log(log, reading, declared)
    return result_of(evaluate_trip(read, rde=True), *inputs)
