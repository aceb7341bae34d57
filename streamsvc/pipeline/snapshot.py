"""A pipeline's state as plain values and arrays, and back. Its subtotals must have been taken."""

from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline.admission import REASONS, TRACK
from streamsvc.pipeline.pipeline import Pipeline, Source
from streamsvc.pipeline.vehicles import PARKED
from streamsvc_models.runtime.records import STATE

Arrays = dict[str, NDArray[Any]]


def dump(pipeline: Pipeline) -> tuple[dict[str, Any], Arrays]:
    assert not len(pipeline.subtotals)
    vehicles = pipeline.vehicles
    values = {
        "conditions": pipeline.changeable_conditions(),
        "classes": pipeline.classes.names,
        "types": pipeline.classes.types,
        "segments": pipeline.places.names,
        "sources": {name: asdict(source) for name, source in pipeline.sources.items()},
        "verdicts": {
            reason.cause: count for reason, count in zip(REASONS, pipeline.verdicts.tolist(), strict=True)
        },
        "events": pipeline.events,
        "notes": pipeline.notes,
        "totals": vars(pipeline.totals),
    }
    older, newer = vehicles.parked.generations()
    arrays = {
        "keys": vehicles.table.keys,
        "tracks": vehicles.tracks[: len(vehicles)],
        "states": vehicles.states[: len(vehicles)],
        "parked_older": older,
        "parked_newer": newer,
        "followed_keys": pipeline.positions.table.keys,
        "followed": pipeline.positions.records[: pipeline.positions.table.count],
    }
    return values, arrays


def restore(pipeline: Pipeline, values: dict[str, Any], arrays: Arrays) -> None:
    """Into a new pipeline with the same settings and network."""
    pipeline.change_conditions(values["conditions"])
    for name in values["classes"]:
        pipeline.classes.index(name)
    pipeline.classes.describe_types(values["types"])
    for name in values["segments"][len(pipeline.places.names) :]:
        pipeline.places.number(name)
    pipeline.sources.update({name: Source(**fields) for name, fields in values["sources"].items()})
    pipeline.verdicts[:] = [values["verdicts"].get(reason.cause, 0) for reason in REASONS]
    pipeline.events.update(values["events"])
    pipeline.notes[:] = values["notes"]
    vars(pipeline.totals).update(values["totals"])

    vehicles = pipeline.vehicles
    vehicles.table.replace(arrays["keys"])
    vehicles.tracks, vehicles.states = (
        as_records(arrays["tracks"], TRACK),
        as_records(arrays["states"], STATE),
    )
    for generation in ("parked_older", "parked_newer"):
        vehicles.parked.add(as_records(arrays[generation], PARKED))
    pipeline.positions.table.replace(arrays["followed_keys"])
    pipeline.positions.records = as_records(arrays["followed"], pipeline.positions.records.dtype)


def as_records(stored: NDArray[Any], dtype: np.dtype) -> NDArray[Any]:
    """By field name, so that a later release may add fields. They start at zero."""
    records = np.zeros(len(stored), dtype)
    for name in set(dtype.names or ()) & set(stored.dtype.names or ()):
        records[name] = stored[name]
    return records
